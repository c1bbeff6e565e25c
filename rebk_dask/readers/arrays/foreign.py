"""Open arrays, and collections of them, of h5py, netCDF4, SciPy's NetCDF reader and xarray."""

from typing import Any

import zarr

from rebk_dask.readers.arrays import hdf5_arrays, netcdf_arrays, xarray_arrays, zarr_arrays
from rebk_dask.readers.arrays.stored import Stored
from rebk_dask.readers.arrays.variables import for_vector, read_whole
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.regions import stream_array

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
        return Stored(name, "HDF5", source.shape, source.dtype, source.__getitem__)
    return hdf5_arrays.stored_dataset(source, hdf5_arrays.file_name(source))


def unwrapped(source: Any, context: Context, client: Any = None) -> Any:
    """The opened matrix, or else the plain or lazy array within ``source``."""
    if _is_collection(source):
        return _open_collection(source, context, client)
    context.selection.allow_only("an array")
    if _library(source) == "xarray":
        return xarray_arrays.as_matrix(source)
    return stream_array(_stored(source, "A"))


def as_vectors(value: Any, name: str, context: Context) -> Any:
    """b, or the like, with the values that its format means."""
    if isinstance(value, zarr.Array):
        return zarr_arrays.stored_array(value, name).whole()
    context = for_vector(name, context)
    if isinstance(value, zarr.Group):
        return read_whole(zarr_arrays.open_node(value, context), context)
    if not is_foreign(value):
        return value
    if _is_collection(value):
        return read_whole(_open_collection(value, context, None), context)
    if _library(value) == "xarray":
        return xarray_arrays.as_vector(value, name)
    return _stored(value, name).whole()
