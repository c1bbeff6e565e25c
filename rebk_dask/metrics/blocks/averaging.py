"""The paper's metric α / ‖B_i‖²_F, and the β that bounds its step size α."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from rebk_dask.errors import InputError
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.metrics.blocks.metric import BlockMetric, gram_of, streamed_gram
from rebk_dask.numeric import Array, Tile, adjoint, ratio

_LARGEST_GRAM = 512  # beyond this many rows and columns, a block's norm comes from Lanczos


def averaging(blocks: Partition, row_norms: Array, alpha: float) -> BlockMetric:
    return BlockMetric(blocks, np.repeat(ratio(alpha, blocks.sums(row_norms**2)), blocks.sizes))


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
        top = np.linalg.eigvalsh(gram_of(block))[-1]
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
        values = np.linalg.eigvalsh(streamed_gram(panel) * factors * factors[:, None])
        return min(1.0, float(ratio(values[-1], values.sum())))
    block = panel.assembled()
    return beta(block if row_factors is None else sparse.diags_array(factors) @ block)


def beta_bytes(B: Operator, blocks: Partition) -> float:
    """The memory in which the β of a block is found."""
    if B.matrix.matrix_free:
        raise InputError("β_max and the theory need the entries of A, and an operator has none.")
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
