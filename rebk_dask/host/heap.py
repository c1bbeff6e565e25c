"""Letting glibc reuse freed memory while our own work runs on a Dask worker.

A nanny has it give back every freed array at once, so that a worker's use of memory shows.
Each temporary array then takes fresh pages, which can cost more than the arithmetic on it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rebk_dask.host import from_libc

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for its settings
_KEPT_BYTES, _LARGEST_REUSED = 2**25, 2**23 - 2**12
_DEFAULT_LARGEST = 2**17

_lock, _users = threading.Lock(), 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """The nanny's setting comes back when the last thread leaves."""
    global _users
    usual, mallopt = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), from_libc("mallopt")
    is_nannys = usual.isdecimal() and int(usual) < _KEPT_BYTES
    if mallopt is None or not is_nannys or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    with _lock:
        _users += 1
        mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                mallopt(_TRIM_THRESHOLD, int(usual))
                mallopt(_MMAP_THRESHOLD, _DEFAULT_LARGEST)
