"""The stage that reads A into a model, solves that exactly, and checks the answer against A.

A fresh gradient makes the model exact at x. Solving it again, bounds and all, then shows how far x
is from the solution, also where a multiplier is nearly zero. That is both the estimate and the
refinement.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.execution.waiting import stoppable
from rebk_dask.methods.bounds.model import (
    Answer,
    Model,
    Question,
    Reduction,
    Singular,
    Unsettled,
    snapped,
)
from rebk_dask.methods.stopping import verdict
from rebk_dask.methods.system import Allowance, Stage, System
from rebk_dask.metrics.interface import Unfit
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_MARGIN = 1.5  # on a correction, since the model is only close to A
_THREADED_ORDER = 1500  # from which BLAS's threads repay their waking
_EXPLAINED = 30  # times the floor: corrections that stop falling above this have stalled


@saved("reduced within bounds")
@dataclass(kw_only=True, eq=False)
class Reduced(Stage):
    model: Model | None = None
    misfit_of_start: Array | None = None
    previous: Array | None = None  # the length of each column's last correction
    singular: bool = False  # whether it was refused because the model proved singular

    @property
    def ready(self) -> bool:
        return self.model is not None

    def least_passes(self, system: System) -> float:
        return 0 if self.ready else 1  # a check of its own is also the final one

    def advance(self, system: System, allowance: Allowance) -> None:
        assert isinstance(self.rung, Reduction) and system.box is not None
        try:
            if self.model is None:
                self.model, self.misfit_of_start = self.rung.reduce(system, self.x)
                self.phase = "factor"
            elif self.misfit_of_start is not None:
                self.x = self._solve(system, self.misfit_of_start, None).y
                self.phase, self.misfit_of_start = "bounds", None
                self.iterations += 1
            else:
                self._refine(system, self.model)
        except Unfit as reason:
            self.refusal, self.singular = str(reason), isinstance(reason, Singular)
            if isinstance(reason, Unsettled) and reason.y is not None and self.model is not None:
                self.x = system.box.project(reason.y / self.model.scale[:, None])

    def _solve(self, system: System, misfit: Array, residuals: Array | None) -> Answer:
        """In plain variables."""
        model, box = self.model, system.box
        assert model is not None and box is not None
        scale = model.scale[:, None]
        lengths = np.zeros(misfit.shape[1]) if residuals is None else residuals
        if residuals is None and not self.x.any():
            lengths = system.b_norms
        question = Question(box.scaled(scale), self.x * scale, misfit, lengths, system.x0 * scale)
        threads = None if min(system.A.shape) >= _THREADED_ORDER else 1
        answer = stoppable(system.A.runner.stop, lambda halt: model.solve(question, halt), threads)
        return answer._replace(y=snapped(box.project(answer.y / scale), box, scale))

    def _refine(self, system: System, model: Model) -> None:
        check = system.check(self.x)
        x, floors, least = self._solve(system, model.misfit(check), norms(check.residual))
        moves, sizes = norms(x - self.x), system.sizes(self.x)
        errors = _MARGIN * moves + floors
        stuck = moves >= (np.inf if self.previous is None else self.previous / 2)
        projected, settled = system.projected(self.x, check), self.previous is not None
        done = (errors <= system.tolerances(sizes)) | (moves <= floors) & settled
        # However short the way to a bound is, the gradient counts in full until x is on it.
        ended = stuck | done & verdict.fits(system, self.x, projected)
        self.phase, self.estimate = "residual", system.relative(errors, sizes)
        if not ended.all():
            self.x = np.where(ended, self.x, x)
            self.previous, self.iterations = moves, self.iterations + 1
            return
        self.check = check
        self.status = verdict.verdict(system, self.x, projected, errors)
        rounded = np.maximum(floors, EPS * sizes)
        unexplained = (
            system.A.matrix.noise.mismatch or (~done & (moves > _EXPLAINED * rounded)).any()
        )
        if self.status is Status.ROUNDING_FLOOR and unexplained:
            self.status = Status.STALLED
        elif self.status.converged and not least:
            self.status, self.estimate = Status.NOT_MINIMUM_NORM, np.inf

    def reopen(self) -> None:
        self.status = self.check = self.previous = None
