"""Solving in the background."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from rebk_dask.api.solution import warn_unless_converged
from rebk_dask.execution.graph import Stopped
from rebk_dask.formulation.options import VECTORS, Options
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import current_client
from rebk_dask.readers.operators import is_blocks
from rebk_dask.result import Progress, Result
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.run import run_with
from rebk_dask.solving.signals import (
    Interrupts,
    give_back_sigterm,
    leave_background,
    start_in_background,
)
from rebk_dask.storage.scratch import remove_abandoned_scratch

_MOST_MAPPED_COPY = 2**22
_WAIT_SECONDS = 0.25


class Run:
    """A solve that `submit` has started.

    Attributes
    ----------
    progress : Progress or None
        The latest convergence check, or None before the first.
    x : numpy.ndarray or None
        The iterate at that check.
    """

    def __init__(self, A: Any, b: Any, options: Options) -> None:
        self.progress: Progress | None = None
        self._x: Callable[[], Array | None] = lambda: None
        self._interrupts, self._outcome = Interrupts(), Future[Result]()
        arguments = A, b, options, Watchers(options.progress)
        remove_abandoned_scratch()
        self._thread = threading.Thread(
            target=self._solve, args=arguments, name="rebk-solve", daemon=True
        )
        start_in_background(self._thread, self._interrupts.stop)

    @property
    def x(self) -> Array | None:
        return self._x()

    def _solve(self, A: Any, b: Any, options: Options, watchers: Watchers) -> None:
        try:
            result = run_with(A, b, options, self._interrupts, watchers, [self._observe])
            self._x = lambda: result.x
            settle = partial(self._outcome.set_result, result)
        except Stopped:
            settle = partial(
                self._outcome.set_exception, CancelledError("Cancelled before A was open.")
            )
        except BaseException as error:
            settle = partial(self._outcome.set_exception, error)
        leave_background()
        settle()

    def _observe(self, driver: Driver) -> None:
        self._x, self.progress = driver.iterate(), driver.history[-1]

    def cancel(self) -> None:
        """Ask the solve to stop. `result` then returns the best iterate."""
        self._interrupts.stop.set()

    def done(self) -> bool:
        """Whether the solve has ended, with a result or an error."""
        return self._outcome.done()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the result, or raise what the solve raised. Ctrl-C ends only the wait.

        Raises
        ------
        TimeoutError
            After ``timeout`` seconds. The solve goes on.
        concurrent.futures.CancelledError
            If the solve was cancelled before A was open, so that there is no iterate.
        """
        while timeout is None and not self.done():  # on Windows, Ctrl-C cannot end a wait
            wait([self._outcome], _WAIT_SECONDS)
        try:
            result = self._outcome.result(timeout)
        finally:
            give_back_sigterm()
        warn_unless_converged(result)
        return result

    def __repr__(self) -> str:
        where = "" if self.progress is None else f", {self.progress.passes:.1f} passes"
        return f"<Run: {'done' if self.done() else 'running'}{where}>"


def _snapshot(vector: Any) -> Any:
    if type(vector) in (tuple, list) and len(vector) == 2:  # as bounds are
        return type(vector)(map(_snapshot, vector))
    if isinstance(vector, np.memmap) and vector.nbytes > _MOST_MAPPED_COPY:
        return vector
    return vector.copy() if hasattr(vector, "copy") and not isinstance(vector, PathLike) else vector


def submit(A: Any, b: Any = None, **keywords: Any) -> Run:
    """Start `solve` in the background, and return at once.

    b and the other vectors are copied. A, a penalty matrix and large memmaps are not, so leave
    them unchanged.

    Parameters
    ----------
    A
        The matrix, as for `solve`.
    b
        The right-hand side, as for `solve`.
    **keywords
        Any of those of `solve`.

    Returns
    -------
    Run
        A handle with which to watch the solve, cancel it or wait for it.

    Examples
    --------
    >>> run = submit([[2, 0], [0, 4]], [2, 2])
    >>> run.result().x.round(6)
    array([1. , 0.5])
    """
    copied = {*VECTORS, "bounds"}
    if getattr(keywords.get("penalty"), "ndim", 1) == 1 and not is_blocks(keywords.get("penalty")):
        copied.add("penalty")
    keywords |= {name: _snapshot(keywords[name]) for name in keywords.keys() & copied}
    options = Options.of(**keywords)
    options = replace(options, client=current_client(options.client, A, b, options.weights))
    return Run(A, _snapshot(b), options)
