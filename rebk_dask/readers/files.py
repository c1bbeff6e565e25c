"""Choosing the reader for a path."""

from typing import Any

import zarr

from rebk_dask.errors import InputError
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.readers.context import Context
from rebk_dask.readers.npy import open_npy


def open_path(path: Any, context: Context) -> Any:
    location = Location.of(path, context.storage_options)
    if not location.exists():
        raise InputError(f"{location} does not exist.")
    if location.address.endswith(".npy"):
        return open_npy(location, context)
    try:
        return PreparedMatrix.open(location)
    except InputError:
        return zarr.open_array(location.address, mode="r")
