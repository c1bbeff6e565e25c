"""Dask arrays. Each is evaluated once, in one graph together with a lazy b and lazy weights."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.matrix.stream import Sink, Stream, check_shape
from rebk_dask.matrix.tiles.external import ZarrTiles
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.readers.arrays.chunks import as_dense, grid_of, measure, plain, sizes_of
from rebk_dask.readers.arrays.persisted import (
    PersistedTiles,
    for_the_cluster,
    needs_cluster,
    persist,
)
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import threads_for
from rebk_dask.readers.common.spool import Spool

Parts = Mapping[str, da.Array]
Take = Callable[[int, int, Tile], None]

_PLAIN_GETTERS = da.core.getter, da.core.getter_nofancy, da.core.getter_inline


def _is_sparse(array: da.Array) -> bool:
    return sparse.issparse(array._meta) or hasattr(array._meta, "to_scipy_sparse")


def _zarr_behind(array: da.Array) -> Any:
    """The Zarr array of which the graph is a plain read. That is better read where it lies."""
    layers = getattr(array.dask, "layers", {})
    read = layers.get(array.name)
    if not isinstance(read, Blockwise) or len(read.indices) != 2:
        return None
    if getattr(read.task, "func", None) not in _PLAIN_GETTERS or read.task.kwargs:
        return None
    stored = read.indices[0][0]
    if isinstance(stored, TaskRef):
        stored = layers.get(stored.key, {}).get(stored.key)
    stored = getattr(stored, "value", stored)
    same = type(stored) is zarr.Array and (stored.shape, stored.dtype) == (array.shape, array.dtype)
    return stored if same else None


def open_dask(array: da.Array, b: Any, context: Context, client: Any) -> Opened:
    """With a ``client`` the chunks stay on its workers, if they see the data. Otherwise the
    chunks are streamed."""
    check_shape(tuple(1 if np.isnan(length) else length for length in array.shape))
    storage_dtype(array.dtype)
    stored = _zarr_behind(array)
    if stored is not None and not (client is not None and context.selection.intercept):
        return Found(ZarrTiles(stored), grid_of(array.chunks))
    vectors = _lazy({**context.vectors, "b": b})
    tiles, known = _on_cluster({"A": array, **vectors}, client)

    def finish(take: Take | None = None, threads: int | None = None) -> Array | None:
        """Evaluate what the cluster has not, and return the values of b."""
        rest = {name: part for name, part in vectors.items() if name not in known}
        values = known | _on_threads(rest, threads, None if take is None else (array, take))
        context.vectors.update({name: values[name] for name in values.keys() - {"b"}})
        return values.get("b")

    if tiles is not None:
        context.cleanup.callback(tiles.futures.clear)
        return Found(tiles, tiles.grid, finish())
    if np.isnan(array.shape).any() or _is_sparse(array):
        return _spooled(array, finish, context)
    return _streamed(array, finish)


def evaluate(vectors: Mapping[str, Any], client: Any) -> dict[str, Array]:
    """The values of those that are Dask arrays, from one graph."""
    parts = _lazy(vectors)
    _, known = _on_cluster(parts, client)
    return known | _on_threads({name: part for name, part in parts.items() if name not in known})


def _lazy(vectors: Mapping[str, Any]) -> dict[str, da.Array]:
    return {name: as_dense(part) for name, part in vectors.items() if isinstance(part, da.Array)}


def _on_cluster(parts: Parts, client: Any) -> tuple[PersistedTiles | None, dict[str, Array]]:
    """As much as the cluster can evaluate rightly."""
    if client is None or not parts:
        return None, {}
    names, sight = for_the_cluster(parts, client)
    chosen = {name: parts[name] for name in names}
    try:
        return persist(chosen, client, sight)
    except (OSError, InputError) as error:
        # A task read what the workers cannot, or a worker that cannot see the data has joined.
        if needs_cluster(chosen) or not (isinstance(error, OSError) or sight.fault()):
            raise
    return None, {}


def _on_threads(
    vectors: Parts, threads: int | None = None, matrix: tuple[da.Array, Take] | None = None
) -> dict[str, Array]:
    """The values of the vectors. Each chunk of the matrix is handed to its function."""
    if not (vectors or matrix):
        return {}
    parts = [*vectors.values(), *(matrix[:1] if matrix else ())]
    # As one graph: optimised apart, each would get its own copy of an ancestor that they share.
    merged = HighLevelGraph.merge(*(part.__dask_graph__() for part in parts))
    graph = dict(da.optimize(merged, [part.__dask_keys__() for part in parts]))
    keys = []
    if matrix:
        array, take = parts[-1], matrix[1]
        keys = [("take-chunk", i, j) for i, j in np.ndindex(array.numblocks)]
        for key in keys:
            chunk = TaskRef((array.name, *key[1:]))
            graph[key] = Task(key, lambda i, j, value: take(i, j, plain(value)), *key[1:], chunk)
    wanted: Any = [keys, *(part.__dask_keys__() for part in parts[: len(vectors)])]
    # A pool of our own, so that after a failure no task is still writing when we clean up.
    with ThreadPoolExecutor(threads or CPU_COUNT) as pool:
        _, *blocks = dask.threaded.get(graph, wanted, pool=pool)
    return dict(zip(vectors, map(da.core.concatenate3, blocks), strict=True))


def _streamed(array: da.Array, run: Callable[[Take, int], Array | None]) -> Stream:
    starts = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks]

    def feed(sink: Sink, budget: int) -> None:
        def deliver(i: int, j: int, chunk: Tile) -> None:
            if sparse.issparse(chunk):
                raise InputError(
                    "A's chunks are sparse, but its meta is not. Give it a sparse meta."
                )
            if chunk.shape != (declared := (array.chunks[0][i], array.chunks[1][j])):
                raise InputError(
                    f"Chunk ({i}, {j}) of A has the shape {chunk.shape}, not {declared}."
                )
            sink(starts[0][i], starts[1][j], chunk)

        stream.b = run(
            deliver, threads_for(np.prod(array.chunksize) * array.dtype.itemsize, budget)
        )

    stream = Stream(array.shape, array.dtype, feed, chunks=array.chunks)
    return stream


def _spooled(array: da.Array, run: Callable[[Take, int], Array | None], context: Context) -> Stream:
    """For chunks whose sizes are known only once computed."""
    spool, measures = Spool(context), np.zeros((*array.numblocks, 3), np.int64)

    def keep(i: int, j: int, chunk: Tile) -> None:
        measures[i, j] = measure(chunk)
        spool.add((i, j), chunk)

    values = run(keep, threads_for(0, context.memory_limit))
    chunks = sizes_of(measures)
    starts = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]

    def feed(sink: Sink, budget: int) -> None:
        for (i, j), chunk in spool.drain():
            sink(starts[0][i], starts[1][j], chunk)

    nonzeros = int(measures[..., 2].clip(0).sum()) if (measures[..., 2] >= 0).any() else None
    return Stream(
        (starts[0][-1], starts[1][-1]), array.dtype, feed, nonzeros, b=values, chunks=chunks
    )
