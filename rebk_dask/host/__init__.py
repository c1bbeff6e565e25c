"""All that depends on the operating system, each with a fallback that works anywhere.

Windows does not replace, rename or delete a file that is open or mapped. So the package closes a
file before it does any of these, and maps none there that it would keep.
"""

import ctypes
import io
import mmap
import os
import re
import stat
import sys
import tempfile
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, BinaryIO

import numpy as np
import psutil

from rebk_dask.host import truncation

#: Seconds. A virus scanner or an indexer opens each new file for a moment.
_PAUSES_FOR_A_HELD_FILE = 0.01, 0.05, 0.2, 0.5, 1.0

#: For the C library's ``open``, where there is one.
READ_FLAGS = os.O_RDONLY | getattr(os, "O_CLOEXEC", 0)


def _is_windows() -> bool:
    return sys.platform == "win32"


def has_posix_calls() -> bool:
    """Whether compiled code can call ``open``, ``read`` and ``close`` by those names."""
    return not _is_windows()


@cache
def from_libc(name: str) -> Any:
    """A function of the C library, or None."""
    return getattr(ctypes.CDLL(None, use_errno=True), name, None) if has_posix_calls() else None


# Memory


def give_back_memory() -> None:
    """Return freed memory to the system. Allocators keep it, where another cannot use it."""
    if (arrow := sys.modules.get("pyarrow")) is not None:
        arrow.default_memory_pool().release_unused()
    if (trim := from_libc("malloc_trim")) is not None:
        trim(0)


def peak_memory() -> int:
    """The most that this process has had resident, in bytes."""
    if sys.platform == "linux":  # getrusage would count the process that started this one too
        with suppress(OSError, StopIteration), open("/proc/self/status", "rb") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith(b"VmHWM"))
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    memory = psutil.Process().memory_info()
    return int(getattr(memory, "peak_wset", memory.rss))


# Reading files


@cache
def _mapping_calls() -> tuple[Any, Any]:
    size, pointer, integer = ctypes.c_size_t, ctypes.c_void_p, ctypes.c_int
    make, remove = from_libc("mmap"), from_libc("munmap")
    make.argtypes = [pointer, size, integer, integer, integer, ctypes.c_int64]
    make.restype = pointer
    remove.argtypes = [pointer, size]
    return make, remove


class Bytes:
    """Read-only memory that NumPy can view. Its arrays keep this object alive."""

    def __init__(self, address: int, length: int) -> None:
        layout = {"version": 3, "shape": (length,), "typestr": "|u1"}
        self.__array_interface__ = layout | {"data": (address, True)}


def mapped(
    path: str, descriptor: int, offset: int, length: int, populate: bool = True
) -> np.ndarray | None:
    """Part of a file, or None where the system or the file system cannot map it.

    Python's own mapping keeps a descriptor open, and a solve maps thousands.
    """
    if sys.platform == "win32" or not truncation.GUARDED:
        return None
    make, _ = _mapping_calls()
    skipped = offset % mmap.ALLOCATIONGRANULARITY
    flags, span = mmap.MAP_SHARED | populate * getattr(mmap, "MAP_POPULATE", 0), length + skipped
    address = make(None, span, mmap.PROT_READ, flags, descriptor, offset - skipped)
    if address == ctypes.c_void_p(-1).value:
        return None
    memory = Bytes(address + skipped, length)
    truncation.guard(address, span, path, descriptor)
    weakref.finalize(memory, _unmap, address, span).atexit = False
    return np.asarray(memory)


def _unmap(address: int, length: int) -> None:
    truncation.forget(address)
    _mapping_calls()[1](address, length)


def resident_bytes(length: int) -> np.ndarray:
    """Writable memory whose pages are there already, and are huge where they can be."""
    if sys.platform != "linux" or length < 2**21:
        return np.empty(length, np.uint8)
    memory = mmap.mmap(-1, length, mmap.MAP_PRIVATE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    data = np.frombuffer(memory, np.uint8)
    data[:: mmap.PAGESIZE] = 0
    return data


def open_uncached(path: str) -> BinaryIO | None:
    """The file, to be read in aligned blocks around the page cache. None where it cannot be."""
    if direct := getattr(os, "O_DIRECT", 0):
        with suppress(OSError):
            return open(path, "rb", 0, opener=lambda name, flags: os.open(name, flags | direct))
    return None


def still_named(array: np.memmap) -> bool:
    """Whether the mapped file surely has its name yet. Another may have replaced it since."""
    if _is_windows():
        return True
    name = os.path.realpath(array.filename or "")
    with suppress(OSError), open("/proc/self/maps", "rb") as mappings:
        for line in mappings:
            span, *details = line.rstrip(b"\n").split(maxsplit=5)
            start, end = (int(address, 16) for address in span.split(b"-"))
            if start <= array.ctypes.data < end:
                return os.fsdecode(details[-1]) == name
    # A mapping holds its file open, so the file is among the open ones that have its size.
    with suppress(OSError):
        mapping: Any = array.base
        size, named = mapping.size(), os.stat(name)
        candidates = [file for file in _open_files() if file.st_size == size]
        return bool(candidates) and all(os.path.samestat(file, named) for file in candidates)
    return False


def _open_files() -> list[os.stat_result]:
    files = []
    for descriptor in os.listdir("/dev/fd"):
        with suppress(OSError):  # the listing's own is closed by now
            files.append(os.fstat(int(descriptor)))
    return files


# Naming, replacing and deleting files


def path_of(address: str) -> str:
    """Without any ``file://``, and without the slash that a URL puts before a drive."""
    path = address.removeprefix("file://")
    return path[1:] if _is_windows() and re.match(r"/[A-Za-z]:", path) else path


def removes_open_files() -> bool:
    return not _is_windows()


def patiently(change: Callable[..., object], *paths: str | os.PathLike[str]) -> None:
    """Rename, replace or remove. On Windows, wait a little for another program to let go."""
    for pause in _PAUSES_FOR_A_HELD_FILE if _is_windows() else ():
        with suppress(PermissionError):
            change(*paths)
            return
        time.sleep(pause)
    change(*paths)


def is_held(path: str | os.PathLike[str]) -> bool:
    """Whether a file cannot be replaced because a program has it open."""
    if _is_windows() and os.path.isfile(path):
        try:
            patiently(os.rename, path, path)
        except PermissionError:
            return True
    return False


def temporary_folder(
    prefix: str, parent: str | os.PathLike[str]
) -> tempfile.TemporaryDirectory[str]:
    """A file that Windows will not delete is left behind, and does not cost the result."""
    return tempfile.TemporaryDirectory(None, prefix, parent, ignore_cleanup_errors=_is_windows())


# Owners


def user_id() -> int:
    """0 on Windows, where each user has a temporary folder of their own."""
    if sys.platform == "win32":
        return 0
    return os.geteuid()


def is_own(folder: str | os.PathLike[str]) -> bool:
    """Whether it is a folder of this user's, and no link to one."""
    status = os.lstat(folder)
    return stat.S_ISDIR(status.st_mode) and (_is_windows() or status.st_uid == user_id())


def is_private(folder: str | os.PathLike[str]) -> bool:
    """Whether no other user can enter it. Windows does not tell, and is believed."""
    others = stat.S_IRWXG | stat.S_IRWXO
    return is_own(folder) and (_is_windows() or not os.lstat(folder).st_mode & others)


def boot_id() -> str:
    """What tells this run of the kernel from any other. Empty where the system has none."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id", encoding="ascii") as file:
        return file.read().strip()
    return ""


# The process


def write_any_text() -> None:
    """Windows gives a pipe a code page with no Greek letters, and some locales have none either."""
    for stream in sys.stdout, sys.stderr:
        if not isinstance(stream, io.TextIOWrapper):
            continue
        if _is_windows() and not os.environ.get("PYTHONIOENCODING"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        elif stream.encoding != "utf-8":
            stream.reconfigure(errors="backslashreplace")


def after_fork(action: Callable[[], object]) -> None:
    """Run ``action`` in every forked child."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=action)


def skip_destructors_at_exit() -> bool:
    """Let Python shut down as usual, and then end with its status before the C libraries'
    destructors run. Only glibc can; returns whether it will."""
    on_exit = from_libc("on_exit") if sys.platform == "linux" else None
    return on_exit is not None and not on_exit(from_libc("_exit"), None)
