"""Matrices that the pieces hold, as sources for `solve`. Their rows stay where they are."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.sources import HeldTiles, TileSource
from rebk_dask.numeric import Tile
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.regression.grouping import stacked
from rebk_dask.regression.pieces import Run, Saved, Shelf
from rebk_dask.regression.rows import Rows
from rebk_dask.storage.raw_files import Access


class _SavedTiles(TileSource):
    def __init__(self, grid: Any, nonzeros: Any, saved: list[Saved]) -> None:
        super().__init__(grid, float, nonzeros)
        self._saved = saved

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self._saved[i].load()


def _tile(run: Run, key: Hashable) -> Any:
    return stacked([piece.kept[key] for piece in run.pieces]) if run.pieces else np.empty((0, 0))


def _measure(tile: Any) -> tuple[int, ...]:
    return *tile.shape, tile.entries if isinstance(tile, Saved) else getattr(tile, "nnz", -1)


def source_of(rows: Rows, key: Hashable, shelf: Shelf) -> TileSource:
    tiles, runner = rows.each("tile", _tile, key), rows.runner
    client: Any = getattr(runner, "client", None)
    measures = np.array(
        client.gather(client.map(_measure, tiles, pure=False))
        if client
        else [*map(_measure, tiles)]
    )
    tiles = [tile for tile, (height, *_) in zip(tiles, measures, strict=True) if height]
    heights, widths, entries = measures[measures[:, 0] > 0].T
    grid = Partition.of_sizes(heights), Partition.of_sizes(widths[:1])
    nonzeros, placed = (
        entries[:, None] if entries[0] >= 0 else None,
        dict(zip(np.ndindex(len(tiles), 1), tiles, strict=True)),
    )
    if client:
        return PersistedTiles(grid, float, nonzeros, placed, Visibility(client, ()))
    if any(isinstance(tile, Saved) for tile in tiles):
        return _SavedTiles(grid, nonzeros, list(map(shelf.save, tiles)))
    return HeldTiles(grid, float, nonzeros, placed)
