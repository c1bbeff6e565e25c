"""The one value that an input becomes, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.formulation.options import Options
from rebk_dask.matrix.norms import not_finite
from rebk_dask.matrix.partition import Grid
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, double, storage_dtype
from rebk_dask.readers.common.context import Found


def as_numbers(value: Any, name: str) -> Array:
    """A finite array in double precision. It may be the caller's own, so never write to it."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them, or leave them out.")
    try:
        array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from None
    array = array.astype(double(storage_dtype(array.dtype, name)), copy=False)
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        where = ", column ".join(map(str, place))
        raise not_finite(name, np.atleast_1d(array)[place], f"row {where}")
    return array


def check_b_shape(shape: tuple[Any, ...], rows: int) -> None:
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise InputError(f"b must be a vector or a matrix of columns, but its shape is {shape}.")
    if shape[0] != rows:
        raise InputError(f"b has {shape[0]} rows, but A has {rows}.")


def _columns(value: Any, name: str, rows: int, columns: int) -> Array | None:
    if value is None:
        return None
    array = as_numbers(value, name)
    if array.shape != (rows, columns) and not (array.shape == (rows,) and columns == 1):
        expected = (rows,) if columns == 1 else (rows, columns)
        raise InputError(f"{name} must have the shape {expected}, not {array.shape}.")
    return array.reshape(rows, columns)


def _weights(value: Any, name: str, rows: int) -> Array | None:
    if (weights := _columns(value, name, rows, 1)) is None:
        return None
    if weights.dtype.kind == "c":
        raise InputError(f"{name} must be real.")
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise InputError(f"{name} must not be negative, but entry {row} is {weights[row, 0]}.")
    return weights[:, 0]


@dataclass(frozen=True, eq=False)
class Problem:
    """A, and the user's vectors with a column for each right-hand side. b and the weights go with
    A's rows: passes take them a strip at a time, and a weight of zero masks its row."""

    tiles: TileSource
    chunks: Grid | None
    column_names: tuple[str, ...] | None
    b: Array
    is_vector: bool
    x0: Array | None
    z0: Array | None
    reference: Array | None
    weights: Array | None
    averaging_weights: Array | None
    dtype: np.dtype  # of the arithmetic

    @classmethod
    def of(cls, found: Found, b: Any, options: Options) -> "Problem":
        if b is None:
            raise InputError(f"b is missing: give it after A.{found.no_b}")
        m, n = found.tiles.shape
        b = as_numbers(b, "b")
        check_b_shape(b.shape, m)
        k = b.size // m
        x0, reference = (
            _columns(getattr(options, name), name, n, k) for name in ("x0", "reference")
        )
        z0 = _columns(options.z0, "z0", m, k)
        given = [vector.dtype for vector in (b, x0, z0, reference) if vector is not None]
        weights = _weights(options.weights, "weights", m)
        averaging = _weights(options.averaging_weights, "averaging_weights", m)
        dtype = double(found.tiles.dtype, *given)
        vectors = b.reshape(m, k), b.ndim == 1, x0, z0, reference, weights, averaging
        return cls(found.tiles, found.chunks, found.column_names, *vectors, dtype)
