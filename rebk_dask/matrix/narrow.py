"""Dense tiles that are kept as they are, and widened or scaled only as they are multiplied."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, data_error
from rebk_dask.numeric import Array, Index, Tile, is_narrow, storage_dtype

_BLOCK_ENTRIES = 2**17  # that are widened at a time, and so stay in cache
_MOST_VECTORS = 4  # for more, widening a block for BLAS is faster than two vectors at a time


@dataclass(frozen=True, eq=False)
class ScaledTile:
    """``diag(rows) · values · diag(columns)``, all of them real. The factors are columns."""

    values: Array
    rows: Array
    columns: Array

    dtype = np.dtype(np.float64)

    @classmethod
    def of(cls, tile: Tile, rows: Any = 1.0, columns: Any = 1.0) -> "ScaledTile":
        if not isinstance(tile, cls):
            tile = cls(tile, np.ones((tile.shape[0], 1)), np.ones((tile.shape[1], 1)))
        rows, columns = np.reshape(rows, (-1, 1)), np.reshape(columns, (-1, 1))
        return cls(tile.values, tile.rows * rows, tile.columns * columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @property
    def T(self) -> "ScaledTile":
        return ScaledTile(self.values.T, self.columns, self.rows)

    def __getitem__(self, rows: Index) -> "ScaledTile":
        return ScaledTile(self.values[rows], self.rows[rows], self.columns)

    def __matmul__(self, vectors: Array) -> Array:
        return self.rows * widening_product(self.values, self.columns * vectors)

    def toarray(self) -> Array:
        whole = self.values * self.rows
        whole *= self.columns.T
        return whole


def is_compact(tile: Tile) -> bool:
    return isinstance(tile, ScaledTile) or is_narrow(tile.dtype)


def widened(tile: Tile) -> Tile:
    """In a floating type, with any factors applied."""
    if isinstance(tile, ScaledTile):
        return tile.toarray()
    return tile.astype(storage_dtype(tile.dtype)) if is_narrow(tile.dtype) else tile


class Inexact(InputError):
    """A value does not fit the narrow type that it is to be kept in."""


def cast(values: Array, dtype: np.dtype) -> Array:
    """A floating type rounds the values. A narrow one must hold them exactly."""
    if is_narrow(dtype) and not np.can_cast(values.dtype, dtype):
        with np.errstate(all="ignore"):
            kept = values.astype(dtype)
        changed = kept != values
        if dtype.kind == "f":
            changed &= values == values  # it keeps a gap
        if changed.any():
            raise Inexact(
                f"A holds {values[changed][0]}, which {dtype} cannot hold exactly. "
                "Choose a wider dtype, or round and scale the values first."
            )
        return kept
    try:
        with np.errstate(over="raise"):
            return values.astype(dtype, copy=False)
    except FloatingPointError:
        problem = f"{{name}} holds values too large for {dtype}. Use double precision."
        raise data_error(problem, "A") from None


def by_columns(tile: Tile) -> bool:
    """Whether its columns are closer to contiguous than its rows."""
    down, across = (tile.values if isinstance(tile, ScaledTile) else tile).strides
    return abs(down) < abs(across)


def in_blocks(tile: Tile) -> Iterator[tuple[slice, Array]]:
    """A few rows at a time, in double precision."""
    height = max(1, _BLOCK_ENTRIES // tile.shape[1])
    for start in range(0, tile.shape[0], height):
        part = tile[rows := slice(start, start + height)]
        yield rows, part.toarray() if isinstance(part, ScaledTile) else part.astype(np.float64)


def widening_product(tile: Array, vectors: Array) -> Array:
    """Of a real tile and real vectors, without a wide copy of the tile."""
    flip = by_columns(tile)
    lines = tile.T if flip else tile
    if tile.size > _BLOCK_ENTRIES and vectors.shape[1] <= _MOST_VECTORS:
        from rebk_dask.emitted import dense

        if dense.can_read(lines):
            return dense.product(lines, vectors, flip)
    if tile.dtype == np.float64:
        return tile @ vectors
    product = np.zeros((len(tile), vectors.shape[1]))
    for some, block in in_blocks(lines):
        if flip:
            product += block.T @ vectors[some]
        else:
            product[some] = block @ vectors
    return product
