"""What tells the problem of a named run from another, before anything is evaluated or sent."""

import os
from contextlib import ExitStack
from dataclasses import fields
from typing import Any

import dask.base
import zarr

from rebk_dask.formulation.options import VECTORS, Options
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.readers.common.behind import OPEN_FILES, watch_behind
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.dependencies import Files
from rebk_dask.readers.common.selection import names_a_column
from rebk_dask.readers.files import find_files
from rebk_dask.readers.operators import is_blocks
from rebk_dask.storage.location import Location
from rebk_dask.storage.watch import Watch
from rebk_dask.storage.zarr_store import watch_array

_IN_PASSING = (
    "client",
    "progress",
    "storage_options",
    "memory_limit",
    "callback",
    "selection",
    "cache",
)
_MAY_BE_PATHS = "A", "b", "penalty", "bounds", *VECTORS
_MOST_READ = 2**28  # bytes of local files that are known by their contents, and not by their times


def identity(A: Any, b: Any, options: Options) -> dict[str, str]:
    """A token for each argument that has a bearing on the result."""
    given = {"A": A, "b": b}
    for part in options, options.selection:
        own = (item.name for item in fields(part) if item.name not in (*_IN_PASSING, *given))
        given |= {name: getattr(part, name) for name in own}
    if options.checkpoint is not None:
        given["checkpoint"] = str(Location.of(options.checkpoint))
    if options.reuse is not None:
        given["reuse"] = options.reuse.x
    with ExitStack() as cleanup:
        context = Context.of(_MOST_READ, cleanup, options.storage_options, options.selection)
        for name in _MAY_BE_PATHS:
            if not (name == "weights" and names_a_column(given[name])):
                given[name] = _by_content(given[name], context)
    return {name: dask.base.tokenize(value) for name, value in given.items()}


def local_files(A: Any, b: Any, options: Options) -> list[str]:
    """Those that the run reads or keeps, and so that its x must not be written over."""
    named = (getattr(options, name) for name in ("checkpoint", "penalty", *VECTORS) if name != "x0")
    bounds = options.bounds if isinstance(options.bounds, tuple | list) else ()
    parts = A if isinstance(A, list | tuple) else [A]
    given = *(it.path if isinstance(it, PreparedMatrix) else it for it in parts), b, *named, *bounds
    places = (Location.of(value) for value in given if isinstance(value, str | os.PathLike))
    return [place.address for place in places if place.local]


def _by_content(value: Any, context: Context) -> Any:
    if type(value) in (tuple, list) and (len(value) == 2 or is_blocks(value)):  # as bounds are
        return [_by_content(side, context) for side in value]
    if isinstance(value, str | os.PathLike):
        kind, locations, _ = find_files(value, context)
        if kind != "store":
            return _of_files(locations)
        value = PreparedMatrix.open(locations[0])
    if isinstance(value, PreparedMatrix):
        return value.path, value.description, value.array("checksums")
    # Dask's token for what stands for files would not change with them.
    watch_behind(value, watch := Watch())
    if isinstance(value, zarr.Array | zarr.Group):
        nodes = [value] if isinstance(value, zarr.Array) else dict(value.members(None)).values()
        for array in (node for node in nodes if isinstance(node, zarr.Array)):
            watch_array(array, watch, lasting=False)
    if type(value).__module__.startswith(OPEN_FILES):  # which do not pickle, and so have no token
        value = [getattr(value, part, None) for part in ("name", "shape", "dtype")]
    return value, watch.versions()


def _of_files(locations: list[Location]) -> list[Any]:
    if not locations[0].local:
        return [(str(at), at.version or sorted(at.listing(deep=True).items())) for at in locations]
    # A cell that saves b and then submits has changed nothing by being run again.
    small = all(os.path.isfile(at.address) for at in locations)
    small = small and sum(at.size for at in locations) <= _MOST_READ
    depth = "content" if small else "identity"
    return [(at.address, Files(at.address).fingerprint(depth)) for at in locations]
