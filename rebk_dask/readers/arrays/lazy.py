"""Dask arrays. One that is kept is evaluated once, in one graph with a lazy b and lazy weights."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from rebk_dask.dask_internals import array_behind, is_made_from, with_values
from rebk_dask.errors import InputError
from rebk_dask.matrix.gathering import Gatherer, is_long
from rebk_dask.matrix.stream import Sink, Stream, check_chunks, check_shape
from rebk_dask.matrix.tiles.external import ZarrTiles
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.readers.arrays.chunks import (
    as_columns,
    as_dense,
    check_chunk,
    check_lazy,
    grid_of,
    is_sparse,
    joined,
    may_be_long,
    measure,
    plain,
    sizes_of,
)
from rebk_dask.readers.arrays.keeping import WORKING_COPIES, Choice, choose
from rebk_dask.readers.arrays.persisted import (
    PersistedTiles,
    for_the_cluster,
    needs_cluster,
    persist,
)
from rebk_dask.readers.arrays.signatures import signatures
from rebk_dask.readers.arrays.zarr_arrays import one_version
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import threads_for
from rebk_dask.readers.common.spool import Spool
from rebk_dask.submission import on_threads

Parts = Mapping[str, da.Array]
Take = Callable[[int, int, Tile], None]
Taken = tuple[da.Array, Take]


def zarr_behind(array: da.Array) -> Any:
    """The Zarr array of which the graph is a plain read. That is better read where it lies."""
    stored = array_behind(array)
    if getattr(stored, "shape", None) != array.shape:
        return None
    if isinstance(chunks := getattr(stored, "chunks", None), tuple):  # of h5py, too
        check_chunks(array.shape, chunks, "The array that Dask reads")
    return stored if type(stored) is zarr.Array and stored.dtype == array.dtype else None


def open_dask(array: da.Array, b: Any, context: Context, client: Any) -> Opened:
    check_shape(tuple(1 if np.isnan(length) else length for length in array.shape))
    check_lazy(array, "A")
    storage_dtype(array.dtype)
    stored = zarr_behind(array)
    if stored is not None and not (client is not None and context.selection.intercept):
        return Found(ZarrTiles(one_version(stored, context)), grid_of(array.chunks))
    watch_behind(array, context.watch, client is not None)
    choice = choose(array, context, client)
    given = {name: with_values(v, choice.held) for name, v in {**context.vectors, "b": b}.items()}
    if choice.tiles is not None:
        return _unkept(array, choice, given, context, client)
    opened = _kept(with_values(array, choice.held), given, context, client)
    opened.remarks = (choice.reason,) * bool(choice.reason) + opened.remarks
    return opened


def _unkept(array: da.Array, choice: Choice, given: Any, context: Context, client: Any) -> Found:
    assert choice.tiles is not None
    watch_behind(array, context.watch, True)
    context.cleanup.callback(choice.tiles.release)
    needs_A = any(is_made_from(vector, array) for vector in given.values())
    # So that the A which is solved for is the one that they were made from.
    first = signatures(with_values(array, choice.held)) if needs_A else None
    vectors = _Lazy({**given, "signatures": first}, context)
    vectors.on_cluster(client)
    largest = WORKING_COPIES * int(choice.tiles.tile_bytes().max())
    values = vectors.finish(max(1, min(CPU_COUNT, context.memory_limit // largest)))
    choice.tiles.first = values.pop("signatures", None)
    context.vectors.update({name: values[name] for name in values.keys() - {"b"}})
    remarks = choice.reason, *["b or the weights are made from A, which took a pass."] * needs_A
    passes = needs_A + bool(np.isnan(array.size))
    return Found(choice.tiles, choice.tiles.grid, values.get("b"), remarks=remarks, passes=passes)


def _kept(array: da.Array, given: Any, context: Context, client: Any) -> Opened:
    """With a ``client`` the chunks stay on its workers, if they see the data. Otherwise the
    chunks are streamed."""
    vectors = _Lazy(given, context)
    tiles = vectors.on_cluster(client, array)

    def finish(take: Take | None = None, threads: int | None = None) -> Any:
        """Evaluate what the cluster has not, and return the values of b."""
        values = vectors.finish(threads, None if take is None else (array, take))
        context.vectors.update({name: values[name] for name in values.keys() - {"b"}})
        return values.get("b")

    if tiles is not None:
        return Found(tiles, tiles.grid, finish(), remarks=("The workers keep the chunks of A.",))
    if np.isnan(array.shape).any() or is_sparse(array):
        return _spooled(array, finish, context)
    return _streamed(array, finish)


def evaluate(vectors: Mapping[str, Any], client: Any, context: Context) -> dict[str, Any]:
    """The values of those that are Dask arrays, from one graph. Long ones are `Vectors`."""
    lazy = _Lazy(vectors, context)
    lazy.on_cluster(client)
    return lazy.finish()


class _Lazy:
    """Vectors that are being evaluated. A long one stays on the workers, or goes to scratch."""

    def __init__(self, vectors: Mapping[str, Any], context: Context) -> None:
        self._context, self._known = context, dict[str, Any]()
        for name, vector in vectors.items():
            check_lazy(vector, name)
        self._parts = {k: as_dense(v) for k, v in vectors.items() if isinstance(v, da.Array)}
        self._trailing = {
            name: part.shape[1:]
            for name, part in self._parts.items()
            if may_be_long(name, part, context.memory_limit)
        }
        self._parts |= {name: as_columns(self._parts[name]) for name in self._trailing}

    def _stays(self, name: str, nbytes: int) -> bool:
        return name in self._trailing and is_long(nbytes, self._context.memory_limit)

    def on_cluster(self, client: Any, A: da.Array | None = None) -> PersistedTiles | None:
        """As much as the cluster can evaluate rightly."""
        parts = self._parts if A is None else {"A": A, **self._parts}
        for part in self._parts.values():
            watch_behind(part, self._context.watch, client is not None)
        if client is None or not parts:
            return None
        names, visibility = for_the_cluster(parts, client)
        chosen = {name: parts[name] for name in names}
        try:
            self._known = persist(chosen, client, visibility, self._stays)
        except (OSError, InputError) as error:
            # A task read what the workers cannot, or a worker that cannot see the data has joined.
            if needs_cluster(chosen) or not (isinstance(error, OSError) or visibility.fault()):
                raise
        for value in self._known.values():
            if isinstance(value, PersistedTiles):
                self._context.cleanup.callback(value.futures.clear)
        return self._known.pop("A", None)

    def finish(self, threads: int | None = None, matrix: Taken | None = None) -> dict[str, Any]:
        """The values of all. The rest are evaluated here, in one graph with any ``matrix``."""
        rest = {name: part for name, part in self._parts.items() if name not in self._known}
        share = replace(self._context, memory_limit=self._context.memory_limit // 5)
        spools = {name: _Measured(rest.pop(name), share) for name in self._trailing.keys() & rest}
        taken = [(spool.array, spool.keep) for spool in spools.values()]
        values: dict[str, Any] = self._known | _on_threads(
            rest, threads, taken + ([matrix] if matrix else [])
        )
        for name, trailing in self._trailing.items():
            if name in spools:
                values[name] = spools[name].gathered(trailing, self._context)
            elif isinstance(values[name], PersistedTiles):
                values[name] = Vectors(values[name], trailing)
            else:
                values[name] = values[name].reshape(-1, *trailing)
        return values


class _Measured:
    """The chunks of an array, kept until all their sizes are known."""

    def __init__(self, array: da.Array, context: Context) -> None:
        self.array, self._spool, self.dtypes = array, Spool(context), {array.dtype}
        self.measures = np.zeros((*array.numblocks, 3), np.int64)

    def keep(self, i: int, j: int, chunk: Tile) -> None:
        self.measures[i, j] = measure(chunk)
        self.dtypes.add(chunk.dtype)
        self._spool.add((i, j), chunk)

    def feed(self, sink: Sink, budget: int = 0) -> None:
        rows = np.cumsum([0, *self.measures[:, 0, 0]]).tolist()
        columns = np.cumsum([0, *self.measures[0, :, 1]]).tolist()
        for (i, j), chunk in self._spool.drain():
            sink(rows[i], columns[j], chunk)

    def gathered(self, trailing: tuple[int, ...], context: Context) -> Array | Vectors:
        dtype = np.result_type(*self.dtypes)
        gatherer = Gatherer(prod(trailing), dtype, context.memory_limit, context.scratch)
        self.feed(gatherer.add)
        return gatherer.finish((int(self.measures[:, 0, 0].sum()), *trailing))


def _on_threads(vectors: Parts, threads: int | None, taken: list[Taken]) -> dict[str, Array]:
    """The values of the vectors. Each chunk of the ``taken`` is handed to its function."""
    if not (vectors or taken):
        return {}
    parts = [*vectors.values(), *(array for array, _ in taken)]
    # As one graph: optimised apart, each would get its own copy of an ancestor that they share.
    merged = HighLevelGraph.merge(*(part.__dask_graph__() for part in parts))
    graph = dict(da.optimize(merged, [part.__dask_keys__() for part in parts]))
    keys = []
    for number, (array, take) in enumerate(taken):
        for i, j in np.ndindex(array.numblocks):
            keys.append(key := ("take-chunk", i, j, number))
            graph[key] = Task(key, _hand_over, take, i, j, TaskRef((array.name, i, j)))
    wanted: Any = [keys, *(list(flatten(part.__dask_keys__())) for part in vectors.values())]
    _, *blocks = on_threads(graph, wanted, threads)
    return {
        name: joined(own, vectors[name].numblocks)
        for name, own in zip(vectors, blocks, strict=True)
    }


def _hand_over(take: Take, i: int, j: int, chunk: Any) -> None:
    take(i, j, plain(chunk))


def _streamed(array: da.Array, run: Callable[[Take, int], Any]) -> Stream:
    starts = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks]

    def feed(sink: Sink, budget: int) -> None:
        def deliver(i: int, j: int, chunk: Tile) -> None:
            check_chunk(chunk, (i, j), (array.chunks[0][i], array.chunks[1][j]), False)
            sink(starts[0][i], starts[1][j], chunk)

        stream.b = run(
            deliver, threads_for(np.prod(array.chunksize) * array.dtype.itemsize, budget)
        )

    stream = Stream(array.shape, array.dtype, feed, chunks=array.chunks)
    return stream


def _spooled(array: da.Array, run: Callable[[Take, int], Any], context: Context) -> Stream:
    """For chunks whose sizes are known only once computed."""
    kept = _Measured(array, context)
    values = run(kept.keep, threads_for(0, context.memory_limit))
    measures = kept.measures
    chunks = sizes_of(measures)
    nonzeros = int(measures[..., 2].clip(0).sum()) if (measures[..., 2] >= 0).any() else None
    shape = sum(chunks[0]), sum(chunks[1])
    dtype = array.dtype if kept.dtypes == {array.dtype} else storage_dtype(array.dtype)
    return Stream(shape, dtype, kept.feed, nonzeros, b=values, chunks=chunks)
