"""Rows of a Dask frame by position, which is how scikit-learn splits one for cross-validation.

It calls the frame's ``take``, as for pandas, and Dask has none. So Dask's frames are lent one.
"""

import sys
from functools import partial
from typing import Any

import dask
import numpy as np

from rebk_dask.dask_internals import meta_of
from rebk_dask.numeric import Array
from rebk_dask.submission import computed

_HEIGHTS = "rebk_dask_heights"


def heights_of(frame: Any) -> tuple[int, ...] | None:
    """Of the partitions, if `take` has made them."""
    return vars(frame).get(_HEIGHTS)


def _some(partition: Any, rows: Array) -> Any:
    return partition.take(rows)


def _in_order(pieces: list[Any], order: Array) -> Any:
    return sys.modules["pandas"].concat(pieces).take(order)


def take(frame: Any, rows: Any, axis: int = 0) -> Any:
    if axis:
        return frame.iloc[:, rows]
    partitions = frame.to_delayed()
    starts = np.cumsum([0, *computed(frame.map_partitions(len))])
    rows, taken = np.arange(starts[-1])[rows], []
    runs = np.array_split(rows, max(1, len(rows) * len(partitions) // max(1, starts[-1])))
    for run in runs:
        owners = np.searchsorted(starts, run, "right") - 1
        pieces = [
            dask.delayed(_some)(partitions[k], run[owners == k] - starts[k])
            for k in (np.unique(owners) if len(run) else [0])
        ]
        taken.append(dask.delayed(_in_order)(pieces, owners.argsort(kind="stable").argsort()))
    some = sys.modules["dask.dataframe"].from_delayed(taken, meta_of(frame))
    vars(some)[_HEIGHTS] = tuple(map(len, runs))
    return some


class _Take:
    def __get__(self, frame: Any, kind: Any) -> Any:
        if frame is None:
            return take
        is_a_column = frame.ndim == 2 and "take" in frame.columns
        return frame["take"] if is_a_column else partial(take, frame)


class _ByPosition:
    """scikit-learn knows a series by its having ``iloc``."""

    def __init__(self, series: Any) -> None:
        self._series = series

    def __getitem__(self, rows: Any) -> Any:
        return take(self._series, rows)


def lend_take() -> None:
    """Only where Dask's frames are in use, and have no such methods of their own."""
    frames = sys.modules.get("dask.dataframe")
    for kind in filter(None, (getattr(frames, name, None) for name in ("DataFrame", "Series"))):
        for name, lent in {"take": _Take(), "iloc": property(_ByPosition)}.items():
            if not hasattr(kind, name):
                setattr(kind, name, lent)
