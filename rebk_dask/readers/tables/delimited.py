"""CSV, TSV and other text tables, one file or several."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rebk_dask.errors import InputError
from rebk_dask.matrix.parallel import one_ahead
from rebk_dask.matrix.stream import Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile, count_lines, run_bytes
from rebk_dask.readers.common.selection import Selection, describe, named
from rebk_dask.readers.tables.batches import table_stream
from rebk_dask.readers.tables.dialect import sniff
from rebk_dask.readers.tables.layout import Layout, choose_columns, notation
from rebk_dask.readers.tables.parsing import BLANK_IS_PASSED_OVER, LineParser
from rebk_dask.readers.tables.parts import TablePart, TableParts
from rebk_dask.readers.tables.text_parts import text_parts
from rebk_dask.readers.tables.totals import Totals
from rebk_dask.storage.location import Location

_BLANK_LINE = re.compile(rb"\n[ \t]*\n")


def open_delimited(locations: Sequence[Location], context: Context) -> Stream:
    selection, vector = context.selection, bool(context.names)
    text = TextFile(locations[0], context)
    delimiter, layout = sniff(text, selection, vector)
    columns, targets = choose_columns(text, text.location, layout, selection, vector)
    first = DelimitedFile.of(text, delimiter, layout, [*columns, *targets], selection)

    sample = text.sample()
    total = text.likely_bytes / max(text.size, 1) * sum(location.size for location in locations)
    rows = int(total * sample.count(b"\n") / len(sample))

    def files() -> Iterator[DelimitedFile]:
        currencies: dict[int, str] = {}
        for k, location in enumerate(locations):
            if file := first.sibling(location, context) if k else first:
                file.check_currencies(currencies)
                yield file

    def batches(budget: int) -> Iterator[Array]:
        for file in files():
            yield from file.batches(budget, vector)

    def parts(cut: bool) -> list[TablePart]:
        found = list[TablePart]()
        for file in files():
            found += text_parts(file.text, file.layout, file.parser, selection.encoding, cut)
            if file is not first:  # which may yet be fed
                file.text.close()
        return found

    stream = table_stream(
        text.location, batches, rows, columns, targets, layout.names, estimated=True
    )
    stream.doubt = 100 if text.compression else 2
    if layout.width > 1:  # or what a blank line means would depend on the lines after it
        stream.parts = TableParts(parts, len(columns), len(targets))
    return stream


def places_in(location: Location, layout: Layout, first: Location, model: Layout) -> list[int]:
    """Where a further file of a glob has each column of the first."""
    places = [[k] for k in range(model.width)]
    if layout.names != model.names:
        places = [named(name, layout.names or ()) for name in model.names or ()]
    if len(places) != layout.width or sorted(places) != [[k] for k in range(layout.width)]:
        raise InputError(f"The columns of {location} differ from those of {first}.")
    return [k for (k,) in places]


@dataclass(frozen=True)
class DelimitedFile:
    text: TextFile
    layout: Layout
    parser: LineParser

    @classmethod
    def of(
        cls, text: TextFile, delimiter: str, layout: Layout, wanted: list[int], selection: Selection
    ) -> "DelimitedFile":
        written = notation(text, layout, wanted, selection, delimiter == ";" and layout.width > 1)
        cells = f"{text.location}, line", layout.names, tuple(wanted), written, selection.drops
        return cls(text, layout, LineParser(*cells, delimiter, layout.width, layout.trailing))

    def sibling(self, location: Location, context: Context) -> "DelimitedFile | None":
        """A further file of a glob, whose columns must be this one's, in any order."""
        text, selection = TextFile(location, context), context.selection
        try:
            delimiter, layout = sniff(text, selection, bool(context.names))
        except InputError as error:
            if "no rows of numbers" not in str(error) or text.sample().strip().count(b"\n"):
                raise
            text.close()  # a part with a header and no rows
            return None
        places = places_in(location, layout, self.text.location, self.layout)
        decimal, thousands = self.parser.notation.decimal, self.parser.notation.thousands
        if delimiter == self.parser.delimiter and (decimal, thousands) != (".", None):
            selection = replace(selection, decimal=decimal, thousands=thousands)
        wanted = [places[k] for k in self.parser.wanted]
        return DelimitedFile.of(text, delimiter, layout, wanted, selection)

    def check_currencies(self, earlier: dict[int, str]) -> None:
        """Against those of the files before it, to which its own are added."""
        for place, k in enumerate(self.parser.wanted):
            own = self.parser.notation.currencies.get(k)
            if own and earlier.setdefault(place, own) != own:
                raise self.parser.error(
                    f"{describe(k, self.layout.names)} is in {own}, but in {earlier[place]} in an "
                    "earlier file. Give them all one currency",
                    self.layout.body[0].line,
                )

    def runs(self, size: int) -> Iterator[tuple[int, bytes]]:
        runs = self.text.runs(size, quoted=True)
        return self._without_last_blanks(runs) if self.layout.width == 1 else runs

    def batches(self, budget: int, vector: bool) -> Iterator[Array]:
        runs = self.runs(run_bytes(budget))
        totals, last = Totals(len(self.parser.wanted)), None
        for line, run, values in one_ahead(lambda r: (*r, self.parser.parse(r[1], r[0])), runs):
            if not vector and totals.add(values):
                last = line, run
            yield values
        self.text.close()
        if last and (row := self.parser.last_row(*last)):
            totals.warn(f"{self.parser.place} {row.line}", row, self.layout.body)

    def _without_last_blanks(
        self, runs: Iterator[tuple[int, bytes]]
    ) -> Iterator[tuple[int, bytes]]:
        """In a single column, a blank line may be a gap, unless it only ends the file."""
        held, watching = 0, not self.parser.drops
        for line, run in runs:
            if not (filled := len(run.rstrip())):
                held += count_lines(run)
                continue
            end = run.index(b"\n", filled) + 1
            line, run, held = line - held, b"\n" * held + run[:end], count_lines(run[end:])
            if watching and (blank := _BLANK_LINE.search(b"\n" + run)):
                place = f"{self.parser.place} {line + count_lines(run[: blank.start()])}"
                warnings.warn(f"{place}: {BLANK_IS_PASSED_OVER}", stacklevel=1)
                watching = False
            yield line, run
