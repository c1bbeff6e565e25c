"""Surviving the truncation of a mapped file, as when a user saves it again during a solve.

Reading a page beyond the new end raises SIGBUS, which would kill the process. The handler puts
zeros in the mapping's place, but only if the file has visibly changed: whoever watches the file
then refuses the result. Any other SIGBUS takes its usual course.
"""

import ctypes
import mmap
import os
import platform
import signal
import sys
import threading
from functools import cache
from typing import Any, NamedTuple

#: Where the layouts below are known to hold. Elsewhere files are copied, and not mapped.
GUARDED = sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")
_SA_SIGINFO, _MAP_FIXED, _ADDRESS_IN_SIGINFO = 4, 0x10, 16


class _Action(ctypes.Structure):
    _fields_ = (
        ("handler", ctypes.c_void_p),
        ("mask", ctypes.c_uint64 * 16),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


class _Mapping(NamedTuple):
    length: int
    path: str
    stamp: tuple[int, int, int] | None


_mappings: dict[int, _Mapping] = {}
_earlier, _installing = _Action(), threading.Lock()


def _stamp(file: str | int) -> tuple[int, int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino


@cache
def _libc() -> Any:
    libc, pointer, integer = ctypes.CDLL(None), ctypes.c_void_p, ctypes.c_int
    libc.mmap.argtypes = [pointer, ctypes.c_size_t, integer, integer, integer, ctypes.c_int64]
    libc.mmap.restype = pointer
    return libc


@ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
def _on_fault(number: int, info: int, context: int) -> None:
    # The fault comes from this thread's own read, so it holds no lock of Python or of malloc.
    address = ctypes.c_size_t.from_address(info + _ADDRESS_IN_SIGINFO).value
    for start, (length, path, stamp) in _mappings.copy().items():
        if sys.platform == "linux" and start <= address < start + length and _stamp(path) != stamp:
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
            if _libc().mmap(start, length, mmap.PROT_READ, flags, -1, 0) == start:
                return
    _libc().sigaction(number, ctypes.byref(_earlier), None)
    signal.raise_signal(number)


def guard(address: int, length: int, path: str, descriptor: int) -> None:
    if sys.platform != "linux":
        return
    _mappings[address] = _Mapping(length, path, _stamp(descriptor))
    ours, now = ctypes.cast(_on_fault, ctypes.c_void_p).value, _Action()
    with _installing:  # each time, since faulthandler may have taken our place
        _libc().sigaction(signal.SIGBUS, None, ctypes.byref(now))
        if now.handler != ours:
            action = _Action(handler=ours, flags=_SA_SIGINFO)
            _libc().sigaction(signal.SIGBUS, ctypes.byref(action), ctypes.byref(_earlier))


def forget(address: int) -> None:
    _mappings.pop(address, None)
