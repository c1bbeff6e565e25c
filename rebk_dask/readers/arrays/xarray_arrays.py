"""xarray's arrays and data sets, with whatever decoding xarray has left undone."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from rebk_dask.matrix.stream import check_chunks
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.arrays.lazy import evaluate, open_dask
from rebk_dask.readers.arrays.long_vectors import Flattened, stays_out, vectors_of
from rebk_dask.readers.arrays.packing import Packing, default_fill
from rebk_dask.readers.arrays.stored import Stored
from rebk_dask.readers.arrays.variables import open_variables
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context, Found, Opened

_DECODING = "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"


def _unwritten(array: Any, name: str) -> list[Any]:
    """NetCDF's default fill as it appears in this array. xarray takes it for data."""
    encoding = array.encoding
    # The netCDF4 and h5netcdf engines note the shape, and SciPy's notes nothing of its own.
    netcdf = "original_shape" in encoding or {*encoding} <= {"dtype", "coordinates", *_DECODING}
    explicit = {"_FillValue", "_Unsigned"} & {*encoding, *array.attrs}
    if not netcdf or explicit or "dtype" not in encoding:
        return []
    if (fill := default_fill(encoding["dtype"])) is None:
        return []
    scaling = {key: encoding[key] for key in _DECODING[:2] if key in encoding}
    packing = Packing.of(scaling, encoding["dtype"], name)
    return list(packing.decode(np.array([fill], encoding["dtype"]))) if packing else [fill]


def _stored(array: Any, name: str) -> Stored:
    attrs, dtype = dict(array.attrs), array.dtype
    if unwritten := _unwritten(array, name):
        attrs["missing_value"] = [*np.ravel(attrs.get("missing_value", [])), *unwritten]
    # Packed integers are exact, though xarray may unpack them to single precision.
    if dtype == np.float32 and np.dtype(array.encoding.get("dtype", dtype)).kind in "iu":
        dtype = np.dtype(float)

    def read(region: Any) -> Any:
        return array.variable[region].to_numpy().astype(dtype, copy=False)

    stored = Stored(name, "xarray", array.shape, dtype, read, attrs, dims=array.dims)
    return replace(stored, file_chunks=_file_chunks(array))


def _file_chunks(array: Any) -> tuple[int, ...] | None:
    """The encoding outlasts loading, after which the file's chunks no longer matter."""
    sizes = array.encoding.get("preferred_chunks")
    if not sizes or array.variable._in_memory:
        return None
    axes = zip(array.dims, array.shape, strict=True)
    return tuple(max(1, int(np.max(sizes.get(dim, length)))) for dim, length in axes)


def _is_plain(array: Any, stored: Stored) -> bool:
    return not stored.numeric or (stored.packing is None and stored.dtype == array.dtype)


def _decoded(array: Any, stored: Stored) -> Any:
    """The values, which stay lazy if they are."""
    if _is_plain(array, stored):
        return array.data
    if array.chunks is None:
        return stored.whole()
    lazy = array.data.astype(stored.stored_dtype)
    return lazy.map_blocks(stored.packing.decode, dtype=stored.dtype) if stored.packing else lazy


def _is_sliced(array: Any, stored: Stored) -> bool:
    """One that was opened from a file is read only as far as it is asked for."""
    backed = "source" in array.encoding or "preferred_chunks" in array.encoding
    return array.chunks is None and (backed or not _is_plain(array, stored))


def as_matrix(array: Any, name: str = "A") -> Any:
    """A stream, or else the plain or lazy array within."""
    stored = _stored(array, name)
    if _is_sliced(array, stored):
        return stored.stream()
    check_chunks(stored.shape, stored.file_chunks, name)
    return _decoded(array, stored)


def as_vector(array: Any, name: str, context: Context) -> Any:
    """Still labelled, unless it is long."""
    stored = _stored(array, name)
    if _is_sliced(array, stored) and stays_out(array.shape, array.dtype, context):
        return vectors_of(stored.open(context), context, array.shape)
    if _is_plain(array, stored):
        return array
    decoded = array.copy(deep=False, data=_decoded(array, stored))
    decoded.attrs, decoded.encoding = {}, {}
    return decoded


def _open(array: Any, name: str, client: Any, context: Context) -> Opened:
    if array.chunks is None:
        watch_behind(array, context.watch)
    if context.names:
        if array.chunks is None:
            return Flattened.of(_stored(array, name))
        lazy = {"b" if array.ndim <= 2 else name: _decoded(array, _stored(array, name))}
        (values,) = evaluate(lazy, client, context).values()
        return Found(values.tiles) if isinstance(values, Vectors) else Flattened.of(values)
    if isinstance(matrix := as_matrix(array, name), da.Array):
        return open_dask(matrix, None, context, client)
    return matrix if isinstance(matrix, Opened) else Found(in_memory(matrix, context.memory_limit))


def open_dataset(dataset: Any, context: Context, client: Any) -> Opened:
    bounds = {
        {**variable.encoding, **variable.attrs}.get("bounds")
        for variable in dataset.coords.values()
    }
    variables = {}
    for key in dataset.variables:
        name = f"{key} in the data set"
        if (stored := _stored(dataset[key], name)).numeric:
            variables[str(key)] = replace(
                stored.variable(),
                open=partial(_open, dataset[key], name, client),
                aside=key in dataset.coords or key in bounds,
            )
    return open_variables("the data set", variables, context)
