"""b, or the like, from whatever holds it: an array if it is short, and otherwise `Vectors`."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.matrix.gathering import Gatherer, is_long
from rebk_dask.matrix.store.ingest import collect
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import REGION_BYTES, as_stream
from rebk_dask.storage.raw_files import Access


@dataclass
class Flattened(Stream):
    """An array of any number of dimensions, with all but the first merged."""

    trailing: tuple[int, ...] = ()

    @classmethod
    def of(cls, array: Any) -> "Flattened":
        """It is read by slicing its rows, in whole chunks if it has any."""
        shape: Any = (array.shape[0], prod(array.shape[1:])) if array.shape else ()

        def feed(sink: Sink, budget: int) -> None:
            chunk = (getattr(array, "chunks", None) or (1,))[0]
            step = chunk * max(1, min(REGION_BYTES, budget // 4) // (8 * chunk * shape[1]))
            for start in range(0, shape[0], step):
                rows = np.asarray(array[start : min(start + step, shape[0])])
                sink(start, 0, rows.reshape(-1, shape[1]))

        return cls(shape, array.dtype, feed, trailing=tuple(array.shape[1:]))


def stays_out(shape: tuple[Any, ...], dtype: Any, context: Context) -> bool:
    """Whether this is b or the weights, and too long to be read whole."""
    numeric = isinstance(dtype, np.dtype) and dtype.kind in "biufc"
    if not (numeric and shape and context.names[:1] in (("b",), ("weights",))):
        return False
    return is_long(prod(shape) * storage_dtype(dtype).itemsize, context.memory_limit)


def vectors_of(
    opened: Opened, context: Context, shape: tuple[int, ...] | None = None, turned: bool = False
) -> Array | Vectors:
    """Unless ``shape`` is given, a single row or column is a vector. ``turned`` transposes."""
    stream = as_stream(opened)
    if shape is None and isinstance(opened, Flattened) and len(opened.trailing) > 1:
        shape = stream.shape[0], *opened.trailing
    if shape is None and not stream.estimated and 1 in stream.shape:
        turned = stream.shape[1] > 1

    def final() -> tuple[int, ...]:
        if shape is None and 1 in stream.shape:
            return (prod(stream.shape),)
        return shape or stream.shape[:: -1 if turned else 1]

    if not stays_out((stream.shape[0] * stream.doubt, stream.shape[1]), stream.dtype, context):
        values = collect(stream, max(context.memory_limit, 8 * stream.nbytes))
        values = values.toarray() if sparse.issparse(values) else values
        return (values.T if turned else values).reshape(final())
    if isinstance(opened, Found) and not turned:
        tiles = opened.tiles
        if tiles.in_memory or tiles.tile_bytes().max() <= context.memory_limit / 8:
            return Vectors(tiles, final()[1:])
    gatherer = Gatherer(
        stream.shape[not turned], stream.dtype, context.memory_limit, context.scratch
    )

    def add(row: int, column: int, piece: Tile) -> None:
        gatherer.add(*((column, row, piece.T) if turned else (row, column, piece)))

    if isinstance(opened, Found):  # one at a time, however large they are
        rows, columns = opened.tiles.grid
        with opened.tiles.reading_ahead(places := list(np.ndindex(len(rows), len(columns)))):
            for i, j in places:
                add(rows.span(i).start, columns.span(j).start, opened.tiles.tile(i, j, Access()))
    else:
        stream.feed(add, context.memory_limit // 3)
    if stream.estimated and stream.shape[0] == 1:  # a text file of one line
        values = gatherer.finish(stream.shape)
        return (values.whole() if isinstance(values, Vectors) else values).ravel()
    return gatherer.finish(final())
