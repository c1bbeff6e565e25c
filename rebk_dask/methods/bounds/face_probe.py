"""The probe of `stopping.probe`, on the variables that no bound is sure to hold."""

from dataclasses import dataclass

import numpy as np

from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.system import System
from rebk_dask.metrics.diagonal import DiagonalMetric
from rebk_dask.numeric import EPS, Array
from rebk_dask.result.archive import saved

_ONLY = np.arange(1)


@saved("face probe")
@dataclass(eq=False)
class FaceProbe:
    """Finds the least eigenvalue of the scaled G on ``loose`` that is not zero, and if any is."""

    loose: Array
    metric: DiagonalMetric
    probe: Probe
    cycle: ConjugateGradients | None = None
    residual: float = np.inf  # ‖Ae‖ when it was last computed afresh
    steps: int = 0

    @classmethod
    def start(cls, system: System, scale: Array, loose: Array) -> "FaceProbe":
        probe = Probe.start(system, scale * loose)
        if not loose.any():
            probe.full_rank, probe.smallest = True, 1.0
        return cls(loose, DiagonalMetric.of(scale * loose), probe)

    @property
    def open(self) -> bool:
        return self.probe.open

    @property
    def singular(self) -> bool:
        return self.probe.full_rank is False

    @property
    def smallest(self) -> float:
        return max(min(self.probe.smallest, 1.0), EPS**2)

    def covers(self, loose: Array) -> bool:
        return not (loose & ~self.loose).any()

    def request(self) -> Array:
        return (self.probe.e if self.cycle is None else self.cycle.p)[:, 0]

    def receive(self, system: System, product: Array, length: float) -> None:
        probe, cycle = self.probe, self.cycle
        self.steps += 1
        if cycle is not None:
            cycle.step(self.metric, _ONLY, np.array([length**2]), product[:, None])
            probe.follow(system, cycle)
            if not probe.open or not cycle.can_go_on[0] or cycle.rebounding[0]:
                probe.smallest = min(probe.smallest, cycle.smallest_ritz_value(0))
                probe.e, self.cycle = probe.e + cycle.t, None
            return
        stuck, self.residual = length > self.residual / 2, length
        probe.judge(system, probe.e, length, at_floor=stuck)
        if probe.open and stuck:  # a singular value that is not zero, and too small to resolve
            probe.full_rank, probe.smallest = True, 0.0
        elif probe.open:
            self.cycle = cycle = ConjugateGradients.begin(self.metric, -product[:, None])
            cycle.floor = EPS * self.metric.scaled_size * np.maximum(cycle.lengths, length)
