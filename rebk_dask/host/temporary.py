"""Temporary folders that a later run removes, if the process that made them was killed.

A folder is locked for as long as its process, or a forked child of that, lives. Once it is locked
it gets a note of who made it. Only a folder with such a note and a free lock is abandoned.
"""

import json
import os
import re
import shutil
import socket
import time
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import locket
import psutil

from rebk_dask import host

_LOCK, _OWNER = ".rebk-lock", ".rebk-owner"
_BAD_NOTE = ValueError, LookupError, TypeError, RecursionError
_NAME = re.compile(r"\.?rebk-[0-9a-f]{16}")
#: A folder with more entries than this is slow to list, so it is listed only now and then.
_CROWDED, _PAUSE_SECONDS = 5000, 60
_next_listing: dict[str, float] = {}


class TemporaryFolder:
    """Like ``tempfile.TemporaryDirectory``, but a forked child leaves its parent's alone."""

    def __init__(self, parent: str | os.PathLike[str], hidden: bool = False) -> None:
        folder = Path(os.path.abspath(parent), f"{'.' * hidden}rebk-{uuid.uuid4().hex[:16]}")
        folder.mkdir(0o700)
        self.name, lock = str(folder), None
        # With no locks or no room for the note, the folder still serves. It only is not reclaimed.
        with suppress(OSError, locket.LockError):
            lock = _locked(folder)
            owner = {"folder": folder.name, "host": socket.gethostname(), "boot": host.boot_id()}
            (folder / _OWNER).write_text(json.dumps(owner), encoding="utf-8")
        self.cleanup = weakref.finalize(self, _remove_own, folder, lock, os.getpid())

    def __enter__(self) -> str:
        return self.name

    def __exit__(self, *error: object) -> None:
        self.cleanup()


def remove_abandoned(parent: str | os.PathLike[str]) -> None:
    """Never fails: what cannot be removed is left."""
    parent, names = os.path.abspath(parent), []
    if time.monotonic() < _next_listing.get(parent, 0):
        return
    with suppress(OSError):
        names = os.listdir(parent)
    if len(names) > _CROWDED:
        _next_listing[parent] = time.monotonic() + _PAUSE_SECONDS
    for name in filter(_NAME.fullmatch, names):
        with suppress(OSError, locket.LockError, *_BAD_NOTE):
            if host.is_own(folder := Path(parent, name)) and _made_here(folder):
                _remove(folder, _locked(folder))


def _made_here(folder: Path) -> bool:
    """Whether its lock would show here. On a shared disk, another machine's may not."""
    note = folder / _OWNER
    owner, boot = json.loads(note.read_bytes()), host.boot_id()
    if owner["folder"] != folder.name:
        return False
    if boot and owner["boot"] == boot:  # containers share the kernel, and so its locks
        return True
    same_name = owner["host"] == socket.gethostname()
    return same_name and (not boot or note.stat().st_mtime < psutil.boot_time())


def _locked(folder: Path) -> Any:
    lock = locket.lock_file(os.path.realpath(folder / _LOCK), timeout=0, retry_period=0)
    lock.acquire()
    return lock


def _remove_own(folder: Path, lock: Any, maker: int) -> None:
    if os.getpid() == maker:
        _remove(folder, lock)


def _remove(folder: Path, lock: Any) -> None:
    """The note goes last, so that a removal which is cut short is taken up again."""
    try:
        for name in {*os.listdir(folder)} - {_LOCK, _OWNER}:
            with suppress(OSError):  # a file that Windows will not delete does not cost the result
                shutil.rmtree(path) if (path := folder / name).is_dir() else path.unlink()
    except FileNotFoundError:
        pass
    finally:
        if lock is not None:
            lock.release()
    shutil.rmtree(folder, ignore_errors=True)
