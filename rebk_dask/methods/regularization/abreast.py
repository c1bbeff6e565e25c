"""The path for any L: conjugate gradients for each strength, all in the same passes.

A penalty spoils the shift that `lanczos.py` rests on, so the strengths share only their reads of A.
The degrees of freedom are ⟨Aᴴz, M⁻¹Aᴴz⟩ for a random z, where M = AᴴA + strength²LᴴL.
"""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.execution import order
from rebk_dask.execution.kernels import panels
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.regularization.pencil import PathStage, Pencil
from rebk_dask.methods.regularization.rules import PER_DECADE, Curve, grid
from rebk_dask.methods.stopping.forecast import is_due, steps_to_reach
from rebk_dask.metrics.diagonal import DiagonalMetric
from rebk_dask.numeric import Array, inner, norm, norms, ratio
from rebk_dask.result.archive import saved

STRIDE = 2
_WINDOW, _FARTHEST = 5.0, 1e7  # a default grid grows by the first, up to the second from its middle
_TRACE_ERROR = 2e-3  # of the degrees of freedom: what the later half of the steps has added
_SURVEY = 1e-2  # the error at which a default grid's strengths are compared
_RESOLVED, _STATIONARY = 1e-4, 1e-14
_MARGIN = 2  # since a Ritz value is too large
_LEAST_STEPS = 8
_TINY = 1e-150


@saved("strand")
@dataclass(eq=False)
class Strand:
    """One strength. Its columns are the right-hand sides, and then the probes."""

    strength: float
    cycle: ConjugateGradients
    penalised: Array  # LᴴL times the solutions
    going: Array
    least: float = np.inf  # of M's eigenvalues, as far as the steps have shown
    largest: float = 0.0
    traces: list[float] = field(default_factory=list)

    @property
    def alive(self) -> Array:
        cycle = self.cycle
        return cycle.can_go_on & (cycle.lengths > _STATIONARY * cycle.start)

    def refresh(self, column: int) -> None:
        if self.cycle.alphas:
            self.least = min(self.least, self.cycle.smallest_ritz_value(column))


@saved("abreast")
@dataclass(kw_only=True, eq=False)
class Abreast(PathStage):
    probes: int
    starts: Array | None = None  # Aᴴ times b and the probes
    strands: list[Strand] = field(default_factory=list)
    #: Drives a random e to M e = 0 at the weakest strength that must be accurate. That shows an
    #: eigenvalue which the right-hand sides hide.
    guard: Strand | None = None
    e: Array | None = None
    progress: list[float] = field(default_factory=list)

    def extend(self, pencil: Pencil) -> None:
        if self.starts is None:
            return self._begin(pencil)
        moving = [it for it in (*self.strands, self.guard) if it is not None and len(it.going)]
        if moving:
            self._step(pencil, moving)
        self.phase, self.iterations = "path", self.iterations + bool(moving)
        if not moving or is_due(self.iterations):
            self._look(pencil)

    def _begin(self, pencil: Pencil) -> None:
        system = pencil.system
        (probes,) = system.A.fold("probes", _probes, self.probes, system.seed, merge=np.add)
        self.starts, named = (
            np.hstack([pencil.right_sides(wide=False), probes]),
            pencil.rule.strengths,
        )
        middle = _middle(pencil)
        self._add(grid(middle / _WINDOW, middle * _WINDOW, STRIDE) if named is None else named)
        self.phase = "path"

    def _add(self, strengths: Array) -> None:
        assert self.starts is not None
        known = [strand.strength for strand in self.strands]
        for strength in strengths[~np.isin(strengths, known)]:
            cycle = ConjugateGradients.begin(_identity(len(self.starts)), self.starts)
            going = np.flatnonzero(cycle.rho)
            self.strands.append(Strand(float(strength), cycle, np.zeros_like(self.x), going))
        self.strands.sort(key=lambda strand: strand.strength)

    def _step(self, pencil: Pencil, moving: list[Strand]) -> None:
        p, k = np.hstack([it.cycle.p[:, it.going] for it in moving]), self.x.shape[1]
        (fitted, lengths, _), (penalised, squares) = (
            pencil.system.A.normal("path", p),
            pencil.penalised(p),
        )
        first, identity = 0, _identity(len(p))
        for strand in moving:
            own, going = slice(first, first := first + len(strand.going)), strand.going
            cycle, weight = strand.cycle, strand.strength**2
            curvature = lengths[own] ** 2 + weight * squares[own]
            strand.largest = max(strand.largest, ratio(curvature, norms(p[:, own]) ** 2).max())
            alpha = cycle.step(
                identity, going, curvature, fitted[:, own] + weight * penalised[:, own]
            )
            if strand is not self.guard:
                strand.penalised[:, going[going < k]] += (alpha * penalised[:, own])[:, going < k]
                strand.traces += [float(cycle.energy[k:].mean())] * bool(going[-1] >= k)
            strand.going = going[strand.alive[going]]

    def _look(self, pencil: Pencil) -> None:
        k, rule, rtol = self.x.shape[1], pencil.rule, pencil.system.rtol
        for strand in self.strands:
            for column in (0, k):
                strand.refresh(column)
        curve = self.curve(pencil)
        assert curve is not None
        chosen, errors = rule.choose(curve), _mendable(*self._errors(pencil, None))
        traced = np.array(list(map(_is_traced, self.strands)))
        surveyed = rule.strengths is not None or (traced.all() and errors.max() <= _SURVEY)
        if surveyed and rule.strengths is None and self._widen(pencil, chosen):
            return
        excess = errors / _SURVEY
        if surveyed:
            self._watch(pencil, 0 if rule.strengths is not None else chosen.min())
            guarded = curve._replace(errors=_mendable(*self._errors(pencil, self.guard)))
            excess = np.maximum(excess, rule.excess(guarded, chosen, rtol))
        for strand, wanted, known in zip(self.strands, excess > 1, traced, strict=True):
            wanted = np.append(wanted, [not known] * self.probes)
            strand.going = np.flatnonzero(wanted & strand.alive)
        busy = any(len(it.going) for it in (*self.strands, self.guard) if it is not None)
        self.complete = not busy
        self.progress += [float(excess.max())] * (self.iterations - len(self.progress))
        if len(self.progress) > _LEAST_STEPS:
            self.passes_remaining = steps_to_reach(self.progress, 1.0)

    def _widen(self, pencil: Pencil, chosen: Array) -> bool:
        """Until each choice has two strengths on either side."""
        weakest, strongest = self.strands[0].strength, self.strands[-1].strength
        count, middle, step = len(self.strands), _middle(pencil), 10 ** (STRIDE / PER_DECADE)
        if chosen.min() < 2 and weakest > middle / _FARTHEST:
            self._add(grid(weakest / _WINDOW, weakest / step**0.5, STRIDE))
        if chosen.max() >= count - 2 and strongest < middle * _FARTHEST:
            self._add(grid(strongest * step**0.5, strongest * _WINDOW, STRIDE))
        return len(self.strands) > count

    def _watch(self, pencil: Pencil, row: int) -> None:
        strength, guard = self.strands[row].strength, self.guard
        if guard is None or self.e is None or strength < guard.strength:
            draws = order.generator(pencil.system.seed, order.PROBE)
            e = draws.standard_normal((len(self.x), 1)).astype(self.x.dtype)
            g = pencil.system.A.normal("path", e)[0] + strength**2 * pencil.penalised(e)[0]
            cycle = ConjugateGradients.begin(_identity(len(e)), g)
            self.e, self.guard = e, Strand(strength, cycle, e[:, :0], np.flatnonzero(cycle.rho))
        elif len(guard.cycle.alphas):
            guard.refresh(0)
            if norm(self.e - guard.cycle.t) <= _RESOLVED:
                guard.going = guard.going[:0]

    def _errors(self, pencil: Pencil, guard: Strand | None) -> tuple[Array, Array]:
        """What further steps would mend, and what rounding leaves in any case."""
        k, hidden = self.x.shape[1], 1.0
        if guard is not None and guard.least < np.inf:
            (own,) = (strand for strand in self.strands if strand.strength == guard.strength)
            hidden = min(1.0, guard.least / own.least) if own.least < np.inf else 1.0
        errors, floors = np.empty((2, len(self.strands), k))
        for row, strand in enumerate(self.strands):
            cycle = strand.cycle
            sizes, lengths = norms(cycle.t[:, :k]), cycle.lengths[:k]
            least = hidden * strand.least
            if guard is not None and strand.strength < guard.strength:  # no eigenvalue falls faster
                least = min(least, guard.least * (strand.strength / guard.strength) ** 2)
            gain = _MARGIN / max(least, _TINY)
            known = (len(cycle.alphas) >= _LEAST_STEPS) | (lengths <= _STATIONARY * cycle.start[:k])
            errors[row] = np.where(known, ratio(gain * lengths, sizes), 1.0)
            floors[row] = gain * pencil.system.noise * strand.largest * (sizes > 0)
        return errors, floors

    def curve(self, pencil: Pencil) -> Curve | None:
        if not self.iterations:
            return None
        k, strengths = self.x.shape[1], np.array([strand.strength for strand in self.strands])
        energy = np.array([strand.cycle.energy for strand in self.strands])
        penalties = np.array([inner(it.cycle.t[:, :k], it.penalised) for it in self.strands]).clip(
            0
        )
        squares = pencil.system.b_norms**2
        residuals = squares - energy[:, :k] - strengths[:, None] ** 2 * penalties
        residuals = np.sqrt(np.maximum(residuals, pencil.system.noise * squares))
        freedom, errors = (
            energy[:, k:].mean(axis=1, keepdims=True),
            np.maximum(*self._errors(pencil, self.guard)),
        )
        return Curve(strengths, residuals, np.sqrt(penalties), freedom, errors)

    def solutions(self, pencil: Pencil, strengths: Array) -> Array:
        k = self.x.shape[1]
        return np.array([it.cycle.t[:, :k] for it in self.strands if it.strength in strengths])


def _mendable(errors: Array, floors: Array) -> Array:
    return errors * (errors > floors / 4)


def _middle(pencil: Pencil) -> float:
    """Where A and L weigh the same."""
    return pencil.system.frobenius / pencil.size


def _identity(length: int) -> DiagonalMetric:
    return DiagonalMetric.of(np.ones(length), uniform=True)


def _is_traced(strand: Strand) -> bool:
    traces = strand.traces
    if not strand.alive[-1]:
        return True
    return (
        len(traces) >= _LEAST_STEPS and traces[len(traces) // 2] > (1 - _TRACE_ERROR) * traces[-1]
    )


def _probes(
    total: Array | None, matrix: TiledMatrix, strips: range, v: None, count: int, seed: int
) -> Array | None:
    """Aᴴ times random signs, which depend on the row and not on the strips."""
    for i, (panel, _) in zip(strips, panels(matrix, strips, hold=False), strict=True):
        rows = matrix.grid[0].span(i)
        draws = order.uniforms(seed, order.PROBE, rows.start * count, panel.shape[0] * count)
        part = panel.adjoint_times(np.where(draws < 0.5, -1.0, 1.0).reshape(-1, count))
        total = part if total is None else total + part
    return total
