"""NumPy's .npy files, read in place. Pickled objects are never loaded."""

import os
from math import prod
from typing import IO, Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.matrix.external import FlatFileTiles
from rebk_dask.matrix.location import Location
from rebk_dask.numeric import storage_dtype
from rebk_dask.readers.context import Context, Found


def read_header(file: IO[bytes], name: Any) -> tuple[Any, bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    try:
        major, _ = np.lib.format.read_magic(file)
        read = (
            np.lib.format.read_array_header_1_0
            if major == 1
            else np.lib.format.read_array_header_2_0
        )
        shape, fortran, dtype = read(file)
    except (ValueError, EOFError) as error:
        raise InputError(f"{name} is not a valid .npy file: {error}") from None
    storage_dtype(dtype, str(name))
    return shape, fortran, dtype


def open_npy(location: Location, context: Context) -> Found:
    with open(location.address, "rb") as file:
        shape, fortran, dtype = read_header(file, location)
        offset = file.tell()
    check_size(location, shape, dtype, os.path.getsize(location.address) - offset)
    shape = (*shape, 1) if len(shape) == 1 and context.vector else shape
    return Found(
        FlatFileTiles(location.address, offset, shape, dtype, fortran, context.memory_limit)
    )


def check_size(name: Any, shape: tuple[int, ...], dtype: np.dtype, available: int) -> None:
    if (needed := prod(shape) * dtype.itemsize) > available:
        raise InputError(
            f"{name} is truncated: shape {shape} needs {needed} bytes, not {available}."
        )
