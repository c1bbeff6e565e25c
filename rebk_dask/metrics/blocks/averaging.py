"""The paper's metric α / ‖B_i‖²_F, and the β that bounds its step size α.

Only the largest β matters. So each block is first held against the largest so far, and most need
no more than that.
"""

import threading
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.metrics.blocks import beta
from rebk_dask.metrics.blocks.metric import BlockMetric, gram_of, streamed_gram
from rebk_dask.numeric import Array, ratio

_COSTLY_GRAM = 128  # rows, from which its arithmetic takes longer than reading the block again
_ROWS_A_STEP = 64  # of a Gram matrix, whose arithmetic takes longer than a Lanczos step

Blocks = tuple[Operator, Partition]  # a matrix, and its blocks of rows


def averaging(blocks: Partition, row_norms: Array, alpha: float) -> BlockMetric:
    return BlockMetric(blocks, np.repeat(ratio(alpha, blocks.sums(row_norms**2)), blocks.sizes))


@cache
def _turns(threads: int) -> threading.Semaphore:
    return threading.Semaphore(threads)


@dataclass
class _Search:
    """For the largest β. Local threads share one, and each task on a cluster has its own."""

    largest: float
    by_gram: bool = False
    row_factors: Array | None = None
    fitting: int = 0  # whole blocks, in a process
    threads: int = 1  # of a process
    second: bool = False  # the other side has been searched, and likely has the larger β

    def block(self, panel: Panel) -> float:
        return self._note(self._of_panel(panel))

    def tiles(self, panel: Panel, columns: Partition) -> tuple[Array, float]:
        block = panel.assembled()
        squares = columns.sums(np.asarray((abs(block) ** 2).sum(axis=0)))
        if min(panel.shape[0], columns.largest) == 1:
            return squares, float(squares.any())
        some = (block[:, columns[j]] for j in np.flatnonzero(squares).tolist())
        return squares, max(
            (self._note(beta.of_array(tile, self.largest)) for tile in some), default=0
        )

    def _note(self, found: float) -> float:
        self.largest = max(self.largest, found)  # a race can only leave the floor lower
        return min(1.0, found)

    def _of_panel(self, panel: Panel) -> float:
        factors = None if self.row_factors is None else self.row_factors[panel.rows]
        if self.by_gram and factors is not None:
            return beta.of_gram(streamed_gram(panel) * factors * factors[:, None], self.largest)
        if self.by_gram and not self._can_try_first(panel):
            return beta.of_gram(streamed_gram(panel), self.largest)
        with _turns(max(1, self.fitting)):
            try:
                return self._of_whole(panel, factors)
            finally:
                panel.held = None  # before the next thread reads its own

    def _can_try_first(self, panel: Panel) -> bool:
        """Whether something cheaper than its Gram matrix may do, without a second read if not."""
        costly = panel.shape[0] >= _COSTLY_GRAM and not panel.sparse
        room = self.fitting >= (1 if self._tries_lanczos(panel) else self.threads)
        return costly and room and len(panel.matrix.grid[0].touched(panel.rows)) == 1

    def _tries_lanczos(self, panel: Panel) -> bool:
        return self.second and panel.shape[0] > beta.LARGEST_GRAM

    def _of_whole(self, panel: Panel, factors: Array | None) -> float:
        floor = self.largest
        if factors is not None:
            return beta.of_array(sparse.diags_array(factors) @ panel.assembled(), floor)
        if not self.by_gram and min(panel.shape) <= beta.LARGEST_GRAM:
            return beta.of_array(panel.assembled(), floor)
        if not self.by_gram:
            return beta.of_tiles(panel, floor, self._helpers)
        if self._tries_lanczos(panel):
            ruled_out = (
                beta.of_tiles(panel, floor, self._helpers, panel.shape[0] / _ROWS_A_STEP) == 0
            )
        else:
            panel.held = list(panel.compact_pieces())
            ruled_out = floor > 0 and beta.roughly_below((it for *_, it in panel.pieces()), floor)
        if ruled_out:
            return 0.0
        slabs = (tile.astype(panel.dtype, copy=False) for *_, tile in panel.pieces())
        return beta.of_gram(reduce(np.add, map(gram_of, slabs)), floor)

    @property
    def _helpers(self) -> int:
        """Threads that have no room for a block of their own share the work on another's."""
        return self.threads // max(1, self.fitting)


def _block_bytes(B: Operator, blocks: Partition) -> float:
    return B.matrix.nbytes * blocks.largest / blocks.length


def _gram_bytes(B: Operator, blocks: Partition) -> float:
    return 8.0 * blocks.largest * (3 * blocks.largest + B.matrix.grid[1].largest)


def _by_gram(B: Operator, blocks: Partition) -> bool:
    """Whether a block's Gram matrix is cheap, or at least far smaller than the block."""
    rows, columns = blocks.largest, B.shape[1]
    smaller = not B.matrix.sparse or _gram_bytes(B, blocks) < _block_bytes(B, blocks)
    return rows <= min(beta.LARGEST_GRAM, columns) or (8 * rows <= columns and smaller)


def beta_bytes(B: Operator, blocks: Partition) -> float:
    """The memory in which the β of a block is found."""
    if B.matrix.matrix_free:
        raise InputError("β_max and the theory need the entries of A, and an operator has none.")
    return (_gram_bytes if _by_gram(B, blocks) else _block_bytes)(B, blocks)


def beta_max(
    B: Operator, blocks: Partition, row_factors: Array | None = None, floor: float = 0.0
) -> float:
    """The largest of ``floor`` and the β of each block of rows of B.

    Costs one pass, unless they are single rows.
    """
    if blocks.largest == 1 or B.shape[1] == 1:
        return 1.0
    threads = B.runner.slots.count(B.runner.slots[0])
    fitting = int(min(B.hold_bytes / (_block_bytes(B, blocks) + 1), threads))
    search = _Search(floor, _by_gram(B, blocks), row_factors, fitting, threads, floor > 0)
    return max(floor, *B.map_blocks("beta", search.block, blocks)) or 1.0


def deciding_sides(A: Operator, rows: Partition, columns: Partition) -> list[Blocks]:
    """Those that may hold the largest β of both, the likelier first.

    A side of one block does not, since ‖A‖²₂ is at most the sum of ‖B_i‖²₂ over the other.
    """
    sides = [side for side in ((A, rows), (A.H, columns)) if len(side[1]) > 1]
    if not sides:
        return [min((A, rows), (A.H, columns), key=lambda side: side[1].length)]
    return sorted(sides, key=lambda side: min(side[1].largest, side[0].shape[1]))


def beta_max_of_both(A: Operator, rows: Partition, columns: Partition) -> float:
    largest = 0.0
    for B, blocks in deciding_sides(A, rows, columns):
        largest = beta_max(B, blocks, floor=largest)
    return largest


def tile_statistics(A: Operator, rows: Partition, columns: Partition) -> tuple[Array, float]:
    """‖A_IJ‖²_F for every pair of blocks, and the largest β among them. Costs one pass."""
    squares, betas = zip(*A.map_blocks("beta", _Search(0.0).tiles, rows, columns), strict=True)
    return np.array(squares), max(betas) or 1.0
