"""Dask arrays that a cluster evaluates. The workers keep A's chunks, and spill what they must."""

from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np

from rebk_dask.errors import data_error
from rebk_dask.matrix.partition import Grid, Partition
from rebk_dask.matrix.tiles.columns import with_ones
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile
from rebk_dask.readers.arrays.chunks import grid_of, joined, measure, plain, sizes_of
from rebk_dask.readers.common.dependencies import DependencyScan
from rebk_dask.readers.common.workers import Visibility, free_workers, running
from rebk_dask.storage.raw_files import Access
from rebk_dask.submission import persisted


class PersistedTiles(TileSource):
    """Futures of tiles. A lost one is computed again, so ``visibility`` must hold everywhere."""

    in_memory = True
    #: Why the client had to read what the workers might have.
    served: str | None = None

    def __init__(
        self,
        grid: Grid,
        dtype: Any,
        nonzeros: Array | None,
        futures: dict[tuple[int, int], Any],
        visibility: Visibility,
    ) -> None:
        super().__init__(grid, dtype, nonzeros)
        self.futures, self.visibility = futures, visibility

    def tile(self, i: int, j: int, access: Access) -> Tile:
        tile = self.futures[i, j].result()
        self.visibility.require()
        return tile

    def renew(self) -> list[tuple[int, int]]:
        """The places whose futures have been replaced since the last call."""
        return []

    def prepend_ones(self) -> None:
        """Give the matrix a first column of ones, on the workers."""
        rows, columns = self.grid
        first = [(i, 0) for i in range(len(rows))]
        _replace(self.futures[0, 0].client, self.futures, first, with_ones)
        self.grid = rows, Partition.of_sizes([columns.sizes[0] + 1, *columns.sizes[1:]])
        if self.nonzeros is not None:
            self.nonzeros[:, 0] += rows.sizes


def placement_on(client: Any) -> dict[str, Any]:
    """Keywords that keep tasks from queueing on a worker that is busy with something else."""
    free = free_workers(client)
    return {"workers": free, "allow_other_workers": True} if free != list(running(client)) else {}


def _replace(
    client: Any, futures: dict[Any, Any], places: list[Any], change: Callable[[Any], Tile]
) -> None:
    if places:
        old = [futures[place] for place in places]
        new = client.map(change, old, pure=False, **placement_on(client))
        futures.update(zip(places, new, strict=True))
        for future in new:  # or the solve would take their workers for busy
            future.exception()


def _inspect(chunk: Any) -> tuple[int, ...]:
    """Its measures, and whether it has yet to be made plain."""
    tile = plain(chunk)
    return *measure(tile), tile is not chunk


def for_the_cluster(parts: Mapping[str, da.Array], client: Any) -> tuple[list[str], Visibility]:
    """The parts that the workers are to evaluate. The client must evaluate the others."""
    scans = {name: DependencyScan(part.__dask_graph__()) for name, part in parts.items()}

    def visibility_of(names: Any) -> Visibility:
        found = {key: each for name in names for key, each in scans[name].dependencies.items()}
        return Visibility(client, found.values())

    visibility = visibility_of(parts)
    if all(scan.travels for scan in scans.values()) and not visibility.fault():
        return list(parts), visibility
    bound = [name for name, scan in scans.items() if scan.needs_cluster]
    (visibility := visibility_of(bound)).require()
    return bound, visibility


def needs_cluster(parts: Mapping[str, da.Array]) -> bool:
    return any(DependencyScan(part.__dask_graph__()).needs_cluster for part in parts.values())


def persist(
    parts: Mapping[str, da.Array],
    client: Any,
    visibility: Visibility,
    stays: Callable[[str, int], bool],
) -> dict[str, Any]:
    """From one graph: the tiles of A, and of each part that ``stays`` given its name and bytes, and
    the values of the others."""
    if not parts:
        return {}
    placement = placement_on(client)
    held = dict(zip(parts, persisted(client, list(parts.values()), **placement), strict=True))
    futures = client.futures_of(list(held.values()))
    try:
        values = {
            name: _tiles(part, client, visibility, placement)
            if name == "A" or stays(name, _bytes(part, client, placement))
            else _gather(part, client)
            for name, part in held.items()
        }
        visibility.require()  # a worker may have joined meanwhile
    except BaseException:
        for future in futures:  # a failed one holds its traceback, which holds all the others
            future.release()
        raise
    return values


def _bytes(array: da.Array, client: Any, placement: Any) -> int:
    if not np.isnan(array.size):
        return 8 * array.size
    sizes = client.map(np.size, client.futures_of(array), pure=False, **placement)
    return 8 * sum(client.gather(sizes))


def _futures(array: da.Array, client: Any) -> dict[Any, Any]:
    found = {future.key[1:]: future for future in client.futures_of(array)}
    return {place: found[place] for place in np.ndindex(array.numblocks)}


def _gather(vector: da.Array, client: Any) -> Array:
    return joined(client.gather(list(_futures(vector, client).values())), vector.numblocks)


def _tiles(array: da.Array, client: Any, visibility: Visibility, placement: Any) -> PersistedTiles:
    futures = _futures(array, client)
    inspections = client.map(_inspect, list(futures.values()), pure=False, **placement)
    try:
        inspected = client.gather(inspections)
    finally:
        for future in inspections:  # as in `persist`
            future.release()
    if any(len(facts) != 4 for facts in inspected):
        raise data_error("The chunks of {name} do not all have 2 dimensions.", "A")
    measures = np.reshape(inspected, (*array.numblocks, 4))
    _replace(client, futures, [place for place in futures if measures[place][3]], plain)
    chunks = sizes_of(measures)
    rows, columns = (np.flatnonzero(sizes) for sizes in chunks)
    tiles = {(i, j): futures[rows[i], columns[j]] for i, j in np.ndindex(len(rows), len(columns))}
    entries = measures[np.ix_(rows, columns)][..., 2]
    nonzeros = entries if entries.min() >= 0 else None
    if nonzeros is None:
        _replace(client, tiles, [place for place in tiles if entries[place] >= 0], _filled_in)
    return PersistedTiles(grid_of(chunks), array.dtype, nonzeros, tiles, visibility)


def _filled_in(tile: Any) -> Tile:
    return tile.toarray()
