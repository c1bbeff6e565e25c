"""Text tables, one file or several, with the columns that hold words."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.matrix.parallel import one_ahead
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile, run_bytes
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.tables.cells import Notation, Row
from rebk_dask.readers.tables.delimited import DelimitedFile, places_in
from rebk_dask.readers.tables.dialect import DELIMITERS, head_of, rows_of
from rebk_dask.readers.tables.layout import Layout, first_rows, usual_width
from rebk_dask.readers.tables.parsing import LineParser
from rebk_dask.readers.tables.raw_cells import (
    ENOUGH_CELLS,
    Census,
    cells_of,
    lay_out_with_text,
    side_by_side,
    warn_of_row_index,
)
from rebk_dask.readers.tables.raw_lines import parse_columns
from rebk_dask.readers.tables.raw_table import RawTable
from rebk_dask.readers.tables.totals import Totals
from rebk_dask.storage.location import Location


@dataclass(frozen=True)
class _Opened:
    """A file at its first line of data."""

    text: TextFile
    delimiter: str
    layout: Layout
    places: list[int]  # where it has each of the first file's columns


def raw_delimited(locations: Sequence[Location], context: Context) -> RawTable:
    context = replace(context, selection=replace(context.selection, missing="drop"))
    size = run_bytes(context.memory_limit // 3)
    with closing(_files(locations, context)) as files:
        if (first := next(files, None)) is None:
            raise InputError(f"{locations[0]} holds no rows.")

    def batches(positions: Sequence[int], text: Collection[int], height: int) -> Iterator[Any]:
        census = Census(k for k in positions if k not in text)
        with closing(_files(locations, context)) as files:
            later = _survey(files, census, size)
        numeric, selection, currencies = census.numeric, context.selection, dict[int, str]()
        warn_of_row_index(first.text.location, first.layout, numeric)
        for number, file in enumerate(_files(locations, context)):
            shown = replace(file.layout, body=file.layout.body + later.get(number, []))
            own = selection if file.delimiter == first.delimiter else context.selection
            wanted = [file.places[k] for k in numeric]
            reader = DelimitedFile.of(file.text, file.delimiter, shown, wanted, own)
            reader.check_currencies(currencies)
            written = reader.parser.notation
            if not number and (written.decimal, written.thousands) != (".", None):
                selection = replace(selection, decimal=written.decimal, thousands=written.thousands)
            yield from _read(reader, [file.places[k] for k in positions], size, height)

    return RawTable(first.text.location, first.layout.names, first.layout.width, batches, False)


def _read(file: DelimitedFile, positions: list[int], size: int, height: int) -> Iterator[list[Any]]:
    parser, totals, last = file.parser, Totals(len(file.parser.wanted)), None
    parse = partial(parse_columns, parser, list(set(positions) - set(parser.wanted)))
    for line, run, columns in one_ahead(lambda r: (*r, parse(r[1], r[0])), file.runs(size)):
        if parser.wanted and totals.add(side_by_side(columns, parser.wanted)):
            last = line, run
        for start in range(0, len(columns[positions[0]]), height):
            yield [columns[k].slice(start, height) for k in positions]
    if last and (row := parser.last_row(*last)):
        totals.warn(f"{parser.place} {row.line}", row, file.layout.body)


def _survey(files: Iterator[_Opened], census: Census, size: int) -> dict[int, list[Row]]:
    """Read until each column has shown its kind. Returns, by file, the cells that were found
    beyond the first rows, since those show how their numbers are written."""
    later: dict[int, list[Row]] = {}
    for number, file in enumerate(files):
        layout, places = file.layout, file.places
        for k in census.undecided:
            census.add(k, cells_of(layout.body, places[k]))
        cells = f"{file.text.location}, line", layout.names, (), Notation(".", None), True
        parser = LineParser(*cells, file.delimiter, layout.width, layout.trailing)
        while file.text.line_number < layout.body[-1].line and census.undecided:
            file.text.line()
            if file.text.line_number == layout.body[-1].line:
                for _ in range("".join(layout.body[-1].cells).count("\n")):
                    file.text.line()
        for line, run in file.text.runs(size, quoted=True):
            if not (undecided := census.undecided):
                break
            columns = parse_columns(parser, [places[k] for k in undecided], run, line)
            for k in undecided:
                found = columns[places[k]].drop_null()[: 20 * ENOUGH_CELLS].to_pylist()
                census.add(k, found)
                rows = (Row(line, [""] * places[k] + [cell]) for cell in found)
                later.setdefault(number, []).extend(rows)
        if not census.undecided:
            break
    return later


def _files(locations: Sequence[Location], context: Context) -> Any:
    """Those that have rows, each open until the next is asked for."""
    selection, first = context.selection, None
    for location in locations:
        with ExitStack() as cleanup:
            text = TextFile(location, replace(context, cleanup=cleanup))
            if (found := _sniff(text, selection)) is None:
                continue
            delimiter, layout = found
            first = first or (location, layout)
            selection = replace(selection, header=first[1].names is not None)
            yield _Opened(text, delimiter, layout, places_in(location, layout, *first))


def _sniff(text: TextFile, selection: Selection) -> tuple[str, Layout] | None:
    sample, delimiter, guessed = head_of(text, selection, vector=False)
    line = text.line_number + 1
    if guessed:
        delimiter = _evenest(sample, delimiter, selection)
    try:
        rows = first_rows(rows_of(sample, delimiter, line))
    except InputError as error:
        raise InputError(f"{text.location}, {error}") from None
    if not rows:
        return None
    try:
        layout = lay_out_with_text(text, rows, line, selection.header, delimiter == " ")
    except InputError as error:
        if len(rows) == 1 and "follow the header" in str(error):
            return None
        raise
    while text.line_number + 1 < layout.start:
        text.line()
    return delimiter, layout


def _evenest(sample: str, guess: str, selection: Selection) -> str:
    """The ``guess`` goes by numbers, of which text may have none, or some among its words. So it
    yields to a delimiter that gives the lines one width, where it does not do so itself."""
    even: dict[str, int] = {}
    head = "\n".join(sample.split("\n", 200)[:200])
    for mark in DELIMITERS:
        with suppress(InputError):
            rows = list(rows_of(head, mark, 1))
            if not rows or (width := usual_width(rows)) == 1:
                continue
            share = sum(len(row.cells) == width for row in rows) / len(rows)
            if mark == guess and share >= (1 if mark == " " else 0.5):
                return guess
            fits = len(rows[0].cells) == width and share >= (1 if mark == " " else 0.9)
            if fits and mark not in (selection.decimal, selection.thousands):
                even[mark] = 0 if mark == " " else width
    return max(even, key=even.__getitem__, default=guess)
