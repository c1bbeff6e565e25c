"""NetCDF-3 files: classic, with 64-bit offsets, and with 64-bit data."""

import os
import shutil
from math import prod
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require
from rebk_dask.readers.arrays.netcdf_arrays import open_dataset
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.storage.location import Location


def open_classic(location: Location, context: Context) -> Opened:
    library = require("netCDF4", "hdf5", f"Reading {location.name}")
    path = location.address
    if not location.local:  # the library reads only files on a disk
        path = os.path.join(context.scratch(), "copy.nc")
        with open(path, "wb") as copy:
            shutil.copyfileobj(context.open(location), copy, 2**22)
    with reading(location, "NetCDF"):
        file = context.cleanup.enter_context(library.Dataset(os.path.abspath(path)))
        needed, size = _least_bytes(file), os.path.getsize(path)
    if size < needed:  # the library would read zeros past the end
        raise InputError(f"{location} is truncated: it needs {needed} bytes, and has {size}.")
    return open_dataset(file, location, context)


def _least_bytes(file: Any) -> int:
    """The size of the header and the values, by the format's grammar."""
    count = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8
    tagged = 4 + count  # the start of a list

    def counted(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(owner: Any) -> int:
        sizes = (counted(key) + 4 + counted(owner.getncattr(key)) for key in owner.ncattrs())
        return tagged + sum(sizes)

    total = 3 * tagged + attributes(file) + sum(counted(name) + count for name in file.dimensions)
    for name, variable in file.variables.items():
        total += counted(name) + count * (variable.ndim + 2) + attributes(variable) + 4 + offset
        total += prod(variable.shape) * variable.dtype.itemsize
    return total
