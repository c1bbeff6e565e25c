"""Matrices that the pieces hold, as sources for `solve`. Their rows stay where they are."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.sources import HeldTiles, TileSource
from rebk_dask.numeric import Tile
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.regression.pieces import Saved, Shelf
from rebk_dask.regression.rows import Rows
from rebk_dask.storage.raw_files import Access


class _SavedTiles(TileSource):
    def __init__(self, grid: Any, nonzeros: Any, saved: list[Saved]) -> None:
        super().__init__(grid, float, nonzeros)
        self._saved = saved

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self._saved[i].load()


def _measure(tile: Any) -> tuple[int, ...]:
    return *tile.shape, tile.entries if isinstance(tile, Saved) else getattr(tile, "nnz", -1)


def source_of(rows: Rows, key: Hashable, shelf: Shelf) -> TileSource | None:
    """A tile for each piece that has rows. None if none has."""
    tiles, measures = rows.apart(key, _measure)
    if not (tiles := [tile for tile, (height, *_) in zip(tiles, measures, strict=True) if height]):
        return None
    heights, widths, entries = np.array([own for own in measures if own[0]]).T
    grid = Partition.of_sizes(heights), Partition.of_sizes(widths[:1])
    nonzeros = entries[:, None] if entries[0] >= 0 else None
    placed = {(i, 0): tile for i, tile in enumerate(tiles)}
    if rows.runner.distributed:
        return PersistedTiles(grid, float, nonzeros, placed, Visibility(tiles[0].client, ()))
    if any(isinstance(tile, Saved) for tile in tiles):
        return _SavedTiles(grid, nonzeros, list(map(shelf.save, tiles)))
    return HeldTiles(grid, float, nonzeros, placed)
