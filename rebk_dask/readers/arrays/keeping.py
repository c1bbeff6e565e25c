"""Whether a Dask array is kept after its first evaluation, or evaluated again in each pass."""

from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from rebk_dask.dask_internals import is_annotated, meta_of, shuffles_of
from rebk_dask.errors import InputError, size_text
from rebk_dask.matrix.tiles.composite import Place
from rebk_dask.readers.arrays.ancestors import Ancestors
from rebk_dask.readers.arrays.chunks import is_sparse, plain, sizes_of
from rebk_dask.readers.arrays.evaluated import LazyTiles, Sample
from rebk_dask.readers.arrays.persisted import for_the_cluster, placement_on
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.dependencies import DependencyScan
from rebk_dask.readers.common.workers import rooms_of, running
from rebk_dask.storage.raw_files import page_cache_bytes
from rebk_dask.storage.scratch import has_scratch_room
from rebk_dask.submission import computed

#: The copies of a chunk that a thread is taken to have in memory while it evaluates one.
WORKING_COPIES = 3
_SHARED_ROOM = 0.25  # of the memory, for the values that chunks share
_STRIP_SHARE, _FACTOR_COPIES = 1 / 7, 5  # of the memory; and of a square of the short side
_MANY_CHUNKS = 32  # of unknown sizes. Fewer are kept, which a sample would add too much to.
# Nominal rates of one process: bytes written to scratch, and read from it with and without the
# page cache; and the flops of a Gram matrix.
_WRITE_RATE, _CACHED_RATE, _DISK_RATE, _FLOP_RATE = 0.5e9, 4e9, 1e9, 6e10
_FACTORED_PASSES, _ITERATED_PASSES = 2.5, 30


@dataclass
class Choice:
    tiles: LazyTiles | None  # None if the array is to be kept
    reason: str = ""  # for the plan
    held: dict[Any, Any] = field(default_factory=dict)  # shared values, computed on the way


def choose(array: da.Array, context: Context, client: Any) -> Choice:
    if context.cache is None or (context.cache is True and client is None):
        return Choice(None)
    workers = 0 if client is None else max(1, len(running(client)))
    most = array.size * (array.dtype.itemsize + 4 * is_sparse(array))
    few = np.isnan(most) and array.npartitions < _MANY_CHUNKS
    if context.cache is not False and (few or _fits(most, array, context, workers)):
        return Choice(None)
    trial = _Trial(array, context, client, workers)
    try:
        choice = trial.set_up()
    except Exception:  # what the array itself is at fault for shows again as it is kept
        if context.cache is False:
            raise
        return Choice(None, "A cannot be relied on to evaluate again, so it is kept.")
    return choice if choice.tiles is None else Choice(*trial.weigh(choice.tiles), choice.held)


def _fits(nbytes: float, array: da.Array, context: Context, workers: int) -> bool:
    share = 0.7 * workers if workers else 0.2 if is_sparse(array) else 0.5
    return nbytes <= share * context.share * context.memory_limit


class _Trial:
    """Sets the array up to be evaluated a chunk at a time, and sees what that costs."""

    def __init__(self, array: da.Array, context: Context, client: Any, workers: int) -> None:
        self.array, self.context, self.cluster, self.workers = array, context, client, workers
        self.may_keep = context.cache is not False
        travels = client is not None and for_the_cluster({"A": array}, client)[0]
        self.client = client if travels else None
        threads = max(running(client).values(), default=1) if travels else CPU_COUNT
        working = WORKING_COPIES * np.nan_to_num(prod(array.chunksize)) * array.dtype.itemsize
        self.threads = int(max(1, min(threads, context.memory_limit // (working + 1))))

    def set_up(self) -> Choice:
        array, limit = self.array, self.context.memory_limit
        scan = DependencyScan(array.__dask_graph__())
        served = self.context.cache is True and not self.client
        if served or scan.shuffles or shuffles_of(array) or (self.client and is_annotated(array)):
            if self.may_keep:
                return Choice(None)
            raise InputError(
                "cache=False evaluates each chunk in the task that uses it, which a shuffle or an "
                "annotated task in A's graph does not allow. Use cache=True."
            )
        ancestors = Ancestors(array, self.client, self.threads)
        mostly_data = 2 * sum(ancestors.data.values()) > array.nbytes and self.may_keep
        if self.client and (ancestors.is_evaluated or mostly_data):
            return Choice(None)  # the workers would have to hold as much either way
        rest, held, held_bytes = ancestors.hold(_SHARED_ROOM * limit)
        if ancestors.all_to_all and self.may_keep and self._has_room(np.nan_to_num(array.nbytes)):
            return Choice(None, "Each chunk of A is made from many others, so it is kept.", held)
        if np.isnan(array.size):
            if self.may_keep and self._would_keep_unsized(rest, scan.futures | held):
                return Choice(None, held=held)
            array = _sized(array, self.client, self.threads)
        tiles = LazyTiles(array, rest, scan.futures | held)
        self._measure(tiles)
        tiles.keeps, tiles.held_bytes = self.may_keep, held_bytes
        tiles.must_keep = self.context.cache is True
        if self.cluster and not self.client:
            tiles.held_back = "The workers cannot evaluate A, since they lack what its graph needs."
        return Choice(tiles, held=held)

    def _measure(self, tiles: LazyTiles) -> None:
        """By one of the largest chunks."""
        areas = np.outer(*(side.sizes for side in tiles.grid))
        largest = np.argwhere(areas == areas.max())
        i, j = largest[len(largest) // 2].tolist()
        keys, values = tiles.inputs([(i, j)])
        sample = self._run(
            partial(_sample, tiles.holding([], []), keys, (i, j), 1 + self.may_keep), values
        )
        tiles.evaluation = max(sample.seconds, 1e-6) * areas.sum(dtype=float) / areas[i, j]
        if tiles.sparse:
            tiles.nonzeros = np.ceil(areas * (max(sample.entries, 1) / areas[i, j])).astype(
                np.int64
            )

    def _run(self, function: Any, held: list[Any]) -> Any:
        if self.client is None:
            return function(held)
        return self.client.submit(function, held, pure=False, **placement_on(self.client)).result()

    def _would_keep_unsized(self, rest: Any, held: dict[Any, Any]) -> bool:
        """Finding the sizes takes an evaluation, which only want of room is a reason for."""
        key = self.array.name, *(count // 2 for count in self.array.numblocks)
        names = list(rest.inputs([key]))
        nbytes = self._run(partial(_bytes_of, rest, key, names), [held[name] for name in names])
        return self._has_room(nbytes * self.array.npartitions)

    def _has_room(self, nbytes: float) -> bool:
        if _fits(nbytes, self.array, self.context, self.workers):
            return True
        if self.cluster and nbytes > sum(map(sum, rooms_of(self.cluster).values())):
            return False
        return self.client is not None or has_scratch_room(nbytes / self.context.share)

    def weigh(self, tiles: LazyTiles) -> tuple[LazyTiles | None, str]:
        again = "Each chunk of A is evaluated in the task that uses it and then let go"
        if not self.may_keep:
            return tiles, f"{again}, as cache=False asks."
        sizes, limit = tiles.tile_bytes(), self.context.memory_limit
        nbytes, processes = float(sizes.sum()), self.workers if self.client else 1
        if _fits(nbytes, self.array, self.context, self.workers):
            return None, ""
        seconds, size = tiles.evaluation / self.threads / processes, size_text(nbytes)
        strip = sizes.sum(axis=int(tiles.shape[0] >= tiles.shape[1])).max()
        spare = limit - strip - (WORKING_COPIES - 1) * sizes.max()
        factor = _FACTOR_COPIES * tiles.dtype.itemsize * min(tiles.shape) ** 2
        factored = self.context.may_factor and not tiles.sparse and factor < spare
        cached = not self.client and nbytes < page_cache_bytes()
        reading = nbytes / processes / (_CACHED_RATE if cached else _DISK_RATE)
        solving = partial(_solving, tiles, factored, processes)
        keeping = seconds + nbytes / processes / _WRITE_RATE + solving(reading)
        pays = bool(keeping < solving(seconds))
        why = f"Evaluating A takes about {seconds:.2g} s, so keeping its {size} "
        why += "pays." if pays else "would not pay."
        if self.context.cache is True:
            pays, why = True, "A is kept, as cache=True asks."
        # The client's own copy has tiles that suit the memory, and can be served to the workers.
        awkward = tiles.held_back or not (factored or strip <= limit * _STRIP_SHARE)
        if self.client and spare > 0:  # Dask's own spilling would pause and kill the workers
            tiles.spools = pays
        elif (pays or awkward) and self._has_room(nbytes):
            return None, why if pays else ""
        elif pays or awkward:
            tiles.spools, why = pays, f"There is no room to keep the {size} of A."
        where = "memory or scratch space" if tiles.spools else "memory"
        return tiles, f"{why} {again}, unless there is room for it in {where}."


def _solving(tiles: LazyTiles, factored: bool, processes: int, one_pass: float) -> float:
    """Rough seconds, with a factor of the short side or without."""
    long, short = float(max(tiles.shape)), float(min(tiles.shape))
    by_factor = _FACTORED_PASSES * one_pass + long * short**2 / _FLOP_RATE / processes
    return min(_ITERATED_PASSES * one_pass, by_factor if factored else np.inf)


def _sample(bare: LazyTiles, keys: Any, place: Place, repeats: int, values: list[Any]) -> Sample:
    return bare.holding(keys, values).sample(*place, repeats)


def _bytes_of(graph: Any, chunk: Any, names: list[Any], values: list[Any]) -> int:
    tile = plain(graph.evaluate(chunk, dict(zip(names, values, strict=True)), {}))
    return 8 * tile.size


def _shape_of(chunk: Any) -> Any:
    return np.reshape(chunk.shape, (1, 1, 2))


def _sized(array: da.Array, client: Any, threads: int) -> da.Array:
    """With the sizes of its chunks, which takes an evaluation."""
    shapes = array.map_blocks(
        _shape_of, new_axis=2, chunks=(1, 1, 2), meta=np.empty((0, 0, 0), int)
    )
    where = {"scheduler": client} if client else {"scheduler": "threads", "num_workers": threads}
    chunks = sizes_of(computed(shapes, **where))
    return da.Array(array.__dask_graph__(), array.name, chunks, meta=meta_of(array))
