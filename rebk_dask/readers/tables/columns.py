"""Any table as Arrow columns that keep their text, for those who want more than its numbers."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.readers.tables.arrow import ArrowTable, remote_parts
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.readers.tables.column_parts import (
    AtHand,
    Column,
    ColumnPart,
    Parts,
    batch_rows,
    is_text,
    plain_column,
)
from rebk_dask.readers.tables.column_types import ColumnTypes
from rebk_dask.readers.tables.parquet import RowGroups
from rebk_dask.readers.tables.parsing import Batch
from rebk_dask.readers.tables.parts import dependencies_of
from rebk_dask.readers.tables.statistical import labels_of
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.storage.location import Location

_MOST_TEXT_BYTES = 2**26  # for one thread to parse


def column_parts(
    table: Any,
    positions: Sequence[int],
    text: Collection[int],
    context: Context,
    client: Any,
    cut: bool = True,
) -> Parts:
    """Positions beyond the table's width are levels of its index. A gap is a null or a NaN.

    Where the cells have no types, the columns ``text`` come as strings, and so do those that hold
    mostly words. Without ``cut``, a text file is one part.
    """
    if isinstance(table, CellTable):
        parts = _of_cells(table, positions, text, context.memory_limit, cut)
    elif isinstance(table, ArrowTable):
        parts = _of_arrow(table, positions, context.memory_limit)
    else:
        return table.parts(positions, context, client)
    if client is None or not all(part.travels for part in parts):
        return Parts(parts)
    return Parts(parts, Visibility(client, dependencies_of(parts)))


@dataclass(frozen=True)
class _Cells:
    """What a parser has made of some lines, as the columns that were asked for."""

    parsed: list[int]  # the numbers, and then the text
    positions: Sequence[int]
    height: int

    def __call__(self, batches: Iterator[Batch]) -> Iterator[list[Column]]:
        import pyarrow as pa

        for batch in batches:
            arrays = *map(pa.array, batch.numbers.T), *batch.text
            columns = dict(zip(self.parsed, arrays, strict=True))
            for start in range(0, len(batch.numbers), self.height):
                yield [Column(columns[k].slice(start, self.height)) for k in self.positions]


class _TextColumns(ColumnPart):
    travels = True

    def __init__(self, part: Any, cells: _Cells, budget: int) -> None:
        self.source, self._part, self._cells, self._budget = part.source, part, cells, budget

    def batches(self, tally: Tally) -> Iterator[list[Column]]:
        with self._part.opened() as text:
            yield from self._cells(self._part.batches(text, self._budget, tally))

    def remote_parts(self) -> list[Any]:
        return [] if self.source.local else self._part.remote_parts()

    def review(self, earlier: Tally, own: Tally) -> Tally:
        return self._part.review(earlier, own)


def _of_cells(
    table: CellTable[Any], positions: Sequence[int], text: Collection[int], limit: int, cut: bool
) -> list[Any]:
    budget = min(limit // 6, _MOST_TEXT_BYTES)
    types = ColumnTypes((k for k in positions if k not in text), table.selection.na_values or ())
    table.survey(types, budget)
    numeric = types.numeric
    others = sorted(set(positions) - set(numeric))
    if 0 in numeric and table.names and not table.names[0]:
        warnings.warn(
            f"{table.source}: column 1 has no name, and may be a row index. If so, leave it out "
            f"with --columns 2-{table.width} (columns='2-{table.width}').",
            stacklevel=1,
        )
    parser = table.parser(numeric, others)
    cells = _Cells(numeric + others, positions, batch_rows(limit, len(positions)))
    if table.divisible:
        return [_TextColumns(part, cells, budget) for part in table.parts(parser, cut)]
    return [AtHand(table.source, partial(cells, table.batches(parser, budget)))]


def _is_declared(field: Any) -> bool | None:
    import pyarrow as pa

    as_met = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())  # by Polars
    return None if as_met else pa.types.is_dictionary(field.type)


class _ArrowColumns(ColumnPart):
    def __init__(self, part: Any, names: Sequence[str], limit: int) -> None:
        self.source, self.first_row, self.rows = part.source, part.first_row, part.rows
        self.travels, self._names = isinstance(part.source, Location), names
        if isinstance(part, RowGroups):
            part = replace(part, threaded=False, coded=True)
        self._part, self._fields = part, {it.name: it for it in part.schema if it.name in names}
        texts = sum(is_text(field.type) for field in self._fields.values())
        self._height = batch_rows(limit, len(names), texts)

    def batches(self, tally: Tally) -> Iterator[list[Column]]:
        import pyarrow as pa

        described = {
            name: (_is_declared(field), labels_of(field)) for name, field in self._fields.items()
        }
        for batch in filter(
            len, self._part.batches(list(dict.fromkeys(self._names)), self._height)
        ):
            own = {name: Column(plain_column(batch[name]), *it) for name, it in described.items()}
            yield [own.get(name) or Column(pa.nulls(len(batch))) for name in self._names]

    def remote_parts(self) -> list[Any]:
        return remote_parts([self._part], self._names)


def _of_arrow(table: ArrowTable, positions: Sequence[int], limit: int) -> list[Any]:
    names = [[*table.names, *table.index][k] for k in positions]
    return [_ArrowColumns(part, names, limit) for part in table.parts]
