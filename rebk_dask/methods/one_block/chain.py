"""A chain with the whole short side for its one block.

Accelerated, it is preconditioned conjugate gradients on BᴴB, and a step is one pass that forms B p
and Bᴴ(B p) from the same read. It runs in cycles, each of which starts from a fresh residual. That
residual is the final check when it passes, and a step of iterative refinement when it does not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rebk_dask.methods.one_block import warm_start
from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients, as_view
from rebk_dask.methods.one_block.judge import Judge
from rebk_dask.methods.one_block.polish import Polish, is_rough
from rebk_dask.methods.one_block.sides import side_of
from rebk_dask.methods.one_block.smoothing import Smoothing
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.system import Allowance, Stage, System
from rebk_dask.metrics.diagonal import DiagonalMetric, spread
from rebk_dask.metrics.interface import Metric, Rung, Unfit
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_NULL_MARGIN = 8  # by which a sketch's null vector may miss the rank cut-off
# The last step is taken without its pass where step lengths agree this closely, the error falls
# at least this fast, and this margin still leaves it within the tolerance.
_ALIKE, _FAST, _BLIND_MARGIN = 0.05, 0.4, 1.1
_EXACT = 0.8  # the least eigenvalue of M BᴴB, where M comes from a whole factor
_NEGLIGIBLE_ANGLE = 0.1  # of the tolerance
_LEFT_BY_REALIGNING = 1e-4  # of the null angle's error, with a metric of full accuracy

_MILDLY_CONDITIONED = 1e4  # ‖column‖²/damp², up to which that bound takes fewer steps than a probe
_FLOOR_MARGIN = 100
_LITTLE_GAIN = 10


def judge_of(system: System, wide: bool, metric: Metric) -> Judge:
    probe = None
    if metric.smallest is None:
        probe = Probe.start(system, metric.scale)
        probe.e = probe.e - metric.null_part(probe.e)  # it looks for what the metric has missed
    # Damping bounds the singular values only on the side that it was added to.
    damp = system.A.matrix.damp * (system.A.matrix.damp_axis == wide)
    judge = Judge(wide, metric, probe, damp=damp * (damp > system.cutoff * metric.scale.max()))
    if probe and isinstance(metric, DiagonalMetric) and metric.beside_null:
        probe.full_rank, probe.smallest = False, metric.beside_null
    if probe and judge.damp and isinstance(metric, DiagonalMetric):
        least = float(judge.damp * metric.roots[metric.roots > 0].min()) ** 2
        if least > _FLOOR_MARGIN * max(EPS, *system.A.matrix.noise) / system.rtol:
            probe.least = least
        # The probe costs little beside entries, but doubles the products of an operator.
        if system.A.matrix.source.matrix_free and probe.least > 1 / _MILDLY_CONDITIONED:
            judge.bounded, probe.full_rank, probe.smallest = True, True, least
    return judge


@saved("one block")
@dataclass(kw_only=True, eq=False)
class OneBlock(Stage):
    rung: Rung
    wide: bool
    started_in_range: bool = True  # x − x0 was in the range of Aᴴ
    sample_first: bool = False  # start from a sample of the rows
    judge: Judge | None = None  # with the metric, once that is made
    cycle: ConjugateGradients | None = None
    columns: Array = field(default_factory=lambda: np.arange(0))  # that the next step moves
    residual: Array | None = None  # at the start of the cycle
    squares: Array | None = None  # of its lengths
    shift: Array | float = 0.0  # for each fresh g, against the metric's null angle
    consistent: bool = False  # a wide A has a null space, but the residual all but vanished
    smoothing: Smoothing | None = None  # of a wide cycle
    polish: Polish | None = None  # after a wide chain's verdict

    def advance(self, system: System, allowance: Allowance) -> None:
        if self.judge is None:
            try:
                metric, self.x = self.rung.make(system.equations(self.wide), self.x)
            except Unfit as refusal:
                self.refusal = str(refusal)
                return
            self.judge = judge_of(system, self.wide, metric)
            if self.wide or not self.rung.exact:  # a factor over the columns takes it out
                self.judge.leak = self.leak
            if self.rung.phase:
                self.phase, self.iterations = self.rung.phase, self.iterations + 1
                return
        with self._stalling_if_unfit():
            if self.sample_first:
                self._sample(system, self.judge.probe)
            elif self.polish is not None:
                self._polish(system, self.judge.metric, self.polish)
            elif self.cycle is not None and len(self.columns):
                self._step(system, self.judge, self.cycle)
            else:
                self._restart(system, self.judge)

    @contextmanager
    def _stalling_if_unfit(self) -> Iterator[None]:
        """A metric's inner iteration can fail on a vector unlike those of its set-up."""
        try:
            yield
        except Unfit:
            self.status = Status.STALLED

    def _sample(self, system: System, probe: Probe | None) -> None:
        # The sample's steps are unscaled, so they suit the probe only where this chain's are too.
        if probe is not None and self.keeps_range:
            self.x, probe.e = warm_start.from_sampled_rows(system, probe.e)
        else:
            self.x = warm_start.from_sampled_rows(system, self.x[:, :0])[0]
        self.sample_first, self.phase = False, "sample"

    def _step(self, system: System, judge: Judge, cycle: ConjugateGradients) -> None:
        k, chain, columns = self.x.shape[1], side_of(self.wide).chain, self.columns
        follow = self.wide and system.reference is not None  # the true error is wanted each step
        B, p = system.equations(self.wide).B, cycle.p[:, as_view(columns)]
        product, lengths, w = B.normal(f"{chain}-step", p, keep=follow)
        alpha = cycle.step(judge.metric, columns, lengths**2, product)
        self.phase, self.iterations, self.check = f"{chain}-chain", self.iterations + 1, None
        if self.smoothing is not None:
            self.smoothing.follow(cycle, columns, alpha, product, mean=not follow)
        if follow:
            self.x = self.x.copy()
            self.x[:, columns[columns < k]] += (alpha * w)[:, columns < k]
            judge.count_leak(cycle, k)
            cycle.t[:, :k], cycle.energy[:k], self.residual = 0, 0, None
            cycle.x_sizes = None
        if judge.probing is not None and columns[-1] == k:
            judge.probing.follow(system, cycle)
        self._look_ahead(system, judge, cycle)
        if len(self.columns) and judge.probing is None and len(cycle.alphas) > 2:
            self._take_last_step_blind(cycle, judge.progress[-1])

    def _look_ahead(self, system: System, judge: Judge, cycle: ConjugateGradients) -> None:
        self.columns, self.estimate = judge.unfinished(system, self.x, cycle)
        self.passes_remaining = judge.passes_remaining(system, cycle)

    def _take_last_step_blind(self, cycle: ConjugateGradients, excess: float) -> None:
        """Where one more step should do, and the steps are all alike, its length is known without
        its pass. The final check then serves for both."""
        columns = self.columns
        alpha, before = cycle.alphas[-1][columns], cycle.alphas[-2][columns]
        rate = np.sqrt(np.max(np.array(cycle.betas[-2:])[:, columns]))
        alike = (np.abs(alpha - before) < _ALIKE * before).all()
        if alike and rate < _FAST and _BLIND_MARGIN * rate * excess < 1:
            cycle.t[:, columns] += alpha * cycle.p[:, columns]
            self.columns = columns[:0]

    def _restart(self, system: System, judge: Judge, conclude: bool = True) -> None:
        """Apply the cycle's correction and compute a fresh residual, in one pass."""
        k, side, cycle, probe = self.x.shape[1], side_of(self.wide), self.cycle, judge.probing
        metric = judge.metric
        t = np.zeros((len(metric.scale), k + 1), self.x.dtype) if cycle is None else cycle.t
        extra = t[:, :0] if metric.suspect is None else metric.suspect
        extra = extra if probe is None else probe.e + t[:, -1:]
        move, averaged = self._move(system, t[:, :k], cut_short=not conclude)
        fresh = side.fresh(system, self.x, move, extra, self.residual if judge.probe else None)
        last_move: Array | float = np.inf
        if cycle is not None:
            cycle.t[:, :k] = move  # a mean is rounded at its own size, not at the chain's
            judge.count_leak(cycle, k)
            if cycle.alphas and system.reference is None:
                last_move = np.maximum(side.moved(cycle)[:k], judge.errors(cycle, k))
                last_move = np.where(averaged, np.inf, last_move)
        self.x, self.residual, self.check = fresh.x, fresh.residual, fresh.check
        self.phase, self.cycle, self.squares, self.smoothing = "residual", None, None, None

        if probe is not None:
            probe.e = extra
            probe.judge(system, extra, fresh.lengths[-1])
        elif metric.suspect is not None:
            judge.metric = replace(metric, suspect=None)
            if fresh.lengths[-1] > _NULL_MARGIN * max(metric.dropped, system.cutoff):
                self.status = Status.STALLED  # the metric lost a direction that B has
                return
        width = k + (judge.probing is not None)
        if np.any(self.shift):
            fresh.g[:, :k] += self.shift
        self.cycle = cycle = ConjugateGradients.begin(metric, fresh.g[:, :width])
        self.smoothing = Smoothing.begin(metric, fresh.residual) if self.wide else None
        errors, done = judge.take_stock(system, fresh, cycle, last_move)
        if self.wide and judge.probe is not None and judge.probe.full_rank is False:
            most = np.maximum(errors, judge.errors_if_singular(fresh.residual))
            allowed = system.tolerances(system.sizes(self.x))
            self.consistent = bool((np.maximum(most, judge.leak) <= allowed).all())
            errors = most if self.consistent else errors
        self._look_ahead(system, judge, cycle)
        if judge.probing is None and self.best() is None:
            self.earlier = self.x, self.unfinished_estimate()
        if not conclude:
            return
        stuck = judge.stuck(errors, fresh.lengths[k:width])
        if judge.probing is not None:
            self.status = Status.STALLED if stuck[-1] or not cycle.can_go_on[-1] else None
        elif (done | stuck).all():
            if self._start_again(system, judge) or self._realign(system, judge, fresh.residual):
                return
            self.check = self.check or system.with_gradient(fresh.residual)
            self.status, self.estimate = judge.conclude(system, self.x, self.check, errors)
            self.passes_remaining = 0.0
            if self.misfit:
                self.status = Status.STALLED
                return
            if self.status is Status.STALLED and not stuck.any():  # another cycle may mend it
                self.status, done[:] = None, False
            elif self.wide and self.rung.exact and is_rough(system, self.x, self.check):
                self.polish, self.status = Polish(self.status), None
                self.cycle = self.smoothing = self.earlier = None
                return
        if not len(self.columns):
            self.columns = np.flatnonzero(~done)
        exact = probe is None and judge.smallest >= _EXACT and system.reference is None
        if self.wide and system.costly and exact and self.status is None and not self.x.any():
            cycle.t[:, self.columns] += cycle.p[:, self.columns]  # a step of length 1, unseen
            self.columns = self.columns[:0]

    def _move(self, system: System, t: Array, cut_short: bool) -> tuple[Array, Array | bool]:
        """The cycle's correction, and the columns in which that is the mean of its iterates."""
        if self.smoothing is None or self.cycle is None or system.reference is not None:
            return t, False
        # With a factor, a large residual is mere rounding, and the chain's own iterate is nearer.
        averaged = self.smoothing.astray & (not self.rung.exact)
        averaged |= cut_short and len(self.columns) > 0
        return np.where(averaged, self.smoothing.t, t), averaged

    def _polish(self, system: System, metric: Metric, polish: Polish) -> None:
        assert self.residual is not None
        if polish.over:
            self.check = system.with_gradient(self.residual)
            self.phase, self.status, self.polish = "residual", polish.status, None
            return
        self.x, self.residual = polish.advance(system, metric, self.x, self.residual)
        self.phase, self.check = "x-chain", None

    def _start_again(self, system: System, judge: Judge) -> bool:
        """No step of a wide chain takes out what earlier stages left in the null space. That shows
        only now, because it may have been small beside the x that they handed over."""
        allowed = np.maximum(system.tolerances(system.sizes(self.x)), judge.floor)
        if not self.wide or np.all(self.leak <= allowed):
            return False
        self.x, self.leak, judge.leak = system.x0, 0.0, 0.0
        judge.previous = self.cycle = self.smoothing = None
        self.check = self.earlier = self.residual = None
        return True

    def _realign(self, system: System, judge: Judge, residual: Array) -> bool:
        """Where the metric's null space may be too far from B's, measure that and undo it.

        Returns whether that calls for another cycle.
        """
        metric, negligible = (
            judge.metric,
            _NEGLIGIBLE_ANGLE * system.tolerances(system.sizes(self.x)),
        )
        if not metric.null_angle or (judge.angle_errors(self.x, residual) <= negligible).all():
            return False
        x, shift, moved = side_of(self.wide).realign(system, metric, self.x, residual)
        judge.realigned, judge.leak = True, moved
        if (moved <= negligible).all():
            return False
        judge.leak = moved * min(
            1.0, max(_LEFT_BY_REALIGNING, EPS * metric.scaled_size**2, metric.null_angle)
        )
        judge.previous = self.cycle = self.smoothing = self.check = self.earlier = None
        self.x, self.shift = x, shift
        return True

    @property
    def ready(self) -> bool:
        return self.judge is not None

    @property
    def metric(self) -> Metric | None:
        return None if self.judge is None else self.judge.metric

    @property
    def _probe(self) -> Probe | None:
        return None if self.judge is None else self.judge.probe

    @property
    def keeps_range(self) -> bool:
        scaled = self.judge is not None and not self.judge.metric.keeps_range
        return self.wide or (self.started_in_range and not scaled)

    @property
    def stuck(self) -> bool:
        return self.status is Status.STALLED if self._probe is None else super().stuck

    @property
    def misfit(self) -> bool:
        if (probe := self._probe) is None or (self.keeps_range and not self.wide):
            return False
        if probe.full_rank is False:
            return not self.consistent
        # Where scaling gains little, it is given up at the first sign.
        hasty = self.in_doubt and spread(probe.scale) < _LITTLE_GAIN
        return hasty or (probe.open and self.wide and self.stuck)

    @property
    def in_doubt(self) -> bool:
        if self._probe is None or self.keeps_range or not isinstance(self.metric, DiagonalMetric):
            return False
        return self._probe.stands_still

    def suspects(self) -> tuple[int, ...]:
        probe = self._probe
        if probe is None or not (probe.stands_still or probe.full_rank is False):
            return ()
        moved = self.cycle.t[:, -1:] if probe.open and self.cycle is not None else 0
        return probe.support(probe.e + moved)

    @property
    def smallest_beside_null(self) -> float:
        singular = self._probe is not None and self._probe.full_rank is False
        return self.judge.smallest if self.judge and singular else 0.0

    def handover(self, system: System, wide: bool) -> Array:
        if not self.wide:
            return system.x0 if wide else self.current()
        self.settle(system, with_check=False)
        # A null space is only as clean as the data.
        unclean = max(system.precision, system.noise) / EPS if self.misfit else 1
        return self.x if system.is_harmless(unclean * self.leaked(), self.x) else system.x0

    def leaked(self) -> Array | float:
        if self.judge is None or self.cycle is None:
            return self.leak if self.judge is None else self.judge.leak
        own = side_of(self.wide).leak(self.judge.metric, self.cycle)
        return self.judge.leak + own[: self.x.shape[1]]

    def current(self) -> Array:
        return side_of(self.wide).current(self.x, self.cycle)

    def least_passes(self, system: System) -> float:
        if self.cycle is not None and not len(self.columns):
            return 0  # the fresh residual is itself the final check
        return 1 if system.equations(self.wide).B.holds_strips else 2

    def unfinished_estimate(self) -> float:
        undecided = self.status is Status.STALLED and self._probe is not None and self._probe.open
        if (self.keeps_range and not undecided) or self._probe is None or self._probe.full_rank:
            return self.estimate
        if self._probe.full_rank is False:
            return max(self.estimate, self._probe.share_of(self.current()))
        # Scaled steps stray into any null space, and only what is left of the probe shows one.
        return max(self.estimate, min([1.0, *self._probe.lengths[-1:]]))

    def largest_ritz_value(self) -> float:
        return 0.0 if self.cycle is None else float(self.cycle.ritz_values().max(initial=0))

    def running_norms(self) -> tuple[Array | None, Array | None]:
        if self.wide or self.judge is None or self.cycle is None or self.residual is None:
            return None, None
        k = self.x.shape[1]
        self.squares = norms(self.residual) ** 2 if self.squares is None else self.squares
        g = self.judge.metric.gradient_norms(self.cycle.h[:, :k])
        # The subtraction loses what lies below the rounding of the first square.
        return np.sqrt(np.maximum(self.squares - self.cycle.energy[:k], EPS * self.squares)), g

    def running_residual(self, system: System) -> Array | None:
        mean = self.smoothing
        residual = self.residual if mean is None else mean.residual
        if residual is None or not self.wide:
            return None
        if not len(added := self.x[system.unknowns :]):
            return residual
        damp = system.A.matrix.damp
        if mean is not None and system.reference is None:  # or x has moved already
            added = added + damp * mean.t
        return residual + damp * added

    def settle(self, system: System, with_check: bool = True) -> None:
        if self.wide and self.judge and self.cycle is not None and self.cycle.t.any():
            with self._stalling_if_unfit():
                self._restart(system, self.judge, conclude=False)
        if with_check and self.wide and self.check is None and self.residual is not None:
            self.check = system.with_gradient(self.residual)

    def reopen(self) -> None:
        self.status, self.columns, self.polish = None, self.columns[:0], None
        if self.judge is not None:
            self.judge.reopen()

    def details(self, system: System) -> dict[str, Any]:
        B, order = system.equations(self.wide).B, -1 if self.wide else 1
        strips, probe = B.matrix.grid[0], self._probe
        known = self.judge is not None and (probe is None or probe.full_rank)
        return {
            "blocks": (len(strips), 1)[::order],
            "block_size": (strips.largest, B.shape[1])[::order],
            "rank": self.judge.metric.rank if self.judge and known else None,
        }
