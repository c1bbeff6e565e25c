"""The methods of Du, Si and Sun: blocks sampled by squared norm, and a constant step size.

The iterations themselves are in algorithm_1.py.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rebk_dask.matrix.partition import Partition
from rebk_dask.methods.paper.batches import METHODS, Batches, Method, Steps
from rebk_dask.methods.stopping import forecast, verdict
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.system import Allowance, Check, Stage, System
from rebk_dask.metrics.blocks.averaging import (
    averaging,
    beta_max,
    beta_max_of_both,
    deciding_sides,
    tile_statistics,
)
from rebk_dask.metrics.blocks.diagonal import diagonal
from rebk_dask.metrics.blocks.factors import projecting
from rebk_dask.numeric import Array, norm, norms, ratio
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_BLOW_UP = 1e4
_JITTER = 4  # by which the moves of an x at its floor overstate its error
_LONG_RUN = 20  # marks
_COMPILED_BYTES, _COMPILED_PASSES = 5e10, 5e6  # the default budget of compiled steps


@saved("paper")
@dataclass(kw_only=True, eq=False)
class PaperStage(Stage):
    """The probe, while there is one, is the last column of ``z`` and of ``iterate``."""

    method: str
    rows: Partition
    columns: Partition
    stepsize: float | None
    relative_stepsize: float
    averaging_weights: Array | None
    compiled: bool
    z: Array
    iterate: Array
    probe: Probe | None
    steps: Steps | None = None
    # Progress is judged at marks that lie further and further apart.
    next_mark: int = 0
    span: int = 0  # from the last mark to the next
    at_mark: Array | None = None
    moves: list[Array] = field(default_factory=list)
    first_sizes: Array | None = None
    sound: tuple[Array, Array] | None = None  # z and x when they had last not grown
    probe_at_rest: bool = False
    batches: Batches | None = field(default=None, init=False)  # derived, and so not saved

    @classmethod
    def begin(cls, system: System, z0: Array, **settings: Any) -> "PaperStage":
        probe = None if system.atol is not None else Probe.start(system, system.norms.columns)
        iterate = system.x0 if probe is None else np.hstack([system.x0, probe.e])
        z = np.pad(z0, ((0, 0), (0, probe is not None)))
        return cls(x=system.x0, z=z, iterate=iterate, probe=probe, **settings)

    @property
    def kind(self) -> Method:
        return METHODS[self.method]

    def least_passes(self, system: System) -> float:
        if self.steps is None:
            probing = system.check_passes * (self.probe is not None and self.kind.extended)
            sides = 1 + self.kind.extended
            if self.kind.extended and not self.kind.projecting:
                sides = len(deciding_sides(system.A, self.rows, self.columns))
            return probing + self.compiled + (0 if self.kind.single else sides)
        layouts = [] if self.compiled else self._batches(system, self.steps).layouts
        reads = {layout.name: layout.reads for layout in layouts}
        of_z = self.kind.extended * reads.get("z", 1) / len(self.columns)
        return reads.get("x", 1) / len(self.rows) + of_z

    def default_passes(self, system: System) -> float:
        """Compiled steps on a small matrix need, and can afford, far more."""
        affordable = min(_COMPILED_BYTES / system.A.matrix.nbytes, _COMPILED_PASSES)
        return max(super().default_passes(system), affordable * self.compiled)

    def details(self, system: System) -> dict[str, Any]:
        steps = self.steps and {"stepsize": self.steps.alpha, "beta_max": self.steps.beta_max}
        return {"metric": "block factor" if self.kind.projecting else "averaging", **(steps or {})}

    def own_z(self) -> Array | None:
        return self.z if self.kind.extended else None

    def reopen(self) -> None:
        self.status = None

    def advance(self, system: System, allowance: Allowance) -> None:
        if self.steps is None:
            steps = self._set_up(system)
            if self.probe is not None and self.kind.extended:
                # From here the probe can only be solved if the z-chain converges too.
                z = system.check(self.iterate).residual
                self.z = np.hstack([self.z[:, :-1], z[:, -1:]])
            if self.compiled:
                self._batches(system, steps).load(self.z, self.iterate)
            self.steps = steps
            self.phase, self.first_sizes = "set-up", self._sizes(system)
            self._mark(system)
            return
        self._run(system, self.steps, allowance)
        self.phase, self.check = "iterate", None
        self.x = self.iterate[:, : self.x.shape[1]]
        sizes = self._sizes(system)
        if not (sizes <= _BLOW_UP * self.first_sizes).all():  # type: ignore[operator]
            self.status, (self.z, self.x) = Status.DIVERGED, self.sound  # type: ignore[misc]
            self.estimate = float("inf")
        elif self.iterations >= self.next_mark:
            self.moves.append(norms(self.iterate - self.at_mark))
            self._judge(system)
            self._mark(system)

    def _set_up(self, system: System) -> Steps:
        A, lengths, kind = system.A, system.norms, self.kind
        unused = averaging(self.columns, lengths.columns, 0.0)
        if kind.projecting:
            columns = projecting(A.H, self.columns) if kind.extended else unused
            return Steps(projecting(A, self.rows), columns, None, None)
        squares = weights = beta = None
        if self.averaging_weights is not None:
            weights = self.averaging_weights * (lengths.rows > 0)
            weights = ratio(weights, self.rows.sums(weights)[self.rows.labels()])
        if kind.by_tile:
            # One of t column blocks moves at a time, which makes the safe step t times shorter.
            squares, beta = tile_statistics(A, self.rows, self.columns)
            beta *= len(self.columns)
        elif self.stepsize is None and kind.extended:
            beta = beta_max_of_both(A, self.rows, self.columns)
        elif self.stepsize is None:
            factors = None if weights is None else ratio(np.sqrt(weights), lengths.rows)
            beta = beta_max(A, self.rows, factors)
        alpha = self.stepsize or self.relative_stepsize / (beta or 1.0)
        if weights is None:
            rows = averaging(self.rows, lengths.rows, alpha)
        else:
            rows = diagonal(self.rows, lengths.rows, alpha * weights)
        return Steps(rows, averaging(self.columns, lengths.columns, alpha), alpha, beta, squares)

    def _sizes(self, system: System) -> Array:
        """Lengths that do not grow while the step size is safe."""
        error = system.error(self.iterate[:, : self.x.shape[1]])
        if self.first_sizes is None and error is not None:
            error = 1e4 * (error + norm(system.reference) + norm(system.b) / system.frobenius)  # type: ignore[arg-type]
        probing = self.iterate.shape[1] > self.x.shape[1]
        return np.array([norm(norms(self.z)), probing and norm(self.iterate[:, -1]), error or 0])

    def _mark(self, system: System) -> None:
        if (self._sizes(system) <= self.first_sizes * [1, 1, 1e-4]).all() or self.sound is None:  # type: ignore[operator]
            self.sound = self.z, self.x
        entries = system.A.matrix.nbytes / 8 * (1 / len(self.rows) + 1 / len(self.columns))
        shortest = max(min(len(self.rows), len(self.columns)), min(1e6 / entries, 128), 4)
        self.span = int(max(shortest, self.iterations / 6))
        self.next_mark = self.iterations + self.span
        self.at_mark = self.iterate

    def _judge(self, system: System) -> None:
        k = self.x.shape[1]
        errors, sizes = forecast.tail([move[:k] for move in self.moves[-2:]]), system.sizes(self.x)
        self.estimate = system.relative(errors, sizes)
        if len(self.moves) > 2:
            marks = forecast.steps_to_reach(
                [norm(move[:k]) for move in self.moves[-3:]], norm(system.tolerances(sizes))
            )
            share = 1 / len(self.rows) + self.kind.extended / len(self.columns)
            self.passes_remaining = marks * self.span * share
        if (probe := self.probe) is None:
            if not self.kind.extended and len(self.moves) == _LONG_RUN:
                self._try_reference(system)
            return
        if self.iterate.shape[1] > k:
            probe.judge(system, self.iterate[:, k:])
            self.probe_at_rest = bool(self.moves[-1][k] <= 1e-11 * norm(probe.e))
        short = errors > system.tolerances(sizes)
        met, stuck = not short.any(), False
        if self.probe_at_rest and len(self.moves) > 4:
            flat = self.moves[-1][:k] >= 0.7 * self.moves[-4][:k]
            if self.kind.extended:  # the z-chain may be the slower one, so only rounding counts
                flat &= errors <= 1e-9 * (sizes + system.b_norms / system.frobenius)
            stuck = bool(flat[short].all())
        if (met or stuck) and (self.probe_at_rest or not probe.open):
            self._conclude(system, probe, errors, stuck)
        if self.probe_at_rest and not probe.open:
            self.z, self.iterate = self.z[:, :k], self.iterate[:, :k]

    def _try_reference(self, system: System) -> None:
        """A reference that leaves a residual shows that the system is inconsistent."""
        if system.reference is not None and len(system.reference) == len(self.x):
            check = system.check(system.reference)
            explained = norm(check.residual) <= system.frobenius * (system.atol or 0)
            if not (explained or verdict.consistent(system, system.reference, check)):
                self.status = Status.INCONSISTENT

    def _conclude(self, system: System, probe: Probe, errors: Array, stuck: bool) -> None:
        k = self.x.shape[1]
        stuck_probe = len(self.moves) > 2 and self.moves[-1][-1] >= self.moves[-3][-1] / 2
        both = system.check(self.iterate if probe.open else self.x)
        probe.judge(system, self.iterate[:, -1:], norm(both.residual[:, -1]), stuck_probe)
        self.check = check = Check(both.residual[:, :k], both.gradient[:, :k])
        if probe.open:
            return
        status = verdict.verdict(system, self.x, check, errors)
        # Each step rounds z anew, so x can jitter far above what rounding A would cause.
        sizes = norms(self.x) + system.b_norms / system.frobenius
        jitter = _JITTER * np.sqrt(min(system.A.shape)) * sizes
        if status.converged and not verdict.is_explained(system, self.x, errors, jitter):
            status = Status.STALLED
        if not self.kind.extended and not verdict.consistent(system, self.x, check):
            status = Status.INCONSISTENT
        elif self.kind.by_tile and len(self.columns) > 1 and not probe.full_rank:
            status = Status.NOT_MINIMUM_NORM
        if stuck or status not in (Status.STALLED, Status.INCONSISTENT):
            self.status = status

    def _batches(self, system: System, steps: Steps) -> Batches:
        if self.batches is None or self.batches.width != self.z.shape[1]:
            self.batches = Batches(system, self.kind, steps, self.z.shape[1])
        return self.batches

    def _run(self, system: System, steps: Steps, allowance: Allowance) -> None:
        batches = self._batches(system, steps)
        count = int(max(1, min(self.next_mark - self.iterations, allowance.iterations)))
        picks = batches.pick(self.iterations, count, self.compiled, allowance.passes)
        run = batches.compiled if self.compiled else batches.tiled
        done, self.z, self.iterate = run(picks, self.z, self.iterate)
        self.iterations += done
