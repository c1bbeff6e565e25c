"""Variables and groups that netCDF4 or SciPy has opened."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.stored import Stored, without_coordinates
from rebk_dask.readers.arrays.variables import Variable, check_depth, open_variables, reading
from rebk_dask.readers.common.context import Context, Opened


def _raw(variable: Any, region: Any) -> Array:
    """The stored numbers, whatever decoding the variable's owner has turned on or off."""
    mask, scale = getattr(variable, "mask", True), getattr(variable, "scale", True)
    variable.set_auto_maskandscale(False)
    try:
        return variable[region]
    finally:
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)


def stored_variable(variable: Any, name: str) -> Stored:
    with reading(name, "NetCDF"):
        return _described(variable, name)


def _described(variable: Any, name: str) -> Stored:
    shape, dims = tuple(variable.shape), tuple(variable.dimensions)
    if not hasattr(variable, "ncattrs"):  # SciPy's. Copied, or its mapped file could not close.
        read = lambda region: np.array(variable.data[region])  # noqa: E731
        dtype, attrs, chunks = variable.data.dtype, variable._attributes, None
    else:
        read = partial(_raw, variable)
        attrs = {key: getattr(variable, key) for key in variable.ncattrs()}
        ragged = type(getattr(variable, "datatype", None)).__name__ == "VLType"
        dtype = np.dtype(object) if ragged else variable.dtype
        sizes = variable.chunking() if hasattr(variable, "chunking") else None
        chunks = tuple(sizes) if isinstance(sizes, list) else None
    return Stored(name, "NetCDF", shape, dtype, read, attrs, True, chunks, dims)


def _variables(group: Any, source: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    for name, variable in group.variables.items():
        if (stored := stored_variable(variable, f"{prefix}{name} in {source}")).numeric:
            yield prefix + name, stored.variable()
    for name, inner in getattr(group, "groups", {}).items():
        check_depth(source, prefix + name)
        yield from _variables(inner, source, f"{prefix}{name}/")


def open_dataset(group: Any, source: Any, context: Context) -> Opened:
    with reading(source, "NetCDF"):
        variables = without_coordinates(_variables(group, source))
    return open_variables(source, variables, context)
