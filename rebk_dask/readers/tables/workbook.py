"""A sheet of an .xlsx workbook as a table, by the same rules as text."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from math import isnan

import numpy as np

from rebk_dask.errors import InputError, suggestion
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.selection import Selection, describe, named
from rebk_dask.readers.tables.batches import table_stream
from rebk_dask.readers.tables.cells import Row, is_number
from rebk_dask.readers.tables.layout import Layout, choose_columns, first_rows, lay_out, notation
from rebk_dask.readers.tables.parsing import BLANK_IS_PASSED_OVER, RowParser
from rebk_dask.readers.tables.sheets import Sheet, Uncalculated, Workbook
from rebk_dask.readers.tables.totals import Totals
from rebk_dask.storage.location import Location

_BYTES_PER_VALUE = 100  # as a Python float in a list, with room to spare


def open_workbook(location: Location, context: Context) -> Opened:
    sheet = choose_sheet(Workbook(location, context.open(location)), context)
    selection, vector = replace(context.selection, variable=None), bool(context.names)
    skipped = selection.skip_rows or 0
    rest = (row for row in sheet.rows() if row.line > skipped)
    head = first_rows(rest)
    if not any(map(_has_number, head)):
        raise InputError(f"{sheet} holds no rows of numbers.")

    margin, within = without_margin(head)
    # Blank rows above a sheet's table are a margin too.
    layout = lay_out(sheet, within, within[0].line, selection.header)
    columns, targets = choose_columns(sheet, sheet, layout, selection, vector)
    wanted = *columns, *targets
    written = notation(sheet, layout, wanted, selection, european=False)
    parser = RowParser(f"{sheet}, row", layout.names, wanted, written, selection.drops)
    last: list[Row] = []  # the last row with a number, once there is one

    def values() -> Iterator[list[float]]:
        for whole, row in table_rows(sheet, chain(head, rest), margin, layout, wanted, selection):
            numbers = parser.values(row)
            if not all(map(isnan, numbers)):
                last[:] = [whole]
            yield numbers

    def batches(budget: int) -> Iterator[Array]:
        totals, rows = Totals(len(wanted)), values()
        while batch := list(islice(rows, max(1, budget // (_BYTES_PER_VALUE * len(wanted))))):
            totals.add(array := np.array(batch))
            yield array
        if last and not vector:
            above = [row for row in head if row.line >= layout.start]
            totals.warn(f"{parser.place} {last[0].line}", last[0], above)

    rows = int(len(layout.body) / sheet.share_read)
    stream = table_stream(sheet, batches, rows, columns, targets, layout.names, estimated=True)
    stream.doubt = 2
    return stream


def without_margin(head: list[Row]) -> tuple[int, list[Row]]:
    """The table may stand anywhere, with titles in the margin to its left."""
    telling = [row for row in head if _has_number(row) or sum(map(bool, row.cells)) > 1]
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in telling or head)
    width = max(len(row.cells) for row in head) - margin
    return margin, [_cut(row, margin, width) for row in head if row.cells[margin:]]


def table_rows(
    sheet: Sheet,
    rows: Iterable[Row],
    margin: int,
    layout: Layout,
    wanted: tuple[int, ...],
    selection: Selection,
) -> Iterator[tuple[Row, Row]]:
    """Each row of data: as the sheet has it, and its cells within the table."""
    expected, watching = layout.start, layout.width == 1
    for whole in (row for row in rows if row.line >= layout.start):
        row = _cut(whole, margin, layout.width)
        outside = whole.cells[:margin] + whole.cells[margin + layout.width :]
        if selection.columns is None and any(map(is_number, outside)):
            problem = "a number stands outside the table. Move it, or pass --columns"
            raise sheet.error(problem, row.line)
        if not any(row.cells):
            continue
        if selection.drops:
            for line in range(expected, row.line):
                blank = Row(line, [""] * layout.width)
                _check_cells(sheet, blank, margin, layout, wanted)
                yield blank, blank
        elif watching and expected < row.line:
            warnings.warn(f"{sheet}, row {expected}: {BLANK_IS_PASSED_OVER}", stacklevel=1)
            watching = False
        _check_cells(sheet, row, margin, layout, wanted)
        expected = row.line + 1
        yield whole, row


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _cut(row: Row, margin: int, width: int) -> Row:
    cells = row.cells[margin : margin + width]
    return Row(row.line, cells + [""] * (width - len(cells)))


def choose_sheet(book: Workbook, context: Context) -> Sheet:
    names, wanted = list(book.sheets), context.selection.variable
    if wanted is not None:
        if len(matches := named(str(wanted), names)) != 1:
            problem = f"{book.location} has no sheet named {wanted!r}"
            raise InputError(f"{problem}. {suggestion(wanted, names)}")
        return book.sheets[names[matches[0]]]
    if len(names) > 1:
        names = [name for name in names if any(map(_has_number, book.sheets[name].rows()))]
    names = [name for name in names if name.lower() in context.names] or names
    if not names:
        raise InputError(f"{book.location} holds no rows of numbers.")
    if len(names) > 1:
        remedy = (
            f"Name one of them {context.names[0]!r}, or save it to a file of its own"
            if context.names
            else "Pick one with variable= (--variable)"
        )
        listing = ", ".join(map(repr, names))
        raise InputError(f"{book.location} has several sheets with numbers: {listing}. {remedy}.")
    return book.sheets[names[0]]


def _check_cells(
    sheet: Sheet, row: Row, margin: int, layout: Layout, wanted: tuple[int, ...]
) -> None:
    """Refuse the cells that would pass for gaps, though a spreadsheet shows a value there."""
    for k in wanted:
        if type(row.cells[k]) is Uncalculated:
            raise sheet.error(
                f"{describe(k, layout.names)} holds a formula that was never calculated. "
                "Open the workbook in a spreadsheet, recalculate it and save it",
                row.line,
            )
        if not row.cells[k] and any(
            layout.start <= top <= row.line <= bottom
            for top, bottom in sheet.merged.get(margin + k, ())
        ):
            raise sheet.error(
                f"{describe(k, layout.names)} is part of a merged cell. "
                "Unmerge it, and give each cell its value",
                row.line,
            )
