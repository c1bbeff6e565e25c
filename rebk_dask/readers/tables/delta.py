"""Which Parquet files make up a Delta table now. `deltalake` reads the log, and we the files."""

import re
from typing import Any
from urllib.parse import unquote

from rebk_dask.errors import InputError, require
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.table_logs import DELTA_LOG
from rebk_dask.readers.tables.parquet import DataSet
from rebk_dask.storage.location import Location, concurrently

#: With any other feature, the files that the log names may not mean what they hold.
_HARMLESS = {
    *("timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "variantType", "typeWidening"),
    *("deletionVectors", "columnMapping"),  # unless they are in use
}
_CHECKPOINT = re.compile(r"\d{20}\.checkpoint\.parquet")


def delta_files(folder: Location, context: Context) -> tuple[list[Location], DataSet]:
    """Those of the latest version, in the order in which they were written."""
    purpose = f"Reading the Delta table {folder}"
    arrow, deltalake = require("pyarrow", "tables", purpose), require("deltalake", "delta", purpose)
    logged = folder if folder.local else _with_a_copy_of_the_log(folder, context)
    with reading(folder, "Delta table's log"):
        table = deltalake.DeltaTable(logged.address)
        _refuse_features(table, folder)
        schema = arrow.schema(table.schema().to_arrow())
        may_mask = "deletionVectors" in (table.protocol().reader_features or ())
        actions = arrow.table(table.get_add_actions())
        partitioned_by = table.metadata().partition_columns
    if not len(actions):
        raise InputError(f"{folder} holds no rows of numbers.")
    if may_mask and actions["deletion_vector"].null_count < len(actions):
        raise _unread(folder, "deletion vectors")
    actions = actions.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    if any(re.search(r"^/|^\w+:/|(^|/)\.\./", path) for path in paths):
        raise _unread(folder, "files outside its folder")
    files = [folder / path for path in paths]
    for file in files:
        if file.local and not file.exists():
            raise InputError(f"{file} does not exist, though the log of its Delta table names it.")
    values = actions["partition"] if partitioned_by else [{}] * len(files)
    keys = [{name: own[name] for name in partitioned_by} for own in values]
    return files, DataSet(keys=keys, names=schema.names)


def _refuse_features(table: Any, folder: Location) -> None:
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise _unread(folder, "column mapping")
    if unknown := sorted({*(table.protocol().reader_features or ())} - _HARMLESS):
        raise _unread(folder, f"the feature {unknown[0]}")


def _unread(folder: Location, what: str) -> InputError:
    return InputError(
        f"The Delta table {folder} uses {what}, which cannot be read from its files alone. "
        "Open it with polars.scan_delta, and pass that."
    )


def _with_a_copy_of_the_log(folder: Location, context: Context) -> Location:
    """So that `deltalake` needs no credentials, and no requests go round our own."""
    log, copy = (folder / DELTA_LOG).through(None), Location(context.scratch())
    names = log.listing(deep=True)
    since = max(filter(_CHECKPOINT.fullmatch, names), default="")[:20]
    needed = [
        name
        for name in names
        if re.fullmatch(r"_sidecars/[\w.-]+parquet", name)
        or (re.fullmatch(r"\d{20}\.[\w.-]+", name) and name >= since)
    ]
    concurrently(lambda name: (copy / DELTA_LOG / name).write((log / name).read()), needed)
    return copy
