"""MATLAB files. Up to version 7 a variable is read whole; version 7.3 is HDF5, and is streamed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.readers.arrays.variables import Variable, open_variables, reading
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.matrix_files import hdf5
from rebk_dask.storage.location import Location

_MOST_INFLATION = 1100  # zlib cannot compress by more


def open_matlab(location: Location, context: Context) -> Opened:
    file = context.open(location)
    with reading(location, "MATLAB"):
        version = scipy.io.matlab.matfile_version(file)[0]
    if version == 2:
        return hdf5.open_hdf5(location, context, matlab=True)
    size = location.size
    with reading(location, "MATLAB"):
        for name, shape, kind in scipy.io.whosmat(file):
            if kind != "sparse" and np.prod(shape, dtype=float) > _MOST_INFLATION * size:
                raise InputError(
                    f"{location}: {name} claims the shape {shape}, which the file cannot hold."
                )
        contents = scipy.io.loadmat(file, struct_as_record=False, spmatrix=False)
        variables = dict(_variables("", contents))
    return open_variables(location, variables, context)


def _variables(prefix: str, fields: dict[str, Any]) -> Iterator[tuple[str, Variable]]:
    for name, value in fields.items():
        if name.startswith("_") or not hasattr(value, "dtype"):
            continue
        if sparse.issparse(value):
            value.check_format(full_check=True) if value.format == "csc" else None
        if value.dtype.kind in "biufc":
            yield prefix + name, Variable.in_memory(value)
        elif value.size == 1 and isinstance(value.item(), scipy.io.matlab.mat_struct):
            yield from _variables(f"{prefix}{name}.", vars(value.item()))
