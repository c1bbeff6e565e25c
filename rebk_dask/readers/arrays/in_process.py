"""Arrays that are in this process: NumPy's, memory-mapped ones, and SciPy's sparse ones."""

import mmap
import os
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask import host
from rebk_dask.errors import data_error
from rebk_dask.matrix.gathering import flat_vectors
from rebk_dask.matrix.stream import check_shape
from rebk_dask.matrix.tiles.external import FlatFileTiles
from rebk_dask.matrix.tiles.sources import ArrayTiles, SparseTiles, TileSource
from rebk_dask.numeric import storage_dtype
from rebk_dask.storage.location import Location
from rebk_dask.storage.versions import changed


def in_memory(array: Any, memory_limit: int, stacked_rows: int = 0) -> TileSource:
    if sparse.issparse(array):
        check_shape(array.shape)
        return SparseTiles(array, memory_limit, stacked_rows)
    if np.ma.is_masked(array):
        array = array.astype(storage_dtype(array.dtype), copy=False).filled(np.nan)
    if _is_whole_file(array):
        fortran = not array.flags.c_contiguous
        return FlatFileTiles(
            Location.of(array.filename),
            array.offset,
            array.shape,
            array.dtype,
            fortran,
            memory_limit,
        )
    try:
        dense = np.asarray(array)
        if isinstance(array, list | tuple) and any(map(np.ma.is_masked, array)):
            dense = np.where([np.ma.getmaskarray(row) for row in array], np.nan, dense)
    except (ValueError, TypeError) as error:
        raise data_error(f"{{name}} is not a rectangular array: {error}", "A") from None
    if dense.dtype == object and not dense.ndim:
        kind = type(array).__name__
        raise data_error(f"{{name}} must be an array, a store or a path, not a {kind}.", "A")
    check_shape(dense.shape)
    tiles = ArrayTiles(remapped(dense), memory_limit, stacked_rows)
    tiles.location = mapped_file(dense)
    return tiles


def _origin(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def mapped_file(array: Any) -> str | None:
    """The file that holds the values of a memmap, or of a view of one."""
    plain = type(array) in (np.ndarray, np.memmap) and array.size
    return str(_origin(array).filename) if plain and _is_whole_file(_origin(array)) else None


def remapped(array: Any) -> Any:
    """The same view of a mapping of our own, which survives the truncation of its file."""
    if (path := mapped_file(array)) is None:
        return array
    whole = _origin(array)
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size < whole.offset + whole.nbytes:
            raise changed(path)
        ours = host.mapped(path, file.fileno(), whole.offset, whole.nbytes, populate=False)
    if ours is None:
        return array
    start = array.ctypes.data - whole.ctypes.data
    return np.ndarray(array.shape, array.dtype, ours, start, array.strides)


def mapped_vectors(array: Any, memory_limit: int) -> Any:
    """A memmap is read from its file, since its pages would count against the process."""
    fortran = not array.flags.c_contiguous
    if not _is_whole_file(array) or (fortran and array.ndim > 2):
        return remapped(array)
    layout = array.offset, array.shape, array.dtype
    return flat_vectors(str(array.filename), *layout, memory_limit, fortran)


def _is_whole_file(array: Any) -> bool:
    """A memmap as it was opened, whose file holds the same values, unlike a view or a copy."""
    opened = isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap)
    shared = opened and array.mode != "c"
    return shared and os.path.isfile(array.filename or "") and host.still_named(array)
