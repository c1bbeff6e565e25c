"""Accelerated sweeps: the z-chain to the end, then the x-chain, then a check.

The z-chain also keeps the y with z = b − Ay, which is a least-squares solution. The x-chain on
Ax = b − z = Ay is run on e = y − x, for which it reads A e = 0. What is left of e is the
null-space part of y, so the x-chain has nothing to do once A is known to have full column rank.
"""

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from rebk_dask.execution import order
from rebk_dask.execution.graph import TASK_BYTES
from rebk_dask.execution.lanes import Layout, run_program
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.methods.paper.algorithm_1 import exact_sweep
from rebk_dask.methods.stopping import forecast, verdict
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.sweeps.acceleration import GearhartKoshy
from rebk_dask.methods.system import Allowance, Check, Stage, System
from rebk_dask.metrics.blocks.metric import BlockMetric, SweepRung
from rebk_dask.metrics.diagonal import DiagonalMetric
from rebk_dask.numeric import EPS, Array, norm, norms, ratio
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_MOST_LARGE_STEPS = 64  # in one graph
_PATIENCE = 300  # sweeps before a chain may be called stalled


@saved("chain")
@dataclass(eq=False)
class ChainRun:
    """An accelerated chain on B v = 0. With ``track``, the rows of ``state`` below v hold y."""

    name: str
    metric: BlockMetric
    blocks: Array  # the order of every sweep
    state: Array  # at the start of this sweep
    moved: Array  # since then
    gain: Array
    acceleration: GearhartKoshy
    at_floor: Array
    position: int = 0
    steps: list[Array] = field(default_factory=list)

    @classmethod
    def start(
        cls,
        name: str,
        metric: BlockMetric,
        blocks: Array,
        state: Array,
        length: int,
        depth: int,
    ) -> "ChainRun":
        gain, at_floor = np.zeros(state.shape[1]), np.zeros(state.shape[1], bool)
        acceleration = GearhartKoshy(length, depth)
        return cls(name, metric, blocks, state, np.zeros_like(state), gain, acceleration, at_floor)

    @property
    def v(self) -> Array:
        length = self.acceleration.length
        return self.state[:length] + self.moved[:length]

    @property
    def unknowns(self) -> slice:
        """The rows of the state that are measured like x."""
        length = self.acceleration.length
        return slice(length if len(self.state) > length else 0, None)

    @property
    def current(self) -> Array:
        return self.state[self.unknowns] + self.moved[self.unknowns]

    @property
    def stalled(self) -> bool:
        quarter = len(self.steps) // 4
        if len(self.steps) < _PATIENCE:
            return False
        recent, earlier = self.steps[-quarter:], self.steps[-2 * quarter : -quarter]
        return bool((np.sum(recent, axis=0) > 0.7 * np.sum(earlier, axis=0)).all())

    def advance(self, B: Operator, allowance: Allowance) -> tuple[int, Array]:
        """Run some steps, up to the end of the sweep. Returns how many, and how far they moved."""
        costs = B.matrix.fetch_costs(self.metric.blocks)
        layout = Layout(self.name, B, costs.max())
        leg = self._leg(B, layout, costs, allowance)
        track = len(self.state) > B.shape[1]
        steps = [self.metric.step(block) for block in leg]
        fetched = layout.reads * costs[leg].sum()
        parts, records = run_program(exact_sweep, [layout], fetched, self.v, steps, track)

        before = self.current
        self.moved[: B.shape[1]] += np.concatenate(parts)
        for step, record in zip(steps, records, strict=True):
            self.gain += record.gain
            if track:
                self.moved[B.shape[1] :][step.rows] -= record.coefficients
        self.position = (self.position + len(leg)) % len(self.blocks)
        if self.position == 0:
            move, self.at_floor = self.acceleration.improve(self.state, self.moved, self.gain)
            self.state = self.state + move
            self.steps.append(norms(move[self.unknowns]))
            self.moved[:], self.gain[:] = 0, 0
        return len(leg), self.current - before

    def _leg(self, B: Operator, layout: Layout, costs: Array, allowance: Allowance) -> Array:
        count = _MOST_LARGE_STEPS if layout.large else TASK_BYTES / (layout.step_bytes + 1)
        if self.ends_early(B):
            count = min(count, ceil(8 * B.shape[1] / self.metric.blocks.largest))
        leg = self.blocks[self.position :][: max(1, int(min(count, allowance.iterations)))]
        affordable = layout.reads * np.cumsum(costs[leg]) <= allowance.passes * B.matrix.nbytes
        return leg[: max(1, affordable.sum())]

    def ends_early(self, B: Operator) -> bool:
        """With many more equations than unknowns, a fraction of a sweep may be enough."""
        return B.shape[0] >= 32 * B.shape[1] and len(self.steps) < 2


@saved("sweeps")
@dataclass(kw_only=True, eq=False)
class Sweeps(Stage):
    rows: Partition
    columns: Partition
    depth: int
    rung: SweepRung
    anchor: Array  # the latest iterate known to have the right null-space part
    probe: Probe
    chain: ChainRun | None = None
    known: dict[str, BlockMetric] = field(default_factory=dict)
    strictness: float = 0.3  # the share of the tolerance that each chain aims at
    previous_error: float = float("inf")
    largest_e: Array | float = 0.0  # that an x-chain has started from

    def current(self) -> Array:
        if self.chain is None:
            return self.x
        moving = self.chain.current[:, : self.x.shape[1]]
        # Until the x-chain ends, the least-squares solution y is the better answer.
        return moving if self.chain.name == "z" else self.x

    def running_norms(self) -> tuple[Array | None, Array | None]:
        in_z_chain = self.chain is not None and self.chain.name == "z"
        return norms(self.chain.v[:, : self.x.shape[1]]) if in_z_chain else None, None  # type: ignore[union-attr]

    def unfinished_estimate(self) -> float:
        if self.probe.full_rank or (self.chain is None and not self.probe.open):
            return self.estimate
        # Until an x-chain has ended, any of the way from the anchor may lie in a null space.
        y = self.current()
        astray = float(ratio(norms(y - self.anchor), norms(y)).max())
        if self.probe.open and self.chain is not None:
            astray = min(astray, self.probe.length(self.chain.current[:, -1:]))
        return max(self.estimate, min(1.0, astray))

    def least_passes(self, system: System) -> float:
        if self.chain is None:
            return 0 if self.phase == "residual" else system.check_passes
        return 2 / len(self.chain.blocks)

    def handover(self, system: System, wide: bool) -> Array:
        if not wide:
            return self.current()
        return self.anchor if system.is_harmless(self.leak, self.anchor) else system.x0

    def reopen(self) -> None:
        self.status, self.previous_error = None, float("inf")

    def advance(self, system: System, allowance: Allowance) -> None:
        if self.chain is not None:
            self._sweep(system, self.chain, allowance)
        elif self.phase == "residual":
            self._conclude(system, system.check(self.x))
        else:
            self._start_z_chain(system)

    def _start(self, system: System, name: str, state: Array) -> None:
        B, blocks, lengths, purpose = {
            "z": (system.A.H, self.columns, system.norms.columns, order.COLUMNS),
            "x": (system.A, self.rows, system.norms.rows, order.ROWS),
        }[name]
        if name not in self.known:
            self.known[name] = self.rung.for_blocks(B, blocks, lengths, self.columns.largest)
        sequence = order.shuffled(blocks.sums(lengths), system.seed, purpose)
        self.chain = ChainRun.start(name, self.known[name], sequence, state, B.shape[1], self.depth)
        self.phase, self.check = f"{name}-chain", None

    def _start_z_chain(self, system: System) -> None:
        y = np.hstack([self.x, self.probe.e]) if self.probe.open else self.x
        if self.check is None or self.probe.open:
            z = system.check(y).residual
        else:
            z = self.check.residual
        self._start(system, "z", np.vstack([z, y]))

    def _sweep(self, system: System, chain: ChainRun, allowance: Allowance) -> None:
        B, k = system.A.H if chain.name == "z" else system.A, self.x.shape[1]
        probing = chain.name == "z" and self.probe.open
        probe_residual = norm(chain.v[:, -1])
        count, move = chain.advance(B, allowance)
        self.iterations += count
        current = chain.current
        if probing:
            if (length := self.probe.length(move[:, -1:])) > 0:
                self.probe.smallest = min(self.probe.smallest, (probe_residual / length) ** 2)
            self.probe.judge(system, current[:, -1:], norm(chain.v[:, -1]), chain.at_floor[-1])
        if chain.position and (self.previous_error < np.inf or not chain.ends_early(B)):
            return

        errors = norms(move) if chain.position else forecast.tail(chain.steps)
        solution = current[:, :k] if chain.name == "z" else self.x - current
        sizes = system.sizes(solution)
        wanted = self.strictness * system.tolerances(sizes)
        self.estimate = system.relative(errors[:k], sizes)
        self._predict(chain, wanted, current, probing)
        negligible = errors[:k] <= EPS * norms(chain.state[chain.unknowns, :k])
        done = ((errors[:k] <= wanted) | negligible | chain.at_floor[:k]).all()
        waiting = chain.name == "z" and self.probe.open and not chain.at_floor[-1]
        if chain.stalled or (done and not waiting):
            self._end_chain(system, chain, solution)

    def _predict(self, chain: ChainRun, wanted: Array, current: Array, probing: bool) -> None:
        if chain.position:
            return
        worst = [forecast.excess(step[: len(wanted)], wanted) for step in chain.steps]
        self.passes_remaining = forecast.steps_to_reach(worst, 1.0) if len(worst) > 3 else None
        if probing and self.probe.open and self.passes_remaining is not None:
            probe_steps = [float(step[-1]) for step in chain.steps]
            more = forecast.steps_to_reach(probe_steps, 1e-6 * probe_steps[0])
            self.passes_remaining = max(self.passes_remaining, more)

    def _end_chain(self, system: System, chain: ChainRun, solution: Array) -> None:
        if chain.name == "z" and self.probe.full_rank is False:
            self.largest_e = np.maximum(self.largest_e, norms(solution - self.anchor))
            self._start(system, "x", solution - self.anchor)
        else:
            self.chain, self.phase = None, "residual"
        self.x = solution
        if chain.stalled or self.probe.open:
            self.status = Status.STALLED

    def _conclude(self, system: System, check: Check) -> None:
        metric = DiagonalMetric.of(system.norms.columns)
        smallest, residuals = float(np.clip(self.probe.smallest, EPS**2, 1)), norms(check.residual)
        by_residual = metric.size / np.sqrt(metric.rank * smallest) * residuals
        z, rho = metric.apply(check.gradient)
        errors = np.minimum(metric.errors(z, np.sqrt(rho), smallest), by_residual)
        # The x-chain's rounding leaks into the null space, where no residual shows it.
        condition = metric.scale.max() * metric.size / np.sqrt(metric.rank * smallest)
        self.leak = EPS * condition * self.largest_e
        errors = np.maximum(errors, self.leak)
        sizes = system.sizes(self.x)
        self.anchor, self.check, self.phase = self.x, check, "start"
        self.estimate = system.relative(errors, sizes)
        excess = forecast.excess(errors, system.tolerances(sizes))
        if not self.probe.full_rank:  # the least norm is sensitive in the user's scale
            metric = DiagonalMetric.of(system.norms.columns, uniform=True)
        if excess > 1 and errors.max() < self.previous_error / 2:
            self.strictness /= min(max(4, 2 * excess), 1e6)
        elif verdict.is_explained(
            system, self.x, errors, metric.sensitivity(self.x, residuals, smallest)
        ):
            self.status = verdict.verdict(system, self.x, check, errors)
        else:
            self.status = Status.STALLED
        self.previous_error = float(errors.max())
