"""The columns of a pandas or Dask frame as Arrow arrays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from rebk_dask.errors import InputError
from rebk_dask.readers.arrays.persisted import for_the_cluster
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.column_parts import (
    AtHand,
    Column,
    Computed,
    Parts,
    as_text,
    batch_rows,
    plain_column,
)
from rebk_dask.readers.tables.pandas_values import is_sparse
from rebk_dask.readers.tables.partitions import partition_batches

_NUMBERS = "floating", "mixed-integer-float", "decimal", "integer-na"
_ARROW_INFERS = "integer", "boolean", "date", "datetime", "time", "timedelta", "empty"
_PART_ROWS = 2**20

Reader = Callable[[slice], Any]


class FrameTable:
    source = "The data frame"

    def __init__(self, frame: Any, client: Any) -> None:
        self._frame, self._client, self._lazy = frame, client, hasattr(frame, "map_partitions")
        self.names, self.width = [str(name) for name in frame.columns], len(frame.columns)
        names = (frame.index.name,) if self._lazy else frame.index.names
        self.index = [None if name is None else str(name) for name in names]

    def parts(self, positions: Sequence[int], context: Context, client: Any) -> Parts:
        height = batch_rows(context.memory_limit, len(positions))
        if not self._lazy:
            read = partial(_slices, _readers(self._frame, positions), height)
            starts = range(0, length := len(self._frame), _PART_ROWS)
            runs = (range(start, min(start + _PART_ROWS, length)) for start in starts)
            return Parts([AtHand(self.source, partial(read, run)) for run in runs])
        chosen = sorted({k for k in positions if k < self.width})
        places = [
            chosen.index(k) if k in chosen else k - self.width + len(chosen) for k in positions
        ]
        frame, convert = self._frame.iloc[:, chosen], partial(frame_batches, places, height)
        if client is not None:
            delayed = frame.to_delayed()
            on_workers, visibility = for_the_cluster({"frame": delayed[0]}, client)
            if on_workers:
                items = [Computed(self.source, convert, [TaskRef(it.key)]) for it in delayed]
                return Parts(items, visibility, dict(delayed[0].__dask_graph__()))
        here = partial(partition_batches, frame, convert, context, self._client)
        return Parts([AtHand(self.source, here)])


def frame_batches(positions: Sequence[int], height: int, frame: Any) -> Iterator[list[Column]]:
    return _slices(_readers(frame, positions), height, range(len(frame)))


def _readers(frame: Any, positions: Sequence[int]) -> list[tuple[Reader, bool]]:
    import pandas as pd

    width = len(frame.columns)
    series = (
        frame.iloc[:, k] if k < width else pd.Series(frame.index.get_level_values(k - width))
        for k in positions
    )
    return [(_reader(column), isinstance(column.dtype, pd.CategoricalDtype)) for column in series]


def _slices(readers: list[tuple[Reader, bool]], height: int, run: range) -> Iterator[list[Column]]:
    for start in run[::height]:
        rows = slice(start, min(start + height, run.stop))
        yield [Column(read(rows), declared) for read, declared in readers]


def _reader(column: Any) -> Reader:
    """What gives some rows of a series. Their type is settled by all its rows."""
    import pandas as pd
    import pyarrow as pa

    kind, values = column.dtype, column.array
    if kind.kind == "c":
        raise InputError(f"The column {str(column.name)!r} is complex, which only solve takes.")
    if isinstance(kind, pd.CategoricalDtype):
        levels, codes = _reader(pd.Series(kind.categories))(slice(None)), values.codes
        levels = levels.dictionary_decode() if isinstance(levels, pa.DictionaryArray) else levels
        return lambda rows: _coded(codes[rows], levels)
    if is_sparse(kind):
        return lambda rows: _reader(pd.Series(np.asarray(values[rows])))(slice(None))
    if isinstance(kind, np.dtype) and kind.kind in "biuf":
        numbers = column.to_numpy()
        native = np.float64 if kind.kind == "f" and kind.itemsize not in (4, 8) else kind.type
        return lambda rows: pa.array(numbers[rows].astype(native, copy=False))
    if isinstance(kind, pd.PeriodDtype | pd.IntervalDtype):
        return lambda rows: as_text(values[rows])
    if getattr(kind, "storage", "") == "python":
        return lambda rows: _from_objects(np.asarray(values[rows], object), "string")
    if not (isinstance(kind, np.dtype) and kind.kind in "OSU"):
        return lambda rows: plain_column(pa.array(column.iloc[rows]))
    objects = column.to_numpy()
    held = pd.api.types.infer_dtype(objects, skipna=True)
    if held.startswith("mixed"):  # perhaps only through a gap of another type, such as NaT
        held = pd.api.types.infer_dtype(objects[pd.notna(objects)])
    return lambda rows: _from_objects(objects[rows], held)


def _coded(codes: Any, levels: Any) -> Any:
    import pyarrow as pa

    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels, safe=False)


def _from_objects(objects: Any, held: str) -> Any:
    import pandas as pd
    import pyarrow as pa

    if held in _NUMBERS:
        return pa.array(np.where(pd.isna(objects), np.nan, objects).astype(float))
    if held == "string":  # the rows may share a few long ones, which must not be copied for each
        codes, words = pd.factorize(objects)
        return _coded(codes, pa.array(list(map(_encodable, words)), pa.large_string()))
    if held in _ARROW_INFERS:
        with suppress(pa.ArrowException, OverflowError):
            return plain_column(pa.array(objects, mask=pd.isna(objects)))
    return as_text(objects)


def _encodable(word: str) -> str:
    return word if word.isascii() else word.encode(errors="backslashreplace").decode()
