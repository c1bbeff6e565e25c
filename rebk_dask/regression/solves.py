"""The solves of one regression, which share its budgets and its memory."""

import time
import warnings
from contextlib import closing
from dataclasses import replace
from typing import Any

from rebk_dask.errors import ConvergenceWarning, InputError, too_little_memory
from rebk_dask.formulation.options import Options
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import Array
from rebk_dask.regression.pieces import Shelf
from rebk_dask.result import Status
from rebk_dask.solving import checkpoint_files
from rebk_dask.solving.checkpoint import header_of
from rebk_dask.solving.run import run_with
from rebk_dask.solving.signals import Interrupts

SHELF_SHARE = 0.25  # of the limit, for the rows
_SOLVE_SHARE = 0.7  # for those and a solve; the rest is for the levels and the libraries
_FIRST_CHECKPOINT = 3  # the version since which the levels are in order


class Solves:
    def __init__(self, options: Options, limit: int, shelf: Shelf, interrupts: Interrupts) -> None:
        self.limit, self.shelf, self._interrupts = limit, shelf, interrupts
        self._options, self._started = _without_an_old_checkpoint(options), time.perf_counter()
        self.count, self.converged = 0, True

    @property
    def saves(self) -> bool:
        return self._options.checkpoint is not None

    def run(self, A: Any, b: Any, rtol: float) -> tuple[Array, float]:
        """x and its relative error. The user's rtol can only tighten this one."""
        given, interrupts = self._options, self._interrupts
        spent, room = (
            time.perf_counter() - self._started,
            _SOLVE_SHARE * self.limit - self.shelf.held,
        )
        options = replace(
            given,
            rtol=min(given.rtol or 1, rtol),
            memory_limit=int(room),
            time_limit=given.time_limit and max(0.0, given.time_limit - spent),
            only_x=True,
        )
        try:
            result = run_with(A, b, options, interrupts, Watchers(given.progress))
        except InputError as error:
            if error._shortage is None:
                raise
            needed = max(error._shortage[0] / (_SOLVE_SHARE - SHELF_SHARE), 1.1 * self.limit)
            raise too_little_memory(needed, self.limit, error._shortage[1]) from None
        finally:
            interrupts.deferring = False
        if interrupts.received is not None:
            raise KeyboardInterrupt
        # The checkpoint is of the first. At its rounding floor, a solve has the best residual.
        self._options, self.count = replace(given, checkpoint=None), self.count + 1
        if not result.converged and result.status is not Status.ROUNDING_FLOOR:
            self.converged = False
            warnings.warn(result.summary(), ConvergenceWarning, stacklevel=7)
        return result.x, min(result.error_estimate, rtol)


def _without_an_old_checkpoint(options: Options) -> Options:
    if options.checkpoint is None:
        return options
    place = checkpoint_files.located(options.checkpoint, options.storage_options)
    with closing(checkpoint_files.Held(place, "regress")) as file:
        if (
            header_of(file.name, file.source()).get("version", _FIRST_CHECKPOINT)
            >= _FIRST_CHECKPOINT
        ):
            return options
    warnings.warn(
        f"The checkpoint {place} is from a release that numbered the levels in another order. It "
        "is left as it is, and the fit starts afresh with no checkpoint.",
        stacklevel=5,
    )
    return replace(options, checkpoint=None)
