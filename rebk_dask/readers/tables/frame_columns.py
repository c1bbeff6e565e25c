"""The columns of a pandas or Dask frame as Arrow arrays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.pandas_values import is_sparse
from rebk_dask.readers.tables.partitions import partition_batches

_NUMBERS = "floating", "mixed-integer-float", "decimal", "integer-na"
_ARROW_INFERS = "string", "integer", "boolean", "date", "datetime", "time", "timedelta", "empty"


class FrameTable:
    source = "The data frame"

    def __init__(self, frame: Any, client: Any) -> None:
        self._frame, self._client = frame, client
        self.names, self.width = [str(name) for name in frame.columns], len(frame.columns)

    def batches(self, positions: Sequence[int], height: int, context: Context) -> Iterator[Any]:
        if not hasattr(self._frame, "map_partitions"):
            return _batches(self._frame, positions, height)
        chosen = sorted(set(positions))
        convert = partial(_batches, positions=list(map(chosen.index, positions)), height=height)
        return partition_batches(self._frame.iloc[:, chosen], convert, context, self._client)


def _batches(frame: Any, positions: Sequence[int], height: int) -> Iterator[list[Any]]:
    readers = [_reader(frame.iloc[:, k]) for k in positions]
    for start in range(0, len(frame), height):
        yield [read(slice(start, start + height)) for read in readers]


def plain_column(column: Any) -> Any:
    """One array, in a layout that all of Arrow's functions take."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.RunEndEncodedArray):
        return plain_column(pc.run_end_decode(column))
    if isinstance(column, pa.DictionaryArray):
        values = plain_column(column.dictionary)
        same = values.type == column.type.value_type
        return column if same else pa.DictionaryArray.from_arrays(column.indices, values)
    name = getattr(column.type, "extension_name", "")
    if name == "arrow.bool8":
        return column.storage.cast("bool")
    if name in ("pandas.period", "pandas.interval", "arrow.uuid"):
        return _as_text(column.to_pandas())
    return column.cast("large_string") if str(column.type) == "string_view" else column


def _as_text(values: Any) -> Any:
    import pandas as pd
    import pyarrow as pa

    return pa.array(list(map(str, values)), pa.string(), mask=np.asarray(pd.isna(values)))


def _reader(column: Any) -> Callable[[slice], Any]:
    """What gives some rows of a series. Their type is settled by all its rows."""
    import pandas as pd
    import pyarrow as pa

    kind, values = column.dtype, column.array
    if kind.kind == "c":
        raise InputError(f"The column {str(column.name)!r} is complex, which only solve takes.")
    if isinstance(kind, pd.CategoricalDtype):
        levels, codes = _reader(pd.Series(kind.categories))(slice(None)), values.codes
        return lambda rows: pa.DictionaryArray.from_arrays(
            pa.array(codes[rows], mask=codes[rows] < 0), levels, safe=False
        )
    if is_sparse(kind):
        return lambda rows: _reader(pd.Series(np.asarray(values[rows])))(slice(None))
    if isinstance(kind, np.dtype) and kind.kind in "biuf":
        numbers = column.to_numpy()
        native = np.float64 if kind.kind == "f" and kind.itemsize not in (4, 8) else kind.type
        return lambda rows: pa.array(numbers[rows].astype(native, copy=False))
    if isinstance(kind, pd.PeriodDtype | pd.IntervalDtype):
        return lambda rows: _as_text(values[rows])
    if not (isinstance(kind, np.dtype) and kind.kind in "OSU"):
        return lambda rows: plain_column(pa.array(column.iloc[rows]))
    objects = column.to_numpy()
    held = pd.api.types.infer_dtype(objects, skipna=True)
    if held.startswith("mixed"):  # perhaps only through a gap of another type, such as NaT
        held = pd.api.types.infer_dtype(objects[pd.notna(objects)])
    return lambda rows: _from_objects(objects[rows], held)


def _from_objects(objects: Any, held: str) -> Any:
    import pandas as pd
    import pyarrow as pa

    if held in _NUMBERS:
        return pa.array(np.where(pd.isna(objects), np.nan, objects).astype(float))
    if held in _ARROW_INFERS:
        with suppress(pa.ArrowException, OverflowError):
            return plain_column(pa.array(objects, mask=pd.isna(objects)))
    return _as_text(objects)
