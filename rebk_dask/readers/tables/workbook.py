"""A sheet of an .xlsx workbook as a table, by the same rules as text."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

from rebk_dask.errors import InputError, suggestion
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.selection import describe, named
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.readers.tables.cells import Row, is_gap, is_number
from rebk_dask.readers.tables.column_types import ColumnTypes
from rebk_dask.readers.tables.layout import first_rows, lay_out, notation
from rebk_dask.readers.tables.parsing import BLANK_IS_PASSED_OVER, Batch, RowParser
from rebk_dask.readers.tables.sheets import Sheet, Uncalculated, Workbook
from rebk_dask.readers.tables.totals import Totals
from rebk_dask.storage.location import Location

_BYTES_PER_CELL = 200  # as a Python string in a list, with room to spare


class SheetTable(CellTable[RowParser]):
    """With ``words``, it need not hold any numbers."""

    source: Sheet

    def __init__(self, location: Location, context: Context, words: bool) -> None:
        self.source = sheet = _choose_sheet(Workbook(location, context.open(location)), context)
        self.selection, self.vector = replace(context.selection, variable=None), bool(context.names)
        skipped = self.selection.skip_rows or 0
        self._rest = (row for row in sheet.rows() if row.line > skipped)
        self._head = first_rows(self._rest)
        if not (self._head if words else any(map(_has_number, self._head))):
            raise InputError(f"{sheet} holds no rows{'' if words else ' of numbers'}.")
        self._margin, within = _without_margin(self._head)
        # Blank rows above a sheet's table are a margin too.
        self.layout = lay_out(sheet, within, within[0].line, self.selection.header, words)
        self.likely_rows = int(len(self.layout.body) / sheet.share_read)
        self._surveyed: list[Row] = []

    def error(self, problem: str, line: int | None = None) -> InputError:
        return self.source.error(problem, line)

    def survey(self, types: ColumnTypes, budget: int) -> None:
        for k in types.undecided:
            types.add(k, self.layout.cells(k))
        for _, row in self._data_rows(self.source.rows(), ()):
            if not (undecided := types.undecided):
                return
            filled = [k for k in undecided if not is_gap(row.cells[k])]
            if filled and row.line > self.layout.body[-1].line:
                self._surveyed.append(row)
                for k in filled:
                    types.add(k, [row.cells[k]])

    def parser(self, numbers: Sequence[int], text: Sequence[int] | None = None) -> RowParser:
        shown = replace(self.layout, body=self.layout.body + self._surveyed)
        written = notation(self.source, shown, numbers, self.selection, european=False)
        place, drops = f"{self.source}, row", self.selection.drops
        kept = None if text is None else tuple(text)
        return RowParser(place, self.names, tuple(numbers), written, drops, text=kept)

    def batches(self, parser: RowParser, budget: int) -> Iterator[Batch]:
        used = parser.wanted + (parser.text or ())
        totals, last = Totals(len(parser.wanted)), None

        def within() -> Iterator[Row]:
            nonlocal last
            for whole, row in self._data_rows(chain(self._head, self._rest), used):
                if not all(is_gap(row.cells[k]) for k in parser.wanted):
                    last = whole
                yield row

        rows, height = within(), max(1, budget // (_BYTES_PER_CELL * len(used)))
        while len((batch := parser.batch(islice(rows, height))).numbers):
            totals.add(batch.numbers)
            yield batch
        if last and not self.vector:
            above = [row for row in self._head if row.line >= self.layout.start]
            totals.warn(f"{parser.place} {last.line}", last, above)

    def _data_rows(self, rows: Iterable[Row], used: Sequence[int]) -> Iterator[tuple[Row, Row]]:
        """Each as the sheet has it, and its cells within the table."""
        margin, width = self._margin, self.width
        expected, watching = self.layout.start, width == 1
        for whole in (row for row in rows if row.line >= self.layout.start):
            row = _cut(whole, margin, width)
            outside = whole.cells[:margin] + whole.cells[margin + width :]
            if self.selection.columns is None and any(map(is_number, outside)):
                problem = "a number stands outside the table. Move it, or pass --columns"
                raise self.error(problem, row.line)
            if not any(row.cells):
                continue
            if self.selection.drops:
                for line in range(expected, row.line):
                    self._check_cells(blank := Row(line, [""] * width), used)
                    yield blank, blank
            elif watching and expected < row.line:
                place = f"{self.source}, row {expected}"
                warnings.warn(f"{place}: {BLANK_IS_PASSED_OVER}", stacklevel=1)
                watching = False
            self._check_cells(row, used)
            expected = row.line + 1
            yield whole, row

    def _check_cells(self, row: Row, used: Sequence[int]) -> None:
        """Refuse the cells that would pass for gaps, though a spreadsheet shows a value there."""
        for k in used:
            if type(row.cells[k]) is Uncalculated:
                raise self.error(
                    f"{describe(k, self.names)} holds a formula that was never calculated. "
                    "Open the workbook in a spreadsheet, recalculate it and save it",
                    row.line,
                )
            if not row.cells[k] and any(
                self.layout.start <= top <= row.line <= bottom
                for top, bottom in self.source.merged.get(self._margin + k, ())
            ):
                raise self.error(
                    f"{describe(k, self.names)} is part of a merged cell. "
                    "Unmerge it, and give each cell its value",
                    row.line,
                )


def _without_margin(head: list[Row]) -> tuple[int, list[Row]]:
    """The table may stand anywhere, with titles in the margin to its left."""
    telling = [row for row in head if _has_number(row) or sum(map(bool, row.cells)) > 1]
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in telling or head)
    width = max(len(row.cells) for row in head) - margin
    return margin, [_cut(row, margin, width) for row in head if row.cells[margin:]]


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _cut(row: Row, margin: int, width: int) -> Row:
    cells = row.cells[margin : margin + width]
    return Row(row.line, cells + [""] * (width - len(cells)))


def _choose_sheet(book: Workbook, context: Context) -> Sheet:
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
