"""Pairing the rows of A, b and the weights: by position, unless their labels say otherwise."""

import re
import sys
from itertools import combinations
from typing import Any

import dask.array as da
from dask.base import is_dask_collection

from rebk_dask.dask_internals import meta_of, plan_of, plan_together
from rebk_dask.errors import InputError
from rebk_dask.readers.common.selection import names_a_column
from rebk_dask.readers.labels import Labels
from rebk_dask.readers.lazy_labels import with_checked_labels
from rebk_dask.readers.operators import is_blocks
from rebk_dask.readers.shuffles import require_fixed_shuffles, require_shared_shuffles
from rebk_dask.readers.tables import arrow_objects
from rebk_dask.readers.tables.arrow import whole_table
from rebk_dask.readers.tables.arrow_objects import is_a
from rebk_dask.readers.tables.pandas_values import as_floats
from rebk_dask.readers.tables.row_order import in_one_order, require_row_order


def aligned(A: Any, b: Any, weights: Any, client: Any = None) -> tuple[Any, Any, Any]:
    """The same three, such that their rows may be paired by position, and with NaN for nulls.

    Where Dask holds the labels, they are checked later, when it evaluates the values.
    """
    if names_a_column(weights):  # whose rows are A's own
        return *aligned(A, b, None, client)[:2], weights
    if b is None and weights is None:
        return A, b, weights
    if isinstance(A, list | tuple) and is_blocks(A):
        A = _as_one(A, any(map(is_dask_collection, (b, weights))), client)
    A, b, weights = in_one_order({"A": A, "b": b, "weights": weights}).values()
    sides = _rows_first({"A": A, "b": _plain(b, "b"), "weights": _plain(weights, "weights")})
    lazy = {name: side for name, side in sides.items() if _is_dask_frame(side)}
    indexes = {name: i for name, side in sides.items() if (i := _index(side)) is not None}
    given = [name for name, side in sides.items() if side is not None]
    plan: Any = plan_together(lazy.values()) if lazy else None
    sources = dict(zip(lazy, plan.frames if lazy else (), strict=True))
    sources |= {name: a for name, side in sides.items() if (a := _dask_array(side)) is not None}
    for first, second in combinations(given, 2):
        require_same_labels(sides[first], sides[second], first, second)
    require_shared_shuffles({name: sources.get(name) for name in given}, client)
    if lazy and len(lazy) + len(indexes) > 1:
        known = {name: Labels.of(index) for name, index in indexes.items()}
        sides |= with_checked_labels(lazy, plan.whole, known)
    return sides["A"], sides["b"], sides["weights"]


def _as_one(blocks: Any, lazily_paired: bool, client: Any) -> Any:
    """Dask arrays are joined, to be evaluated with a lazy b. Other blocks are evaluated apart."""
    if lazily_paired and all(isinstance(block, da.Array) and block.ndim == 2 for block in blocks):
        kinds = {(block.chunks[1], block.dtype, type(meta_of(block))) for block in blocks}
        if len(kinds) == 1:
            return da.concatenate(blocks, allow_unknown_chunksizes=True)
    for number, block in enumerate(blocks):
        require_fixed_order(block, f"block {number} of A", client)
    return blocks


def require_fixed_order(source: Any, name: str, client: Any = None) -> None:
    """For rows that will be paired with those of another evaluation, by us or by the caller."""
    if _is_dask_frame(source):
        require_fixed_shuffles(plan_of(source), name, client)
    elif (array := _dask_array(source)) is not None:
        require_fixed_shuffles(array, name, client)
    else:
        require_row_order(source, name)


def names_of(b: Any) -> tuple[str, ...] | None:
    """Those of its columns, if it is a table."""
    if is_a(b, "polars", "DataFrame", "LazyFrame"):
        return tuple(b.collect_schema().names())
    if is_a(b, "pyarrow", "Table", "RecordBatch"):
        return tuple(arrow_objects.as_arrow_table(b, "b").names)
    return tuple(map(str, b.columns)) if hasattr(b, "columns") else None


def _is_pandas(side: Any) -> bool:
    return is_a(side, "pandas", "DataFrame", "Series")


def _is_xarray(side: Any) -> bool:
    return is_a(side, "xarray", "DataArray") and side.ndim > 0


def _is_dask_frame(side: Any) -> bool:
    return is_dask_collection(side) and is_a(side, "dask.dataframe", "DataFrame", "Series")


def _dask_array(side: Any) -> da.Array | None:
    side = side.data if _is_xarray(side) and is_dask_collection(side) else side
    return side if isinstance(side, da.Array) else None


def _plain(vectors: Any, name: str) -> Any:
    """With the values in a type of NumPy's."""
    if is_a(vectors, "pandas.api.extensions", "ExtensionArray"):
        return as_floats(sys.modules["pandas"].Series(vectors)).to_numpy()
    if _is_pandas(vectors):
        return as_floats(vectors)
    if _is_dask_frame(vectors):
        if is_a(vectors, "dask.dataframe", "Index"):
            vectors = vectors.to_series()
        meta = as_floats(given := meta_of(vectors))
        return vectors if meta is given else vectors.map_partitions(as_floats, meta=meta)
    if arrow_objects.is_arrow_column(vectors) or arrow_objects.is_arrow_table(vectors):
        values = whole_table(arrow_objects.as_arrow_table(vectors, name))
        is_vector = arrow_objects.is_arrow_column(vectors) and values.shape[1] == 1
        return values[:, 0] if is_vector else values
    return vectors


def _index(side: Any) -> Any:
    """The labels of the rows, if they are at hand."""
    if _is_xarray(side):
        return side[side.dims[0]].to_index() if side.dims[0] in side.coords else None
    return side.index if _is_pandas(side) else None


def _as_index(coordinate: Any) -> Any:
    import pandas as pd

    return pd.Index(coordinate.values)


def _named_dimensions(side: Any) -> list[Any]:
    """The first is that of the rows. Names that xarray made up say nothing."""
    if _is_xarray(side):
        return [None if re.fullmatch(r"dim_\d+", str(name)) else name for name in side.dims]
    if _is_pandas(side) or _is_dask_frame(side):
        return [side.index.name]
    return [None]


def _rows_first(sides: dict[str, Any]) -> dict[str, Any]:
    """With b turned so that the dimension that it shares with A's rows is its first."""
    rows, *others = _named_dimensions(sides["A"])
    if rows is None:
        rows = _named_dimensions(sides["weights"])[0]
    for name in ("b", "weights"):
        own = _named_dimensions(side := sides[name])
        if rows is not None and rows in own[1:]:
            sides[name] = side.transpose(rows, ...)
        elif own[0] is not None and own[0] != rows and own[0] in others:
            raise InputError(
                f"{name} runs along {own[0]!r}, which is the dimension of A's columns. "
                f"Put it first in A with A.transpose({own[0]!r}, ...)."
            )
    return sides


def require_same_labels(first: Any, second: Any, first_name: str, name: str) -> None:
    ours, theirs = _index(first), _index(second)
    by_position = f"by position with {name}.to_numpy()"
    if ours is not None and theirs is not None and len(ours) == len(theirs):
        strict = _is_pandas(first) and _is_pandas(second) and first_name == "A"
        if not ours.equals(theirs) and (strict or Labels.of(ours).contradicts(Labels.of(theirs))):
            labels = f"[{first.dims[0]!r}].values" if _is_xarray(first) else ".index"
            raise InputError(
                f"The index of {name} differs from that of {first_name}. Pair the rows by label "
                f"with {name}.loc[{first_name}{labels}], or {by_position}."
            )
    if _is_xarray(first) and _is_xarray(second) and len(first) == len(second):
        for key in first.coords.keys() & second.coords.keys() - {first.dims[0]}:
            a, b = first[key].variable, second[key].variable
            along_rows = a.dims == first.dims[:1] and b.dims == second.dims[:1]
            if along_rows and not _as_index(a).equals(_as_index(b)):
                raise InputError(
                    f"The coordinate {key!r} of {name} differs from that of {first_name}. Put the "
                    f"rows in one order with .sortby({key!r}) on both, or pair them "
                    f"{by_position}."
                )
