"""The limits of macOS or Windows, imposed on this Linux process for the rest of its life."""

import ctypes
import errno
import mmap
import os
import sys
from contextlib import suppress

from rebk_dask import host

_LINUX_ONLY = (os, "O_DIRECT"), (os, "posix_fadvise"), (mmap, "MAP_POPULATE")
_POSIX_ONLY = (os, "O_CLOEXEC"), (os, "preadv"), (mmap, "MAP_SHARED"), (mmap, "PROT_READ")
HIDDEN = {"darwin": _LINUX_ONLY, "win32": _LINUX_ONLY + _POSIX_ONLY}
_MACOS_OPEN_FILES = 256

#: The paths that could not be changed, even where the error was swallowed.
refusals = []


class _Altered:
    """A module as `host` alone sees it. Other libraries would load code that Linux cannot run."""

    def __init__(self, module, **changes):
        self._module = module
        vars(self).update(changes)

    def __getattr__(self, name):
        return getattr(self._module, name)


def pretend(system):
    for module, name in HIDDEN[system]:
        delattr(module, name)
    host.sys = _Altered(sys, platform=system)
    host.from_libc.cache_clear()
    sys.addaudithook(_hide_proc)
    if system == "win32":
        sys.modules["resource"] = None
        host.ctypes = _Altered(ctypes, CDLL=None)
        sys.addaudithook(_refuse_held_files)
        return
    import resource

    libc = _Altered(ctypes.CDLL(None), malloc_trim=None, on_exit=None)
    host.ctypes = _Altered(ctypes, CDLL=lambda *_, **__: libc)
    resource.setrlimit(resource.RLIMIT_NOFILE, (_MACOS_OPEN_FILES, _MACOS_OPEN_FILES))
    usage = resource.getrusage
    sys.modules["resource"] = _Altered(
        resource, getrusage=lambda who: _Altered(usage(who), ru_maxrss=usage(who).ru_maxrss * 1024)
    )


def _hide_proc(event, arguments):
    in_proc = event == "open" and str(arguments[0]).startswith("/proc/")
    if in_proc and sys._getframe(1).f_globals["__name__"].startswith("rebk_dask"):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory", arguments[0])


def _held_files():
    with open("/proc/self/maps", "rb") as mappings:
        held = {os.fsdecode(line.rstrip(b"\n").split(maxsplit=5)[-1]) for line in mappings}
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            held.add(os.readlink(f"/proc/self/fd/{descriptor}"))
    return held


def _refuse_held_files(event, arguments):
    if event == "os.remove":
        if sys._getframe(1).f_code.co_qualname.startswith("TemporaryFile"):  # Windows has a flag
            return
        paths = [_absolute(*arguments)]
    elif event == "os.rename":
        paths = [_absolute(*arguments[0::2]), _absolute(*arguments[1::2])]
        if os.path.isdir(paths[1]):
            raise PermissionError(errno.EACCES, "Access is denied", paths[1])
    else:
        return
    for held in _held_files():
        for path in paths:
            if f"{held}/".startswith(f"{path}/") and os.path.isfile(held):
                refusals.append(path)
                raise PermissionError(errno.EACCES, "The file is used by another process", path)


def _absolute(path, folder):
    return os.path.realpath(
        os.path.join(f"/proc/self/fd/{folder}" if folder >= 0 else "", os.fsdecode(path))
    )
