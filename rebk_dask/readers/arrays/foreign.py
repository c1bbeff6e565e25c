"""Open arrays, and collections of them, of h5py, netCDF4, SciPy's NetCDF reader and xarray."""

from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.base import is_dask_collection

from rebk_dask.matrix.tiles.external import ZarrTiles
from rebk_dask.readers.arrays import hdf5_arrays, netcdf_arrays, xarray_arrays, zarr_arrays
from rebk_dask.readers.arrays.in_process import mapped_file, mapped_vectors, remapped
from rebk_dask.readers.arrays.lazy import zarr_behind
from rebk_dask.readers.arrays.long_vectors import stays_out, vectors_of
from rebk_dask.readers.arrays.stored import Stored
from rebk_dask.readers.arrays.variables import for_vector
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context, Found, Opened

# For each library: a member of its class of arrays, and one that only its collections have.
_MARKS = {
    "h5py": ("shape", "visititems"),
    "netCDF4": ("ncattrs", "createVariable"),
    "scipy.io": ("typecode", "createVariable"),
    "xarray": ("variable", "data_vars"),
}


def _library(source: Any) -> str | None:
    modules = [f"{kind.__module__}." for kind in type(source).__mro__]
    return next((name for name in _MARKS for m in modules if m.startswith(f"{name}.")), None)


def _is_collection(source: Any) -> bool:
    library = _library(source)
    return library is not None and hasattr(type(source), _MARKS[library][1])


def is_foreign(source: Any) -> bool:
    library = _library(source)
    return library is not None and any(hasattr(type(source), mark) for mark in _MARKS[library])


def _open_collection(source: Any, context: Context, client: Any) -> Opened:
    if _library(source) == "xarray":
        return xarray_arrays.open_dataset(source, context, client)
    if _library(source) == "h5py":
        return hdf5_arrays.open_group(source, hdf5_arrays.file_name(source), context)
    return netcdf_arrays.open_dataset(source, "the NetCDF data set", context)


def _stored(source: Any, name: str) -> Stored:
    if _library(source) != "h5py":
        return netcdf_arrays.stored_variable(source, name)
    if not hasattr(source, "attrs"):  # a view, as from astype, whose type is the user's choice
        read, chunks = source.__getitem__, getattr(getattr(source, "_dset", None), "chunks", None)
        return Stored(name, "HDF5", source.shape, source.dtype, read, file_chunks=chunks)
    return hdf5_arrays.stored_dataset(source, hdf5_arrays.file_name(source))


def _watch(source: Any, context: Context) -> None:
    """A graph is watched when it is evaluated, and of xarray's data sets only what is chosen."""
    if not is_dask_collection(source) and not hasattr(type(source), "data_vars"):
        watch_behind(source, context.watch)


def unwrapped(source: Any, context: Context, client: Any = None) -> Any:
    """The opened matrix, or else the plain or lazy array within ``source``."""
    _watch(source, context)
    if _is_collection(source):
        return _open_collection(source, context, client)
    context.selection.allow_only("an array")
    if _library(source) == "xarray":
        return xarray_arrays.as_matrix(source)
    return _stored(source, "A").stream()


def as_vectors(value: Any, name: str, context: Context) -> Any:
    """b, or the like, with the values that its format means."""
    context = for_vector(name, context)
    if (file := mapped_file(value)) is not None:
        long = stays_out(value.shape, value.dtype, context)
        context.watch.add(file, lasting=long)
        return mapped_vectors(value, context.memory_limit) if long else np.array(remapped(value))
    if isinstance(value, da.Array) and stays_out(value.shape, value.dtype, context):
        stored = zarr_behind(value) if value.ndim <= 2 else None
        if stored is None:
            return value
        tiles = ZarrTiles(zarr_arrays.one_version(stored, context))
        return vectors_of(Found(tiles), context, value.shape)
    if isinstance(value, zarr.Array):
        if not stays_out(value.shape, value.dtype, context):
            value = zarr_arrays.one_version(value, context, name)
            return zarr_arrays.stored_array(value, name).whole()
        return vectors_of(zarr_arrays.open_node(value, context), context, value.shape)
    if isinstance(value, zarr.Group):
        return vectors_of(zarr_arrays.open_node(value, context), context)
    if not is_foreign(value):
        return value
    _watch(value, context)
    if _is_collection(value):
        return vectors_of(_open_collection(value, context, None), context)
    if _library(value) == "xarray":
        return xarray_arrays.as_vector(value, name, context)
    stored = _stored(value, name)
    if stored.numeric and stays_out(stored.shape, stored.dtype, context):
        return vectors_of(stored.open(context), context, stored.shape)
    return stored.whole()
