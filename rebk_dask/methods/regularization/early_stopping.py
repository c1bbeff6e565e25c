"""The discrepancy principle: conjugate gradients, up to the first iterate that fits to the noise.

There is no preconditioner. It is the order in which plain steps meet the singular values, the
largest first, that makes an early iterate smooth.
"""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.one_block.sides import Tall
from rebk_dask.methods.system import Allowance, Stage, System
from rebk_dask.metrics.diagonal import DiagonalMetric
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_PATIENCE, _SLOW = 32, 0.9  # steps; and the share of the gap that their later half has left
_STATIONARY = 1e-10  # of a cycle's first gradient


@saved("early stopping")
@dataclass(kw_only=True, eq=False)
class EarlyStopping(Stage):
    targets: Array  # for ‖b − Ax‖
    out_of_reach: Array  # the columns in which x is the least-squares solution instead
    misfits: Array | None = None
    lengths: Array | None = None  # of the system's residuals, as the cycle began
    cycle: ConjugateGradients | None = None
    gaps: list[float] = field(default_factory=list)  # from the targets, at each step
    #: An ordinary solve, to find out whether any x fits. It is begun once the steps are slow.
    trial: Stage | None = None
    tried: bool = False
    ending: tuple[Status, float] = Status.CONVERGED, np.inf

    @property
    def open(self) -> Array:
        fitted = False if self.misfits is None else self.misfits <= self.targets
        return ~(fitted | self.out_of_reach)

    def _going(self, cycle: ConjugateGradients) -> Array:
        moving = cycle.can_go_on & (cycle.lengths > _STATIONARY * cycle.start)
        return np.flatnonzero(self.open & moving)

    @property
    def is_slow(self) -> bool:
        if self.tried or self.cycle is None or not self.open.any():
            return False
        if not len(self._going(self.cycle)):
            return True
        return (
            len(self.gaps) >= _PATIENCE and self.gaps[-1] > _SLOW * self.gaps[len(self.gaps) // 2]
        )

    def advance(self, system: System, allowance: Allowance) -> None:
        if self.trial is not None:
            before = self.trial.iterations
            self.trial.advance(system, allowance)
            self.phase = self.trial.phase
            self.iterations += self.trial.iterations - before
        elif self.cycle is not None and len(columns := self._going(self.cycle)):
            self._step(system, self.cycle, columns)
        else:
            self._restart(system)

    def _step(self, system: System, cycle: ConjugateGradients, columns: Array) -> None:
        assert self.lengths is not None
        product, lengths, _ = system.A.normal("z-step", cycle.p[:, columns])
        cycle.step(_plain(system), columns, lengths**2, product)
        self.phase, self.iterations, self.check = "z-chain", self.iterations + 1, None
        squares = self.lengths**2
        self._measure(system, np.sqrt(np.maximum(squares - cycle.energy, 64 * EPS * squares)))
        assert self.misfits is not None
        self.gaps.append(float((self.misfits - self.targets)[columns].max()))

    def _measure(self, system: System, lengths: Array) -> None:
        x = self.current()
        self.misfits = system.misfits(x, lengths, system.stacked_lengths(x))

    def _restart(self, system: System) -> None:
        x, before = self.current(), self.misfits
        fresh = Tall().fresh(system, x, np.zeros_like(x), x[:, :0], None)
        self.x, self.check, self.lengths, self.phase = x, fresh.check, fresh.lengths, "residual"
        self.cycle = ConjugateGradients.begin(_plain(system), fresh.g)
        self._measure(system, fresh.lengths)
        if not self.open.any():
            status, self.estimate = self.ending
            self.status = Status(status)
        elif self.tried and before is not None and not len(self._going(self.cycle)):
            self.status = Status.STALLED

    def learn_from(self, system: System, trial: Stage) -> None:
        """End the trial once it has shown, of each open column, whether some x fits it."""
        lengths = trial.running_norms()[0]
        if trial.status is None and (lengths is None or system.A.matrix.below is not None):
            return
        x = trial.current()
        if trial.status is not None:
            lengths = norms((trial.check or system.check(x)).residual)
        assert lengths is not None and self.misfits is not None
        misfits = system.misfits(x, lengths, system.stacked_lengths(x))
        missed = self.open & (misfits > self.targets)
        if trial.status is None and missed.any():
            return
        self.trial, self.tried = None, True
        if trial.status is not None and missed.any():
            self.x, self.cycle, self.check = np.where(missed, x, self.current()), None, None
            self.out_of_reach, self.ending = missed, (trial.status, trial.estimate)

    @property
    def caveat(self) -> str:
        count = len(self.out_of_reach)
        which = f"{self.out_of_reach.sum()} of the {count} right-hand sides" if count > 1 else "b"
        return (
            f"No x fits {which} to within the noise, so the least-squares solution is returned. "
            "noise is the length of all the noise: σ·√m for an error of σ in each of m rows."
        )

    def current(self) -> Array:
        return Tall().current(self.x, self.cycle)

    def least_passes(self, system: System) -> float:
        if self.trial is not None:
            return self.trial.least_passes(system)
        return 1 if system.A.holds_strips else 2

    def running_norms(self) -> tuple[Array | None, Array | None]:
        if self.cycle is None or self.lengths is None:
            return None, None
        squares = self.lengths**2
        return np.sqrt(np.maximum(squares - self.cycle.energy, EPS * squares)), norms(self.cycle.h)

    def reopen(self) -> None:
        self.status = None


def _plain(system: System) -> DiagonalMetric:
    return DiagonalMetric.of(system.norms.columns, uniform=True)
