"""Taking the rounding of a wide x out of its residual.

x = Bt is rounded at the size of t, which can be κ times its own. That error hardly counts in x, but
can leave a residual far larger than b. Plain refinement brings in more of the same, so the later
rounds leave out the smallest singular values.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.execution.waiting import stoppable
from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.one_block.sides import Wide
from rebk_dask.methods.system import Check, System
from rebk_dask.metrics.interface import Metric
from rebk_dask.numeric import Array, norms
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_CONDITIONS = np.inf, 1e10, 1e7  # that each round reaches down to
_GAIN, _MOST_STEPS = 1e-4, 15  # of a round
_VISIBLE = 100  # times rtol, as a share of b
_ROUNDINGS = 4


def is_rough(system: System, x: Array, check: Check) -> bool:
    """Whether some x, no larger than this one, would have a visibly smaller residual."""
    removable = norms(check.gradient[: system.unknowns]) / system.frobenius
    allowed = _VISIBLE * system.rtol * system.b_norms + system.cutoff * norms(check.residual)
    rounding = _ROUNDINGS * system.noise * system.frobenius * norms(x)
    return bool((removable > np.maximum(allowed, rounding)).any())


@saved("polish")
@dataclass(eq=False)
class Polish:
    status: Status  # that the chain had reached
    rounds: int = 0
    metric: Metric | None = None
    cycle: ConjugateGradients | None = None

    @property
    def over(self) -> bool:
        return self.rounds == len(_CONDITIONS)

    def advance(
        self, system: System, whole: Metric, x: Array, residual: Array
    ) -> tuple[Array, Array]:
        """One pass. Returns x and its residual, which is no larger than before."""
        if self.metric is None or self.cycle is None:
            condition = _CONDITIONS[self.rounds]
            self.metric = stoppable(system.A.runner.stop, lambda _: whole.softened(condition), None)
            self.cycle = ConjugateGradients.begin(self.metric, residual)
        cycle = self.cycle
        going = np.flatnonzero(cycle.can_go_on & (cycle.lengths > _GAIN * cycle.start))
        if len(going) and len(cycle.alphas) < _MOST_STEPS:
            product, lengths, _ = system.A.H.normal("x-step", cycle.p[:, going])
            cycle.step(self.metric, going, lengths**2, product)
            return x, residual
        fresh = Wide().fresh(system, x, cycle.t, cycle.t[:, :0], None)
        self.rounds, self.metric, self.cycle = self.rounds + 1, None, None
        better = norms(fresh.residual) < norms(residual)
        return np.where(better, fresh.x, x), np.where(better, fresh.residual, residual)
