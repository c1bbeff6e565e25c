"""HDF5 files, and so NetCDF-4 and MATLAB's version 7.3, which stores matrices transposed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.errors import require
from rebk_dask.matrix.stream import Stream
from rebk_dask.readers.arrays.groups import stream_compressed
from rebk_dask.readers.arrays.hdf5_arrays import dataset_variable, open_group, stored_dataset, walk
from rebk_dask.readers.arrays.variables import Variable, open_variables, reading
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.matrix_files.netcdf import open_classic
from rebk_dask.storage.location import Location


def open_hdf5(location: Location, context: Context, matlab: bool = False) -> Opened:
    if context.open(location).read(3) == b"CDF":
        return open_classic(location, context)
    h5py = require("h5py", "hdf5", f"Reading {location.name}")
    with reading(location, "HDF5"):
        file = h5py.File(location.address if location.local else context.open(location), "r")
        context.cleanup.enter_context(file)
    if not matlab:
        return open_group(file, location, context)
    with reading(location, "MATLAB"):
        variables = dict(_matlab_variables(walk(file, location), location))
    return open_variables(location, variables, context)


def _matlab_variables(nodes: dict[str, Any], location: Location) -> Iterator[tuple[str, Variable]]:
    for path, node in nodes.items():
        name = path.replace("/", ".")
        if isinstance(node, Variable):
            yield name, node
        elif path.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            continue
        elif "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield name, Variable(shape, partial(_sparse, node, shape, location))
        elif hasattr(node, "dtype") and (dense := dataset_variable(node, location, True)):
            yield name, dense


def _sparse(group: Any, shape: tuple[int, int], location: Location, context: Context) -> Stream:
    """MATLAB's compressed columns: ``jc`` starts each column in ``ir`` and ``data``."""
    starts = stored_dataset(group["jc"], location).whole()
    rows, data = (
        stored_dataset(group[part], location) if part in group else np.empty(0, int)
        for part in ("ir", "data")
    )
    return stream_compressed(f"{group.name} in {location}", shape, True, starts, rows, data)
