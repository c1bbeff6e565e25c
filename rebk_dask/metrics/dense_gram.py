"""Cholesky of the dense G = BᴴB: half of QR's arithmetic, for a scaled κ up to about 1e6."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rebk_dask.execution import grams, lapack
from rebk_dask.execution.inspection import above_noise
from rebk_dask.execution.waiting import stoppable
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.metrics.factor import forming, forming_bytes, one_block_of
from rebk_dask.metrics.gram import metric
from rebk_dask.metrics.gram.inverses import DenseTriangle
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation, Unfit
from rebk_dask.numeric import Array
from rebk_dask.result.archive import saved

_LEAST_PIVOT = 1e-12  # of the scaled G; rounding leaves a dependent column less than this
_RANK_GAP = 1e3  # by which the last pivot must clear that, or the spectrum just runs on below it
_SYRK_GAIN = 1.2  # over the rate of QR's arithmetic
_OVERHEAD_SECONDS = 0.02  # leaves small problems to QR, which is surer
_THIN_SHARE = 0.02  # of a row's entries, below which its sparse products are negligible


@saved("dense gram")
@dataclass(frozen=True)
class DenseGram(Rung):
    name, phase, exact, patience, from_products = "dense Gram", "factor", True, 10, True

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, costs = situation.equations, situation.costs
        B, (long, short) = equations.B, map(float, equations.B.shape)
        has_entries = B.matrix.in_row_blocks or not B.matrix.matrix_free
        if has_entries and B.holds_strips and metric.can_serve(equations):
            square = short**2 * equations.x0.itemsize
            summed = "dense G" in equations.notes
            if not (equations.wide or B.matrix.sparse):  # sparse rows of a dense whole cost little
                long -= sum(
                    part.source.shape[0] for part in B.matrix.parts if _is_thin(part.source)
                )
            flops = long * short**2 / _SYRK_GAIN * (not summed) + short**3 / 3
            yield Offer(
                cls(),
                equations.wide,
                f"{one_block_of(equations)}, factored by Cholesky of their Gram matrix.",
                1 if summed else metric.PASSES,
                set_up=_OVERHEAD_SECONDS * (not summed)
                + costs.arithmetic(flops)
                + forming(situation),
                step=costs.reading(square),
                nbytes=grams.dense_gram_bytes(B, equations.x0.itemsize, situation.threads)
                + situation.threads * forming_bytes(equations),
            )

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        B, scale = equations.B, equations.scale
        equations.notes["squared"] = True  # so if this fails, a sketch does not try the same
        sums = equations.notes.pop("dense G", None)  # the first pass may have summed it
        sums = sums or grams.dense_gram(B, None if equations.wide else equations.b, equations.x0)
        if B.matrix.matrix_free:  # whose norms were only estimates
            scale = above_noise(B, np.sqrt(sums.G.diagonal().real), max(B.matrix.noise))
            equations = replace(equations, scale=scale)
        g = sums.rhs
        if not equations.wide and x.any():
            g = B.normal("residual", -x, equations.b)[0]
        least = max(_LEAST_PIVOT, 16 * equations.cutoff**2)
        triangle = stoppable(B.runner.stop, lambda _: _factor(sums.G, scale, least), None)
        if 3 * triangle.held * scale.nbytes > equations.spare - triangle.R.nbytes:
            raise Unfit("its null space would not fit")
        nominees = stoppable(B.runner.stop, lambda _: triangle.null_vectors(scale > 0), None)
        return metric.finish(equations, triangle, nominees, x, g, lift=False)


def _is_thin(source: TileSource) -> bool:
    m, n = source.shape
    return source.nonzeros is not None and source.nonzeros.sum() < _THIN_SHARE * m * n


def _factor(G: Array, scale: Array, least: float) -> DenseTriangle:
    """In place, with the largest pivot first."""
    G, scale = np.require(G, requirements=["F", "W"]), np.where(scale > 0, scale, 1)
    G /= scale
    G /= scale[:, None]
    R, order, rank = lapack.pivoted_cholesky(G, least)
    if rank < len(R) and abs(R[rank - 1, rank - 1]) ** 2 < _RANK_GAP * least:
        raise Unfit("A is too close to singular")
    R[rank:, rank:] = 0
    np.fill_diagonal(R[rank:, rank:], 1)
    return DenseTriangle(R, order, scale, len(R) - rank)
