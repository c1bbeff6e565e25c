"""The chunks of a Dask array, wherever they are evaluated."""

from collections.abc import Iterable
from math import inf, prod
from typing import Any

import dask.array as da
import numpy as np
from dask.base import is_dask_collection
from scipy import sparse

from rebk_dask.dask_internals import meta_of
from rebk_dask.errors import InputError, data_error
from rebk_dask.matrix.csr import canonical
from rebk_dask.matrix.gathering import is_long
from rebk_dask.matrix.partition import Grid, Partition
from rebk_dask.matrix.stream import check_chunks, check_shape
from rebk_dask.numeric import Array, Tile, storage_dtype


def check_lazy(value: Any, name: str) -> None:
    """Call it before the graph is looked at, which makes a task for every chunk."""
    if is_dask_collection(value) and hasattr(type(value), "dims"):  # of xarray
        for variable in getattr(value, "variables", {name: value}).values():
            check_chunks(variable.shape, variable.chunks, name)
    elif isinstance(value, da.Array):
        check_chunks(value.shape, value.chunks, name)


def is_sparse(array: da.Array) -> bool:
    meta = meta_of(array)
    return sparse.issparse(meta) or hasattr(meta, "to_scipy_sparse")


def check_chunk(chunk: Tile, place: Any, shape: tuple[int, int], may_be_sparse: bool) -> None:
    if sparse.issparse(chunk) and not may_be_sparse:
        raise InputError("A's chunks are sparse, but its meta is not. Give it a sparse meta.")
    if chunk.shape != shape:
        raise data_error(
            f"Chunk {place} of {{name}} has the shape {chunk.shape}, not {shape}.", "A"
        )


def grid_of(chunks: Any) -> Grid:
    return Partition.of_sizes(chunks[0]), Partition.of_sizes(chunks[1])


def plain(chunk: Any) -> Tile:
    """A NumPy or CSR array, with NaN for each masked entry."""
    if np.ma.is_masked(chunk):
        chunk = chunk.astype(storage_dtype(chunk.dtype)).filled(np.nan)
    if hasattr(chunk, "to_scipy_sparse"):
        chunk = chunk.to_scipy_sparse()
    return canonical(chunk) if sparse.issparse(chunk) else np.asarray(chunk)


def joined(chunks: Iterable[Array], numblocks: tuple[int, ...]) -> Array:
    """One array from all the chunks of a Dask array, given with the last axis changing fastest."""
    return np.block(np.fromiter(chunks, object).reshape(numblocks).tolist())


def _dense(chunk: Any) -> Array:
    if sparse.issparse(chunk) or hasattr(chunk, "to_scipy_sparse"):
        chunk = chunk.todense()
    chunk = plain(chunk)
    # Chunks are joined in the type of the first, and a later one may hold NaN.
    return chunk.astype(storage_dtype(chunk.dtype)) if chunk.dtype.kind in "biu" else chunk


def as_dense(vector: da.Array) -> da.Array:
    """b, or the like, in chunks that can be joined without losing a gap."""
    return vector.map_blocks(_dense, meta=np.empty((0,) * vector.ndim, vector.dtype))


def may_be_long(name: str, vector: da.Array, memory_limit: float) -> bool:
    """Of b or the weights. The number of rows may be unknown."""
    if name not in ("b", "weights") or not vector.ndim or not prod(vector.shape[1:]) > 0:
        return False
    numeric = vector.dtype.kind in "biufc" and memory_limit < inf
    return numeric and (np.isnan(vector.size) or is_long(8 * vector.size, memory_limit))


def _merged(chunk: Array) -> Array:
    return chunk.reshape(len(chunk), prod(chunk.shape[1:]))


def as_columns(vector: da.Array) -> da.Array:
    """In two dimensions: all but the first are merged."""
    if vector.ndim == 1:
        return vector[:, None]
    further = list(range(2, vector.ndim))
    widths = tuple(size * prod(vector.shape[2:]) for size in vector.chunks[1])
    chunks, meta = (vector.chunks[0], widths), np.empty((0, 0), vector.dtype)
    return vector.map_blocks(_merged, drop_axis=further, chunks=chunks, meta=meta)


def measure(chunk: Tile) -> tuple[int, ...]:
    """Its shape, and its entries if it is sparse or else −1."""
    return *chunk.shape, chunk.nnz if sparse.issparse(chunk) else -1


def sizes_of(shapes: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The chunk sizes along each axis, from the shape of every chunk."""
    heights, widths = shapes[:, 0, 0], shapes[0, :, 1]
    if (shapes[..., 0] != heights[:, None]).any() or (shapes[..., 1] != widths).any():
        raise data_error("The chunks of {name} do not line up in rows and columns.", "A")
    check_shape((int(heights.sum()), int(widths.sum())))
    return tuple(heights.tolist()), tuple(widths.tolist())
