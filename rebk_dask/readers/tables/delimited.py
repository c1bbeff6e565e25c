"""CSV, TSV and other text tables, one file or several."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rebk_dask.errors import InputError
from rebk_dask.matrix.parallel import one_ahead
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile, run_bytes
from rebk_dask.readers.common.selection import Selection, describe, named
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.readers.tables.cells import Notation, Row
from rebk_dask.readers.tables.column_types import ENOUGH_CELLS, ColumnTypes
from rebk_dask.readers.tables.dialect import EmptyFile, sniff
from rebk_dask.readers.tables.layout import Layout, notation
from rebk_dask.readers.tables.line_parser import LineParser
from rebk_dask.readers.tables.parsing import Batch
from rebk_dask.readers.tables.parts import TablePart
from rebk_dask.readers.tables.text_parts import TextPart, text_parts
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.storage.location import Location


@dataclass(frozen=True)
class _File:
    """Open at its first line of data."""

    number: int  # within the glob
    text: TextFile
    delimiter: str
    layout: Layout
    places: Sequence[int]  # where it has each of the table's columns

    def parser(
        self, numbers: Sequence[int], text: Sequence[int] | None, written: Notation, drops: bool
    ) -> LineParser:
        """For these columns of the table."""
        return LineParser(
            f"{self.text.location}, line",
            self.layout.names,
            tuple(self.places[k] for k in numbers),
            written,
            drops,
            self.delimiter,
            self.layout.width,
            self.layout.trailing,
            text=None if text is None else tuple(self.places[k] for k in text),
        )


class DelimitedTable(CellTable[LineParser]):
    """The files have the columns of the first, in any order. Those with no rows are passed over.

    With ``words``, it need not hold any numbers.
    """

    def __init__(self, locations: Sequence[Location], context: Context, words: bool) -> None:
        self._locations, self._context, self._words = locations, context, words
        self.selection, self.vector = context.selection, bool(context.names)
        self._surveyed: dict[int, list[Row]] = {}  # by file
        self._first = self._first_with_rows()
        text, self.layout = self._first.text, self._first.layout
        self.source, sample = text.location, text.sample()
        total = text.likely_bytes / max(text.size, 1) * sum(each.size for each in locations)
        self.likely_rows = int(total * sample.count(b"\n") / len(sample))
        self.doubt = 100 if text.compression else 2
        # In a single column, what a blank line means depends on the lines after it.
        self.divisible = self.width > 1

    def error(self, problem: str, line: int | None = None) -> InputError:
        return self._first.text.error(problem, line)

    def survey(self, types: ColumnTypes, budget: int) -> None:
        for file in self._files():
            for k in types.undecided:
                types.add(k, file.layout.cells(file.places[k]))
            if types.undecided:
                self._surveyed[file.number] = list(self._later_cells(file, types, budget))
            if not types.undecided:
                return

    def parser(self, numbers: Sequence[int], text: Sequence[int] | None = None) -> LineParser:
        return self._parser(self._first, numbers, text, self.selection)

    def batches(self, parser: LineParser, budget: int) -> Iterator[Batch]:
        for file, (whole,) in self._parts(parser, cut=False):
            yield from whole.batches(file.text, budget, tally := Tally(), one_ahead)
            file.text.close()
            if not self.vector:
                whole.review(Tally(), tally)

    def parts(self, parser: LineParser, cut: bool) -> list[TablePart]:
        return [part for _, parts in self._parts(parser, cut) for part in parts]

    def _open(self, number: int, selection: Selection) -> _File:
        text = TextFile(self._locations[number], self._context)
        try:
            delimiter, layout = sniff(text, selection, self.vector, self._words)
        except EmptyFile:
            text.close()
            raise
        return _File(number, text, delimiter, layout, range(layout.width))

    def _first_with_rows(self) -> _File:
        refusals = []
        for number in range(len(self._locations)):
            try:
                return self._open(number, self.selection)
            except EmptyFile as refusal:
                refusals.append(str(refusal))
        raise InputError(f"{self._locations[0]} holds no rows." if self._words else refusals[0])

    def _files(self) -> Iterator[_File]:
        """Each but the first is open only until the next is asked for."""
        yield self._first
        selection = self.selection
        if self._words:  # among which a header may not show
            selection = replace(selection, header=self.names is not None)
        for number in range(self._first.number + 1, len(self._locations)):
            try:
                file = self._open(number, selection)
            except EmptyFile:
                continue
            yield replace(file, places=self._places_in(file))
            file.text.close()

    def _places_in(self, file: _File) -> list[int]:
        places, layout = [[k] for k in range(self.width)], file.layout
        if layout.names != self.names:
            places = [named(name, layout.names or ()) for name in self.names or ()]
        if len(places) != layout.width or sorted(places) != [[k] for k in range(layout.width)]:
            problem = f"The columns of {file.text.location} differ from those of {self.source}."
            raise InputError(problem)
        return [k for (k,) in places]

    def _later_cells(self, file: _File, types: ColumnTypes, budget: int) -> Iterator[Row]:
        """Those below the first rows that it takes to decide, each in a row of its own."""
        last, any_notation = file.layout.body[-1], Notation(".", None)
        parser = file.parser((), (), any_notation, drops=True)
        rest = TextPart(file.text.location, parser, self.selection.encoding, last.last_line)
        with rest.opened() as text:
            for line, run in text.runs(run_bytes(budget), quoted=True):
                if not (undecided := types.undecided):
                    return
                batch = file.parser((), undecided, any_notation, drops=True).parse(run, line)
                for k, column in zip(undecided, batch.text, strict=True):
                    found = column.drop_null()[: 20 * ENOUGH_CELLS].to_pylist()
                    types.add(k, found)
                    yield from (Row(line, [""] * file.places[k] + [cell]) for cell in found)

    def _parser(
        self, file: _File, numbers: Sequence[int], text: Sequence[int] | None, selection: Selection
    ) -> LineParser:
        shown = replace(file.layout, body=file.layout.body + self._surveyed.get(file.number, []))
        european = file.delimiter == ";" and self.width > 1
        written = notation(file.text, shown, [file.places[k] for k in numbers], selection, european)
        return file.parser(numbers, text, written, selection.drops)

    def _parts(self, first: LineParser, cut: bool) -> Iterator[tuple[_File, list[TextPart]]]:
        """A further file takes over what the first has shown of the marks within numbers."""
        decimal, thousands = first.notation.decimal, first.notation.thousands
        currencies: dict[int, str] = {}
        for file in self._files():
            parser, selection = first, self.selection
            if file is not self._first:
                if file.delimiter == first.delimiter and (decimal, thousands) != (".", None):
                    selection = replace(selection, decimal=decimal, thousands=thousands)
                parser = self._parser(file, first.wanted, first.text, selection)
            _check_currencies(parser, currencies, file.layout.body[0].line)
            yield file, text_parts(file.text, file.layout, parser, selection.encoding, cut)


def _check_currencies(parser: LineParser, earlier: dict[int, str], line: int) -> None:
    """Against those of the files before this one, to which its own are added."""
    for place, k in enumerate(parser.wanted):
        own = parser.notation.currencies.get(k)
        if own and earlier.setdefault(place, own) != own:
            raise parser.error(
                f"{describe(k, parser.names)} is in {own}, but in {earlier[place]} in an "
                "earlier file. Give them all one currency",
                line,
            )
