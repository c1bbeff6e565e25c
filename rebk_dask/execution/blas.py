"""BLAS threads. Inside Dask's threads they would oversubscribe the cores.

Some libraries have one limit for the process, as OpenBLAS does in NumPy's and SciPy's wheels.
Others have one for each thread, as do MKL and OpenBLAS on OpenMP.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded before the libraries are listed
from threadpoolctl import ThreadpoolController

_Value = TypeVar("_Value")

_lock = threading.Lock()
_requests: list[int | None] = []  # the latest holds
_original: dict[Any, int] = {}
#: A worker starts with one thread, but the cluster waits while its driver makes a factor.
all_threads: ContextVar[int | None] = ContextVar("all_threads", default=None)


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _is_per_thread(library: Any) -> bool:
    if getattr(library, "threading_layer", None) in ("pthreads", "disabled"):
        return False  # known without the experiment below, which can start BLAS's threads
    try:
        return library.info(debugging_info=True)["thread_limit_scope"] == "current_thread"
    except TypeError:  # threadpoolctl before 3.7, which sets limits for the process
        return False


def _set(library: Any, count: int) -> None:
    # threadpoolctl 3.8 lets the first thread that sets OpenBLAS's limit own it, and ignores the
    # others. Our lock already orders our threads, and none of them should shut out the program's.
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(count)
    disown(force=True)


def _requested(library: Any) -> int:
    return (_requests[-1] if _requests else None) or _original[library]


@contextmanager
def blas_threads(count: int | None) -> Iterator[None]:
    """Use ``count`` threads, or with None as many as before any solve began.

    Solves overlap in time without nesting, so the last one out restores the process's setting.
    Work that is handed to another thread meanwhile should go through `under_blas_limit`.
    """
    count = count or all_threads.get()
    with _lock:
        before = {library: library.num_threads for library in _libraries()}
        own = {library: n for library, n in before.items() if _is_per_thread(library)}
        if not _requests:
            _original.update(before)
        _requests.append(count)
        for library in before:
            _set(library, _requested(library))
    try:
        yield
    finally:
        with _lock:
            del _requests[len(_requests) - 1 - _requests[::-1].index(count)]
            for library in before:
                _set(library, own.get(library) or _requested(library))


def under_blas_limit(function: Callable[..., _Value], /, *args: Any, **kwargs: Any) -> _Value:
    """Call ``function`` on a thread of ours, which first takes on the limit that now holds."""
    with _lock:
        for library in filter(_is_per_thread, _libraries() if _requests else ()):
            _set(library, _requested(library))
    return function(*args, **kwargs)
