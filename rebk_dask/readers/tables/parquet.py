"""Parquet files as one table, with the columns that Hive keeps in the names of their folders."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from urllib.parse import unquote

from rebk_dask.errors import require
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.tables.arrow import ArrowTable
from rebk_dask.readers.tables.column_parts import is_text
from rebk_dask.readers.tables.parquet_extents import Extents, tail_start
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location, reading_ahead
from rebk_dask.storage.streams import open_for_arrow

#: Each part reads its file's footer anew, so small row groups go together.
PART_BYTES = 2**26
_CARRIED_FOOTER = 2**17  # the longest that goes to a worker with each part of a remote file


class DataSet(NamedTuple):
    """What is known of Parquet files apart from their content."""

    folders: Sequence[str] = ()  # the path from the root to each file's folder
    #: From a table's log, in place of the folders: each file's partition values, and the columns.
    keys: Sequence[dict[str, Any]] = ()
    names: Sequence[str] = ()


@contextmanager
def _opened(
    location: Location, footer: bytes | None = None, coded: list[str] | None = None
) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "tables", f"Reading {location.name}")
    import pyarrow as pa

    with reading(location, "Parquet"), open_for_arrow(location) as file:
        metadata = footer and parquet.read_metadata(pa.BufferReader(b"PAR1" + footer))
        settings = {"buffer_size": 2**16, "pre_buffer": False, "read_dictionary": coded}
        yield parquet.ParquetFile(file, metadata=metadata, **settings)


@dataclass(frozen=True)
class RowGroups:
    source: Location
    schema: Any
    groups: range
    first_row: int
    rows: int
    keys: dict[str, Any]  # the values of the partition columns, as Arrow scalars
    extents: Extents | None = None  # of a remote file
    threaded: bool = True
    coded: bool = False  # text comes dictionary-encoded, as it is usually stored

    def ranges(self, names: Sequence[str]) -> list[Part]:
        if self.extents is None:
            return []
        return [self.source.part(*span) for span in self.extents.ranges(names)]

    def batches(self, names: Sequence[str], height: int) -> Iterator[Any]:
        import pyarrow as pa

        own = set(self.schema.names) - self.keys.keys()
        stored = [name for name in names if name in own]
        footer = self.extents.footer if self.extents else None
        coded = [n for n in stored if self.coded and is_text(self.schema.field(n).type)]
        with reading_ahead(self.ranges(stored)), _opened(self.source, footer, coded) as file:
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


def _parts(location: Location, file: Any, keys: dict[str, Any], room: int) -> Iterator[RowGroups]:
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
            groups = range(start, k + 1)
            extents = None if location.local else Extents.of(file, groups, location, room)
            yield RowGroups(location, schema, groups, first_row, rows - first_row, keys, extents)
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


def parquet_table(locations: Sequence[Location], data_set: DataSet) -> ArrowTable:
    first, keys = locations[0], data_set.keys or [{}] * len(locations)
    require("pyarrow.parquet", "tables", f"Reading {first.name}")
    if any(data_set.folders):
        with reading(first, "Parquet"):
            keys = _partition_keys(data_set.folders)
    parts = list[RowGroups]()
    room = (
        min(_CARRIED_FOOTER, first.downloads.memory // 8 // len(locations))
        if first.downloads
        else 0
    )
    with reading_ahead(file.part(tail_start(file.size)) for file in locations if not file.local):
        for location, own in zip(locations, keys, strict=True):
            with _opened(location) as file:
                parts += _parts(location, file, own, room)
    table = ArrowTable.of_files(locations, parts)
    return replace(table, names=data_set.names or table.names)
