"""HDF5 files, and so MATLAB's version 7.3, which stores matrices transposed."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError, require
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.readers.arrays.variables import Variable, open_variables, reading
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.regions import stream_array

_NOT_NUMBERS = b"char", b"cell", b"string", b"function_handle"


def open_hdf5(location: Location, context: Context, matlab: bool = False) -> Opened:
    h5py = require("h5py", "hdf5", f"Reading {location.name}")
    variables: dict[str, Variable] = {}

    def visit(name: str, node: Any) -> None:
        name = name.replace("/", ".") if matlab else name
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            variables[name] = Variable(shape, lambda _: _guarded(location, _sparse(node, shape)))
        elif isinstance(node, h5py.Dataset) and node.shape and _number_type(node) is not None:
            shape = node.shape[::-1] if matlab else node.shape
            opener = partial(_dense, location, node, matlab)
            variables[name] = Variable(shape, lambda _: _guarded(location, opener()))

    with reading(location, "HDF5"):
        file = h5py.File(location.address if location.local else context.open(location), "r")
        context.cleanup.enter_context(file).visititems(visit)
    return open_variables(location, variables, context)


def _dense(location: Location, dataset: Any, matlab: bool) -> Stream:
    fill = dataset.attrs.get("_FillValue", np.nan)
    if {"scale_factor", "add_offset", "missing_value"} & dataset.attrs.keys() or not np.isnan(
        fill
    ).all():
        raise InputError(
            f"{dataset.name} in {location} is packed or has a fill value, as in NetCDF. Open it "
            "with xarray, which decodes those, and pass the array."
        )
    return stream_array(dataset, matlab, _number_type(dataset), as_column=True)


def _guarded(location: Location, stream: Stream) -> Stream:
    feed = stream.feed

    def guarded(sink: Sink, budget: int) -> None:
        try:
            feed(sink, budget)
        except OSError as error:
            if error.errno is not None:  # the disk that is written to, not this file
                raise
            raise InputError(f"Cannot read {location} as an HDF5 file: {error}") from None

    stream.feed = guarded
    return stream


def _number_type(dataset: Any) -> np.dtype | None:
    if dataset.attrs.get("MATLAB_class") in _NOT_NUMBERS or "MATLAB_empty" in dataset.attrs:
        return None
    if dataset.dtype.names == ("real", "imag") and dataset.dtype[0].kind == "f":
        return np.result_type(dataset.dtype[0], np.complex64)
    return dataset.dtype if dataset.dtype.kind in "biufc" else None


def _sparse(group: Any, shape: tuple[int, int]) -> Stream:
    """MATLAB's compressed columns: ``jc`` starts each column in ``ir`` and ``data``."""
    starts = group["jc"][:].astype(np.int64)
    dtype = _number_type(group["data"]) if "data" in group else np.dtype(float)

    def feed(sink: Sink, budget: int) -> None:
        step = max(1024, min(budget // 200, 2**21))
        for first in range(0, starts[-1], step):
            entries = slice(first, min(first + step, starts[-1]))
            values, rows = group["data"][entries], group["ir"][entries].astype(np.int64)
            columns = starts.searchsorted(np.arange(entries.start, entries.stop), "right") - 1
            values = values.view(dtype) if values.dtype.names else values
            try:
                piece = sparse.coo_array((values, (rows, columns)), shape=shape)
            except ValueError as error:
                raise InputError(f"The sparse matrix {group.name} is damaged: {error}") from None
            sink(0, 0, piece)

    return Stream(shape, dtype, feed, int(starts[-1]))
