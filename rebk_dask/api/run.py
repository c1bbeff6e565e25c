"""A solve in the background."""

import threading
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from typing import Any

from rebk_dask.api.solution import warn_unless_converged
from rebk_dask.errors import Stopped
from rebk_dask.formulation.options import Options
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import Array
from rebk_dask.result import Progress, Result
from rebk_dask.solving.driver import Latest
from rebk_dask.solving.run import run_with
from rebk_dask.solving.signals import (
    Interrupts,
    give_back_sigterm,
    leave_background,
    start_in_background,
)

WAIT_SECONDS = 0.25


class Run:
    """A solve that `submit` has started.

    Attributes
    ----------
    name : str or None
        The name under which it outlives its client.
    progress : Progress or None
        The latest convergence check, or None before the first.
    x : numpy.ndarray or None
        The iterate at that check.
    """

    name: str | None = None

    def __init__(self, A: Any, b: Any, options: Options) -> None:
        self._latest = Latest()
        self._interrupts, self._outcome = Interrupts(), Future[Result]()
        arguments = A, b, options, Watchers(options.progress)
        self._thread = threading.Thread(
            target=self._solve, args=arguments, name="rebk-solve", daemon=True
        )
        start_in_background(self._thread, self._interrupts.stop)

    @property
    def progress(self) -> Progress | None:
        return self._latest.progress

    @property
    def x(self) -> Array | None:
        return self._latest.x()

    def _solve(self, A: Any, b: Any, options: Options, watchers: Watchers) -> None:
        try:
            result = run_with(A, b, options, self._interrupts, watchers, self._latest)
            self._latest.x = lambda: result.x
            settle = partial(self._outcome.set_result, result)
        except Stopped:
            settle = partial(
                self._outcome.set_exception, CancelledError("Cancelled before A was open.")
            )
        except BaseException as error:
            settle = partial(self._outcome.set_exception, error)
        leave_background()
        settle()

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
            wait([self._outcome], WAIT_SECONDS)
        try:
            result = self._outcome.result(timeout)
        finally:
            give_back_sigterm()
        warn_unless_converged(result)
        return result

    def forget(self) -> None:
        """Stop the run if it is still going. One with a name frees that, and its result."""
        self.cancel()

    def __repr__(self) -> str:
        where = "" if self.progress is None else f", {self.progress.passes:.1f} passes"
        return f"<Run: {'done' if self.done() else 'running'}{where}>"
