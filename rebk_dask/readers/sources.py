"""Opening whatever a user passes for A."""

import mmap
import os
from typing import Any

import dask.array as da
import numpy as np
import zarr
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.matrix.external import FlatFileTiles, ZarrTiles
from rebk_dask.matrix.ingest import collect
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.sources import ArrayTiles, SparseTiles, TileSource
from rebk_dask.matrix.store import PreparedMatrix, StoreTiles
from rebk_dask.matrix.stream import Stream, check_shape
from rebk_dask.numeric import Array
from rebk_dask.readers.context import Context, Found, Opened
from rebk_dask.readers.files import open_path
from rebk_dask.readers.lazy import open_dask
from rebk_dask.readers.regions import stream_tiles


def open_source(source: Any, context: Context, b: Any = None, client: Any = None) -> Opened:
    """``b`` matters only when it is lazy: it is then evaluated along with a lazy A."""
    if isinstance(source, str | os.PathLike):
        source = open_path(source, context)
    if isinstance(source, Found | Stream):
        return source
    if isinstance(source, PreparedMatrix):
        tiles = StoreTiles(source)
        return Found(tiles, tiles.grid, source.b, source.column_names)
    if isinstance(source, zarr.Array):
        return Found(ZarrTiles(source), regular_grid(source.shape, source.chunks))  # type: ignore[arg-type]
    if isinstance(source, da.Array):
        return open_dask(source, b, context, client)
    return Found(in_memory(source, context.memory_limit))


def in_memory(array: Any, memory_limit: int) -> TileSource:
    if sparse.issparse(array):
        check_shape(array.shape)
        return SparseTiles(array, memory_limit)
    if np.ma.is_masked(array):
        raise InputError("A has masked entries. Fill them, or leave their rows out.")
    if _is_whole_file(array):
        fortran = not array.flags.c_contiguous
        return FlatFileTiles(
            str(array.filename), array.offset, array.shape, array.dtype, fortran, memory_limit
        )
    try:
        dense = np.asarray(array)
    except (ValueError, TypeError) as error:
        raise InputError(f"A is not a rectangular array: {error}") from None
    if dense.dtype == object and not dense.ndim:
        raise InputError(f"A must be an array, a store or a path, not a {type(array).__name__}.")
    check_shape(dense.shape)
    return ArrayTiles(dense, memory_limit)


def _is_whole_file(array: Any) -> bool:
    """A memmap as it was opened, whose file holds the same values, unlike a view or a copy."""
    opened = isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap)
    return opened and array.mode != "c" and os.path.isfile(array.filename or "")


def as_stream(opened: Opened) -> Stream:
    return opened if isinstance(opened, Stream) else stream_tiles(opened)


def read_vectors(path: Any, context: Context) -> Array:
    """A file of one vector, in a row or a column, or of several columns."""
    values = collect(as_stream(open_source(path, context)), context.memory_limit)
    values = values.toarray() if sparse.issparse(values) else values
    return values.ravel() if 1 in values.shape else values
