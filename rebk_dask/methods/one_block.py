"""A chain with the whole short side for its one block.

With B = A it is the z-chain, z = b − Ax; with B = Aᴴ (``wide``) the x-chain, x = x0 + Aᴴu. Either
way the accelerated chain is conjugate gradients on BᴴB, and a step is one pass that forms B p and
Bᴴ(B p) from the same read. It runs in cycles, each of which starts from a fresh residual. That
residual is the final check when it passes, and a step of iterative refinement when it does not.
"""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.execution.operator import Operator
from rebk_dask.methods import stopping, warm_start
from rebk_dask.methods.factor import Factor
from rebk_dask.methods.factoring import Recipe, factorise
from rebk_dask.methods.recurrence import Recurrence
from rebk_dask.methods.stopping import Probe
from rebk_dask.methods.system import Allowance, Check, Stage, System
from rebk_dask.numeric import EPS, Array, norms, ratio
from rebk_dask.result import Status

_AIM = 0.8  # the share of the tolerance that a cycle aims at
_LEAST_EIGENVALUE = 1e-13  # below this, the normal equations say nothing reliable


@dataclass(kw_only=True, eq=False)
class OneBlock(Stage):
    wide: bool
    metric: Factor
    recipe: Recipe | None = None  # how to make the metric a factor; done at the first advance
    probe: Probe | None = None  # a diagonal metric needs one; a factor shows the spectrum itself
    keeps_range: bool = True  # whether x − x0 stays in the range of Aᴴ
    suspect: Array | None = None  # a vector of a sketch's null space, to be tried on B
    sample_first: bool = False  # start from a sample of the rows
    cycle: Recurrence | None = None
    columns: Array | None = None  # those that the next step moves
    previous: Array | None = None  # how far the last cycle started from the end
    floor: Array | float = 0.0  # the error that rounding alone would cause
    leak: Array | float = 0.0  # how far rounding may have moved x along a null space
    residual: Array | None = None
    residual_lengths: Array | None = None
    progress: list[float] = field(default_factory=list)  # of the error over its tolerance
    probe_progress: list[Array] = field(default_factory=list)

    def current(self) -> Array:
        if self.cycle is None or self.wide:
            return self.x
        return self.x + self.cycle.correction[:, : self.x.shape[1]]

    def least_passes(self, system: System) -> float:
        if self.columns is not None and not len(self.columns):
            return 0  # the fresh residual is itself the final check
        return 1 if self._operator(system).holds_strips else 2

    def unfinished_estimate(self) -> float:
        if self.keeps_range or self.probe is None or self.probe.full_rank:
            return self.estimate
        # Scaled steps stray into any null space, and only what is left of the probe shows one.
        left = self.probe_progress[-1][0] if self.probe_progress else 1.0
        return max(self.estimate, min(1.0, float(left)))

    def running_norms(self) -> tuple[Array | None, Array | None]:
        if self.cycle is None or self.residual is None:
            return None, None
        k, P = self.x.shape[1], self.metric.P
        g = norms(ratio(self.cycle.h[:, :k], P[:, None])) if P.ndim == 1 else None
        if self.wide:
            return g, None
        if self.residual_lengths is None:
            self.residual_lengths = norms(self.residual)
        squares = self.residual_lengths**2
        # The subtraction loses what lies below the rounding of the first square.
        return np.sqrt(np.maximum(squares - self.cycle.energy[:k], EPS * squares)), g

    def settle(self, system: System, with_check: bool = True) -> None:
        if self.wide and self.cycle is not None and self.cycle.correction.any():
            self._refresh(system, conclude=False)
        if with_check and self.wide and self.check is None and self.residual is not None:
            self.check = system.with_gradient(self.residual)

    def reopen(self) -> None:
        self.status = self.previous = self.columns = None

    def advance(self, system: System, allowance: Allowance) -> None:
        if self.recipe is not None and self.metric.P.ndim == 1:
            self.metric, self.x, self.suspect = factorise(system, self.recipe, self.wide, self.x)
            self.phase, self.iterations = self.recipe.phase, self.iterations + 1
        elif self.sample_first:
            self._sample(system)
        elif self.cycle is not None and self.columns is not None and len(self.columns):
            self._step(system, self.cycle, self.columns)
        else:
            self._refresh(system)

    def _sample(self, system: System) -> None:
        # The sample's steps are unscaled, so they suit the probe only where this chain's are too.
        if self.probe is not None and self.keeps_range:
            self.x, self.probe.e = warm_start.from_sampled_rows(system, self.probe.e)
        else:
            self.x = warm_start.from_sampled_rows(system, self.x[:, :0])[0]
        self.sample_first, self.phase = False, "sample"

    def _operator(self, system: System) -> Operator:
        return system.A.H if self.wide else system.A

    @property
    def _smallest(self) -> float:
        """The least eigenvalue of Pᴴ BᴴB P, as far as it is known."""
        known = self.metric.smallest if self.probe is None else self.probe.smallest
        return float(np.clip(known or 0, EPS**2, 1.0))

    def _errors(self, h: Array) -> Array:
        h = h[:, : self.x.shape[1]]
        if self.wide:
            return norms(h) / np.sqrt(self._smallest)
        return self.metric.errors(h, self._smallest)

    @property
    def _may_drift(self) -> bool:
        """Iterating on noise drifts along a null space, unless a factor has taken that out."""
        return self.probe is not None and not self.probe.full_rank

    def _leak(self, cycle: Recurrence) -> Array:
        k = self.x.shape[1]
        if self.wide:  # Aᴴu is rounded at the size of its terms, however much they cancel
            return EPS * norms(self.metric.scale[:, None] * cycle.correction[:, :k])
        return cycle.leak[:k] * self.metric.size / np.sqrt(self.metric.rank)

    def has_left_range(self, system: System) -> bool:
        """Whether rounding may have put more into A's null space than x can carry to the end."""
        return bool(np.any(self.leak > 1e-3 * system.tolerances(system.sizes(self.x))))

    def _step(self, system: System, cycle: Recurrence, columns: Array) -> None:
        k, chain = self.x.shape[1], "x" if self.wide else "z"
        p = self.metric.expand(cycle.direction.T[columns].T)
        # A wide x is formed only between cycles, unless its true error is wanted at each step.
        follow = self.wide and system.reference is not None
        product, lengths, w = self._operator(system).normal(f"{chain}-step", p, keep=follow)
        alpha = cycle.update(columns, p, lengths**2, self.metric.reduce(product))
        self.phase, self.iterations = f"{chain}-chain", self.iterations + 1
        self.check = None
        if follow:
            own = columns < k
            self.x = self.x.copy()
            self.x[:, columns[own]] += (alpha * w)[:, own]
            self.leak = self.leak + self._leak(cycle)
            cycle.correction[:, :k], cycle.energy[:k], self.residual = 0, 0, None
        if self.probe is not None and self.probe.open and columns[-1] == k:
            self._watch_probe(system, self.probe, cycle)
        self._choose_columns(system, cycle)
        self._take_last_step_blind(cycle)

    def _take_last_step_blind(self, cycle: Recurrence) -> None:
        """Where one more step should do, and the steps are all alike, its length is known without
        its pass. The final check then serves for both."""
        columns, settled = self.columns, self.probe is None or not self.probe.open
        if columns is None or not len(columns) or not settled or len(cycle.alphas) < 3:
            return
        alpha, before = cycle.alphas[-1][columns], cycle.alphas[-2][columns]
        rate = np.sqrt(np.max(np.array(cycle.betas[-2:])[:, columns]))
        alike = (np.abs(alpha - before) < 0.05 * before).all()
        if alike and rate < 0.4 and 1.1 * rate * self.progress[-1] < 1:
            cycle.correction[:, columns] += alpha * self.metric.expand(cycle.direction[:, columns])
            self.columns = columns[:0]

    def _watch_probe(self, system: System, probe: Probe, cycle: Recurrence) -> None:
        e = probe.e + cycle.correction[:, -1:]
        probe.judge(system, e)
        self.probe_progress.append(np.array([probe.length(e), norms(cycle.h)[-1]]))
        steps = len(cycle.alphas)
        if not probe.open or not cycle.can_go_on[-1] or steps % (1 + steps // 20) == 0:
            probe.smallest = min(probe.smallest, cycle.smallest_ritz_value(-1))

    def _choose_columns(self, system: System, cycle: Recurrence) -> None:
        k = self.x.shape[1]
        sizes, errors = system.sizes(self.current()), self._errors(cycle.h)
        if self.wide and system.unknowns == len(self.x):
            sizes = np.hypot(sizes, np.sqrt(cycle.energy[:k]))
        elif self.wide and not sizes.all():
            sizes = np.sqrt(cycle.energy[:k])
        wanted = np.maximum(_AIM * system.tolerances(sizes), self.floor / 2)
        going = cycle.can_go_on
        if self._may_drift and not self.wide:
            going[:k] &= self._leak(cycle) <= 1e-3 * sizes
        going[k:] &= self.probe is not None and self.probe.open
        if not going[k:].any():  # while the probe runs, the other columns ride along for nothing
            # A cycle that gained little could not be told from one that rounding has stopped.
            begun = len(cycle.alphas) > 0
            unproven = begun & (norms(cycle.h) > cycle.start / 8)[:k] & (errors > wanted / 8)
            going[:k] &= (errors > wanted) | (
                unproven & (len(self.progress) > len(cycle.alphas) + 1)
            )
            if self.probe is not None and self.probe.open:
                going[:] = False  # its verdict needs a fresh residual
        self.columns = np.flatnonzero(going)
        self.estimate = system.relative(errors, sizes)
        self.progress.append(stopping.excess(errors, wanted))
        self._predict()

    def _predict(self) -> None:
        if len(self.progress) < 4:
            return
        self.passes_remaining = stopping.steps_to_reach(self.progress[1:], 1.0) + 1
        if self.probe is not None and self.probe.open and len(self.probe_progress) > 2:
            lengths, gradients = np.array(self.probe_progress).T.tolist()
            either = min(
                self.probe.passes_to_resolve(lengths),
                stopping.steps_to_reach(gradients, 1e-13 * gradients[0]),
            )
            self.passes_remaining = max(self.passes_remaining, either + 1)

    def _refresh(self, system: System, conclude: bool = True) -> None:
        """Apply the cycle's correction and compute a fresh residual, in one pass."""
        k, B = self.x.shape[1], self._operator(system)
        probe = self.probe if self.probe is not None and self.probe.open else None
        extra = self.suspect if probe is None else probe.e
        if probe is not None and self.cycle is not None:
            extra = probe.e + self.cycle.correction[:, -1:]
        last_move: Array | float = np.inf
        if self.cycle is not None and self.cycle.alphas and system.reference is None:
            moved = np.sqrt(self.cycle.energy) if self.wide else norms(self.cycle.correction)
            last_move = np.maximum(moved[:k], self._errors(self.cycle.h))
        extras = [] if extra is None else [extra]
        if self.wide:
            u = np.zeros_like(system.b) if self.cycle is None else self.cycle.correction[:, :k]
            g, lengths, w = B.normal("residual", np.hstack([u, *extras]), self.x, keep=True)
            g = -g
            g[:, :k] += system.b
            x, residual = np.ascontiguousarray(w[:, :k]), g[:, :k].copy()
            if self.residual is not None and self.probe is not None:
                # Only a consistent system is safe for this chain; do not follow it astray.
                astray = norms(residual) > 10 * np.maximum(norms(self.residual), system.b_norms)
                x[:, astray], residual[:, astray] = self.x[:, astray], self.residual[:, astray]
                g[:, :k], lengths[:k] = residual, norms(x)
        else:
            x = self.current()
            g, lengths, w = B.normal(
                "residual", -np.hstack([x, *extras]), system.b, keep=bool(x.any())
            )
            residual = np.ascontiguousarray(w[:, :k]) if x.any() else system.b
        check = None if self.wide else Check(residual, g[:, :k])
        self.x, self.residual, self.check, self.phase = x, residual, check, "residual"
        self.residual_lengths = None
        if self.cycle is not None:
            self.leak = self.leak + self._leak(self.cycle)
        self.cycle = None

        if probe is not None and extra is not None:
            probe.e = extra
            probe.judge(system, extra, lengths[-1])
        elif extra is not None:
            self.suspect = None
            if lengths[-1] > 8 * max(self.metric.dropped, system.cutoff):
                self.status = Status.STALLED  # the sketch lost a direction that B has
                return
        if probe is None or not probe.open:
            g, lengths = g[:, :k], lengths[:k]
        self._begin_cycle(system, self.metric.reduce(g), lengths, last_move, conclude)

    def _begin_cycle(
        self, system: System, h: Array, lengths: Array, last_move: Array | float, conclude: bool
    ) -> None:
        k, metric, long = self.x.shape[1], self.metric, self._operator(system).shape[0]
        noise = metric.sum_noise(long, generous=self._may_drift) * lengths
        if self.wide and self.probe is not None and self.probe.full_rank:
            noise[:] = 0  # a residual of any kind can be solved for
        elif self.wide:
            noise[:k] += EPS * metric.size / np.sqrt(len(system.b)) * norms(self.residual)  # type: ignore[arg-type]
        # Only the part of the residual that no x could remove makes the problem sensitive.
        outside = norms(self.residual)  # type: ignore[arg-type]
        if self.wide:
            outside *= self.previous is not None
        else:
            outside = np.sqrt(np.maximum(outside**2 - norms(h)[:k] ** 2 / self._smallest, 0))
        sensitivity = metric.sensitivity(self.x, outside, self._smallest, self.wide)
        self.floor = sensitivity * EPS / np.sqrt(long / metric.rank)
        # A fresh residual overstates the error of a rounded x; its last correction does not.
        errors = np.minimum(self._errors(h), last_move)
        distances = np.append(errors, lengths[k:])
        done = errors <= np.maximum(system.tolerances(system.sizes(self.x)), 2 * self.floor)
        done |= (norms(h) <= noise)[:k]
        stuck = np.zeros(len(distances), bool)
        if self.previous is not None:
            stuck = distances > self.previous[: len(distances)] / 2

        floor = np.maximum(noise, EPS * metric.scaled_size * norms(h))
        self.cycle = Recurrence.begin(h, len(metric.scale), floor)
        self._choose_columns(system, self.cycle)
        if not conclude:
            return
        if self.probe is not None and self.probe.open:
            if stuck[-1] or not self.cycle.can_go_on[-1]:
                self.status = Status.STALLED
            distances[:k] = np.inf  # they rest on an eigenvalue that is not settled yet
        elif (done | stuck[:k]).all():
            self._conclude(system, errors)
            if self.status is Status.STALLED and not stuck[:k].any():  # another cycle may mend it
                self.status, done[:] = None, False
        if self.columns is None or not len(self.columns):
            self.columns = np.flatnonzero(~done)
        self.previous = distances

    def _conclude(self, system: System, errors: Array) -> None:
        if self.check is None:
            self.check = system.with_gradient(self.residual)  # type: ignore[arg-type]
        metric, sizes = self.metric, system.sizes(self.x)
        sensitivity = metric.sensitivity(
            self.x, norms(self.check.residual), self._smallest, self.wide
        )
        if self._may_drift:
            errors = np.maximum(errors, self.leak)  # no residual shows this part
        # A factor's sensitivity is that of a typical direction; a diagonal's, of the worst.
        slack = 1 if self.probe is not None else 10 * np.sqrt(self.metric.rank)
        trusted = stopping.is_explained(system, self.x, errors, slack * sensitivity)
        errors = np.maximum(errors, np.maximum(self.floor, sensitivity * self.metric.dropped))
        self.estimate, self.passes_remaining = system.relative(errors, sizes), 0.0
        self.status = Status.STALLED
        if trusted and self._smallest > _LEAST_EIGENVALUE:
            self.status = stopping.verdict(system, self.x, self.check, errors)

    @property
    def needs_full_rank(self) -> bool:
        """Whether a null space would make this chain's answer wrong."""
        return self.probe is not None and (self.wide or not self.keeps_range)
