"""Parquet files as one table, with the columns that Hive keeps in the names of their folders."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from rebk_dask.errors import InputError, require
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.stream import Stream
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.arrow import ArrowTable, open_arrow

#: Each part reads its file's footer anew, so small row groups go together.
PART_BYTES = 2**26


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "tables", f"Reading {location.name}")
    import pyarrow as pa

    with (
        reading(location, "Parquet"),
        pa.OSFile(os.fsencode(location.address)) if location.local else location.open() as file,
    ):
        yield parquet.ParquetFile(file, buffer_size=2**16, pre_buffer=False)


@dataclass(frozen=True)
class RowGroups:
    source: Location
    schema: Any
    groups: range
    first_row: int
    rows: int
    keys: dict[str, Any]  # the values of the partition columns, as Arrow scalars
    threaded: bool = True

    def batches(self, names: Sequence[str], height: int) -> Iterator[Any]:
        import pyarrow as pa

        own = set(self.schema.names) - self.keys.keys()
        stored = [name for name in names if name in own]
        with _opened(self.source) as file:
            # Even without a column to read, the batches must have their heights.
            wanted = stored or file.schema_arrow.names
            for batch in file.iter_batches(height, self.groups, wanted, self.threaded):
                if batch.schema.names == names:
                    yield batch
                    continue
                columns = {name: batch[name] for name in stored}
                for name in self.keys.keys() & names:
                    columns[name] = pa.repeat(self.keys[name], len(batch))
                yield pa.record_batch(columns) if columns else batch


def _parts(location: Location, file: Any, keys: dict[str, Any]) -> Iterator[RowGroups]:
    import pyarrow as pa

    schema = file.schema_arrow
    keys = {name: value for name, value in keys.items() if name not in schema.names}
    for name, value in keys.items():
        schema = schema.append(pa.field(name, value.type))
    start = first_row = rows = nbytes = 0
    for k in range(file.num_row_groups):
        group = file.metadata.row_group(k)
        rows, nbytes = rows + group.num_rows, nbytes + group.total_byte_size
        if rows > first_row and (nbytes >= PART_BYTES or k + 1 == file.num_row_groups):
            yield RowGroups(
                location, schema, range(start, k + 1), first_row, rows - first_row, keys
            )
            start, first_row, nbytes = k + 1, rows, 0


def _partition_keys(folders: Sequence[str]) -> list[dict[str, Any]]:
    """For each path such as ``year=2020/month=3``, its values by name."""
    import pyarrow as pa
    import pyarrow.dataset as ds

    levels = (level for folder in folders for level in folder.split("/") if "=" in level)
    names = list(dict.fromkeys(unquote(level.partition("=")[0]) for level in levels))
    hive = ds.HivePartitioning(pa.schema([(name, pa.string()) for name in names]))
    texts = [ds.get_partition_keys(hive.parse(f"/{folder}/")) for folder in folders]
    columns = {name: _typed(pa.array([t.get(name) for t in texts], "string")) for name in names}
    return [{name: columns[name][k] for name in names if name in t} for k, t in enumerate(texts)]


def _typed(texts: Any) -> Any:
    """Arrow recognises only small integers. Spark writes and reads the other kinds too."""
    for kind in ("int64", "float64", "bool"):
        with suppress(ValueError):
            return texts.cast(kind)
    return texts


def parquet_table(locations: Sequence[Location], folders: Sequence[str] = ()) -> ArrowTable:
    """``folders`` has the path from the root of the data set to each file's folder."""
    first = locations[0]
    require("pyarrow.parquet", "tables", f"Reading {first.name}")
    with reading(first, "Parquet"):
        keys = _partition_keys(folders) if any(folders) else [{}] * len(locations)
    parts, rows = list[RowGroups](), 0
    for location, own in zip(locations, keys, strict=True):
        with _opened(location) as file:
            parts += _parts(location, file, own)
            rows += file.metadata.num_rows
    if not parts:
        raise InputError(f"{first} holds no rows of numbers.")
    return ArrowTable.of(first, parts, rows)


def open_parquet(
    locations: Sequence[Location], context: Context, folders: Sequence[str] = ()
) -> Stream:
    return open_arrow(parquet_table(locations, folders), context, in_files=True)
