"""Streaming anything that can be read a region at a time."""

from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from scipy import sparse

from rebk_dask.errors import InputError, require_memory
from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.stream import Sink, Stream, check_shape
from rebk_dask.matrix.tiles.columns import OnesFirst
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.readers.common.context import Found, Opened
from rebk_dask.storage.raw_files import Access

REGION_BYTES = 2**24


def threads_for(piece_bytes: float, budget: int) -> int:
    require_memory(2 * piece_bytes, 3 * budget, "reading a chunk of A", ", or use smaller chunks")
    return int(max(1, min(CPU_COUNT, 8, budget // (2 * piece_bytes + 1))))


def stream_tiles(found: Found) -> Stream:
    tiles = found.tiles
    if tiles.matrix_free:
        raise InputError("An operator has no entries to read. Give a matrix.")
    rows, columns = tiles.grid

    def feed(sink: Sink, budget: int) -> None:
        def deliver(place: tuple[int, int]) -> None:
            i, j = place
            tile = tiles.tile(i, j, Access())
            tile = tile.toarray() if sparse.issparse(tile) and not tiles.sparse else tile
            sink(rows.span(i).start, columns.span(j).start, tile)

        places = list(product(range(len(rows)), range(len(columns))))
        if rows.length < columns.length:  # across the short side first, to finish tiles early
            places.sort(key=lambda place: place[::-1])
        with tiles.reading_ahead(places):
            in_parallel(deliver, places, threads_for(tiles.tile_bytes().max(), budget))

    nonzeros = None if tiles.nonzeros is None else int(tiles.nonzeros.sum())
    return Stream(
        tiles.shape,
        tiles.stored,
        feed,
        nonzeros,
        b=found.b,
        column_names=found.column_names,
        no_b=found.no_b,
        target_names=found.target_names,
    )


def as_stream(opened: Opened) -> Stream:
    return opened if isinstance(opened, Stream) else stream_tiles(opened)


def stream_array(
    array: Any, transpose: bool = False, dtype: Any = None, as_column: bool = False
) -> Stream:
    """An array that is read by slicing, such as an HDF5 dataset, in whole chunks."""
    if as_column and len(array.shape) == 1:
        array, transpose = np.asarray(array[:]).reshape(-1, 1), False
    shape = tuple(array.shape)
    check_shape(shape)
    dtype = storage_dtype(given := dtype or array.dtype)

    def feed(sink: Sink, budget: int) -> None:
        sizes = list(getattr(array, "chunks", None) or (1, 1))
        for axis in (1, 0):
            times = min(REGION_BYTES, budget // 4) // (prod(sizes) * dtype.itemsize)
            sizes[axis] = min(sizes[axis] * max(1, times), shape[axis])
        rows, columns = regular_grid(shape, sizes)
        for i, j in product(range(len(rows)), range(len(columns))):
            piece = np.asarray(array[rows.span(i), columns.span(j)])
            piece = piece.view(dtype) if piece.dtype.names else piece
            row, column = rows.span(i).start, columns.span(j).start
            sink(*((column, row, piece.T) if transpose else (row, column, piece)))

    return Stream(shape[::-1] if transpose else shape, given, feed)


def deliver_flat(
    sink: Sink, shape: tuple[int, int], fortran: bool, done: int, values: Array
) -> None:
    """Values that follow ``done`` others: the end of a line, whole lines, and the start of one."""
    length = shape[0] if fortran else shape[1]
    while len(values):
        line, start = divmod(done, length)
        lines = 1 if start else max(1, len(values) // length)
        count = min(lines * length - start, len(values))
        piece = values[:count].reshape(lines, -1)
        sink(*((start, line, piece.T) if fortran else (line, start, piece)))
        values, done = values[count:], done + count


def with_intercept(opened: Opened, memory_limit: int) -> Opened:
    """With a first column of ones."""
    n = (opened if isinstance(opened, Stream) else opened.tiles).shape[1]
    names = "intercept", *(opened.column_names or (str(k + 1) for k in range(n)))
    if isinstance(opened, Found) and hasattr(opened.tiles, "prepend_ones"):
        opened.tiles.prepend_ones()
        return replace(opened, chunks=None, column_names=names)
    # A small one is copied instead, once for all passes.
    large = isinstance(opened, Found) and 2 * opened.tiles.tile_bytes().sum() > memory_limit
    if isinstance(opened, Found) and (
        opened.tiles.evaluation or (large and not opened.tiles.in_memory)
    ):
        return replace(opened, tiles=OnesFirst(opened.tiles), chunks=None, column_names=names)
    inner = as_stream(opened)

    def feed(sink: Sink, budget: int) -> None:
        def shifted(row: int, column: int, piece: Tile) -> None:
            if column == 0 and not inner.sparse and piece.shape[1]:
                sink(row, 0, np.ones((piece.shape[0], 1), inner.stored))
            sink(row, column + 1, piece)

        inner.feed(shifted, budget)
        outer.shape, outer.b = (inner.shape[0], outer.shape[1]), inner.b
        if inner.sparse:
            step = max(1024, budget // 200)
            for row in range(0, inner.shape[0], step):
                sink(row, 0, sparse.coo_array(np.ones((min(step, inner.shape[0] - row), 1))))

    m = inner.shape[0]
    outer = replace(
        inner,
        shape=(m, n + 1),
        feed=feed,
        nonzeros=None if inner.nonzeros is None else inner.nonzeros + m,
        column_names=names,
        chunks=None,
    )
    return outer
