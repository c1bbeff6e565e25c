"""Opening whatever a user passes for A, or for a vector."""

import os
import re
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import zarr
from dask.base import is_dask_collection

from rebk_dask.errors import InputError, require_memory
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.store.ingest import collect
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Tile
from rebk_dask.readers.arrays.foreign import as_vectors, is_foreign, unwrapped
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.arrays.lazy import open_dask
from rebk_dask.readers.arrays.long_vectors import vectors_of
from rebk_dask.readers.arrays.variables import for_vector
from rebk_dask.readers.arrays.zarr_arrays import open_node
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import as_stream, with_intercept
from rebk_dask.readers.files import open_path, open_store
from rebk_dask.readers.operators import is_at_hand, is_blocks, is_operator, open_blocks
from rebk_dask.readers.stacks import open_stack
from rebk_dask.readers.tables.frames import is_frame, open_frame


def open_source(source: Any, context: Context, b: Any = None, client: Any = None) -> Opened:
    """``b`` matters only when it is lazy: it is then evaluated along with a lazy A."""
    opened = _open(source, context, as_lazy(b), client)
    if isinstance(opened, Stream):
        opened.scratch = context.scratch
    elif (place := opened.tiles.location) is not None and "://" not in place:
        context.watch.add(place)
    return with_intercept(opened, context.memory_limit) if context.selection.intercept else opened


def as_lazy(value: Any) -> da.Array | None:
    """The Dask array within a Dask array, series or frame, or an xarray array."""
    if not is_dask_collection(value):
        return None
    if hasattr(value, "to_dask_array"):
        return value.to_dask_array()
    value = value.data if hasattr(value, "dims") else value
    return value if isinstance(value, da.Array) else None


def _open(source: Any, context: Context, b: da.Array | None, client: Any) -> Opened:
    if isinstance(source, str | os.PathLike):
        return open_path(source, context)
    if isinstance(source, TileSource):
        return Found(source)
    if is_blocks(source) and _is_stack(source):
        return open_stack(source, context, partial(open_source, client=client), client is None)
    if is_blocks(source):
        return _open_blocks(source, context, client)
    if isinstance(source, PreparedMatrix):
        return open_store(source, context)
    if isinstance(source, zarr.Array | zarr.Group):
        return open_node(source, context)
    if is_frame(source):
        return open_frame(source, b, context, client)
    if is_foreign(source):
        source = unwrapped(source, context, client)
        if isinstance(source, Found | Stream):
            return source
    else:
        context.selection.allow_only("an array")
    if (lazy := as_lazy(source)) is not None:
        return open_dask(lazy, b, context, client)
    return Found(in_memory(source, context.memory_limit, context.stacked_rows))


def _is_stack(blocks: Any) -> bool:
    """Of matrices, not all of them in memory."""
    if is_operator(blocks) or any(map(is_operator, blocks)):
        return False
    return not all(map(is_at_hand, blocks))


def _open_blocks(source: Any, context: Context, client: Any) -> Found:
    def read(block: Any) -> Tile:
        stream = as_stream(_open(block, replace(context, vectors={}, cache=None), None, client))
        require_memory(stream.nbytes, context.memory_limit, "a matrix in a list of blocks")
        return collect(stream, context.memory_limit)

    context.selection.allow_only("an operator or a list of blocks")
    tiles = open_blocks(source, "the penalty" if context.names else "A", read)
    if tiles.matrix_free and context.selection.intercept:
        raise InputError("intercept does not apply to an operator. Give it a column of ones.")
    return Found(tiles)


def read_vectors(value: Any, name: str, context: Context) -> Any:
    """The vector or columns in a file or a stored array: `Vectors` if long, or else an array."""
    if not isinstance(value, str | os.PathLike):
        return as_vectors(value, name, context)
    if re.fullmatch(r"[\w ]+", os.fspath(value)) and not os.path.exists(value):
        hint = "To name a column, use target." if name == "b" else "It cannot name a column."
        raise InputError(f"{name} is read as a file, and {value} does not exist. {hint}")
    context = for_vector(name, context)
    return vectors_of(open_path(value, context), context)
