"""Tiles that have products but no entries, and a source whose strips are the user's own blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rebk_dask.matrix.csr import nbytes_of
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.guarded import Guarded
from rebk_dask.matrix.tiles.sources import HeldTiles
from rebk_dask.numeric import Array, Tile, common_dtype, double

# A product is priced as reading this much for each row and column, which is about an FFT's time.
_NOMINAL_BYTES = 200
_BLOCK_BYTES, _MOST_VECTORS = 2**25, 64  # in one product, where many are wanted


class Noise(NamedTuple):
    """How far an operator's products are from those of one matrix, as a share of its norm."""

    rounding: float = 0.0  # what its dtype explains
    mismatch: float = 0.0  # what it does not


EXACT = Noise()


def block_width(shape: tuple[int, int]) -> int:
    return max(1, min(_MOST_VECTORS, _BLOCK_BYTES // (8 * max(shape))))


@dataclass(frozen=True, eq=False)
class LinearMap:
    """``diag(factors) · operator[:, columns]``, perhaps transposed or conjugated."""

    operator: Guarded
    factors: Array | float | None = None  # a column, or one number
    columns: slice | None = None
    transposed: bool = False
    conjugated: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.operator.shape
        n = n if self.columns is None else self.columns.stop - self.columns.start
        return (n, m) if self.transposed else (m, n)

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def nbytes(self) -> int:
        return _NOMINAL_BYTES * sum(self.shape)

    @property
    def T(self) -> "LinearMap":
        return replace(self, transposed=not self.transposed)

    def conj(self) -> "LinearMap":
        return replace(self, conjugated=not self.conjugated)

    def __matmul__(self, vectors: Array) -> Array:
        if self.dtype.kind == "c" and self.conjugated != self.transposed:
            return (self.conj() @ vectors.conj()).conj()
        if self.transposed:
            vectors = vectors if self.factors is None else vectors * self.factors
            return self.operator.times(vectors, adjoint=True)[self.columns or slice(None)]
        if self.columns is not None:
            ends = self.columns.start, self.operator.shape[1] - self.columns.stop
            vectors = np.pad(vectors, (ends, (0, 0)))
        product = self.operator.times(vectors)
        return product if self.factors is None else np.multiply(product, self.factors, out=product)

    def column_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Its entries, at the cost of a product for each column."""
        n, width = self.shape[1], block_width(self.shape)
        for start in range(0, n, width):
            count = min(width, n - start)
            yield slice(start, start + count), self @ np.eye(n, count, -start, order="F")

    def toarray(self, between: Callable[[], None] = lambda: None) -> Array:
        """By a product for each entry of the short side. ``between`` may raise, to give up."""
        if self.shape[0] < self.shape[1]:
            return self.T.toarray(between).T
        whole = np.empty(self.shape, double(self.dtype), order="F")
        for columns, block in self.column_blocks():
            between()
            whole[:, columns] = block
        return whole


class BlockTiles(HeldTiles):
    """Blocks of rows, one above the other, each an operator or a matrix in memory."""

    def __init__(self, blocks: Sequence[Tile]) -> None:
        rows = Partition.of_sizes([block.shape[0] for block in blocks])
        self.matrix_free = any(isinstance(block, LinearMap) for block in blocks)
        nonzeros = None
        if not self.matrix_free and _mostly_zeros(blocks):
            blocks = [sparse.csr_array(block) for block in blocks]
            nonzeros = np.array([[block.nnz] for block in blocks])
        elif not self.matrix_free:
            blocks = [block.toarray() if sparse.issparse(block) else block for block in blocks]
        super().__init__(
            (rows, Partition.of_sizes([blocks[0].shape[1]])),
            common_dtype([block.dtype for block in blocks]),
            nonzeros,
            {(i, 0): block for i, block in enumerate(blocks)},
        )
        self.sizes = np.array([[nbytes_of(block)] for block in blocks])

    @property
    def operators(self) -> list[Guarded]:
        return [tile.operator for tile in self.tiles.values() if isinstance(tile, LinearMap)]


def _mostly_zeros(blocks: Sequence[Any]) -> bool:
    stored = sum(block.nnz if sparse.issparse(block) else block.size for block in blocks)
    return 2 * stored < sum(block.shape[0] * block.shape[1] for block in blocks)
