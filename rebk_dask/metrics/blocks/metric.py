"""What the metrics of blocks share."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.metrics.interface import Rung
from rebk_dask.numeric import Array, Index, Tile, adjoint
from rebk_dask.result.archive import saved


class Step(NamedTuple):
    """What a step needs to know of its block."""

    rows: Index
    metric: Array  # the diagonal of M_i, or a matrix W with M_i = W Wᴴ


def apply_metric(metric: Array, r: Array) -> Array:
    return metric[:, None] * r if metric.ndim == 1 else metric @ (adjoint(metric) @ r)


@saved("block metric")
@dataclass(frozen=True, eq=False)
class BlockMetric:
    """The metrics of all blocks, end to end in one array."""

    blocks: Partition
    values: Array
    factored: bool = False

    @cached_property
    def offsets(self) -> Array:
        return (
            np.append(0, np.cumsum(self.blocks.sizes**2)) if self.factored else self.blocks.bounds
        )

    def step(self, block: int) -> Step:
        values = self.values[self.offsets[block] : self.offsets[block + 1]]
        size = self.blocks.bounds[block + 1] - self.blocks.bounds[block]
        return Step(self.blocks[block], values.reshape(size, size) if self.factored else values)


class SweepRung(Rung):
    sweeps = True

    def for_blocks(self, B: Operator, blocks: Partition, norms: Array, widest: int) -> BlockMetric:
        """``norms`` are those of B's rows, and ``widest`` is the size of A's column blocks."""
        raise NotImplementedError


def gram_of(block: Tile) -> Array:
    gram = block @ adjoint(block)
    return gram.toarray() if sparse.issparse(gram) else gram


def streamed_gram(panel: Panel) -> Array:
    """B_i B_iᴴ, without the block ever being whole in memory."""
    return reduce(np.add, map(gram_of, panel.slabs()))
