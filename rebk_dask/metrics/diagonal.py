"""The diagonal metric, which needs no set-up. It suits well-conditioned matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import sqrt

import numpy as np

from rebk_dask.execution.costs import Costs
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.metrics.gram import summed
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation
from rebk_dask.numeric import Array, inner, norm, ratio
from rebk_dask.result.archive import saved

_HOPED_PASSES = 8  # what a very well-conditioned matrix takes
_GRAPH_PASSES = 150  # even a well-connected graph takes about so many, for its null space
_OPERATOR_PASSES = 16  # as many products as would give the entries of about 50 columns
_NEGLIGIBLE_SECONDS = 0.2  # a surer rung may cost this much before anyone would notice
_UNNOTICED = 0.4  # of that, for a matrix in memory, however quick the diagonal might be
_SMALL_SIDE, _SHORT_COLUMN = 5000, 15  # many columns of fewer entries are seldom well conditioned
_UNSCALED_LOSS = 8  # at most so many times as long a chain is taken to need without scaling
_TELLING = 1e-2  # a scaled chain's least eigenvalue, from which it bounds an unscaled one's closely
_ALIKE = 10  # columns whose norms differ by less have about the same rank, scaled or not
_EVEN = 1.3  # columns whose norms differ by less gain nothing from scaling
_LONG_ROW, _EDGE_SLACK = 16, 2.0
_SWEEPS_TRIAL = 15  # passes that sweeps get to show their worth
_TAKEOVER_PASSES = 750  # a guess, for a matrix on which sweeps are slow


@saved("diagonal metric")
@dataclass(frozen=True, eq=False, kw_only=True)
class DiagonalMetric(Metric):
    roots: Array  # M is their squares, which might overflow
    beside_null: float = 0.0  # the least other eigenvalue of M BᴴB, if B's null space is known

    @classmethod
    def of(cls, scale: Array, uniform: bool = False, slack: float = 1.0) -> "DiagonalMetric":
        """The inverse column norms; or one number for all, which keeps x in the range of Aᴴ.

        Columns within a factor of ``slack`` of the longest count as equally long.
        """
        live, longest = scale > 0, scale.max()
        roots = live / longest if uniform else ratio(1.0, np.minimum(slack * scale, longest))
        return cls(
            roots=roots,
            scale=scale,
            rank=int(live.sum()),
            size=norm(roots),
            scaled_size=norm(roots * scale),
            keeps_range=uniform,
        )

    @property
    def gain(self) -> float:
        return float(self.roots.max())

    def apply(self, h: Array) -> tuple[Array, Array]:
        z = self.roots[:, None] * h
        squares = inner(z, z)
        z *= self.roots[:, None]
        return z, squares


def spread(scale: Array) -> float:
    """The longest column over the shortest, which is the most that scaling can gain."""
    return float(ratio(scale.max(), scale[scale > 0].min()))


def is_even(scale: Array) -> bool:
    return spread(scale) <= _EVEN


def _slack(equations: Equations) -> float:
    """Rays and blurs are cut short at the edge of an image, and overlap most there. Where damping
    sets the least eigenvalue, bringing them to full length only spreads the spectrum."""
    matrix, scale = equations.B.matrix, equations.scale
    if not (matrix.sparse and matrix.damp) or summed.row_length(equations) < _LONG_ROW:
        return 1.0
    return _EDGE_SLACK if _EDGE_SLACK * np.median(scale) > scale.max() else 1.0


def opening_offer(rung: Rung, situation: Situation, sentence: str) -> Offer:
    """Nothing is known of the rate yet, so the price is a hope."""
    if situation.equations.B.matrix.matrix_free:  # no product of an operator is negligible
        return Offer(rung, situation.equations.wide, sentence, _OPERATOR_PASSES)
    doubt = _doubt(situation.equations.B.matrix, situation.costs)
    doubt = max(0.0, doubt - _HOPED_PASSES * situation.costs.one_pass)
    passes = _GRAPH_PASSES if _is_graph(situation.equations) else _HOPED_PASSES
    return Offer(rung, situation.equations.wide, sentence, passes, doubt)


def _doubt(matrix: TiledMatrix, costs: Costs) -> float:
    """The seconds that a factor may take, for being sure to finish."""
    (long, short), most = matrix.shape, _NEGLIGIBLE_SECONDS * (0.75 if matrix.sparse else 1)
    network = matrix.sparse and short > _SMALL_SIDE and matrix.entries < _SHORT_COLUMN * short
    if network or not matrix.source.in_memory:
        return most
    as_if_random = costs.steps_at(min(0.9, sqrt(short / long))) * costs.one_pass
    return float(np.clip(as_if_random, _UNNOTICED * most, most))


def _is_graph(equations: Equations) -> bool:
    """Two entries a row, as in differences, or a panel; unless a try has shown otherwise."""
    matrix = equations.B.matrix
    if not matrix.sparse or np.any(matrix.damp) or not equations.notes.get("graph", True):
        return False
    return abs(matrix.entries / matrix.shape[0] - 2) <= 0.1 or summed.is_panel(equations)


@saved("diagonal")
@dataclass(frozen=True)
class Diagonal(Rung):
    name, needs_auto, samples, from_products = "diagonal", False, True, True
    uniform: bool = False

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        if situation.why_one_block and not situation.tried:
            yield opening_offer(cls(), situation, situation.why_one_block)

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        # Scaling would have to be undone if A has a null space, so it must have something to gain.
        uniform = self.uniform or is_even(equations.scale)
        return DiagonalMetric.of(equations.scale, uniform, _slack(equations)), x


@saved("diagonal takeover")
class DiagonalTakeover(Diagonal):
    needs_auto, last_resort = True, True

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        sweeping = situation.tried and situation.tried[-1].sweeps
        if sweeping and (situation.stuck or situation.spent > _SWEEPS_TRIAL):
            passes = min(situation.left_behind, _TAKEOVER_PASSES)
            sentence = "One block with the diagonal metric takes over."
            yield Offer(cls(), situation.equations.wide, sentence, passes)


def _unscaled_smallest(situation: Situation) -> float:
    """A bound on the least eigenvalue beside the null space, which spares a second probe."""
    metric, columns = situation.metric, situation.columns
    if not isinstance(metric, DiagonalMetric) or situation.smallest <= _TELLING:
        return 0.0
    # What counts as zero depends on the scaled columns, and a probe of the rows has not seen those.
    if situation.equations.wide and spread(columns) > _ALIKE:
        return 0.0
    return situation.smallest / float(metric.gain * columns.max()) ** 2


@saved("unscaled")
@dataclass(frozen=True)
class Unscaled(Diagonal):
    smallest: float = field(default=0.0, compare=False)  # beside the null space, if that is known

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        if situation.null_space:
            sentence = "The chain starts again unscaled, which keeps the norm of x least."
            uneven = spread(situation.equations.scale)
            smallest = _unscaled_smallest(situation)
            loss = min(_UNSCALED_LOSS, sqrt(uneven))
            passes = max(situation.spent + situation.to_settle, _HOPED_PASSES)
            yield Offer(cls(True, smallest), False, sentence, loss * passes)

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        return replace(DiagonalMetric.of(equations.scale, True), beside_null=self.smallest), x
