"""A factor of a sparse-sign sketch: less arithmetic than one of B itself, and more passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from rebk_dask.execution import order, sketches
from rebk_dask.execution.waiting import stoppable
from rebk_dask.metrics import factor, rank
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation, Unfit
from rebk_dask.numeric import EPS, Array, adjoint, norms, ratio
from rebk_dask.result.archive import saved

_HEIGHTS = 4, 6, 8  # times the short side
_FEWEST_ROWS = 256  # a smaller sketch varies too much from draw to draw
_SPREAD = 4  # signs in each column; as many more at each new attempt
_MOST_ATTEMPTS = 2
_SQUARES_LEVEL = 4e-8  # of the singular values. Well above it, squaring distorts them by under 1 %.
_REFINEMENTS = 3
_SQUARES_GAIN = 1.6  # over QR, allowing for when it has to follow


@saved("sketch")
@dataclass(frozen=True)
class Sketch(Rung):
    name, phase, exact, patience, from_products = "sketch", "sketch", True, 10, True
    rows: int
    attempt: int = 0

    @property
    def spread(self) -> int:
        return _SPREAD * (1 + self.attempt)

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, costs = situation.equations, situation.costs
        (long, short), x0 = equations.B.shape, equations.x0
        attempt, width = situation.count(cls), short + x0.shape[1]
        gain = 1 if "squared" in equations.notes else _SQUARES_GAIN
        for rows in (8 * ceil(max(times * short, _FEWEST_ROWS) / 8) for times in _HEIGHTS):
            if rows >= long or attempt >= _MOST_ATTEMPTS:
                return
            rung, how = cls(rows, attempt), f"a sparse-sign sketch of {rows} rows"
            held = 1.25 * max(2, situation.threads) * rows * width * x0.itemsize
            yield Offer(
                rung,
                equations.wide,
                f"{factor.one_block_of(equations)}, factored by {how}.",
                # Each step shrinks the error by √(short / rows).
                factor.EXACT_PASSES + costs.steps_at(sqrt(short / rows)),
                set_up=costs.arithmetic((2.0 * rows + short) * short**2 / gain)
                + costs.scattering(rung.spread * equations.B.matrix.entries)
                + factor.forming(situation),
                step=costs.reading(2 * 8.0 * short**2),
                nbytes=max(factor.factor_bytes(width, x0.itemsize), held),
            )

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        scale, seed = equations.scale, [equations.seed, order.SKETCH, self.attempt]
        b, y = factor.carried(equations, x)
        # In a list, so that the sketch is freed as soon as it has become a triangle.
        R = [sketches.sketch(equations.B, ratio(1.0, scale), b, y, self.rows, self.spread, seed)]
        equations = factor.rescaled(equations, R[0])
        scale, sides = equations.scale, factor.right_sides(equations)

        def invert(halt: Array) -> tuple[Metric, Array]:
            quick = "squared" not in equations.notes and scale.all()
            if quick and (found := _by_cholesky(R[0], scale, equations.cutoff)):
                return factor.from_inverse(scale, sides, x, *found, sqrt(len(scale) / self.rows))
            triangle, projected, outside = factor.split(R.pop(), scale)
            try:  # a row of the sketch is a sum of randomly signed terms
                noise = EPS * np.sqrt(equations.B.shape[0])
                inverse = rank.scaled(triangle, scale[scale > 0], equations.cutoff, noise)
            except rank.InDoubt:
                raise Unfit("it leaves the rank in doubt") from None
            rate = sqrt(inverse.P.shape[1] / self.rows)
            return factor.from_inverse(scale, sides, x, inverse, projected, outside, rate)

        return stoppable(equations.B.runner.stop, invert, None)


def _by_cholesky(
    sketch: Array, scale: Array, cutoff: float
) -> tuple[rank.Inverse, Array, Array] | None:
    """What QR would give, in under half the time. None unless it is sure to be as good."""
    S, residual = sketch[:, : len(scale)], sketch[:, len(scale) :]
    try:
        R = np.linalg.cholesky(adjoint(S) @ S, upper=True)
    except np.linalg.LinAlgError:
        return None
    if (inverse := rank.unless_near_singular(R, scale, max(cutoff, _SQUARES_LEVEL))) is None:
        return None
    projected = np.zeros_like(residual[: len(scale)])
    for _ in range(_REFINEMENTS):
        part = adjoint((adjoint(residual) @ S * scale) @ inverse.P)
        projected, residual = projected + part, residual - S @ (scale[:, None] * (inverse.P @ part))
    return inverse, projected, norms(residual)
