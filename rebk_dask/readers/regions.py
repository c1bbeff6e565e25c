"""Streaming anything that can be read a region at a time."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import product
from math import prod
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from rebk_dask.matrix.ingest import require_memory
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.raw_files import Access
from rebk_dask.matrix.stream import Sink, Stream, check_shape
from rebk_dask.numeric import storage_dtype
from rebk_dask.readers.context import Found

_REGION_BYTES = 2**24


def in_parallel(action: Callable[[Any], None], items: Iterable[Any], threads: int) -> None:
    """In order, with never more than ``threads`` items under way."""
    with ThreadPoolExecutor(threads) as pool:
        running: set[Future[None]] = set()
        for item in items:
            if len(running) >= threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
            running.add(pool.submit(action, item))
        for future in running:
            future.result()


def threads_for(piece_bytes: float, budget: int) -> int:
    require_memory(2 * piece_bytes, 3 * budget, "reading a chunk of A", ", or use smaller chunks")
    return int(max(1, min(CPU_COUNT, 8, budget // (2 * piece_bytes + 1))))


def stream_tiles(found: Found) -> Stream:
    tiles = found.tiles
    rows, columns = tiles.grid

    def feed(sink: Sink, budget: int) -> None:
        def deliver(place: tuple[int, int]) -> None:
            i, j = place
            sink(rows.span(i).start, columns.span(j).start, tiles.tile(i, j, Access()))

        places = list(product(range(len(rows)), range(len(columns))))
        if rows.length < columns.length:  # across the short side first, to finish tiles early
            places.sort(key=lambda place: place[::-1])
        in_parallel(deliver, places, threads_for(tiles.tile_bytes().max(), budget))

    nonzeros = None if tiles.nonzeros is None else int(tiles.nonzeros.sum())
    return Stream(
        tiles.shape, tiles.dtype, feed, nonzeros, b=found.b, column_names=found.column_names
    )


def stream_array(array: Any, transpose: bool = False, dtype: Any = None) -> Stream:
    """An array that is read by slicing, such as an HDF5 dataset, in whole chunks."""
    shape = tuple(array.shape)
    check_shape(shape)
    dtype = storage_dtype(dtype or array.dtype)

    def feed(sink: Sink, budget: int) -> None:
        sizes = list(getattr(array, "chunks", None) or (1, 1))
        for axis in (1, 0):
            times = min(_REGION_BYTES, budget // 4) // (prod(sizes) * dtype.itemsize)
            sizes[axis] = min(sizes[axis] * max(1, times), shape[axis])
        rows, columns = regular_grid(shape, sizes)
        for i, j in product(range(len(rows)), range(len(columns))):
            piece = np.asarray(array[rows.span(i), columns.span(j)])
            piece = piece.view(dtype) if piece.dtype.names else piece
            row, column = rows.span(i).start, columns.span(j).start
            sink(*((column, row, piece.T) if transpose else (row, column, piece)))

    return Stream(shape[::-1] if transpose else shape, dtype, feed)
