"""b, or the weights, left where they lie and read with A's strips."""

import threading
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.matrix.tiles.sources import ArrayTiles, TileSource
from rebk_dask.numeric import Array, double
from rebk_dask.storage.raw_files import Access

_VIEW_LIMIT = 2**26  # gives tiles of 4 MB, which is the unit in which they are sent to workers


@dataclass(frozen=True, eq=False)
class Vectors:
    """``tiles`` has A's rows, in strips of its own, and a column for each right-hand side."""

    tiles: TileSource
    trailing: tuple[int, ...] = ()  # the dimensions, beyond the rows, that the user gave

    @classmethod
    def of(cls, array: Array) -> "Vectors":
        """Views of an array in memory."""
        return cls(ArrayTiles(array.reshape(len(array), -1), _VIEW_LIMIT), array.shape[1:])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tiles.shape[0], *self.trailing

    @property
    def dtype(self) -> np.dtype:
        return double(self.tiles.dtype)

    def places(self, rows: slice, columns: slice) -> list[tuple[int, int]]:
        down, across = self.tiles.grid
        return [(i, j) for i in down.touched(rows) for j in across.touched(columns)]

    def read(self, rows: slice, columns: slice | None = None) -> Array:
        """A copy, in two dimensions and double precision. Gaps are NaN."""
        (down, across), columns = self.tiles.grid, columns or slice(0, self.tiles.shape[1])
        values = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        for i, tile_rows, to_rows in down.locate(rows):
            for j, tile_columns, to_columns in across.locate(columns):
                part = self._tile(i, j)[tile_rows, tile_columns]
                values[to_rows, to_columns] = part.toarray() if sparse.issparse(part) else part
        return values

    def whole(self) -> Array:
        """It may be the user's own array, so never write to it."""
        if isinstance(self.tiles, ArrayTiles):
            return self.tiles.array.reshape(self.shape)
        rows, columns = self.tiles.grid
        with self.tiles.reading_ahead(product(range(len(rows)), range(len(columns)))):
            return Vectors(self.tiles).read(slice(0, self.shape[0])).reshape(self.shape)

    @cached_property
    def _last(self) -> dict[int, tuple[tuple[int, int], Any]]:
        """Each thread's latest tile, which often serves several strips of A."""
        return {}

    def _tile(self, i: int, j: int) -> Any:
        if self.tiles.in_memory:
            return self.tiles.tile(i, j, Access())
        thread = threading.get_ident()
        if self._last.get(thread, (None,))[0] != (i, j):
            self._last[thread] = (i, j), self.tiles.tile(i, j, Access())
        return self._last[thread][1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Vectors, (self.tiles, self.trailing)
