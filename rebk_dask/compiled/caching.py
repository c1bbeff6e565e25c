"""numba's cache, made optional: ``cache=True`` fails with no folder for it, or on a full disk."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache

from rebk_dask.host.caches import temporary_cache

_UNUSABLE = OSError, EOFError, UnpicklingError


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._indexes = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-*.nbi"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_UNUSABLE):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except _UNUSABLE:
            # The index is written first, so it may now point to the code of an older source.
            with suppress(OSError):
                for index in Path(self.cache_path).glob(self._indexes):
                    index.unlink()


def _cache(function: Callable[..., Any]) -> _Cache:
    """Raises RuntimeError, as numba does, if no folder can be written."""
    with suppress(RuntimeError):
        return _Cache(function)
    config: Any = numba.config
    chosen, config.CACHE_DIR = config.CACHE_DIR, str(temporary_cache("numba") or "")
    try:
        return _Cache(function)
    finally:
        config.CACHE_DIR = chosen


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(**options)(function)
        with suppress(RuntimeError):
            kernel._cache = _cache(function)
        return kernel

    return decorate
