"""What stands in for A once it has been read."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.system import Check, System
from rebk_dask.metrics.interface import Offer, Rung, Situation, Unfit
from rebk_dask.numeric import EPS, Array, norms

_ON_BOUND = 16 * EPS  # a share of x by which rounding alone can keep a variable off its bound
_MARGIN = 4  # of the floor, over what rounding typically does


class Question(NamedTuple):
    """In the scaled variables y = scale · x, with a column for each right-hand side."""

    box: Box
    y: Array
    misfit: Array  # of y, in the model's terms
    residuals: Array  # the length of each b − Ax
    anchor: Array  # of several minimisers, the one nearest to this is wanted

    def columns(self, index: slice | int) -> "Question":
        box, y, misfit, residuals, anchor = self
        some = np.s_[:, index]
        return Question(box[some], y[some], misfit[some], residuals[index], anchor[some])


class Answer(NamedTuple):
    y: Array
    floors: Array  # the error in x that rounding alone would cause
    least: bool = True  # whether the least norm was reached, where there was a choice


class Unsettled(Unfit):
    """The model cannot vouch for an answer. Any ``y`` is feasible and probably close."""

    reason = "the active bounds did not settle"

    def __init__(self, y: Array | None = None) -> None:
        super().__init__(self.reason)
        self.y = y


class Singular(Unsettled):
    """The model cannot tell the free variables apart, so A may have a null space among them."""

    reason = "A is too close to singular on the variables that no bound holds"


@dataclass(frozen=True, eq=False)
class Model:
    scale: Array  # powers of two near the norms of A's columns, so that bounds stay exact
    rows: int
    noise: float  # of a product

    def misfit(self, check: Check) -> Array:
        raise NotImplementedError

    def solve(self, question: Question, halt: Array) -> Answer:
        raise NotImplementedError

    def floor(self, gain: Any, squared_gain: Any, terms: Any, residuals: Any) -> Any:
        """The gains are ‖A⁺‖_F and ‖(AᵀA)⁺‖_F on the loose variables, from scaled to plain ones.

        Rows are rounded independently, so only a share of that falls on any one direction.
        """
        share = min(1.0, _MARGIN / np.sqrt(min(self.rows, 64 * len(self.scale))))
        return self.noise * share * (gain * (terms + residuals) + squared_gain * residuals)


@dataclass(frozen=True)
class Reduction(Rung):
    """One way to read A into a model."""

    phase: ClassVar[str] = "factor"
    passes: ClassVar[int] = 2  # the reading and the check
    retried: ClassVar[bool] = False  # it knows itself whether another try could succeed

    def offer(self, system: System, situation: Situation) -> Offer | None:
        raise NotImplementedError

    def reduce(self, system: System, x: Array) -> tuple[Model, Array | None]:
        """The model, and the misfit of x in its terms if that came with it."""
        raise NotImplementedError


def powers_of_two(lengths: Array) -> Array:
    return np.exp2(np.round(np.log2(np.where(lengths > 0, lengths, 1.0))))


def snapped(x: Array, box: Box, scale: Array) -> Array:
    """A variable whose multiplier is zero too can end a rounding error short of its bound."""
    near = _ON_BOUND * np.minimum(norms(x), norms(x * scale) / scale)
    nearer = np.where(x - box.lower <= box.upper - x, box.lower, box.upper)
    return np.where(np.abs(x - nearer) <= near, nearer, x)
