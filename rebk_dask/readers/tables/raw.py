"""Any table as Arrow columns that keep their text, for those who want more than its numbers."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from rebk_dask.errors import InputError, require
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.files import find_files
from rebk_dask.readers.tables.arrow import ArrowTable, remote_parts
from rebk_dask.readers.tables.arrow_objects import as_arrow_table, is_arrow_table
from rebk_dask.readers.tables.frames import is_frame
from rebk_dask.readers.tables.parquet import parquet_table
from rebk_dask.readers.tables.raw_delimited import raw_delimited
from rebk_dask.readers.tables.raw_frames import plain_column, raw_frame
from rebk_dask.readers.tables.raw_table import RawTable
from rebk_dask.readers.tables.raw_workbook import raw_workbook
from rebk_dask.storage.location import reading_ahead

__all__ = ["RawTable", "open_raw"]

_TABLES = "regress takes a table: a data frame, an Arrow table, or Parquet, CSV or .xlsx files"


def open_raw(data: Any, context: Context, client: Any) -> RawTable:
    require("pyarrow", "tables", "A regression on a table")
    watch_behind(data, context.watch)
    if isinstance(data, str | os.PathLike):
        kind, locations, data_set = find_files(data, context)
        if kind in (".xlsx", ".xlsm"):
            return raw_workbook(locations[0], context)
        if kind == ".csv":
            table = raw_delimited(locations, context)
        elif kind == ".parquet":
            table = _raw_arrow(parquet_table(locations, data_set))
        else:
            raise InputError(f"{_TABLES}. {locations[0]} holds a matrix, which is for solve.")
    elif is_arrow_table(data):
        table = _raw_arrow(as_arrow_table(data, "The table"))
    elif is_frame(data):
        table = raw_frame(data, context, client)
    elif isinstance(data, Mapping):
        table = raw_frame(_as_frame(data), context, client)
    else:
        raise InputError(f"{_TABLES}, not {type(data).__name__}. For a matrix, use solve.")
    context.selection.allow_only(table.source, "target", "columns")
    return table


def _as_frame(columns: Mapping[Any, Any]) -> Any:
    pandas = require("pandas", "tables", "Reading a dict of columns")
    try:
        return pandas.DataFrame(dict(columns), copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{_TABLES}. The dict's values are not its columns: {error}") from None


def _raw_arrow(table: ArrowTable) -> RawTable:
    import pyarrow as pa

    def batches(positions: Sequence[int], text: Collection[int], height: int) -> Iterator[Any]:
        names = [table.names[k] for k in positions]
        with reading_ahead(remote_parts(table.parts, names)):
            for part in table.parts:
                for batch in filter(len, part.batches(list(dict.fromkeys(names)), height)):
                    own = dict(zip(batch.schema.names, batch.columns, strict=True))
                    yield [
                        plain_column(own[n]) if n in own else pa.nulls(len(batch)) for n in names
                    ]

    return RawTable(table.source, table.names, len(table.names), batches)
