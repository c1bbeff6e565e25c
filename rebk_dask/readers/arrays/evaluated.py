"""A Dask array whose chunks are evaluated in the task that uses them, and then let go."""

import threading
import time
import uuid
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xxhash
from dask.task_spec import DataNode, List, Task
from distributed import Future
from scipy import sparse

from rebk_dask.errors import data_error
from rebk_dask.matrix.narrow import widened
from rebk_dask.matrix.tiles.composite import Place
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile, double, norms
from rebk_dask.readers.arrays.chunks import check_chunk, grid_of, is_sparse, plain
from rebk_dask.readers.arrays.subgraphs import ChunkGraph, Key
from rebk_dask.storage.raw_files import Access

_ROUNDINGS, _LEAST_CHANGE = 16, 1e-11  # by which a chunk may differ from its first evaluation


class Sample(NamedTuple):
    seconds: float
    entries: int


class LazyTiles(TileSource):
    """``held`` has the values that chunks share: futures, on a cluster."""

    #: Whether the tiles that fit in memory may stay there.
    keeps = False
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
        key = self._key(i, j)
        held = {name: _value(self._held[name]) for name in self._graph.inputs([key])}
        tile = plain(self._graph.evaluate(key, held, vars(self._recent).setdefault("values", {})))
        shape = self.grid[0].sizes[i].item(), self.grid[1].sizes[j].item()
        check_chunk(tile, key[1:], shape, self.sparse)
        if self.sparse and not sparse.issparse(tile):
            tile = sparse.csr_array(widened(tile))
        if access.notes is not None:
            self._compare(tile, key, access.notes)
        return tile

    def _compare(self, tile: Tile, key: Key, notes: dict[Any, Any]) -> None:
        digest = _digest(tile)
        if (first := notes.get((self._token, key))) is None:
            notes[self._token, key] = digest, _signature(tile)
            return
        rounding = np.finfo(tile.dtype).eps if tile.dtype.kind in "fc" else 0.0
        allowed = max(_LEAST_CHANGE, _ROUNDINGS * float(rounding))
        if first[0] != digest and not np.allclose(first[1], _signature(tile), 0, allowed):
            raise data_error(
                f"Chunk {key[1:]} of {{name}} came out differently when it was evaluated again. "
                "Pass cache=True to evaluate it once and keep it, or seed what is random in it.",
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


def _digest(tile: Tile) -> int:
    digest = xxhash.xxh3_64()
    for part in (tile.data, tile.indices, tile.indptr) if sparse.issparse(tile) else [tile]:
        digest.update(part.ravel("K").view(np.uint8))
    return digest.intdigest()


def _signature(tile: Tile) -> Array:
    """Two numbers that move with any column, by about the share of its norm that it changes."""
    down, across = (np.sin(np.arange(1, n + 1) * 12.9898) * 437.585 % 1 - 0.5 for n in tile.shape)
    if tile.dtype.kind in "biu":  # which have no rounding
        return np.array([_digest(tile) % 2**52, 0.0])
    tile = tile.astype(double(tile.dtype), copy=False)
    if not np.isfinite(tile.sum()):
        tile = tile.copy()
        np.nan_to_num(tile.data if sparse.issparse(tile) else tile, False, 0, 0, 0)
    lengths = np.sqrt(abs(tile).power(2).sum(axis=0)) if sparse.issparse(tile) else norms(tile)
    lengths = np.where(lengths > 0, lengths, 1)
    return np.array([down @ tile / lengths, np.log(lengths)]) @ across / np.linalg.norm(across)
