"""Exact factors of each block, for matrices whose trouble lies within blocks of columns."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.metrics.blocks.diagonal import diagonal
from rebk_dask.metrics.blocks.metric import BlockMetric, SweepRung, streamed_gram
from rebk_dask.metrics.interface import Offer, Situation
from rebk_dask.numeric import EPS, Array, adjoint, ratio
from rebk_dask.result.archive import saved

_EXPECTED_PASSES = 60
_DOUBT = 4  # they often do not help, so their set-up counts this many times
_FIRST_PASSES = 8  # that the diagonal metric gets, for its forecast to mean something


@saved("block factors")
class BlockFactors(SweepRung):
    name, last_resort, on_trial, patience = "block factor", True, True, 15

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, costs, width = situation.equations, situation.costs, situation.blocks.largest
        B, count = equations.B, len(situation.blocks)
        possible = min(count, width, situation.depth) > 1 and not equations.wide
        # A sparse matrix has far cheaper rungs, and chunks that say little of its blocks.
        suits = not B.matrix.sparse or any(rung.sweeps for rung in situation.tried)
        due = situation.spent > _FIRST_PASSES and not situation.null_space
        if possible and due and suits and not situation.tried[-1].exact:
            flops = 2.0 * B.matrix.entries * width + 20.0 * B.shape[1] * width**2
            factors = 3 * (B.shape[1] + 4 * width) * width * equations.x0.itemsize
            yield Offer(
                cls(),
                False,
                "The sweeps use exact block factors.",
                _EXPECTED_PASSES,
                set_up=_DOUBT * costs.arithmetic(flops),
                nbytes=max(factors, 2 * B.matrix.nbytes / count * situation.threads),
            )

    def for_blocks(self, B: Operator, blocks: Partition, norms: Array, widest: int) -> BlockMetric:
        # Factors of long blocks would be as large as the matrix.
        return projecting(B, blocks) if blocks.largest <= widest else diagonal(blocks, norms)


def projecting(B: Operator, blocks: Partition) -> BlockMetric:
    """(B_i B_iᴴ)⁺, with which a step projects onto the block's solutions. Costs one pass."""
    factors = B.map_blocks("block-factor", _inverse_factor, blocks)
    return BlockMetric(blocks, np.concatenate([factor.ravel() for factor in factors]), True)


def _inverse_factor(panel: Panel) -> Array:
    """A square W with W Wᴴ = (B_i B_iᴴ)⁺, whatever the rank of the block."""
    gram = streamed_gram(panel)
    lengths = np.sqrt(gram.diagonal().real)
    scale = ratio(1.0, lengths)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > 8 * EPS * max(len(gram), np.sqrt(panel.shape[1])) * max(values[-1], 1)
    factor = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    if 0 < kept.sum() < np.count_nonzero(lengths):
        # Scaling gave a generalised inverse; projecting onto the range makes it the pseudoinverse.
        basis = scipy.linalg.qr(lengths[:, None] * vectors[:, kept], mode="economic")[0]
        factor = basis @ (adjoint(basis) @ factor)
    return np.pad(factor, ((0, 0), (0, len(gram) - kept.sum())))
