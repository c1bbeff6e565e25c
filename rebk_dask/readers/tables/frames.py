"""pandas and Dask data frames."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.lazy import open_dask
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.regions import REGION_BYTES
from rebk_dask.readers.common.selection import describe, leave_out
from rebk_dask.readers.tables.batches import NO_TARGET, table_stream


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "dtypes") and hasattr(source, "iloc")


def _values(frame: Any, positions: list[int], dtype: Any) -> Array:
    return frame.iloc[:, positions].to_numpy(dtype, na_value=np.nan)


def open_frame(frame: Any, b: Any, context: Context, client: Any) -> Opened:
    names = [str(name) for name in frame.columns]
    columns, targets = context.selection.pick(names, len(names), "the data frame")
    kinds = list(frame.dtypes)
    if text := [k for k in (*columns, *targets) if kinds[k].kind not in "biufc"]:
        problem = f"{describe(text[0], names)} holds {kinds[text[0]]}, not numbers"
        raise InputError(f"The data frame's {problem}. {leave_out(text, columns)}")
    used = [kinds[k] for k in (*columns, *targets)]
    dtype = complex if any(kind.kind == "c" for kind in used) else float
    if all(kind == np.float32 for kind in used):
        dtype = np.float32  # type: ignore[assignment]

    if hasattr(frame, "map_partitions"):
        # One array for A and b, so that they are cut from the same evaluation of each partition.
        meta = np.empty((0, len(used)), dtype)
        whole = frame.map_partitions(_values, columns + targets, dtype, meta=meta)
        n = len(columns)
        if targets:
            b = whole[:, n] if len(targets) == 1 else whole[:, n:]
        opened = open_dask(whole[:, :n], b, context, client)
        opened = replace(opened, target_names=tuple(names[k] for k in targets) or None)
        return replace(opened, column_names=tuple(names[k] for k in columns), no_b=NO_TARGET)

    def batches(budget: int) -> Iterator[Array]:
        height = max(1, min(REGION_BYTES, budget // 4) // (8 * len(used)))
        for start in range(0, len(frame), height):
            yield _values(frame.iloc[start : start + height], columns + targets, dtype)

    return table_stream("The data frame", batches, len(frame), columns, targets, names, dtype)
