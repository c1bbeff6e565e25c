"""The numbers in a pandas frame, with NaN for each gap. Sparse columns stay sparse."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.numeric import Array


def holds_numbers(kind: Any) -> bool:
    return kind.kind in "biufc" or str(getattr(kind, "pyarrow_dtype", "")).startswith("decimal")


def common_type(kinds: Sequence[Any]) -> Any:
    if any(kind.kind == "c" for kind in kinds):
        return np.complex128
    plain = (
        getattr(kind, "numpy_dtype", kind.subtype if is_sparse(kind) else kind) for kind in kinds
    )
    return np.float32 if all(kind == np.float32 for kind in plain) else np.float64


def is_sparse(kind: Any) -> bool:
    return hasattr(kind, "fill_value") and hasattr(kind, "subtype")


def fills_with_zeros(kind: Any) -> bool:
    return is_sparse(kind) and _fill(kind) == 0


def _fill(kind: Any) -> Any:
    return (
        kind.fill_value
        if isinstance(kind.fill_value, int | complex | float | np.generic)
        else np.nan
    )


def column_values(column: Any, dtype: Any) -> Array:
    if not is_sparse(column.dtype):
        return column.to_numpy(dtype, na_value=np.nan)
    values = np.full(len(column), _fill(column.dtype), dtype)
    values[column.array.sp_index.indices] = column.array.sp_values
    return values


def dense_values(frame: Any, positions: Sequence[int], dtype: Any) -> Array:
    chosen = frame.iloc[:, list(positions)]
    if all(isinstance(kind, np.dtype) for kind in chosen.dtypes):
        return chosen.to_numpy(dtype)
    values = np.empty(chosen.shape, dtype, order="F")
    for k, (_, column) in enumerate(chosen.items()):
        values[:, k] = column_values(column, dtype)
    return values


def as_floats(vectors: Any) -> Any:
    """A frame or series that NumPy can take whole. One that holds no numbers stays as it is."""
    kinds = [vectors.dtype] if vectors.ndim == 1 else list(vectors.dtypes)
    plain = len(set(kinds)) == 1 and isinstance(kinds[0], np.dtype)
    if plain or not all(map(holds_numbers, kinds)):
        return vectors
    import pandas as pd

    if vectors.ndim == 1:
        values = column_values(vectors, common_type(kinds))
        return pd.Series(values, vectors.index, name=vectors.name)
    values = dense_values(vectors, range(len(kinds)), common_type(kinds))
    return pd.DataFrame(values, vectors.index, vectors.columns)


def count_entries(column: Any) -> int:
    """At most how many `sparse_columns` gives for it, gaps aside."""
    kind = column.dtype
    filled = not is_sparse(kind) or not (_fill(kind) == 0 or np.isnan(_fill(kind)))
    return len(column) if filled else column.array.npoints


def sparse_columns(
    frame: Any, positions: Sequence[int], dtype: Any
) -> Iterator[tuple[Array, Array]]:
    """The rows and values of each column's entries.

    Only the first gap of a row is among them. It is enough to have the row refused or dropped, and
    all the gaps of columns that are filled with NaN would make the matrix dense.
    """
    has_gap = np.zeros(len(frame), bool)
    for position in positions:
        column = frame.iloc[:, position]
        if fills_with_zeros(column.dtype):
            rows, values = column.array.sp_index.indices, column.array.sp_values.astype(dtype)
        else:
            values = column_values(column, dtype)
            rows = np.flatnonzero(values)
            values = values[rows]
        gaps = np.isnan(values)
        kept = ~(gaps & has_gap[rows])
        has_gap[rows[gaps]] = True
        yield rows[kept], values[kept]


def joined(columns: Sequence[tuple[Array, Array]], height: int) -> Any:
    rows, values = zip(*columns, strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    entries = np.concatenate(values), np.concatenate(rows), starts
    return sparse.csc_array(entries, shape=(height, len(columns)))
