"""A text table in ranges of bytes, each of which begins and ends with a line."""

from collections.abc import Iterator
from contextlib import ExitStack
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
from rebk_dask.readers.tables.parsing import LineParser
from rebk_dask.readers.tables.parts import CutInQuotes
from rebk_dask.readers.tables.totals import Tally, Totals
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location

PART_BYTES = 2**25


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

    def _open(self, span: tuple[int, int] | None, cleanup: ExitStack) -> TextFile:
        selection = Selection(encoding=self.encoding)
        return TextFile(self.source, _Within(0, cleanup, selection=selection, span=span))

    def read(self, budget: int, tally: Tally, raw: bool = False) -> Iterator[Array]:
        totals, last = Totals(len(self.parser.wanted)), None
        with ExitStack() as cleanup:
            text = self._open(self.span, cleanup)
            for _ in range(0 if self._start else self.skipped):
                text.line()
            for line, run in text.runs(run_bytes(budget), quoted=True):
                if self.span and b'"' in run and run.count(b'"') % 2:
                    raise CutInQuotes
                values = self._parse(run, line)
                if totals.add(values):
                    last = line, run
                if len(values):
                    yield values
        if self._start:
            totals.head = totals.head[:0]
        row = self.parser.last_row(*last) if last else None
        tally.lines, tally.totals = text.line_number, totals
        tally.last_line, tally.last_cells = row or (0, [])

    def _parse(self, run: bytes, line: int) -> Array:
        try:
            return self.parser.parse(run, line)
        except InputError:
            if not self._start:
                raise
        with ExitStack() as cleanup:  # only a message needs the lines before this part
            before = self._open((0, self._start), cleanup).runs(PART_BYTES // 8)
            return self.parser.parse(run, line + sum(count_lines(run) for _, run in before))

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
