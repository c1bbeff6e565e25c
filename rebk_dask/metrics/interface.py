"""What every metric answers: its price before it is made, and its action afterwards.

A chain whose one block is the short side solves BᴴB t = g, where B is A or Aᴴ. Its metric M stands
in for (BᴴB)⁺. Nothing outside a metric's own file asks which one it has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rebk_dask.execution.costs import Costs
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.numeric import EPS, Array, Rows, norms
from rebk_dask.result.archive import HasRenamedFields, stored_as

#: The notes of a failed set-up that tell what it would take with more memory. They are numbers.
FINDINGS = "products", "G entries", "G bytes", "G exceeds", "fill bytes", "fill seconds"


class Unfit(Exception):
    """A metric cannot be made after all. The message ends the plan's sentence on why."""


@dataclass(frozen=True, eq=False)
class Equations:
    """The normal equations that a metric is for."""

    B: Operator
    wide: bool  # B is Aᴴ
    scale: Array  # the norms of B's columns
    b: Rows
    x0: Array
    cutoff: float
    seed: int
    rtol: float
    spare: float  # bytes
    notes: dict[str, Any]  # what one set-up has found out that may serve another
    b_norms: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Metric(HasRenamedFields):
    scale: Array  # the norms of B's columns
    rank: int
    size: float  # √trace(M)
    scaled_size: float  # the same with B's columns scaled to one length
    smallest: float | None = None  # of the eigenvalues of M BᴴB. If unknown, a probe finds it.
    dropped: float = 0.0  # the largest singular value of the scaled B that counted as zero
    keeps_range: bool = True  # whether steps stay out of a null space of B
    suspect: Array | None = None  # a vector that counted as null, and is yet to be tried on B
    lost: Array | None = None  # each column's share in what was cut, if b visibly follows that
    #: At most the angle between B's null space and the one that M avoids.
    null_angle: float = field(default=0.0, metadata=stored_as("tilt"))

    @property
    def gain(self) -> float:
        """At least √‖M‖."""
        return self.size

    def reduce(self, g: Array) -> Array:
        """g in the form that `apply` takes. It is linear, so the chain can recur on it."""
        return np.asfortranarray(g)

    def apply(self, h: Array) -> tuple[Array, Array]:
        """M g and ⟨g, M g⟩, for h = reduce(g)."""
        raise NotImplementedError

    def solve(self, g: Array) -> Array:
        """M g, as accurately as it can be had."""
        return self.apply(self.reduce(g))[0]

    def null_part(self, v: Array) -> Array:
        """The part of v in the null space, as far as the metric has a basis of that."""
        return np.zeros_like(v)

    @property
    def shows_gradient(self) -> bool:
        """Whether `reduce` leaves g as it is."""
        return True

    def gradient_norms(self, h: Array) -> Array | None:
        return norms(h) if self.shows_gradient else None

    def softened(self, condition: float) -> "Metric":
        """Without the directions beyond this condition number of the scaled B, if it has any."""
        return self

    def errors(self, z: Array, lengths: Array, smallest: float) -> Array:
        """The error of an x whose gradient g has M g = z and √⟨g, z⟩ = ``lengths``."""
        # z alone could happen to miss the few directions that M magnifies most.
        return np.maximum(norms(z), self.size / np.sqrt(self.rank) * lengths) / smallest

    def sum_noise(self, length: int, generous: bool = False) -> float:
        """The rounding in Bᴴ w, measured in M, for a unit w with ``length`` entries."""
        return EPS * self.scaled_size * (0.25 if generous else min(0.25, 1 / np.sqrt(length)))

    def sensitivity(
        self, x: Array, residuals: Array, smallest: float, wide: bool = False, damp: float = 0.0
    ) -> Array:
        """How far x moves, for each unit by which the scaled B changes in a typical direction."""
        gain, scaled_gain = np.array([self.size, self.scaled_size]) / np.sqrt(self.rank * smallest)
        gain = min(gain, 1 / damp) if damp else gain
        if wide:
            has_null_space = self.rank < np.count_nonzero(self.scale)
            return scaled_gain * (norms(x) + has_null_space * gain * residuals)
        return gain * (norms(self.scale[:, None] * x) + scaled_gain * residuals)


@dataclass(frozen=True)
class Situation:
    """What is known when a rung is priced."""

    equations: Equations
    columns: Array  # the norms of A's
    costs: Costs
    threads: int
    blocks: Partition  # of A's columns
    depth: int  # the directions that sweeps have room to remember
    why_one_block: str | None  # None if the blocks call for sweeps
    seconds_left: float
    tried: tuple["Rung", ...] = ()  # the last is the present one
    metric: Metric | None = None  # the present one's
    spent: float = 0.0  # passes on that one
    remaining: float = 0.0  # the passes that it is expected to need
    forecast: float = 0.0  # the same by its rate alone, however few passes that rests on
    staying: float = 0.0  # the seconds that another rung may take and still be of use
    stuck: bool = False
    singular: bool = False  # a null space has been in the way at some time
    null_space: bool = False  # A has one, which would make the present rung's answer wrong
    smallest: float = 0.0  # of the other eigenvalues of M BᴴB, once that is sure
    suspects: tuple[int, ...] = ()  # the few columns of B on which a null space seems to lie
    to_settle: float = 0.0  # the passes that it would still need to be sure of that
    left_behind: float = np.inf  # the passes that the rung before it would still have needed
    largest: float = 0.0  # of the eigenvalues of M BᴴB, from below; known only for an operator

    def count(self, kind: type["Rung"]) -> int:
        return sum(isinstance(rung, kind) for rung in self.tried)


class Offer(NamedTuple):
    rung: "Rung"
    wide: bool
    sentence: str  # for the plan
    passes: float  # to finish, those of the set-up included
    set_up: float = 0.0  # seconds, beside the passes
    step: float = 0.0  # seconds to apply the metric
    nbytes: float = 0.0
    guessed: bool = False  # its bytes rest on a guess at what only its set-up would show


@dataclass(frozen=True)
class Rung:
    """One way to make a metric. Its fields are its settings."""

    name: ClassVar[str]  # of the metric, in the plan
    phase: ClassVar[str | None] = None  # of the set-up, if that reads A
    sweeps: ClassVar[bool] = False  # it serves many blocks, not one
    exact: ClassVar[bool] = False  # it finds the null space, and takes that out of a start
    deflates: ClassVar[bool] = False  # it does so with the part that a probe has shown
    from_products: ClassVar[bool] = False  # it can be made for an operator
    needs_auto: ClassVar[bool] = True  # method="accelerated" does without it
    last_resort: ClassVar[bool] = False  # only where no exact rung fits
    patience: ClassVar[int] = 0  # passes before its rate may count against it
    on_trial: ClassVar[bool] = False  # if it is no faster by then, the rung before it goes on
    samples: ClassVar[bool] = False  # it is cheap enough for a start from sampled rows to pay

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        raise NotImplementedError

    def in_full(self, offer: Offer, equations: Equations) -> Offer:
        """Its offer with the bytes that `make` will need, where it named only the least."""
        return offer

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        """The metric, and an iterate at least as good as x."""
        raise NotImplementedError
