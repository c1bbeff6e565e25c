"""Data frames: those of pandas and Dask here, and those of Polars and Arrow by way of Arrow."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError, data_error
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.lazy import open_dask
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.selection import describe, leave_out
from rebk_dask.readers.tables import pandas_values
from rebk_dask.readers.tables.arrow import open_arrow
from rebk_dask.readers.tables.arrow_objects import as_arrow_table, is_arrow_table
from rebk_dask.readers.tables.batches import NO_TARGET, batch_height, table_stream
from rebk_dask.readers.tables.pandas_values import dense_values, joined, sparse_columns


def is_frame(source: Any) -> bool:
    return is_arrow_table(source) or all(hasattr(source, a) for a in ("iloc", "columns", "dtypes"))


def open_frame(frame: Any, b: Any, context: Context, client: Any) -> Opened:
    if is_arrow_table(frame):
        watch_behind(frame, context.watch)
        return open_arrow(as_arrow_table(frame, "The table"), context)
    names = [str(name) for name in frame.columns]
    columns, targets = context.selection.pick(names, len(names), "the data frame")
    kinds, used = list(frame.dtypes), columns + targets
    if text := [k for k in used if not pandas_values.holds_numbers(kinds[k])]:
        problem = f"{describe(text[0], names)} holds {kinds[text[0]]}, not numbers"
        raise InputError(f"The data frame's {problem}. {leave_out(text, columns)}")
    dtype = pandas_values.common_type([kinds[k] for k in used])

    def batches(budget: int) -> Iterator[Array]:
        height = batch_height(budget, len(used))
        for start in range(0, len(frame), height):
            yield dense_values(frame.iloc[start : start + height], used, dtype)

    opened: Opened
    if hasattr(frame, "map_partitions"):
        A, own_b = _lazy_arrays(frame, columns, targets, dtype)
        if context.selection.weights is not None:  # apart, while they are still a graph
            *targets, _ = targets
            context.vectors["weights"] = own_b[:, -1] if targets else own_b
            own_b = own_b[:, slice(-1) if targets[1:] else 0] if targets else None
        opened = open_dask(A, own_b if targets else b, context, client)
    elif (nonzeros := _sparse_entries(frame, columns)) is not None:
        opened = _sparse_stream(frame, columns, targets, dtype, nonzeros, context.selection.drops)
    else:
        return table_stream("The data frame", batches, len(frame), columns, targets, names, dtype)
    labels: dict[str, Any] = {
        "column_names": tuple(names[k] for k in columns),
        "target_names": tuple(names[k] for k in targets) or None,
        "no_b": NO_TARGET,
    }
    if not isinstance(opened, Stream):
        return replace(opened, **labels)
    vars(opened).update(labels)  # not a copy, which its feed would leave without b
    return opened


def _sparse_partition(frame: Any, positions: list[int], n: int, dtype: Any) -> Any:
    """A's columns and then b's, whose gaps all count."""
    groups = [positions[:n], *([k] for k in positions[n:])]
    entries = [column for group in groups for column in sparse_columns(frame, group, dtype)]
    return joined(entries, len(frame)).tocsr()


def _lazy_arrays(frame: Any, columns: list[int], targets: list[int], dtype: Any) -> tuple[Any, Any]:
    """A and b, cut from one array so that they come from the same evaluation of each partition."""
    n, used, kinds = len(columns), columns + targets, list(frame.dtypes)
    meta, b_columns = np.empty((0, len(used)), dtype), n if len(targets) == 1 else slice(n, None)
    if 2 * sum(pandas_values.fills_with_zeros(kinds[k]) for k in columns) <= n:
        whole = frame.map_partitions(dense_values, used, dtype, meta=meta)
        return whole[:, :n], whole[:, b_columns]
    whole = frame.map_partitions(_sparse_partition, used, n, dtype, meta=meta)
    heights, empty = whole.chunks[0], sparse.csr_array((0, 0), dtype=dtype)
    A = whole.map_blocks(lambda part: part[:, :n], chunks=(heights, (n,)), meta=empty)
    b = whole.map_blocks(
        lambda part: part[:, n:].toarray(), chunks=(heights, (len(targets),)), meta=meta
    )
    return A, b[:, 0] if len(targets) == 1 else b


def _sparse_entries(frame: Any, columns: list[int]) -> int | None:
    """How many entries A has, or None if it is better held dense."""
    kinds = list(frame.dtypes)
    if not any(pandas_values.is_sparse(kinds[k]) for k in columns):
        return None
    count = sum(pandas_values.count_entries(frame.iloc[:, k]) for k in columns)
    all_sparse = all(pandas_values.fills_with_zeros(kinds[k]) for k in columns)
    return count if all_sparse or 2 * count < len(frame) * len(columns) else None


def _sparse_stream(
    frame: Any, columns: list[int], targets: list[int], dtype: Any, nonzeros: int, drops: bool
) -> Stream:
    def refuse(position: int, row: int) -> InputError:
        column = frame.iloc[:, position]
        hint = ""
        if pandas_values.is_sparse(column.dtype) and not pandas_values.fills_with_zeros(
            column.dtype
        ):
            hint = " If the entries that it does not store are zeros, say so with frame.fillna(0)."
        where = f"row {row + 1}, column {position + 1} ({str(column.name)!r})"
        return data_error(f"The data frame, {where}: the value is missing (NaN).{hint}", gap=True)

    def feed(sink: Sink, budget: int) -> None:
        held, count, most = [], 0, batch_height(budget, 4)
        for k, (rows, values) in enumerate(sparse_columns(frame, columns, dtype)):
            if not drops and np.isnan(values).any():
                raise refuse(columns[k], rows[np.isnan(values)][0])
            held.append((rows, values))
            count += len(rows)
            if count >= most or k + 1 == len(columns):
                sink(0, k + 1 - len(held), joined(held, len(frame)))
                held, count = [], 0

    b = dense_values(frame, targets, dtype) if targets else None
    b = b[:, 0] if b is not None and len(targets) == 1 else b
    return Stream((len(frame), len(columns)), dtype, feed, nonzeros, b=b)
