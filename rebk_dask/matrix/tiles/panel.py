"""A panel is some rows of a tiled matrix, over a run of its tile columns."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from operator import call

import numpy as np
from scipy import sparse

from rebk_dask import host
from rebk_dask.matrix.csr import csr_rows
from rebk_dask.matrix.narrow import ScaledTile, widened, widening_product
from rebk_dask.matrix.partition import count
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Index, Tile, double, is_narrow, transposed

Piece = tuple[Index, slice, Tile]  # rows and columns within the panel, and their entries

_READS_IN_FLIGHT = 8


@cache
def readers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_READS_IN_FLIGHT, "rebk-read")


host.after_fork(readers.cache_clear)  # a forked child has none of the pool's threads


class Panel:
    """With ``hold`` its tiles are read once and kept; without, at every use, one at a time."""

    def __init__(
        self, matrix: TiledMatrix, rows: Index, tile_columns: range | None = None, hold: bool = True
    ) -> None:
        self.matrix, self.rows = matrix, rows
        self._tile_columns = tile_columns or range(len(matrix.grid[1]))
        self._columns = matrix.grid[1].span(self._tile_columns.start, self._tile_columns.stop)
        self.shape = count(rows), count(self._columns)
        self.dtype = double(matrix.dtype)
        self.sparse = matrix.sparse_in(matrix.grid[0].touched(rows) if matrix.below else ())
        each = readers().map if hold and matrix.waits else map
        self.held: list[Piece] | None = list(each(call, self.reads())) if hold else None

    def reads(self) -> Iterator[Callable[[], Piece]]:
        """How to get each piece."""
        offset = self._columns.start

        def read(inside: Index, positions: Index, span: slice, tile: Callable[[], Tile]) -> Piece:
            columns = slice(span.start - offset, span.stop - offset)
            return positions, columns, rows_of(tile(), inside)

        for i, inside, positions in self.matrix.grid[0].locate(self.rows):
            for across in self.matrix.tiles_across(i, self._tile_columns):
                yield partial(read, inside, positions, *across)

    def compact_pieces(self) -> Iterable[Piece]:
        """As they are kept, which `multiply` and the kernels take."""
        return map(call, self.reads()) if self.held is None else self.held

    def pieces(self) -> Iterator[Piece]:
        for rows, columns, tile in self.compact_pieces():
            yield rows, columns, widened(tile)
            del tile  # before the next is read

    def slabs(self) -> Iterator[Tile]:
        """The panel a tile column at a time, each assembled."""
        for j in self._tile_columns:
            slab = Panel(self.matrix, self.rows, range(j, j + 1), hold=False)
            if not self.sparse and len(reads := list(slab.reads())) == 1:
                slab.held = [reads[0]()]
                yield slab.dense(slice(0, slab.shape[0]))  # which need not copy the tile
            else:
                yield slab.assembled()

    def times(self, v: Array) -> Array:
        product = np.zeros((self.shape[0], v.shape[1]), double(self.dtype, v.dtype))
        for rows, columns, tile in self.compact_pieces():
            product[rows] += multiply(tile, v[columns])
        return product

    def adjoint_times(self, u: Array) -> Array:
        product = np.zeros((self.shape[1], u.shape[1]), double(self.dtype, u.dtype))
        u = u.conj()
        for rows, columns, tile in self.compact_pieces():
            product[columns] += multiply(transposed(tile), u[rows])
        return product.conj()

    def some_rows(self, rows: slice) -> list[tuple[slice, Tile]]:
        """These rows of each tile, with its columns, for a panel that lies within one strip."""
        pieces = self.compact_pieces()
        return [(columns, widened(rows_of(tile, rows))) for _, columns, tile in pieces]

    def dense(self, rows: slice | None = None) -> Array:
        """The panel, or some rows of a panel that lies within one strip, as a NumPy array."""
        if rows is not None and len(self._tile_columns) == 1 and not self.sparse:
            (_, tile), *others = self.some_rows(rows)
            if isinstance(tile, np.ndarray) and not others:  # a view will do
                return tile.astype(self.dtype, copy=False)
        whole = np.empty(
            (self.shape[0] if rows is None else count(rows), self.shape[1]), self.dtype
        )
        for positions, columns, tile in self.compact_pieces():
            if rows is not None:
                positions, tile = slice(None), rows_of(tile, rows)
            whole[positions, columns] = tile if isinstance(tile, np.ndarray) else tile.toarray()
        return whole

    def assembled(self) -> Tile:
        """The panel as one array in double precision: CSR if the matrix is sparse."""
        if not self.sparse:
            return self.dense()
        numbers = np.arange(self.shape[0])
        parts = [(numbers[r], c.start, sparse.coo_array(tile)) for r, c, tile in self.pieces()]
        rows = np.concatenate([positions[part.row] for positions, _, part in parts])
        columns = np.concatenate([part.col.astype(np.int64) + start for _, start, part in parts])
        values = np.concatenate([part.data for *_, part in parts], dtype=self.dtype)
        return sparse.csr_array((values, (rows, columns)), shape=self.shape)


def rows_of(tile: Tile, rows: Index) -> Tile:
    if isinstance(rows, slice):
        if count(rows) == tile.shape[0]:
            return tile
        if sparse.issparse(tile) and tile.format == "csr":
            return csr_rows(tile, rows)
    return tile[rows]


def multiply(tile: Tile, vectors: Array) -> Array:
    if isinstance(tile, LinearMap):
        return tile @ vectors
    if vectors.dtype.kind == "c" and tile.dtype.kind != "c":
        # As pairs of reals, so that the tile is not copied into a complex one.
        pairs = np.ascontiguousarray(vectors).view(np.float64)
        return np.ascontiguousarray(multiply(tile, pairs)).view(np.complex128)
    if isinstance(tile, ScaledTile):
        return tile @ vectors
    if is_narrow(tile.dtype):
        return widening_product(tile, vectors)
    if vectors.shape[1] == 2 and not sparse.issparse(tile):
        # BLAS repacks the tile for a matrix product, which costs more than a second reading.
        tile = tile.astype(double(tile.dtype), copy=False)
        return np.stack([tile @ column for column in np.ascontiguousarray(vectors.T)], axis=1)
    return tile @ vectors
