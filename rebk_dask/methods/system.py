"""The problem as the methods see it, and what they have in common."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.tiles.long_side import StreamedB
from rebk_dask.methods.bounds.box import Box
from rebk_dask.metrics.interface import Equations, Metric, Rung
from rebk_dask.numeric import EPS, Array, norm, norms, ratio
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

HARMLESS_LEAK = 1e-3  # the share of x, or of its tolerance, that may lie in a null space
_MOST_PASSES = 2e4
_MISMATCH_MARGIN = 4  # since it is measured with only a few vectors
_AT_PRECISION = 1e3 * EPS  # no stronger metric would improve on an error this small


@saved("check")
@dataclass(frozen=True, eq=False)
class Check:
    """Freshly computed for some x."""

    residual: Array  # b − Ax
    gradient: Array  # Aᴴ(b − Ax)


@dataclass(frozen=True, eq=False)
class System:
    """min ‖Ax − b‖, with any weights and damping already in A. Vectors have a column for each
    right-hand side, and are in double precision."""

    A: Operator
    b: Any  # an array, or StreamedB; residuals are then brief, as `Operator.normal` says
    x0: Array
    norms: Norms
    unknowns: int  # the user's; damping a wide matrix adds more
    rtol: float
    cutoff: float  # singular values below this share of the largest count as zero
    seed: int
    reference: Array | None = None
    atol: float | None = None  # with it, the true error decides when to stop
    spare: float = np.inf  # bytes, for a metric
    notes: tuple[dict, dict] = field(default_factory=lambda: ({}, {}))  # of set-ups, for each side
    box: Box | None = None  # the bounds on x

    @cached_property
    def wide(self) -> bool:
        return self.A.shape[0] < self.A.shape[1]

    @property
    def streamed(self) -> bool:
        return isinstance(self.b, StreamedB)

    @property
    def costly(self) -> bool:
        """Whether each pass evaluates A, so that even one is worth saving."""
        return bool(self.A.matrix.source.evaluation)

    @property
    def precision(self) -> float:
        """That of A's entries."""
        return float(np.finfo(self.A.matrix.dtype).eps)

    @property
    def noise(self) -> float:
        """How far a product may be off, as a share of its terms.

        An operator's mismatch with its adjoint may lie all in the worst direction.
        """
        rounding, mismatch = self.A.matrix.noise
        return max(EPS, rounding, _MISMATCH_MARGIN * np.sqrt(self.unknowns) * mismatch)

    def equations(self, wide: bool) -> Equations:
        B, scale = (self.A.H, self.norms.rows) if wide else (self.A, self.norms.columns)
        settings = self.cutoff, self.seed, self.rtol, self.spare, self.notes[wide], self.b_norms
        return Equations(B, wide, scale, self.b, self.x0, *settings)

    def forget_notes(self) -> None:
        for notes in self.notes:
            notes.clear()

    @cached_property
    def frobenius(self) -> float:
        return self.norms.frobenius

    @cached_property
    def b_norms(self) -> Array:
        return self.b.norms if self.streamed else norms(self.b)

    def sizes(self, x: Array) -> Array:
        """What errors are relative to. With b = 0 the solution may be zero, so x0 stands in."""
        return np.maximum(norms(x[: self.unknowns]), self._least_sizes)

    @cached_property
    def _least_sizes(self) -> Array:
        return norms(self.x0) * (self.b_norms == 0)

    def tolerances(self, sizes: Array) -> Array:
        """The absolute error allowed in each column of an x with columns of these sizes."""
        if self.atol is None:
            return self.rtol * sizes
        return np.full(len(sizes), 0.1 * self.atol / np.sqrt(len(sizes)))

    def is_harmless(self, leak: Array | float, x: Array) -> bool:
        """Whether x is worth going on from, though ``leak`` of it may lie in a null space."""
        return bool(np.all(leak <= HARMLESS_LEAK * self.tolerances(self.sizes(x))))

    def error(self, x: Array) -> float | None:
        return None if self.reference is None else norm(x[: self.unknowns] - self.reference)

    def relative(self, errors: Array, sizes: Array) -> float:
        """The worst relative error."""
        return float(np.where(sizes > 0, ratio(errors, sizes), errors > 0).max())

    def check(self, x: Array, name: str = "residual") -> Check:
        """One pass, or two for a wide A. Columns of x beyond those of b have b = 0."""
        if not self.wide:
            gradient, _, residual = self.A.normal(name, -x, self.b, keep=True)
            return Check(residual, gradient)
        return self.with_gradient(self.residual(x, name), name)

    def residual(self, x: Array, name: str = "residual") -> Array:
        """b − Ax, in one pass."""
        if not self.wide:
            return self.check(x, name).residual
        nothing = np.zeros((self.A.shape[0], x.shape[1]), x.dtype)
        residual = -self.A.H.normal(name, nothing, x)[0]
        residual[:, : self.b.shape[1]] += self.b
        return residual

    def with_gradient(self, residual: Array, name: str = "residual") -> Check:
        if self.A.matrix.source.in_memory and not self.A.matrix.matrix_free and self.wide:
            return Check(residual, self.A.H.times(name, residual))
        return Check(residual, self.A.H.normal(name, residual, keep=True)[2])

    def objectives(self, x: Array, residual: Array) -> Array:
        """The roots of what the user asked to minimise."""
        if not len(added := x[self.unknowns :]):
            return norms(residual)
        damp = self.A.matrix.damp
        return np.hypot(norms(residual + damp * added), damp * norms(x[: self.unknowns]))

    def stacked_lengths(self, x: Array) -> Array | float:
        """‖Lx‖ for a penalty matrix, which takes a read of it."""
        if (below := self.A.matrix.below) is None:
            return 0.0
        return norms(replace(self.A, matrix=below).times("penalty", x[: self.unknowns]))

    def misfits(self, x: Array, lengths: Array, stacked: Array | float) -> Array:
        """‖b − Ax‖, from the ``lengths`` of residuals that have the added rows in them too."""
        matrix, penalty = self.A.matrix, self.A.matrix.penalty
        if penalty is not None:
            stacked = np.hypot(stacked, norms(np.concatenate([*penalty.values()])[:, None] * x))
        elif matrix.damp:
            stacked = np.hypot(stacked, matrix.damp * norms(x))
        return lengths * np.sqrt(np.maximum(1 - ratio(stacked, lengths) ** 2, EPS))

    def projected(self, x: Array, check: Check) -> Check:
        """Without the part of the gradient that bounds hold back."""
        if self.box is None:
            return check
        return Check(check.residual, self.box.projected(x, check.gradient))

    @property
    def check_passes(self) -> int:
        strips = self.A.H if self.wide else self.A
        return (2 if self.wide else 1) * (1 if strips.holds_strips else 2)


class Allowance(NamedTuple):
    """What is left of the budgets."""

    iterations: float
    passes: float


@saved("stage")
@dataclass(kw_only=True, eq=False)
class Stage:
    """A method in progress. Its fields are its whole state, which is what a checkpoint saves.

    `advance` runs one graph, and changes the state only once that has succeeded.
    """

    x: Array
    rung: Rung | None = None  # None if the planner has no say
    phase: str = "start"
    iterations: int = 0
    status: Status | None = None
    estimate: float = float("inf")
    passes_remaining: float | None = None
    earlier: tuple[Array, float] | None = None  # a good x that has been left, and its estimate
    refusal: str | None = None  # why its metric could not be made
    leak: Array | float = 0.0  # how far earlier stages may have moved x along a null space
    check: Check | None = None  # of the current solution, while there is one

    def advance(self, system: System, allowance: Allowance) -> None:
        raise NotImplementedError

    def least_passes(self, system: System) -> float:
        """What the next advance costs at the least, beyond the final check."""
        return system.check_passes

    def default_passes(self, system: System) -> float:
        return _MOST_PASSES

    @property
    def stuck(self) -> bool:
        """Whether it has ended where a stronger metric might get further."""
        if self.status is Status.ROUNDING_FLOOR:
            return self.estimate > _AT_PRECISION
        return self.status not in (None, Status.CONVERGED)

    @property
    def misfit(self) -> bool:
        """Whether A has a null space that would make the answer wrong."""
        return False

    @property
    def in_doubt(self) -> bool:
        """Whether that is likely, and not sure."""
        return False

    def suspects(self) -> tuple[int, ...]:
        """The columns on which a null space seems to lie, if they are few."""
        return ()

    @property
    def smallest_beside_null(self) -> float:
        """The least eigenvalue that is not zero, once a null space is sure."""
        return 0.0

    @property
    def keeps_range(self) -> bool:
        """Whether x − x0 is sure to lie in the range of Aᴴ."""
        return False

    @property
    def ready(self) -> bool:
        """Whether its set-up is over."""
        return True

    @property
    def metric(self) -> Metric | None:
        return None

    def best(self) -> tuple[Array, float] | None:
        """An earlier iterate and its estimate, if that was better than the present one."""
        better = self.earlier is not None and self.earlier[1] < min(0.5, self.unfinished_estimate())
        return self.earlier if better else None

    def handover(self, system: System, wide: bool) -> Array:
        """Where a successor can start. A ``wide`` one needs the right null-space part."""
        return self.current()

    def leaked(self) -> Array | float:
        """`leak`, with this stage's own."""
        return self.leak

    def details(self, system: System) -> dict[str, Any]:
        """Fields of the plan that only the stage knows."""
        return {}

    def own_z(self) -> Array | None:
        """The z-chain's vector, where that is not simply the residual."""
        return None

    def current(self) -> Array:
        """The best iterate that is at hand."""
        return self.x

    def unfinished_estimate(self) -> float:
        """The estimate to report for a run that stops short here."""
        return self.estimate

    def running_norms(self) -> tuple[Array | None, Array | None]:
        """Of each column's residual and gradient, where the iteration knows them anyway."""
        return None, None

    def running_residual(self, system: System) -> Array | None:
        """The residual itself, where the iteration holds it. Added columns do not count in it."""
        return None

    def settle(self, system: System, with_check: bool = True) -> None:
        """Make `current` the best iterate so far, even at the cost of a pass."""

    def reopen(self) -> None:
        """Get ready to go on after an end, under a new tolerance."""
