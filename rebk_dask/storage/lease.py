"""One writer at a time in a remote folder, with no more than a bucket's own guarantees.

A writer puts a file of its own there, and then lists the folder. Of two who do that, at least one
sees the other. The file is renewed while its writer works, and one that is not may be removed.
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
FILE = re.compile(r"\.rebk-lock-[0-9a-f]{16}")
_TRIES = 4  # since two who come at the same moment both step back
_held: set[str] = set()


def _machine() -> list[str]:
    """Equal where the numbers of processes mean the same."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return [socket.gethostname(), host.boot_id(), namespace]


class Lease:
    def __init__(self, folder: Location) -> None:
        self._folder, self._name = folder, f".rebk-lock-{uuid.uuid4().hex[:16]}"
        self._renewed, self._renewing = 0.0, threading.Lock()
        self._over = threading.Event()
        self._renewer = threading.Thread(target=self._keep, name="rebk-lease", daemon=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a worker is held back by a mark in the store instead

    def __enter__(self) -> "Lease":
        _held.add(self._name)
        try:
            for tries in range(1, _TRIES + 1):
                self._write()
                if not (rivals := self._rivals()):
                    self._renewer.start()
                    return self
                (self._folder / self._name).delete()
                time.sleep(random.SystemRandom().uniform(0, 0.1 * tries))
            raise InputError(
                f"Another prepare is writing this store; it holds {self._folder / rivals[0]}. "
                f"If it was killed, try again in {SECONDS:.0f} seconds."
            )
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error: object) -> None:
        self._over.set()
        if self._renewer.is_alive():
            self._renewer.join()
        with suppress(StoreError):  # it then runs out
            (self._folder / self._name).delete()
        _held.discard(self._name)

    def __call__(self) -> None:
        """Before each write, in case this process has been asleep or cut off."""
        if time.time() - self._renewed > SECONDS / 2:
            self.renew()

    def renew(self) -> None:
        with self._renewing:
            if (self._folder / self._name).stat() is not None:
                before = self._renewed
                self._write()
                # After a lapse, someone may have removed the file between those two requests.
                if time.time() - before < SECONDS / 2 or not self._others():
                    return
            self._renewed = 0.0
            raise StoreError(f"Another prepare has taken over {self._folder}.")

    def _keep(self) -> None:
        while not self._over.wait(SECONDS / 8):
            with suppress(StoreError):  # the next write will report it
                self.renew()

    def _write(self) -> None:
        owner = {"machine": _machine(), "process": os.getpid(), "time": (now := time.time())}
        (self._folder / self._name).write(json.dumps(owner).encode())
        self._renewed = now

    def _others(self) -> list[str]:
        return [
            name for name in filter(FILE.fullmatch, self._folder.listing()) if name != self._name
        ]

    def _rivals(self) -> list[str]:
        rivals = []
        for name in self._others():
            if self._is_live(name):
                rivals.append(name)
            else:
                (self._folder / name).delete()
        return rivals

    def _is_live(self, name: str) -> bool:
        try:
            owner = parse_json((self._folder / name).read_bytes())
            if owner["machine"] == _machine() and owner["process"] == os.getpid():
                return name in _held
            if owner["machine"] == _machine() and not psutil.pid_exists(owner["process"]):
                return False
            return bool(time.time() - owner["time"] < SECONDS)
        except FileNotFoundError:
            return False
        except (ValueError, LookupError, TypeError):  # half written, where writes are not atomic
            return True
