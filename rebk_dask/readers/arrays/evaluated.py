"""A Dask array whose chunks are evaluated in the task that uses them, and then let go."""

import threading
import time
import uuid
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task
from distributed import Future
from scipy import sparse

from rebk_dask.errors import data_error
from rebk_dask.matrix.csr import csr_view
from rebk_dask.matrix.narrow import by_columns, widened
from rebk_dask.matrix.tiles.composite import Place
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile
from rebk_dask.readers.arrays.chunks import check_chunk, grid_of, is_sparse, plain
from rebk_dask.readers.arrays.signatures import agrees, arrays_of, signature
from rebk_dask.readers.arrays.subgraphs import ChunkGraph, Key
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.spool import Spool


class Sample(NamedTuple):
    seconds: float
    entries: int


class LazyTiles(TileSource):
    """``held`` has the values that chunks share: futures, on a cluster."""

    #: Whether the tiles that fit in memory may stay there.
    keeps = False
    #: Whether the others may stay in the scratch space of the process that evaluates them.
    spools = False
    must_keep = False
    #: The signature of each chunk, where a b was made from them.
    first: Array | None = None
    held_bytes = 0
    #: Why the workers cannot evaluate it.
    held_back: str | None = None

    def __init__(self, array: da.Array, graph: ChunkGraph, held: dict[Key, Any]) -> None:
        grid = grid_of(array.chunks)
        nonzeros = np.ones((len(grid[0]), len(grid[1])), np.int64) if is_sparse(array) else None
        super().__init__(grid, array.dtype, nonzeros)
        self._numbers = [np.flatnonzero(sizes).tolist() for sizes in array.chunks]  # not empty
        self._name, self._graph, self._held = array.name, graph, held
        self._token = uuid.uuid4().hex

    def _key(self, i: int, j: int) -> Key:
        return self._name, self._numbers[0][i], self._numbers[1][j]

    @cached_property
    def _recent(self) -> threading.local:
        return threading.local()

    def tile(self, i: int, j: int, access: Access) -> Tile:
        key, notes = self._key(i, j), access.notes
        if notes is not None and (self._token, "copy", key) in notes:
            return notes[self._token, "copy", key].read()
        held = {name: _value(self._held[name]) for name in self._graph.inputs([key])}
        tile = plain(self._graph.evaluate(key, held, vars(self._recent).setdefault("values", {})))
        shape = self.grid[0].sizes[i].item(), self.grid[1].sizes[j].item()
        check_chunk(tile, key[1:], shape, self.sparse)
        if notes is not None:
            self._compare(tile, key, notes)
        if self.sparse and not sparse.issparse(tile):
            tile = sparse.csr_array(widened(tile))
        if notes is not None and self.spools and not access.keep:
            spool = notes.setdefault("spool", Spool())
            if (copied := _Copy.of(tile, spool)) is not None:
                notes[self._token, "copy", key] = copied
        return tile

    def _compare(self, tile: Tile, key: Key, notes: dict[Any, Any]) -> None:
        first = notes.get((self._token, key)) if self.first is None else self.first[key[1:]]
        if first is None:
            notes[self._token, key] = signature(tile)
        elif not agrees(tile, first):
            remedy = "Persist A" if self.must_keep else "Pass cache=True to evaluate it only once"
            raise data_error(
                f"Chunk {key[1:]} of {{name}} came out differently when it was evaluated again. "
                f"{remedy}, or seed what is random in it.",
                "A",
            )

    def sample(self, i: int, j: int, repeats: int) -> Sample:
        """What the tile costs at best. A second evaluation also shows whether it is the same."""
        seconds, notes = [], dict[Any, Any]()
        for _ in range(repeats):
            vars(self._recent).clear()
            started = time.perf_counter()
            tile = self.tile(i, j, Access())
            seconds.append(time.perf_counter() - started)
            self._compare(tile, self._key(i, j), notes)
            entries = tile.size  # those stored, if it is sparse
            del tile
        vars(self._recent).clear()
        return Sample(min(seconds), entries)

    @cached_property
    def bare(self) -> "LazyTiles":
        """Without the held values."""
        return self.holding([], [])

    def holding(self, keys: list[Key], values: list[Any]) -> "LazyTiles":
        other = copy(self)
        other._held = dict(zip(keys, values, strict=True))
        return other

    def release(self) -> None:
        self._held.clear()

    def inputs(self, places: list[Place]) -> tuple[list[Key], list[Any]]:
        keys = list(self._graph.inputs([self._key(*place) for place in places]))
        return keys, [self._held[key] for key in keys]

    def carried(self, bare: Any, places: list[Place]) -> Any:
        """What gives a task this source, for these tiles. ``bare`` stands for that in its graph."""
        keys, values = self.inputs(places)
        values = [value if isinstance(value, Future) else DataNode(None, value) for value in values]
        if not keys:  # a copy all the same, so that what it reuses goes with the task
            return Task(None, copy, bare)
        return Task(None, LazyTiles.holding, bare, DataNode(None, keys), List(*values))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_recent", "bare")
        }


def _value(held: Any) -> Any:
    return held.result() if isinstance(held, Future) else held


class _Copy(NamedTuple):
    """Of a tile, in this process's scratch space."""

    spool: Spool
    shape: tuple[int, int]
    by_columns: bool
    arrays: list[tuple[Any, np.dtype, int]]  # where, the type and the bytes

    @classmethod
    def of(cls, tile: Tile, spool: Spool) -> "_Copy | None":
        flip = not sparse.issparse(tile) and by_columns(tile)
        parts = [part.ravel() for part in arrays_of(tile.T if flip else tile)]
        arrays = [(spool.add_if_room(it.view(np.uint8)), it.dtype, it.nbytes) for it in parts]
        return (
            None if any(at is None for at, *_ in arrays) else cls(spool, tile.shape, flip, arrays)
        )

    def read(self) -> Tile:
        parts = [self.spool.read(at, 0, nbytes).view(dtype) for at, dtype, nbytes in self.arrays]
        if len(parts) == 1:
            return parts[0].reshape(self.shape, order="F" if self.by_columns else "C")
        return csr_view(parts[0], parts[1], parts[2], self.shape)
