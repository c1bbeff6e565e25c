"""Dask arrays. Each is evaluated once, in one graph together with a lazy b."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
import zarr
from dask.task_spec import Task, TaskRef
from distributed import futures_of
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.matrix.partition import Grid, Partition
from rebk_dask.matrix.stream import Sink, Stream, check_shape
from rebk_dask.matrix.tiles.external import ZarrTiles
from rebk_dask.matrix.tiles.sources import HeldTiles, canonical
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import threads_for
from rebk_dask.readers.common.spool import Spool


def _grid(chunks: Any) -> Grid:
    return Partition.of_sizes(chunks[0]), Partition.of_sizes(chunks[1])


def _plain(chunk: Any) -> Tile:
    if np.ma.is_masked(chunk):
        raise InputError("A has masked entries. Fill them, or leave their rows out.")
    if hasattr(chunk, "to_scipy_sparse"):
        chunk = chunk.to_scipy_sparse()
    return canonical(chunk) if sparse.issparse(chunk) else np.asarray(chunk)


def _is_sparse(array: da.Array) -> bool:
    return sparse.issparse(array._meta) or hasattr(array._meta, "to_scipy_sparse")


def _zarr_behind(array: da.Array) -> Any:
    """The Zarr array of an unchanged ``from_zarr``, which is better read where it lies."""
    name = f"original-{array.name}"
    original = dict(getattr(array.dask, "layers", {}).get(name, {})).get(name)
    original = getattr(original, "value", original)
    return original if isinstance(original, zarr.Array) and original.shape == array.shape else None


def open_dask(array: da.Array, b: Any, context: Context, client: Any) -> Opened:
    """With a ``client`` the chunks stay on its workers; without, they are streamed."""
    check_shape(tuple(1 if np.isnan(length) else length for length in array.shape))
    storage_dtype(array.dtype)
    lazy_b = b if isinstance(b, da.Array) else None
    if (stored := _zarr_behind(array)) is not None:
        return Found(ZarrTiles(stored), _grid(array.chunks))
    if client is not None:
        return _persisted(array, lazy_b, client)
    if np.isnan(array.shape).any() or _is_sparse(array):
        return _spooled(array, lazy_b, context)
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

        threads = threads_for(np.prod(array.chunksize) * array.dtype.itemsize, budget)
        stream.b = _evaluate(array, lazy_b, deliver, threads)

    stream = Stream(array.shape, array.dtype, feed, chunks=array.chunks)
    return stream


def _evaluate(
    array: da.Array, b: da.Array | None, take: Callable[[int, int, Tile], None], threads: int
) -> Array | None:
    """Hand each chunk to ``take``, and return the values of b."""
    if held := futures_of(
        array
    ):  # the data are on a cluster, where the rest of the graph must run too
        client = held[0].client
        array, *rest = client.persist([array, *([] if b is None else [b])])
        futures = {future.key[1:]: future for future in client.futures_of(array)}
        for i, j in np.ndindex(array.numblocks):
            take(i, j, _plain(futures[i, j].result()))
        return client.compute(rest[0]).result() if rest else None
    array, *rest = dask.optimize(array, *([] if b is None else [b]))
    graph = {key: task for part in (array, *rest) for key, task in part.__dask_graph__().items()}
    keys = [("take-chunk", i, j) for i, j in np.ndindex(array.numblocks)]
    for key in keys:
        chunk = TaskRef((array.name, *key[1:]))
        graph[key] = Task(key, lambda i, j, value: take(i, j, _plain(value)), *key[1:], chunk)
    wanted: Any = [keys, *(part.__dask_keys__() for part in rest)]
    # A pool of our own, so that after a failure no task is still writing when we clean up.
    with ThreadPoolExecutor(threads) as pool:
        _, *parts = dask.threaded.get(graph, wanted, pool=pool)
    return da.core.concatenate3(parts[0]) if parts else None


def _sizes(shapes: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The chunk sizes along each axis, from the shape of every chunk."""
    heights, widths = shapes[:, 0, 0], shapes[0, :, 1]
    if (shapes[..., 0] != heights[:, None]).any() or (shapes[..., 1] != widths).any():
        raise InputError("The chunks of A do not line up in rows and columns.")
    check_shape((int(heights.sum()), int(widths.sum())))
    return tuple(heights.tolist()), tuple(widths.tolist())


def _measure(chunk: Tile) -> tuple[int, ...]:
    return *chunk.shape, chunk.nnz if sparse.issparse(chunk) else -1


def _spooled(array: da.Array, b: da.Array | None, context: Context) -> Stream:
    """For chunks whose sizes are known only once computed."""
    spool, measures = Spool(context), np.zeros((*array.numblocks, 3), np.int64)

    def keep(i: int, j: int, chunk: Tile) -> None:
        measures[i, j] = _measure(chunk)
        spool.add((i, j), chunk)

    values = _evaluate(array, b, keep, threads_for(0, context.memory_limit))
    chunks = _sizes(measures)
    starts = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]

    def feed(sink: Sink, budget: int) -> None:
        for (i, j), chunk in spool.drain():
            sink(starts[0][i], starts[1][j], chunk)

    nonzeros = int(measures[..., 2].clip(0).sum()) if (measures[..., 2] >= 0).any() else None
    return Stream(
        (starts[0][-1], starts[1][-1]), array.dtype, feed, nonzeros, b=values, chunks=chunks
    )


def _persisted(array: da.Array, b: da.Array | None, client: Any) -> Found:
    """The workers evaluate and keep the chunks, spilling what they have no room for."""
    if type(array._meta) is not np.ndarray:
        array = array.map_blocks(_plain, meta=array._meta)
    array, *rest = client.persist([array, *([] if b is None else [b])])
    futures = {future.key[1:]: future for future in client.futures_of(array)}
    in_order = [futures[place] for place in np.ndindex(array.numblocks)]
    measured = client.gather(client.map(_measure, in_order, pure=False))
    measures = np.reshape(measured, (*array.numblocks, 3))
    chunks = _sizes(measures)
    rows, columns = (np.flatnonzero(sizes) for sizes in chunks)
    tiles = {(i, j): futures[rows[i], columns[j]] for i, j in np.ndindex(len(rows), len(columns))}
    nonzeros = measures[np.ix_(rows, columns)][..., 2]
    source = HeldTiles(_grid(chunks), array.dtype, nonzeros if nonzeros.min() >= 0 else None, tiles)
    return Found(source, source.grid, client.compute(rest[0]).result() if rest else None)
