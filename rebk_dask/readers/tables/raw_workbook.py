"""A sheet of a workbook, with the columns that hold words."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.cells import is_gap
from rebk_dask.readers.tables.layout import first_rows, notation
from rebk_dask.readers.tables.parsing import RowParser
from rebk_dask.readers.tables.raw_cells import (
    Census,
    cells_of,
    columns_of,
    lay_out_with_text,
    side_by_side,
    warn_of_row_index,
)
from rebk_dask.readers.tables.raw_table import RawTable
from rebk_dask.readers.tables.sheets import Workbook
from rebk_dask.readers.tables.totals import Totals
from rebk_dask.readers.tables.workbook import choose_sheet, table_rows, without_margin
from rebk_dask.storage.location import Location

_BYTES_PER_CELL = 400  # as text in a list and as a float, with room to spare


def raw_workbook(location: Location, context: Context) -> RawTable:
    sheet = choose_sheet(Workbook(location, context.open(location)), context)
    selection = replace(context.selection, missing="drop")
    head = first_rows(row for row in sheet.rows() if row.line > (selection.skip_rows or 0))
    if not head:
        raise InputError(f"{sheet} holds no rows.")
    margin, within = without_margin(head)
    layout = lay_out_with_text(sheet, within, within[0].line, selection.header)

    def batches(positions: Sequence[int], text: Collection[int], height: int) -> Iterator[Any]:
        census, shown = Census(k for k in positions if k not in text), list(layout.body)
        for k in census.undecided:
            census.add(k, cells_of(shown, k))
        for _, row in table_rows(sheet, sheet.rows(), margin, layout, (), selection):
            if not (undecided := census.undecided):
                break
            filled = [k for k in undecided if not is_gap(row.cells[k])]
            if filled and row.line > layout.body[-1].line:
                shown.append(row)
                for k in filled:
                    census.add(k, [row.cells[k]])
        numeric = tuple(census.numeric)
        warn_of_row_index(sheet, layout, numeric)
        written = notation(sheet, replace(layout, body=shown), numeric, selection, european=False)
        parser = RowParser(f"{sheet}, row", layout.names, numeric, written, True)
        rows = table_rows(sheet, sheet.rows(), margin, layout, tuple(positions), selection)
        height = max(1, min(height, context.memory_limit // (3 * _BYTES_PER_CELL * layout.width)))
        totals, last = Totals(len(numeric)), None
        while batch := [row for _, row in islice(rows, height)]:
            columns = columns_of(batch, parser, set(positions) - set(numeric))
            if numeric and totals.add(side_by_side(columns, numeric)):
                last = next(r for r in batch[::-1] if not all(is_gap(r.cells[k]) for k in numeric))
            yield [columns[k] for k in positions]
        if last:
            totals.warn(f"{parser.place} {last.line}", last, layout.body)

    return RawTable(sheet, layout.names, layout.width, batches, typed=False)
