"""The metrics M_i of a chain whose matrix is split into blocks of rows."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.panel import Panel
from rebk_dask.matrix.partition import Partition
from rebk_dask.numeric import EPS, Array, Index, Tile, adjoint, ratio

_LARGEST_GRAM = 512  # beyond this many rows and columns, a block's norm comes from Lanczos


class Step(NamedTuple):
    """What a step needs to know of its block."""

    rows: Index
    metric: Array  # the diagonal of M_i, or a matrix W with M_i = W Wᴴ


def apply_metric(metric: Array, r: Array) -> Array:
    return metric[:, None] * r if metric.ndim == 1 else metric @ (adjoint(metric) @ r)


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


def averaging(blocks: Partition, row_norms: Array, alpha: float) -> BlockMetric:
    """α / ‖B_i‖²_F: the paper's."""
    return BlockMetric(blocks, np.repeat(ratio(alpha, blocks.sums(row_norms**2)), blocks.sizes))


def diagonal(blocks: Partition, row_norms: Array, weights: Array | float = 1.0) -> BlockMetric:
    """The inverse squared norms of the rows, times their weights."""
    inverse = ratio(weights, row_norms**2)
    return BlockMetric(blocks, np.where(np.isfinite(inverse), inverse, 0)[blocks.indices()])


def projecting(B: Operator, blocks: Partition) -> BlockMetric:
    """(B_i B_iᴴ)⁺, with which a step projects onto the block's solutions. Costs one pass."""
    factors = B.map_blocks("block-factor", _inverse_factor, blocks)
    return BlockMetric(blocks, np.concatenate([factor.ravel() for factor in factors]), True)


def _gram(block: Tile) -> Array:
    gram = block @ adjoint(block)
    return gram.toarray() if sparse.issparse(gram) else gram


def _streamed_gram(panel: Panel) -> Array:
    """B_i B_iᴴ, without the block ever being whole in memory."""
    return reduce(np.add, map(_gram, panel.slabs()))


def _inverse_factor(panel: Panel) -> Array:
    """A square W with W Wᴴ = (B_i B_iᴴ)⁺, whatever the rank of the block."""
    gram = _streamed_gram(panel)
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


def beta(block: Tile) -> float:
    """‖block‖²₂ / ‖block‖²_F, and 0 for a block of zeros."""
    entries = block.data if sparse.issparse(block) else block
    largest = np.abs(entries).max(initial=0)
    if largest == 0:
        return 0.0
    if not 1e-50 < largest < 1e50:
        return beta(block / largest)
    if block.shape[0] > block.shape[1]:
        block = adjoint(block)
    size, other = block.shape[0], adjoint(block)
    if size <= _LARGEST_GRAM:
        top = np.linalg.eigvalsh(_gram(block))[-1]
    else:
        gram = LinearOperator((size, size), lambda v: block @ (other @ v), dtype=block.dtype)
        start = np.random.default_rng(0).standard_normal(size)
        top = eigsh(gram, 1, v0=start, tol=1e-7, return_eigenvectors=False)[0].real
    return min(1.0, float(top / np.linalg.norm(entries) ** 2))


def _by_gram(rows: int, columns: int) -> bool:
    """Whether a block's Gram matrix is cheap, or at least far smaller than the block."""
    return rows <= min(_LARGEST_GRAM, columns) or 8 * rows <= columns


def _panel_beta(panel: Panel, row_factors: Array | None) -> float:
    factors = np.ones(panel.shape[0]) if row_factors is None else row_factors[panel.rows]
    if _by_gram(*panel.shape):
        values = np.linalg.eigvalsh(_streamed_gram(panel) * factors * factors[:, None])
        return min(1.0, float(ratio(values[-1], values.sum())))
    block = panel.assembled()
    return beta(block if row_factors is None else sparse.diags_array(factors) @ block)


def beta_bytes(B: Operator, blocks: Partition) -> float:
    """The memory in which the β of a block is found."""
    if _by_gram(blocks.largest, B.shape[1]):
        return 8.0 * blocks.largest * (3 * blocks.largest + B.matrix.grid[1].largest)
    return B.matrix.nbytes * blocks.largest / blocks.length


def beta_max(B: Operator, blocks: Partition, row_factors: Array | None = None) -> float:
    """The largest β over the blocks of rows of B. Costs one pass, unless they are single rows."""
    if blocks.largest == 1 or B.shape[1] == 1:
        return 1.0
    return max(B.map_blocks("beta", _panel_beta, blocks, row_factors)) or 1.0


def _panel_tiles(panel: Panel, columns: Partition) -> tuple[Array, float]:
    block = panel.assembled()
    squares = columns.sums(np.asarray((abs(block) ** 2).sum(axis=0)))
    if min(panel.shape[0], columns.largest) == 1:
        return squares, float(squares.any())
    return squares, max(
        (beta(block[:, columns[j]]) for j in np.flatnonzero(squares).tolist()), default=0
    )


def tile_statistics(A: Operator, rows: Partition, columns: Partition) -> tuple[Array, float]:
    """‖A_IJ‖²_F for every pair of blocks, and the largest β among them. Costs one pass."""
    squares, betas = zip(*A.map_blocks("beta", _panel_tiles, rows, columns), strict=True)
    return np.array(squares), max(betas) or 1.0
