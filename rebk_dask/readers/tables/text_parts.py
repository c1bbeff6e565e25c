"""A text table in ranges of bytes, each of which begins and ends with a line."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Any

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import LONGEST_LINE, TextFile, count_lines, run_bytes
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.tables.cells import Row
from rebk_dask.readers.tables.layout import Layout
from rebk_dask.readers.tables.line_parser import LineParser
from rebk_dask.readers.tables.parsing import BLANK_IS_PASSED_OVER, Batch
from rebk_dask.readers.tables.parts import CutInQuotes
from rebk_dask.readers.tables.totals import Tally, Totals
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location

PART_BYTES = 2**25
_BLANK_LINE = re.compile(rb"\n[ \t]*\n")

Runs = Iterator[tuple[int, bytes]]  # whole lines, with the number of the first


class _Lines:
    """The lines of a file that begin from ``start`` on, and before ``end``."""

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        if start:
            file.seek(start - 1)
            file.readline(2 * LONGEST_LINE)
        self._file, self._left, self.close = file, end - file.tell(), file.close

    def read(self, count: int) -> bytes:
        data = self._file.read(max(0, min(count, self._left)))
        self._left -= len(data)
        if data and not self._left and not data.endswith(b"\n"):
            data += self._file.readline(2 * LONGEST_LINE)
        return data


@dataclass(frozen=True)
class _Within(Context):
    span: tuple[int, int] | None = None

    def open(self, location: Location) -> Any:
        file = super().open(location)
        return file if self.span is None else _Lines(file, *self.span)


@dataclass(frozen=True)
class TextPart:
    source: Location
    parser: LineParser
    encoding: str | None
    skipped: int  # the lines above the file's data
    span: tuple[int, int] | None = None  # None is the whole file
    first_rows: list[Row] | None = None  # of the file, in its last part
    rows = None

    @property
    def _start(self) -> int:
        return self.span[0] if self.span else 0

    def remote_parts(self) -> list[Part]:
        return [self.source.part(*(self.span or (0, PART_BYTES)))]

    @contextmanager
    def opened(self) -> Iterator[TextFile]:
        """At the part's first line of data."""
        with ExitStack() as cleanup:
            selection = Selection(encoding=self.encoding)
            text = TextFile(self.source, _Within(0, cleanup, selection=selection, span=self.span))
            for _ in range(0 if self._start else self.skipped):
                text.line()
            yield text

    def read(self, budget: int, tally: Tally, raw: bool = False) -> Iterator[Array]:
        with self.opened() as text:
            yield from (batch.numbers for batch in self.batches(text, budget, tally))

    def batches(
        self, text: TextFile, budget: int, tally: Tally, each: Callable[..., Any] = map
    ) -> Iterator[Batch]:
        """``text`` is as `opened` gives it. ``each`` applies the parser to its runs."""
        totals, last = Totals(len(self.parser.wanted)), None
        runs = text.runs(run_bytes(budget), quoted=True)
        if self.parser.width == 1:
            runs = self._without_last_blanks(runs)
        for line, run, batch in each(lambda lines: (*lines, self._parse(*lines)), runs):
            if totals.add(batch.numbers):
                last = line, run
            if len(batch.numbers):
                yield batch
        if self._start:
            totals.head = totals.head[:0]
        row = self.parser.last_row(*last) if last else None
        tally.lines, tally.totals = text.line_number, totals
        tally.last_line, tally.last_cells = row or (0, [])

    def _parse(self, line: int, run: bytes) -> Batch:
        if self.span and b'"' in run and run.count(b'"') % 2:
            raise CutInQuotes
        try:
            return self.parser.parse(run, line)
        except InputError:
            if not self._start:
                raise
        # Only a message needs the lines before this part.
        with replace(self, skipped=0, span=(0, self._start)).opened() as before:
            line += sum(count_lines(earlier) for _, earlier in before.runs(PART_BYTES // 8))
        return self.parser.parse(run, line)

    def _without_last_blanks(self, runs: Runs) -> Runs:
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

    def review(self, earlier: Tally, own: Tally) -> Tally:
        tally = earlier.followed_by(own)
        if self.first_rows is None:
            return tally
        if tally.totals is not None and tally.last_cells:
            last = Row(tally.last_line, tally.last_cells)
            tally.totals.warn(f"{self.parser.place} {last.line}", last, self.first_rows)
        return Tally()


def text_parts(
    text: TextFile, layout: Layout, parser: LineParser, encoding: str | None, cut: bool
) -> list[TextPart]:
    """``text`` is at its first line of data."""
    whole = TextPart(text.location, parser, encoding, text.line_number)
    parts = [whole]
    if cut and text.size > PART_BYTES and not (text.compression or encoding):
        head = text.location.read_bytes(0, min(PART_BYTES, 2**16))
        broken = any("\n" in cell for row in layout.body for cell in row.cells)
        starts = range(PART_BYTES, text.size, PART_BYTES)
        # UTF-16 has zero bytes. The titles must end within the first part.
        if b"\0" not in head and head.count(b"\n") > text.line_number and not broken:
            parts = [replace(whole, span=span) for span in pairwise([0, *starts, text.size])]
    return [*parts[:-1], replace(parts[-1], first_rows=layout.body)]
