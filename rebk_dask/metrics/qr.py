"""Streamed Householder QR of the short side: exact at any condition number."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rebk_dask.execution import lapack, triangles
from rebk_dask.execution.waiting import stoppable
from rebk_dask.metrics import factor, rank
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation
from rebk_dask.metrics.second_look import SingularBasis
from rebk_dask.numeric import EPS, Array, ratio
from rebk_dask.result.archive import saved

_PANEL = 200  # thin columns are reflected one by one, which costs like so many more of them


@saved("qr")
@dataclass(frozen=True)
class StreamedQR(Rung):
    name, phase, exact, from_products = "QR", "factor", True, True
    rcond: float | None = None

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, costs = situation.equations, situation.costs
        B, x0 = equations.B, equations.x0
        long, short = map(float, B.shape)
        strip = 0 if B.holds_strips else 2 * B.strip_bytes.max()  # QR needs whole rows
        strip += factor.forming_bytes(equations)
        yield Offer(
            cls(),
            equations.wide,
            f"{factor.one_block_of(equations)}, factored by streamed QR.",
            factor.EXACT_PASSES,
            set_up=costs.arithmetic(2 * long * short * (short + _PANEL) + short**3)
            + factor.forming(situation),
            step=costs.reading(2 * 8 * short**2),
            nbytes=factor.factor_bytes(B.shape[1] + x0.shape[1], x0.itemsize) + strip,
        )

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        B, carried = equations.B, factor.carried(equations, x)
        R = triangles.streamed_qr(B, ratio(1.0, equations.scale), *carried)
        equations = factor.rescaled(equations, R := np.require(R, requirements="W"))
        scale, sides = equations.scale, factor.right_sides(equations)

        def invert(R: Array, noise: float) -> tuple[Metric, Array]:
            triangle, projected, outside = factor.split(R, scale)
            inverse = rank.invert(
                triangle, scale[scale > 0], equations.cutoff, noise, self.rcond, B.matrix.damp
            )
            return factor.from_inverse(scale, sides, x, inverse, projected, outside)

        stop, n = B.runner.stop, len(scale)
        try:
            return stoppable(stop, lambda _: invert(R, EPS * B.shape[0]), None)
        except rank.InDoubt:
            pass
        basis = stoppable(stop, lambda _: SingularBasis.of(R[:n, :n], scale), None)
        R = basis.restored(triangles.streamed_qr(B, basis.V, *carried))
        return stoppable(stop, lambda _: invert(lapack.qr_triangle(R), 0.0), None)
