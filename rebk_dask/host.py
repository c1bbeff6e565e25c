"""All that depends on the operating system, each with a fallback that works anywhere."""

import ctypes
import sys
from functools import cache
from typing import Any


@cache
def _from_libc(name: str) -> Any:
    """A function of the C library, or None."""
    if sys.platform == "win32":
        return None
    return getattr(ctypes.CDLL(None, use_errno=True), name, None)


def give_back_memory() -> None:
    """Return freed memory to the system. Allocators keep it, where another cannot use it."""
    if (arrow := sys.modules.get("pyarrow")) is not None:
        arrow.default_memory_pool().release_unused()
    if (trim := _from_libc("malloc_trim")) is not None:
        trim(0)
