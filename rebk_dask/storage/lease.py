"""One writer at a time in a remote folder, with no more than a bucket's own guarantees.

A writer puts a file of its own there, and then lists the folder. Of two who do that, at least one
sees the other. An old file may be removed, so a writer keeps replacing its own by a new one. No
name is written twice: a file that is still there shows that nobody has come in between.
"""

import json
import os
import random
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError
from rebk_dask.result.nesting import parse_json
from rebk_dask.storage.location import Location

SECONDS = 120.0  # for which a lease holds unrenewed. It allows for clocks that differ.
FILE = re.compile(r"\.rebk-lock-\d+-[0-9a-f]{16}")
_TRIES = 4  # since two who come at the same moment both step back
_held: set[str] = set()


def _machine() -> list[str]:
    """Equal where the numbers of processes mean the same."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return [socket.gethostname(), host.boot_id(), namespace]


class Lease:
    def __init__(self, folder: Location, busy: str, writer: str, run: str | None = None) -> None:
        """A rival is told that it is ``busy``. A ``run`` that starts again takes over its own."""
        self._folder, self._busy, self._writer, self._run = folder, busy, writer, run
        self._files: list[str] = []  # that may be there. The first is the claim.
        self._renewed, self._lost, self._renewing = 0.0, False, threading.Lock()
        self._over = threading.Event()
        self._renewer = threading.Thread(target=self._keep, name="rebk-lease", daemon=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a worker is held back by a mark in the store instead

    def __enter__(self) -> "Lease":
        try:
            for tries in range(1, _TRIES + 1):
                self._renewed = self._write()
                if not (rival := self._rival()):
                    self._renewer.start()
                    return self
                self._remove(list(self._files))
                time.sleep(random.SystemRandom().uniform(0, 0.1 * tries))
            raise InputError(
                f"{self._busy}; it holds {self._folder / rival}. "
                f"If it was killed, try again in {SECONDS:.0f} seconds."
            )
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error: object) -> None:
        self._over.set()
        try:
            if self._renewer.is_alive():
                self._renewer.join()
            with suppress(StoreError):  # they then run out
                self._remove(list(self._files))
        finally:
            _held.difference_update(self._files)

    def __call__(self) -> None:
        """Before each write, in case this process has been asleep or cut off."""
        if self._lost or self._over.is_set() or time.time() - self._renewed > SECONDS / 2:
            self.renew(unless_within=SECONDS / 2)

    def renew(self, unless_within: float = float("-inf")) -> None:
        with self._renewing:
            # A renewal can itself take so long that it proves nothing.
            while not (self._lost or self._over.is_set()):
                if time.time() - self._renewed <= unless_within:
                    return
                written = self._write()
                if (self._folder / self._files[0]).stat() is None:
                    self._lost = True
                    break
                self._files.insert(0, self._files.pop())
                self._renewed, unless_within = written, SECONDS / 2
                with suppress(StoreError):  # left for the next time
                    self._remove(self._files[1:])
            raise StoreError(f"Another {self._writer} has taken over {self._folder}.")

    def _keep(self) -> None:
        while not self._over.wait(SECONDS / 8):
            with suppress(StoreError):  # the next write will report it
                self.renew()

    def _write(self) -> float:
        # The time is in the name, since a writer can be killed before the file is whole.
        name = f".rebk-lock-{int(now := time.time())}-{uuid.uuid4().hex[:16]}"
        _held.add(name)
        self._files.append(name)
        owner = {"machine": _machine(), "process": os.getpid(), "run": self._run}
        (self._folder / name).write(json.dumps(owner).encode())
        return now

    def _remove(self, names: list[str]) -> None:
        for name in names:
            (self._folder / name).delete()
            self._files.remove(name)
            _held.discard(name)

    def _rival(self) -> str:
        """A live file, if any. It looks again after a removal: the owner may have just renewed."""
        removed = set(self._files)
        while others := sorted({*filter(FILE.fullmatch, self._folder.listing())} - removed):
            for name in filter(self._is_live, others):
                return name
            for name in others:
                (self._folder / name).delete()
            removed.update(others)
        return ""

    def _is_live(self, name: str) -> bool:
        try:
            owner = parse_json((self._folder / name).read_bytes())
            if self._run is not None and owner["run"] == self._run:
                return False
            if owner["machine"] == _machine() and owner["process"] == os.getpid():
                return name in _held
            if owner["machine"] == _machine() and _has_ended(owner["process"]):
                return False
        except FileNotFoundError:
            return False
        except (ValueError, LookupError, TypeError):  # half written, where writes are not atomic
            pass
        return time.time() - int(name.split("-")[2]) < SECONDS


def _has_ended(process: int) -> bool:
    try:
        return bool(psutil.Process(process).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:  # which is also how another user's can look
        return not psutil.pid_exists(process)
