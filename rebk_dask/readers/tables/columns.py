"""Any table as Arrow columns that keep their text, for those who want more than its numbers."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.arrow import ArrowTable, remote_parts
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.readers.tables.column_types import ColumnTypes
from rebk_dask.readers.tables.frame_columns import FrameTable, plain_column
from rebk_dask.storage.location import reading_ahead

Table = CellTable[Any] | ArrowTable | FrameTable


def read_columns(
    table: Table, positions: Sequence[int], text: Collection[int], height: int, context: Context
) -> Iterator[list[Any]]:
    """One read: for about ``height`` rows at a time, an array for each of ``positions``.

    A gap is a null or a NaN. Where the cells have no types, the columns ``text`` come as strings,
    and so do those that hold mostly words.
    """
    if isinstance(table, CellTable):
        return _of_cells(table, positions, text, height, context.memory_limit // 3)
    if isinstance(table, ArrowTable):
        return _of_arrow(table, [table.names[k] for k in positions], height)
    return table.batches(positions, height, context)


def _of_cells(
    table: CellTable[Any], positions: Sequence[int], text: Collection[int], height: int, budget: int
) -> Iterator[list[Any]]:
    import pyarrow as pa

    table.survey(types := ColumnTypes(k for k in positions if k not in text), budget)
    numeric = types.numeric
    others = sorted(set(positions) - set(numeric))
    if 0 in numeric and table.names and not table.names[0]:
        warnings.warn(
            f"{table.source}: column 1 has no name, and may be a row index. If so, leave it out "
            f"with --columns 2-{table.width} (columns='2-{table.width}').",
            stacklevel=1,
        )
    for batch in table.batches(table.parser(numeric, others), budget):
        arrays = *map(pa.array, batch.numbers.T), *batch.text
        columns = dict(zip(numeric + others, arrays, strict=True))
        for start in range(0, len(batch.numbers), height):
            yield [columns[k].slice(start, height) for k in positions]


def _of_arrow(table: ArrowTable, names: Sequence[str], height: int) -> Iterator[list[Any]]:
    import pyarrow as pa

    with reading_ahead(remote_parts(table.parts, names)):
        for part in table.parts:
            for batch in filter(len, part.batches(list(dict.fromkeys(names)), height)):
                own = dict(zip(batch.schema.names, batch.columns, strict=True))
                yield [plain_column(own[n]) if n in own else pa.nulls(len(batch)) for n in names]
