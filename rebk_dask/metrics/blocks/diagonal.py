"""The diagonal metric of sweeps."""

from collections.abc import Iterator

import numpy as np

from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.metrics.blocks.metric import BlockMetric, SweepRung
from rebk_dask.metrics.diagonal import opening_offer
from rebk_dask.metrics.interface import Offer, Situation
from rebk_dask.numeric import Array, ratio
from rebk_dask.result.archive import saved


def diagonal(blocks: Partition, row_norms: Array, weights: Array | float = 1.0) -> BlockMetric:
    """The inverse squared norms of the rows, times their weights."""
    inverse = ratio(weights, row_norms**2)
    return BlockMetric(blocks, np.where(np.isfinite(inverse), inverse, 0)[blocks.indices()])


@saved("diagonal sweeps")
class DiagonalSweeps(SweepRung):
    name, needs_auto = "diagonal", False

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        if not situation.why_one_block and not situation.tried:
            sentence = "Accelerated sweeps with the diagonal metric need no set-up."
            yield opening_offer(cls(), situation, sentence)

    def for_blocks(self, B: Operator, blocks: Partition, norms: Array, widest: int) -> BlockMetric:
        return diagonal(blocks, norms)
