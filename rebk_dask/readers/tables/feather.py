"""Feather files, which are Arrow's own format, as one table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from rebk_dask.errors import require
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.tables.arrow import ArrowTable
from rebk_dask.storage.location import Location
from rebk_dask.storage.streams import open_for_arrow

_PART_ROWS = 2**20


@contextmanager
def _opened(location: Location, columns: list[int] | None = None) -> Iterator[Any]:
    arrow = require("pyarrow", "tables", f"Reading {location.name}")
    options = arrow.ipc.IpcReadOptions(included_fields=columns, use_threads=False)
    with reading(location, "Feather"), open_for_arrow(location) as file:
        yield arrow.ipc.open_file(file, options=options)


@dataclass(frozen=True)
class _Batches:
    source: Location
    schema: Any
    numbers: range
    first_row: int
    rows: int

    def batches(self, names: Sequence[str], height: int) -> Iterator[Any]:
        own = [name for name in names if name in self.schema.names]
        with _opened(self.source, sorted(map(self.schema.get_field_index, own)) or [0]) as file:
            for batch in map(file.get_batch, self.numbers):
                batch.validate(full=True)  # Arrow trusts the offsets that it reads
                chosen = batch.select(own) if own else batch
                yield from (chosen.slice(k, height) for k in range(0, len(batch), height))


def _parts(location: Location) -> Iterator[_Batches]:
    with _opened(location) as file:
        schema = file.schema
    with _opened(location, [0]) as file:
        start = first_row = rows = 0
        for k in range(count := file.num_record_batches):
            rows += file.get_batch(k).num_rows
            if rows - first_row >= _PART_ROWS or (rows > first_row and k + 1 == count):
                yield _Batches(location, schema, range(start, k + 1), first_row, rows - first_row)
                start, first_row = k + 1, rows


def feather_table(locations: Sequence[Location]) -> ArrowTable:
    return ArrowTable.of_files(locations, [part for file in locations for part in _parts(file)])
