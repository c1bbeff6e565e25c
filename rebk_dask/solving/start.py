"""Where a solve began. One that stops short returns nothing worse than that."""

import numpy as np

from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.system import Check
from rebk_dask.numeric import Array, norm

_ROUNDING = 1 + 1e-12


class Start:
    def __init__(self, working: Formulation, options: Options) -> None:
        self._working, self._system = working, (system := working.system)
        self._x = system.x0 if system.box is None else system.box.project(system.x0)
        self._guards = options.method == "auto"  # the others are the paper's, iterate for iterate
        self._check: Check | None = None
        if not self._x.any():
            b = np.outer([1, 0], system.b_norms) if system.streamed else system.b
            self._check = Check(b, np.broadcast_to(np.nan, self._x.shape))

    @property
    def passes(self) -> int:
        """That it would take to measure."""
        return self._system.check_passes * (self._guards and self._check is None)

    def measure(self) -> Check:
        self._check = self._check or self._system.check(self._x)
        return self._check

    @property
    def residual_norm(self) -> float | None:
        working = self._working
        if self._check is None:
            return None
        if not self._x.any():
            return norm(working.unscaled(self._system.b_norms))
        return norm(working.residual_norms(self._x, self._check)[0])

    def in_place_of_worse(
        self, x: Array, check: Check, passes: float
    ) -> tuple[Array, Check] | None:
        """x with the start in each column that is worse, if any is. ``passes`` are
        to spare after another check."""
        system = self._system
        if not self._guards or np.array_equal(x, self._x):
            return None
        start = self.measure()
        before = system.objectives(self._x, start.residual)
        if not (worse := ~(system.objectives(x, check.residual) <= _ROUNDING * before)).any():
            return None
        x = np.where(worse, self._x, x)
        if passes >= 0 and np.isnan(start.gradient).any():
            return x, system.check(x)
        residual = np.where(worse, start.residual, check.residual)
        return x, Check(residual, np.where(worse, start.gradient, check.gradient))
