"""Copies of costly bytes, in nameless scratch files that cannot outlive the process."""

import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np

from rebk_dask.errors import writing
from rebk_dask.numeric import Array
from rebk_dask.storage.scratch import scratch_root

_SHARE = 0.25  # of the free disk. The rest is for the solve's own scratch, and for others.
_OWN_FILE = 2**24  # smaller copies share a file, as a process may keep only so many open


class Place(NamedTuple):
    file: IO[bytes]
    offset: int


def _close(files: list[IO[bytes]]) -> None:
    for file in files:
        with suppress(OSError):
            file.close()


class Spool:
    def __init__(self) -> None:
        self._files: list[IO[bytes]] = []
        self._shared: IO[bytes] | None = None
        self._end, self._lock = 0, threading.Lock()
        weakref.finalize(self, _close, self._files)

    def add_if_room(self, data: Array) -> Place | None:
        with suppress(OSError):
            if self._end + data.size <= _SHARE * (self._end + shutil.disk_usage(scratch_root())[2]):
                return self._append(data.data)
        return None

    def new_file(self) -> IO[bytes]:
        """For a download of unknown length, to be handed to `adopt` or closed."""
        return tempfile.TemporaryFile(dir=scratch_root())

    def adopt(self, file: IO[bytes]) -> Place:
        with writing(f"a download in {scratch_root()}"):
            if file.tell() >= _OWN_FILE:
                file.flush()
                self._files.append(file)
                return Place(file, 0)
            with file:
                file.seek(0)
                return self._append(file.read())

    def _append(self, data: bytes | memoryview) -> Place:
        with self._lock:
            if self._shared is None:
                self._shared = self.new_file()
                self._files.append(self._shared)
            place = Place(self._shared, self._shared.seek(self._end))
            self._shared.write(data)
            self._shared.flush()
            self._end += len(data)
            return place

    def read(self, place: Place, start: int, stop: int) -> Array:
        data = np.empty(stop - start, np.uint8)
        with self._lock:
            place.file.seek(place.offset + start)
            if place.file.readinto(data) != data.size:  # type: ignore[attr-defined]
                raise OSError(f"A download in {scratch_root()} has lost its end.")
        return data
