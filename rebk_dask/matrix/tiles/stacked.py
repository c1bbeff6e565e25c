"""Sources one above the other, each read where it lies and as it is."""

import threading
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import Partition, count
from rebk_dask.matrix.tiles.composite import Composite, Place
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile, common_dtype
from rebk_dask.storage.raw_files import Access


class Stacked(Composite):
    """Its columns are cut wherever a member's are. A tile is dense or sparse as its member is."""

    def __init__(self, members: list[TileSource]) -> None:
        rows = Partition.of_sizes(np.concatenate([member.grid[0].sizes for member in members]))
        columns = Partition(np.unique(np.concatenate([m.grid[1].bounds for m in members])))
        self._firsts = np.cumsum([0, *(len(member.grid[0]) for member in members)])
        self._columns = [member.grid[1] for member in members]
        dtype = common_dtype([member.stored for member in members])
        entries = np.vstack([_shared_out(_entries(m), m.grid[1], columns) for m in members])
        is_sparse = any(m.sparse for m in members) and 2 * entries.sum(dtype=float) < (
            float(rows.length) * columns.length
        )
        super().__init__(members, (rows, columns), dtype, entries if is_sparse else None)
        self._sizes = np.vstack([_shared_out(self._bytes(m), m.grid[1], columns) for m in members])
        self.drops = any(member.drops for member in members)
        if None not in (gaps := [member.has_gaps for member in members]) or any(gaps):
            self.has_gaps = any(gaps)
        if all(member.checksums is not None for member in members):
            self.checksums = np.concatenate([member.checksums.ravel() for member in members])

    def _bytes(self, member: TileSource) -> Array:
        gain = 1 if member.narrow is not None else self.dtype.itemsize // member.dtype.itemsize
        return member.tile_bytes() * gain

    def tile_bytes(self) -> Array:
        return self._sizes

    def norms(self) -> Norms | None:
        found = []
        for member in self.members:
            if (own := member.norms()) is None:
                return None
            found.append(own)
        rows, columns = [own.rows for own in found], [own.columns for own in found]
        return Norms(np.concatenate(rows), np.hypot.reduce(columns))

    def _locate(self, i: int, j: int) -> tuple[int, Place, Any]:
        """The member, its tile, and the columns within that."""
        number = int(self._firsts.searchsorted(i, "right")) - 1
        ((own, inside, _),) = self._columns[number].locate(self.grid[1].span(j))
        return number, (i - int(self._firsts[number]), int(own)), inside

    def reads(self, i: int, j: int) -> tuple[int, list[Place]]:
        number, place, _ = self._locate(i, j)
        return number, [place]

    @cached_property
    def _last(self) -> dict[Any, tuple[Place, Tile]]:
        """What each thread has cut a tile from last, since the next cut is often of the same."""
        return {}

    def tile(self, i: int, j: int, access: Access) -> Tile:
        number, place, inside = self._locate(i, j)
        member = self.members[number]
        if count(inside) == count(self._columns[number].span(place[1])):
            return member.tile(*place, access)
        wide = self.shape[0] < self.shape[1]  # and so read a column of tiles at a time
        slot = threading.get_ident(), i * wide
        if self._last.get(slot, (None,))[0] != (i, place[1]):
            self._last[slot] = (i, place[1]), member.tile(*place, access)
        tile = self._last[slot][1]
        if inside.stop == tile.shape[1]:
            del self._last[slot]
        return tile[:, inside]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_last"}


def _entries(source: TileSource) -> Array:
    rows, columns = source.grid
    return np.outer(rows.sizes, columns.sizes) if source.nonzeros is None else source.nonzeros


def _shared_out(amounts: Array, columns: Partition, finer: Partition) -> Array:
    """An amount for each tile, divided among the finer tiles by their widths."""
    own = columns.bounds.searchsorted(finer.bounds[:-1], "right") - 1
    return np.ceil(amounts[:, own] * (finer.sizes / columns.sizes[own])).astype(np.int64)


def stacked(sources: Sequence[TileSource]) -> TileSource:
    """Neighbours that can go to the workers as one are joined first."""
    runs = [list(run) for _, run in groupby(sources, lambda source: source.travels_whole)]
    members: list[TileSource] = []
    for run in runs:
        members += [Stacked(run)] if run[0].travels_whole and run[1:] and runs[1:] else run
    return Stacked(members) if members[1:] else members[0]


def stacked_vectors(parts: Sequence[Array | Vectors]) -> Array | Vectors:
    """They have the same dimensions beyond their rows. Long ones stay where they lie."""
    if not any(isinstance(part, Vectors) for part in parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    tiles = [(part if isinstance(part, Vectors) else Vectors.of(part)).tiles for part in parts]
    return Vectors(stacked(tiles), parts[0].shape[1:])
