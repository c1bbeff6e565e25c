"""BLAS threads. Inside Dask's threads they would oversubscribe the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded before the libraries are listed
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_wishes: list[int | None] = []
_original: list[int] = []


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _apply() -> None:
    wanted = _wishes[-1] if _wishes else None
    for library, original in zip(_libraries(), _original, strict=True):
        library.set_num_threads(wanted or original)


@contextmanager
def blas_threads(count: int | None) -> Iterator[None]:
    """Use ``count`` threads, or with None as many as before any solve began.

    Solves overlap in time without nesting, so the last one out restores the setting.
    """
    with _lock:
        if not _wishes:
            _original[:] = [library.num_threads for library in _libraries()]
        _wishes.append(count)
        _apply()
    try:
        yield
    finally:
        with _lock:
            del _wishes[len(_wishes) - 1 - _wishes[::-1].index(count)]
            _apply()
