"""The labels of A's columns and of b's further dimensions, and a result that bears them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rebk_dask.errors import require


@dataclass(frozen=True, eq=False)
class Axes:
    """In plain values, so that neither a worker nor a pickle needs xarray."""

    dims: tuple[Any, ...] = ()
    #: By name: its dimensions, its values or a pandas index, and its attributes.
    coords: dict[Any, tuple[tuple[Any, ...], Any, dict[Any, Any]]] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any) -> "Axes":
        """Of all dimensions but the rows."""
        package, kind = type(value).__module__.partition(".")[0], type(value).__name__
        if (package, kind) == ("pandas", "DataFrame"):
            return cls((name := value.columns.name,), {name: ((name,), value.columns, {})})
        if (package, kind) != ("xarray", "DataArray"):
            return cls()
        stacked = {name: index for name, index in value.indexes.items() if index.nlevels > 1}
        coords = {
            name: (own.dims, stacked.get(name, own.values), dict(own.attrs))
            for name, own in value.coords.items()
            if not set(own.dims) & set(value.dims[:1]) and (name not in stacked or name in own.dims)
        }
        return cls(value.dims[1:], coords)

    def fitted(self, shape: tuple[int, ...], default: str, names: Any) -> "Axes":
        """For these lengths. What has no name is called ``default``, and may have ``names``."""
        lengths = dict(zip(self.dims, shape, strict=False))
        suits = len(self.dims) == len(shape) and all(
            np.shape(values) == tuple(map(lengths.get, dims))
            for dims, values, _ in self.coords.values()
        )
        if suits and names is not None and len(shape) == 1 and self.dims[0] in self.coords:
            suits = list(map(str, self.coords[self.dims[0]][1])) == list(names)
        if suits and self.dims == (None,):
            return Axes((default,), {default: ((default,), self.coords[None][1], {})})
        if suits:
            return self
        dims = tuple(f"{default}_{k}" for k in range(len(shape))) if len(shape) > 1 else (default,)
        named = names is not None and len(shape) == 1
        return Axes(dims[: len(shape)], {default: (dims, list(names), {})} if named else {})


def dataset(result: Any) -> Any:
    xr = require("xarray", "hdf5", "to_xarray")
    x, trailing, (of_A, of_b) = result.x, result.x.shape[1:], result._axes or (Axes(), Axes())
    columns = of_A.fitted(x.shape[:1], "column", result.column_names)
    sides = of_b.fitted(trailing, "target", result.target_names)
    if columns.dims[0] in (*sides.dims, *sides.coords):  # as xarray's own dim_1 would be
        own = columns.coords.get(columns.dims[0])
        columns = Axes(("column",), {"column": (("column",), own[1], own[2])} if own else {})
    rows = len(result.z) if result.rows_used is None else result.rows_used
    residuals, determined = result._each or (None, None)
    if residuals is None:  # a pickle of an earlier release
        residuals = np.sqrt(np.asarray((abs(result.z) ** 2).sum(axis=0)))
        determined = np.equal(rows, len(result.z)) | (result.plan.rank == len(x))
    figures = {"residual_norm": residuals, "rows_used": rows, "determined": determined}
    variables: dict[str, Any] = {"x": ((*columns.dims, *sides.dims), x)}
    for name, values in figures.items():
        values = np.broadcast_to(np.ravel(values), x[0].size).reshape(trailing)
        variables[name] = sides.dims, values.copy()
    coords = columns.coords | sides.coords
    levels = [name for _, values, _ in coords.values() for name in getattr(values, "names", ())]
    for name in variables.keys() & {*coords, *columns.dims, *sides.dims, *levels}:
        coords, variables = _renamed(name, coords, variables)
    found = xr.Dataset(variables, attrs={"status": str(result.status)})
    for name, (dims, values, attributes) in coords.items():
        if getattr(values, "nlevels", 1) > 1:
            found = found.assign_coords(xr.Coordinates.from_pandas_multiindex(values, name))
        else:
            found = found.assign_coords({name: (dims, values, attributes)})
    return found


def _renamed(name: str, coords: dict[Any, Any], variables: dict[str, Any]) -> tuple[Any, Any]:
    """A Dataset cannot have both, and an image's second dimension is often called x."""
    new = f"{name}_"

    def dims(old: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(new if each == name else each for each in old)

    def levels(values: Any) -> Any:
        return values.set_names(dims(values.names)) if hasattr(values, "names") else values

    coords = {
        dims((key,))[0]: (dims(own), levels(values), attributes)
        for key, (own, values, attributes) in coords.items()
    }
    return coords, {key: (dims(own), values) for key, (own, values) in variables.items()}
