"""Opening a table with the keywords of `regress`, and reading it where that is best."""

import os
import threading
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from dask.base import is_dask_collection
from dask.system import CPU_COUNT

from rebk_dask.errors import InputError, require
from rebk_dask.execution.cluster import ClusterRunner
from rebk_dask.execution.graph import Runner
from rebk_dask.execution.local import LocalRunner
from rebk_dask.host import give_back_memory
from rebk_dask.planning.memory import current_client, limits_of
from rebk_dask.readers.arrays.foreign import is_foreign
from rebk_dask.readers.common.behind import watch_behind
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.dependencies import Dependency
from rebk_dask.readers.common.selection import Selection, names_a_column
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.readers.files import Files, find_files, holds_a_table, table_in
from rebk_dask.readers.tables.arrow import ArrowTable
from rebk_dask.readers.tables.arrow_objects import as_arrow_table, is_arrow_table
from rebk_dask.readers.tables.columns import column_parts
from rebk_dask.readers.tables.frame_columns import FrameTable
from rebk_dask.readers.tables.frames import is_frame
from rebk_dask.readers.tables.parts import CutInQuotes
from rebk_dask.readers.tables.workbook import SheetTable
from rebk_dask.regression import rows
from rebk_dask.regression.pieces import Shelf
from rebk_dask.regression.solves import SHELF_SHARE

KEYWORDS = (
    *("variable", "header", "skip_rows", "delimiter", "decimal", "thousands", "encoding"),
    "na_values",
)
_TABLES = "regress takes a table and the name of a column, or else a matrix and a vector"
#: Of the limit: what each thread must have for a pass, and for each column that it reads.
_THREAD_BYTES, _COLUMN_BYTES = 2**22, 2**24


@dataclass(frozen=True)
class Reading:
    """It holds no client and no credentials, since a `Fit` keeps it."""

    limit: int
    settings: Mapping[str, Any]


class Source:
    """A user's table, for as long as ``cleanup`` is open."""

    def __init__(
        self,
        data: Any,
        reading: Reading,
        cleanup: ExitStack,
        stop: threading.Event,
        client: Any = None,
        storage_options: Any = None,
    ) -> None:
        require("pyarrow", "tables", "regress")
        self._data, self._cleanup, self._stop, self._reads = data, cleanup, stop, 0
        self.client = current_client(client, data)
        is_far = _paths_of(data) or is_dask_collection(data) or hasattr(type(data), "parts")
        self.limits = limits_of(reading.limit, self.client if is_far else None, stop)
        selection = Selection(**reading.settings, missing="drop")
        self.context = Context.of(
            self.limits.each, cleanup, storage_options, selection, self.client
        )
        self.shelf = Shelf(SHELF_SHARE * reading.limit, self.context.scratch)
        self.table = self._open()

    def _open(self) -> Any:
        table = open_table(self._data, self.context, self.client)
        if not isinstance(table, SheetTable):  # which ``variable`` has picked
            self.context.selection.allow_only(table.source)
        return table

    def read(
        self,
        positions: Sequence[int],
        text: Collection[int],
        work: Callable[[Shelf | None], rows.Work],
        progress: bool | None = False,
        writes: Sequence[Dependency] = (),
    ) -> tuple[rows.Rows, list[rows.Report]]:
        """On the workers if they see the table, and the places where the work ``writes``.

        ``work`` is called before each attempt, when nothing of the last is running.
        """
        for cut in (True, False):
            table, self._reads = self._open() if self._reads else self.table, self._reads + 1
            client = (
                None if self.client and Visibility(self.client, writes).fault() else self.client
            )
            parts = column_parts(table, positions, text, self.context, client, cut)
            if parts.visibility is None or parts.visibility.fault():
                parts, client = replace(parts, visibility=None), None
            runner = self._runner(client, _THREAD_BYTES)
            readers = runner if client else self._runner(None, _COLUMN_BYTES * len(positions))
            with suppress(CutInQuotes):
                found, reports = rows.read(
                    readers, parts, work(None if client else self.shelf), progress, bool(writes)
                )
                if self.shelf.folder:  # memory is short
                    give_back_memory()
                return replace(found, runner=runner), reports
        raise AssertionError("A whole file was cut.")

    def _runner(self, client: Any, thread_bytes: int) -> Runner:
        name, limits = uuid.uuid4().hex, self.limits
        runner: Runner
        if client is not None:
            runner = ClusterRunner(name, self._stop, client, limits.threads)
        else:
            runner = LocalRunner(
                name, self._stop, max(1, min(CPU_COUNT, limits.own // thread_bytes))
            )
        return self._cleanup.enter_context(closing(runner))


def _paths_of(data: Any) -> list[Any]:
    paths = list(data) if isinstance(data, list | tuple) else [data]
    return paths if all(isinstance(path, str | os.PathLike) for path in paths) else []


def is_table(data: Any, target: Any, context: Context) -> bool:
    """Files are looked at only where the target could be a file too, or be found in a store."""
    if paths := _paths_of(data):
        in_doubt = target is None or (isinstance(target, str) and not names_a_column(target))
        return not in_doubt or holds_a_table(find_files(paths[0], context))
    return is_frame(data) or (isinstance(data, Mapping) and not is_foreign(data))


def open_table(data: Any, context: Context, client: Any) -> Any:
    if paths := _paths_of(data):
        return _in_files([find_files(path, context) for path in paths], context)
    if hasattr(type(data), "parts"):  # one of our own
        return data
    watch_behind(data, context.watch, client is not None)
    if is_arrow_table(data):
        return as_arrow_table(data, "The table")
    if is_frame(data):
        return FrameTable(data, client)
    if not isinstance(data, Mapping):
        raise InputError(f"{_TABLES}, not {type(data).__name__}.")
    pandas = require("pandas", "tables", "Reading a dict of columns")
    try:
        return FrameTable(pandas.DataFrame(dict(data), copy=False), client)
    except (TypeError, ValueError) as error:
        raise InputError(f"{_TABLES}. The dict's values are not its columns: {error}") from None


def _in_files(found: list[Files], context: Context) -> Any:
    for files in (files for files in found if not holds_a_table(files)):
        raise InputError(f"{_TABLES}. {files.locations[0]} holds a matrix.")
    if all(files.kind == ".csv" for files in found):
        found = [Files(".csv", [location for files in found for location in files.locations])]
    tables: list[Any] = [table_in(files, context, words=True) for files in found]
    if len(tables) == 1:
        return tables[0]
    for table in (table for table in tables if not isinstance(table, ArrowTable)):
        raise InputError(
            f"{table.source} cannot be stacked with the others: a list may hold text files, or "
            "else files whose columns have types, such as Parquet, Feather and Stata's."
        )
    return ArrowTable.of_files([tables[0].source], [it for table in tables for it in table.parts])
