"""Zarr arrays and groups that are not stores of ours, in format 2 or 3."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import zarr

from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.stream import check_shape
from rebk_dask.matrix.tiles.external import ZarrTiles, refuse_pickles
from rebk_dask.numeric import Tile
from rebk_dask.readers.arrays.groups import main_matrix, tree_variables
from rebk_dask.readers.arrays.long_vectors import stays_out
from rebk_dask.readers.arrays.packing import Packing
from rebk_dask.readers.arrays.stored import Stored
from rebk_dask.readers.arrays.variables import Variable, check_depth, open_variables, reading
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.result.nesting import MOST_NESTING
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.retries import Denied
from rebk_dask.storage.zarr_store import RemoteStore, held

MARKS = "zarr.json", ".zarray", ".zgroup"


class UnpackedTiles(ZarrTiles):
    """A packed or masked array, decoded wherever a tile is read."""

    def __init__(self, array: Any, packing: Packing) -> None:
        self._packing = packing
        super().__init__(array)
        self.dtype, self.narrow, self.compressed = packing.dtype(array.dtype), None, True

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self._packing.decode(super().tile(i, j, access))


def stored_array(array: Any, source: Any = "the Zarr input") -> Stored:
    def read(region: Any) -> Any:
        refuse_pickles(array)
        return array[region]

    attrs = dict(array.attrs)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    # In format 2 xarray keeps _FillValue as the array's own fill value. To others that is data.
    if array.metadata.zarr_format == 2 and dims and array.metadata.fill_value is not None:
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    dims = tuple(dims) if dims and all(dims) and len(dims) == array.ndim else ()
    name = f"/{array.path} in {source}" if array.path else str(source)
    return Stored(name, "Zarr", array.shape, array.dtype, read, attrs, False, array.chunks, dims)


def one_version(array: Any, context: Context, source: Any = "the Zarr input") -> Any:
    stored_array(array, source).check_limits()
    return held(array, context.downloads, context.watch)


def _open_array(array: Any, source: Any, context: Context) -> Opened:
    name, array = stored_array(array, source).name, one_version(array, context, source)
    stored = replace(stored_array(array), name=name)
    if array.ndim != 2 and not (array.ndim == 1 and stays_out(array.shape, array.dtype, context)):
        return stored.open(context)
    packing = stored.packing
    tiles = UnpackedTiles(array, packing) if packing else ZarrTiles(array)
    return Found(tiles, regular_grid(array.shape, array.chunks) if array.ndim == 2 else None)


def open_node(node: Any, context: Context, location: Location | None = None) -> Opened:
    name: Any = location or "the Zarr input"
    if isinstance(node, zarr.Array):
        context.selection.allow_only(name)
        if node.ndim != 2 and not (node.ndim and context.names):
            check_shape(node.shape)
        return _open_array(node, name, context)

    def variable(array: Any) -> Variable | None:
        if array.dtype.kind not in "biufc":
            return None
        opener = partial(_open_array, array, name)
        return replace(stored_array(array, name).variable(), open=opener)

    with reading(name, "Zarr"):
        nodes = {"": node, **dict(node.members(max_depth=MOST_NESTING))}
        for path in (path for path, member in nodes.items() if isinstance(member, zarr.Group)):
            check_depth(name, path)
        variables = tree_variables(name, nodes, variable, partial(stored_array, source=name))
    return open_variables(name, variables, context, main_matrix(name, nodes))


def _format(location: Location) -> Any:
    """Zarr would ask for the files of both, and a bucket may deny those that it lacks."""
    with suppress(FileNotFoundError, Denied):
        return 3 if (location / MARKS[0]).read().size else 2
    return 2


def open_zarr(location: Location, context: Context) -> Opened:
    with reading(location, "Zarr"):
        if location.local:
            node = zarr.open(location.address, mode="r")
        else:
            node = zarr.open(RemoteStore(location), mode="r", zarr_format=_format(location))
    return open_node(node, context, location)
