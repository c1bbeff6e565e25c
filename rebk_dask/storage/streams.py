"""A remote file as a file object, for the libraries that want one."""

import gc
import io
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from rebk_dask.storage.downloads import PIECE_BYTES
from rebk_dask.storage.location import Location, reading_ahead
from rebk_dask.storage.raw_files import Access

_SMALLEST_REQUEST = 2**16  # less takes no less time


def open_file(location: Location) -> IO[bytes]:
    if location.local:
        return open(location.address, "rb")
    return io.BufferedReader(RemoteReader(location, guesses=True), _SMALLEST_REQUEST)


def open_for_arrow(location: Location) -> Any:
    """Arrow reads a local file without the GIL, and names the ranges that it wants of others."""
    import pyarrow as pa

    if location.local:
        return pa.OSFile(os.fsencode(location.address))
    return RemoteReader(location, guesses=False)


class _Pauses:
    lock, count, was_on = threading.Lock(), 0, True


@contextmanager
def collector_paused() -> Iterator[None]:
    """h5py holds its lock while it waits for bytes. If the thread that fetches them collected
    one of h5py's objects, it would wait for that lock for ever."""
    with _Pauses.lock:
        if not _Pauses.count:
            _Pauses.was_on = gc.isenabled()
            gc.disable()
        _Pauses.count += 1
    try:
        yield
    finally:
        with _Pauses.lock:
            _Pauses.count -= 1
            if not _Pauses.count and _Pauses.was_on:
                gc.enable()


class RemoteReader(io.RawIOBase):
    """If it ``guesses``, it fetches further ahead the longer it is read straight on."""

    def __init__(self, location: Location, guesses: bool) -> None:
        self._file, self._guesses = location.pinned(), guesses
        self._size, self._position = self._file.size, 0
        self._run, self._planned, self._plan = range(0), 0, ExitStack()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read_buffer(len(view))
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return bytes(self.read_buffer(self._size))

    def read_buffer(self, length: int) -> memoryview:
        start, stop = self._position, min(self._position + length, self._size)
        if start >= stop:
            return memoryview(b"")
        if self._guesses:
            self._guess(start, stop)
        data = self._file.read(Access(), start, stop)
        self._position = stop
        return data.data

    def _guess(self, start: int, stop: int) -> None:
        if start != self._run.stop or not self._run:
            self._run, self._planned = range(start, stop), stop
            return
        self._run = range(self._run.start, stop)
        reach = min(2 * len(self._run), 16 * PIECE_BYTES)
        if self._planned < min(stop + reach // 2, self._size):
            earlier, self._plan, self._planned = self._plan, ExitStack(), stop + reach
            self._plan.enter_context(reading_ahead([self._file.part(start, self._planned)]))
            earlier.close()

    def close(self) -> None:
        if hasattr(self, "_plan"):  # or it failed to open
            self._plan.close()
        super().close()
