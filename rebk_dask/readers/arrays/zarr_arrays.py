"""Zarr arrays and groups that are not stores of ours, in format 2 or 3."""

from functools import partial
from typing import Any

import zarr

from rebk_dask.matrix.location import Location
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.tiles.external import ZarrTiles, refuse_pickles
from rebk_dask.readers.arrays.variables import Variable, open_variables, reading
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import stream_array

MARKS = "zarr.json", ".zarray", ".zgroup"


def _open_array(array: Any, location: Location | None, context: Context) -> Opened:
    if array.ndim == 1:
        refuse_pickles(array)
        return stream_array(array, as_column=True)
    return Found(ZarrTiles(array, location), regular_grid(array.shape, array.chunks))


def open_node(node: Any, context: Context, location: Location | None = None) -> Opened:
    name: Any = location or "the Zarr input"
    remote = None if location is None or location.local else location
    if isinstance(node, zarr.Array):
        context.selection.allow_only(name)
        if node.ndim != 2 and not (node.ndim == 1 and context.names):
            ZarrTiles(node)  # raises the error about its dimensions
        return _open_array(node, remote, context)
    with reading(name, "Zarr"):
        members = dict(node.members(max_depth=None))
    variables = {
        key: Variable(array.shape, partial(_open_array, array, remote))
        for key, array in sorted(members.items())
        if isinstance(array, zarr.Array) and array.dtype.kind in "biufc"
    }
    return open_variables(name, variables, context)


def open_zarr(location: Location, context: Context) -> Opened:
    options = None if location.local else dict(location.storage_options) or None
    with reading(location, "Zarr"):
        node = location.retrying(
            lambda: zarr.open(location.address, mode="r", storage_options=options)
        )
    return open_node(node, context, location)
