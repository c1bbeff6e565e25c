"""Bytes of local files as NumPy arrays: mapped if they will be kept, else in a reused buffer.

A mapping costs nothing to read again, but making and removing one costs more than a copy.
"""

import os
import threading
import weakref
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from distributed.system import MEMORY_LIMIT

from rebk_dask import host
from rebk_dask.numeric import Array
from rebk_dask.storage.versions import changed

_SMALL = 2**17  # less is simply read
_ALIGNMENT = 4096  # of direct reads


class Access(NamedTuple):
    """How a tile is to be read."""

    verify: bool = True  # against its checksum, if it has one
    keep: bool = False
    direct: bool = False  # around the page cache, where the system allows it
    notes: dict[Any, Any] | None = None  # for the source, from one read in a solve to the next


def page_cache_bytes() -> float:
    """How much of a matrix the page cache can be counted on to keep."""
    return 0.7 * MEMORY_LIMIT


_idle: list[Array] = []
_idle_lock = threading.RLock()


class _Loan(host.Bytes):
    """A buffer that goes back to the pool when the last array over it is gone."""

    def __init__(self, length: int) -> None:
        needed = length + 2 * _ALIGNMENT
        with _idle_lock:
            space = _idle.pop() if _idle else None
        if space is None or not needed <= space.size <= 2 * needed:
            space = np.empty(needed, np.uint8)
        start = -space.ctypes.data % _ALIGNMENT
        self.buffer = space[start : start + -(-length // _ALIGNMENT) * _ALIGNMENT]
        super().__init__(self.buffer.ctypes.data, length)
        weakref.finalize(self, _idle.append, space).atexit = False


def borrowed(length: int) -> Array:
    """Bytes from the pool of buffers, for code that writes by address."""
    return np.asarray(_Loan(length))


def free_buffers() -> None:
    with _idle_lock:
        _idle.clear()


def _fill(file: Any, buffer: Array, offset: int, length: int) -> None:
    if offset:
        file.seek(offset)
    done = 0
    while done < length:
        if not (count := file.readinto(buffer[done:])):
            raise changed(file.name)
        done += count


def read_bytes(path: str, access: Access, offset: int = 0, length: int | None = None) -> Array:
    """The bytes of a file from ``offset``; fewer than ``length`` if it ends before that."""
    with open(path, "rb", buffering=0) as file:
        available = max(0, os.fstat(file.fileno()).st_size - offset)
        length = available if length is None else min(length, available)
        if length < _SMALL:
            return np.fromfile(file, np.uint8, length, offset=offset)
        mapping = host.mapped(path, file.fileno(), offset, length) if access.keep else None
        if mapping is not None:
            return mapping
        loan = _Loan(length)
        if access.direct and not offset % _ALIGNMENT and (direct := host.open_uncached(path)):
            with suppress(OSError), direct:
                _fill(direct, loan.buffer, offset, length)
                return np.asarray(loan)
        _fill(file, loan.buffer, offset, length)
        return np.asarray(loan)
