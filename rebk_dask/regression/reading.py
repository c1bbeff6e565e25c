"""Opening a table with the keywords of `regress`."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from rebk_dask.errors import InputError, require
from rebk_dask.planning.memory import current_client
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.files import find_files, table_in
from rebk_dask.readers.tables.arrow_objects import as_arrow_table, is_arrow_table
from rebk_dask.readers.tables.columns import Table
from rebk_dask.readers.tables.frame_columns import FrameTable
from rebk_dask.readers.tables.frames import is_frame
from rebk_dask.readers.tables.workbook import SheetTable

KEYWORDS = "variable", "header", "skip_rows", "delimiter", "decimal", "thousands", "encoding"
_TABLES = "regress takes a table: a data frame, an Arrow table, or Parquet, CSV or .xlsx files"


@dataclass(frozen=True)
class Reading:
    """It holds no client and no credentials, since a `Fit` keeps it."""

    limit: int
    settings: Mapping[str, Any]

    def open(
        self, data: Any, cleanup: ExitStack, client: Any = None, storage_options: Any = None
    ) -> tuple[Table, Context]:
        require("pyarrow", "tables", "regress")
        selection = Selection(**self.settings, missing="drop")
        client = current_client(client, data)
        context = Context.of(self.limit, cleanup, storage_options, selection, client)
        table = open_table(data, context, client)
        if not isinstance(table, SheetTable):  # which ``variable`` has picked
            selection.allow_only(table.source)
        return table, context


def open_table(data: Any, context: Context, client: Any) -> Table:
    watch_behind(data, context.watch)
    if isinstance(data, str | os.PathLike):
        files = find_files(data, context)
        if (table := table_in(files, context, words=True)) is None:
            raise InputError(f"{_TABLES}. {files.locations[0]} holds a matrix, which is for solve.")
        return table
    if is_arrow_table(data):
        return as_arrow_table(data, "The table")
    if is_frame(data):
        return FrameTable(data, client)
    if not isinstance(data, Mapping):
        raise InputError(f"{_TABLES}, not {type(data).__name__}. For a matrix, use solve.")
    pandas = require("pandas", "tables", "Reading a dict of columns")
    try:
        return FrameTable(pandas.DataFrame(dict(data), copy=False), client)
    except (TypeError, ValueError) as error:
        raise InputError(f"{_TABLES}. The dict's values are not its columns: {error}") from None
