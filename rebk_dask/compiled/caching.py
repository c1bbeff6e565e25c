"""numba's cache, in a folder that can be trusted. Without one, each process compiles afresh.

numba's own ``cache=True`` fails where it finds no folder to write in, and when the disk is full.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba import config, njit
from numba.core import caching

from rebk_dask.host.caches import code_folder, is_trusted

_FOLDER = code_folder(Path(__file__).parent, getattr(config, "CACHE_DIR", ""))
_UNUSABLE = OSError, EOFError, UnpicklingError


class _Locator(caching._SourceFileBackedLocatorMixin, caching._CacheLocator):
    def __init__(self, function: Any, file: str) -> None:
        self._py_file, self._lineno = file, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(_FOLDER)

    def ensure_cache_path(self) -> None:
        """It is there already, and numba would make it anew with wider permissions."""


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _Implementation

    def _trusted(self) -> bool:
        folder = Path(self.cache_path)
        files = folder.glob(f"{self._impl.filename_base}.*nb[ic]")
        return is_trusted(folder) and all(map(is_trusted, files))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_UNUSABLE):
            return super().load_overload(signature, context) if self._trusted() else None
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(*_UNUSABLE):
            if self._trusted():  # saving unpickles the index
                return super().save_overload(signature, result)
        # The index is written first, so it may now point to the code of an older source.
        with suppress(OSError):
            os.remove(self._cache_file._index_path)
        return None


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(**options)(function)
        if _FOLDER is not None:
            with suppress(RuntimeError):  # there is no source file to date the code by
                kernel._cache = _Cache(function)
        return kernel

    return decorate
