"""The tile protocol, and the back ends for matrices that are in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from rebk_dask.matrix.csr import canonical, csr_rows
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import Grid, regular_grid
from rebk_dask.matrix.tile_shape import sparse_bytes, strip_shape
from rebk_dask.numeric import Array, Tile, narrow_dtype, storage_dtype, transposed
from rebk_dask.storage.downloads import Downloads, Part
from rebk_dask.storage.location import reading_ahead
from rebk_dask.storage.raw_files import Access


class TileSource(ABC):
    """A matrix that is read a tile at a time. It pickles small unless ``in_memory``."""

    #: The tiles are at hand, so that part of one costs only that part.
    in_memory = False
    #: Tiles are decoded at each read, which is slow enough for staging to pay.
    compressed = False
    #: The tiles are operators: they have products, but no entries.
    matrix_free = False
    #: Where the tiles lie, for messages. Never holds credentials.
    location: str | None = None
    #: What fetches the tiles, if they are remote.
    downloads: Downloads | None = None
    #: Of each tile, where they are recorded.
    checksums: Any = None
    #: The type of dense tiles that are smaller than ``dtype``. Kernels widen them.
    narrow: np.dtype | None = None
    #: Whether it was prepared to leave out rows that hold a NaN, and if known whether it has any.
    drops = False
    has_gaps: bool | None = None
    #: The seconds that one thread takes to compute all the tiles, where they are not stored.
    evaluation = 0.0

    def __init__(self, grid: Grid, dtype: Any, nonzeros: Array | None = None) -> None:
        self.grid = grid
        self.dtype = storage_dtype(dtype)
        self.nonzeros = nonzeros  # for each tile of a sparse matrix
        self.narrow = narrow_dtype(dtype) if nonzeros is None else None

    @abstractmethod
    def tile(self, i: int, j: int, access: Access) -> Tile:
        """Tile (i, j), without padding."""

    def norms(self) -> Norms | None:
        """The norms, where the source has recorded them."""
        return None

    def leaves(self) -> list["TileSource"]:
        """The sources that hold the entries: this one, unless it is made of others."""
        return [self]

    @property
    def travels_whole(self) -> bool:
        """Whether its pickle is all that a task in another process needs of it."""
        return not (self.in_memory or self.evaluation)

    def remote_parts(self, i: int, j: int) -> list[Part]:
        """What reading tile (i, j) would fetch."""
        return []

    def reading_ahead(self, places: Iterable[tuple[int, int]]) -> AbstractContextManager[None]:
        wanted = () if self.downloads is None else places
        return reading_ahead(part for place in wanted for part in self.remote_parts(*place))

    def reachable(self) -> bool:
        """Whether this process can see the tiles."""
        return True

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid[0].length, self.grid[1].length

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None

    @property
    def stored(self) -> np.dtype:
        return self.dtype if self.narrow is None else self.narrow

    @property
    def widening(self) -> int:
        """By which factor widening the tiles would enlarge them."""
        return self.dtype.itemsize // self.stored.itemsize

    def tile_bytes(self) -> Array:
        rows, columns = self.grid
        if self.nonzeros is None:
            return np.outer(rows.sizes, columns.sizes) * self.stored.itemsize
        return self.nonzeros * (self.dtype.itemsize + 4) + 4 * (rows.sizes[:, None] + 1)


class ArrayTiles(TileSource):
    """Views of a NumPy array."""

    in_memory = True

    def __init__(self, array: Array, memory_limit: int, stacked_rows: int = 0) -> None:
        nbytes = array.size * storage_dtype(array.dtype).itemsize
        shape = array.shape[0], array.shape[1]
        sizes = strip_shape(shape, nbytes, memory_limit, views=True, stacked_rows=stacked_rows)
        super().__init__(regular_grid(shape, sizes), array.dtype)
        self.array = array

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self.array[self.grid[0].span(i), self.grid[1].span(j)]


class SparseTiles(TileSource):
    """Strips across the long side of a SciPy sparse matrix, sharing its arrays where they can."""

    in_memory = True

    def __init__(self, matrix: Any, memory_limit: int, stacked_rows: int = 0) -> None:
        shape = matrix.shape
        self.axis = 0 if shape[0] + stacked_rows >= shape[1] else 1
        self.matrix = canonical(matrix.T if self.axis else matrix)
        copied = not np.may_share_memory(self.matrix.indices, getattr(matrix, "indices", ()))
        if copied and max(*shape, self.matrix.nnz) < 2**31:  # passes are bound by the bytes read
            self.matrix.indices, self.matrix.indptr = (
                part.astype(np.int32, copy=False)
                for part in (self.matrix.indices, self.matrix.indptr)
            )
        nbytes = sparse_bytes(self.matrix.nnz, shape, self.matrix.dtype.itemsize)
        grid = regular_grid(shape, strip_shape(shape, nbytes, memory_limit, False, stacked_rows))
        counts = np.diff(self.matrix.indptr[grid[self.axis].bounds]).astype(np.int64)
        super().__init__(grid, matrix.dtype, np.expand_dims(counts, 1 - self.axis))
        strips = (csr_rows(self.matrix, grid[self.axis].span(k)) for k in range(len(counts)))
        self._strips = [transposed(strip) if self.axis else strip for strip in strips]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self._strips[i + j]


class HeldTiles(TileSource):
    """Tiles that a task was handed, by their place in the grid."""

    in_memory = True
    #: The bytes of each tile, where its shape does not tell.
    sizes: Array | None = None

    def __init__(
        self, grid: Grid, dtype: Any, nonzeros: Array | None, tiles: Mapping[tuple[int, int], Any]
    ) -> None:
        super().__init__(grid, dtype, nonzeros)
        self.tiles = tiles

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self.tiles[i, j]

    def tile_bytes(self) -> Array:
        return super().tile_bytes() if self.sizes is None else self.sizes


def stand_in(source: TileSource, tiles: Mapping[tuple[int, int], Any]) -> HeldTiles:
    """``source`` with only these tiles."""
    held = HeldTiles(source.grid, source.dtype, source.nonzeros, tiles)
    held.narrow = source.narrow
    if source.matrix_free:
        held.matrix_free, held.sizes = True, source.tile_bytes()
    return held
