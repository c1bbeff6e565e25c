"""Polars frames, and Arrow's tables, batches, streams and data sets, each as an `ArrowTable`."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from rebk_dask.errors import InputError, require
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.tables.arrow import ArrowTable


def is_a(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` for a library that need not be installed, or imported."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), c, ()) for c in classes))


def is_arrow_table(source: Any) -> bool:
    return (
        is_a(source, "polars", "DataFrame", "LazyFrame")
        or is_a(source, "pyarrow", "Table", "RecordBatch", "RecordBatchReader")
        or is_a(source, "pyarrow.dataset", "Dataset", "Scanner")
        or _is_stream(source)
    )


def _is_stream(source: Any) -> bool:
    """Of another library, such as a DuckDB query. pandas and xarray offer one too, but have
    dimensions, and are read by those."""
    kind = type(source)
    has_a_reader = is_arrow_column(source) or hasattr(kind, "ndim") or hasattr(kind, "dims")
    return hasattr(kind, "__arrow_c_stream__") and not has_a_reader


def is_arrow_column(source: Any) -> bool:
    return is_a(source, "polars", "Series") or is_a(source, "pyarrow", "Array", "ChunkedArray")


def for_arrow(frame: Any) -> Any:
    """A Polars frame without the integers that are too long for Arrow."""
    polars = sys.modules["polars"]
    longest = [getattr(polars, kind) for kind in ("Int128", "UInt128") if hasattr(polars, kind)]
    return frame.cast(dict.fromkeys(longest, polars.Float64))


def polars_batches(frame: Any, height: int) -> Iterator[Any]:
    """From one evaluation. Older versions of Polars can only collect a query whole."""
    if hasattr(frame, "collect_batches"):
        return frame.collect_batches(chunk_size=height)
    return (frame.collect() if hasattr(frame, "collect") else frame).iter_slices(height)


@dataclass(frozen=True)
class _Whole:
    """All the rows of an object, as one part."""

    source: str
    schema: Any
    read: Callable[[Sequence[str], int], Iterable[Any]]
    first_row: int = 0
    rows: int | None = None

    def batches(self, names: Sequence[str], height: int) -> Iterator[Any]:
        with reading(self.source, "table"):
            yield from self.read(names, height)


def _slices(batches: Iterable[Any], names: Sequence[str], height: int) -> Iterator[Any]:
    for batch in batches:
        chosen = batch.select(names)
        yield from (chosen.slice(k, height) for k in range(0, len(batch), height))


def _scan(data_set: Any, names: Sequence[str], height: int) -> Iterator[Any]:
    return data_set.to_batches(
        columns=list(names), batch_size=height, batch_readahead=1, fragment_readahead=1
    )


def _from_polars(frame: Any, name: str) -> ArrowTable:
    polars = sys.modules["polars"]
    with reading(name, "table"):
        frame = for_arrow(frame)
        schema = polars.DataFrame(schema=frame.collect_schema()).to_arrow().schema

    def read(names: Sequence[str], height: int) -> Iterator[Any]:
        # By position, because Polars takes some names for patterns.
        chosen = frame.select(polars.nth(*map(schema.get_field_index, names)))
        for rows in polars_batches(chosen, height):
            yield from rows.to_arrow().to_batches()

    rows = None if isinstance(frame, polars.LazyFrame) else frame.height
    return ArrowTable.of(name, [_Whole(name, schema, read)], rows)


def as_arrow_table(source: Any, name: str) -> ArrowTable:
    """Of a table, or of a single column. Messages call it ``name``."""
    arrow = require("pyarrow", "tables", "Reading a Polars frame or an Arrow stream")
    if is_arrow_column(source):
        source = source.to_frame() if hasattr(source, "to_frame") else arrow.table({name: source})
    if is_a(source, "polars", "DataFrame", "LazyFrame"):
        return _from_polars(source, name)
    if isinstance(source, arrow.Table | arrow.RecordBatch):
        held = source.to_batches() if isinstance(source, arrow.Table) else [source]
        part = _Whole(name, source.schema, partial(_slices, held))
        return ArrowTable.of(name, [part], len(source))
    with reading(name, "table"):
        if is_a(source, "pyarrow.dataset", "Dataset"):
            part = _Whole(name, source.schema, partial(_scan, source))
            return ArrowTable.of(name, [part], source.count_rows())
        reader = source.to_reader() if is_a(source, "pyarrow.dataset", "Scanner") else source
        if not isinstance(reader, arrow.RecordBatchReader):
            reader = arrow.RecordBatchReader.from_stream(reader)
        first = next(filter(len, reader), None)
    if first is None:
        raise InputError(f"{name} holds no rows. A reader of batches can be read only once.")
    part = _Whole(name, reader.schema, partial(_slices, chain([first], reader)))
    return ArrowTable.of(name, [part], None, _Whole(name, reader.schema, partial(_slices, [first])))
