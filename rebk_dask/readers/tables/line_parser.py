"""From whole lines of text to a batch.

Arrow parses each run of lines, where it is installed. A run that it refuses is parsed cell by cell,
which either understands it or names the cell at fault.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.readers.common.lines import count_lines
from rebk_dask.readers.common.selection import describe
from rebk_dask.readers.tables.cells import COMMON_GAPS, Row, is_gap
from rebk_dask.readers.tables.dialect import rows_of
from rebk_dask.readers.tables.parsing import Batch, RowParser, gaps_among, masked

_TAIL = 2**14
_QUOTED = b"\x01"  # goes before a word that would be a gap, had it not stood in quotes


@dataclass(frozen=True)
class LineParser(RowParser):
    delimiter: str
    width: int
    trailing: int

    def parse(self, run: bytes, first_line: int) -> Batch:
        batch = self._literal(run, first_line)
        if not (words := self._quoted_gaps(batch, run)):
            return self.with_gaps(batch)
        ends = re.escape(self.delimiter.encode()) + b" \n"
        whole_cell = rb'"(?<![^%b]")(%b)"(?![^%b])' % (ends, b"|".join(words), ends)
        marked = re.sub(whole_cell, rb'"%b\1"' % _QUOTED, run)
        text = replace(self, wanted=())._literal(marked, first_line).text
        numbers, masks = self.with_gaps(batch._replace(text=text))
        gaps = (mask.indices.is_null() for mask in masks)
        return Batch(numbers, list(map(masked, batch.text, gaps)))

    def _literal(self, run: bytes, first_line: int) -> Batch:
        return self._with_arrow(run) or self.literal(self._data_rows(run, first_line))

    def _quoted_gaps(self, batch: Batch, run: bytes) -> list[bytes]:
        """Patterns for the words of its text that are gaps when bare, and also stand in quotes."""
        if self.notation.gaps is not None or b'"' not in run:
            return []
        levels = (column.dictionary for column in batch.text)
        words = {word for own in levels for word in own.filter(gaps_among(own, None)).to_pylist()}
        return [re.escape(w) for w in map(str.encode, words) if w and b'"%b"' % w in run]

    def last_row(self, line: int, run: bytes) -> Row | None:
        """The last with a number in it. The end of the run will nearly always do."""
        for start in (run.rfind(b"\n", 0, max(len(run) - _TAIL, 0)) + 1, 0):
            if start and run.count(b'"', start) % 2:
                continue
            for row in reversed(self._rows(run[start:], line + count_lines(run[:start]))):
                if any(row.cells) and not all(is_gap(row.cells[k]) for k in self.wanted):
                    return row
        return None

    def _rows(self, run: bytes, first_line: int) -> list[Row]:
        rows = list(rows_of(_decoded(run), self.delimiter, first_line, self.place, blank=True))
        if run.count(b'"') % 2 and rows and "\n" in "".join(rows[-1].cells[-1:]):
            problem = "a quote is left open, and would swallow the rows after it"
            raise self.error(problem, rows[-1].line)
        return rows

    def _data_rows(self, run: bytes, first_line: int) -> Iterator[Row]:
        width = self.width
        lines = run.split(b"\n") if width == 1 else []
        for row in self._rows(run, first_line):
            line, cells = row
            # A lone "" is how pandas and Python's csv write a gap in a single column.
            if any(cells) or (lines and b'"' in lines[line - first_line] and len(cells) == 1):
                if len(cells) < width or any(cells[width:]):
                    where = describe(min(len(cells), width), None)
                    problem = f"the row has {len(cells)} cells where the others have {width}"
                    raise self.error(
                        f"{problem} (see {where}). Mend it, or check --delimiter", line
                    )
                yield row
            elif self.drops and (width == 1 or len(cells) >= width):
                yield Row(line, [""] * width)

    def _with_arrow(self, run: bytes) -> Batch | None:
        try:
            import pyarrow as arrow
            import pyarrow.csv
        except ImportError:
            return None
        for form, converted in self._attempts(run):
            with suppress(arrow.ArrowException):
                table = self._read(form, converted)
                if (numbers := self._numbers(table, converted)) is None:
                    return None
                return Batch(numbers, [_text(table[str(k)]) for k in self.text or ()])
        return None

    def _attempts(self, run: bytes) -> Iterator[tuple[bytes, set[int]]]:
        """The run in a form for Arrow, and the columns that Arrow converts. Others it only cuts."""
        if b'"' in run and run.count(b'"') % 2:  # it would take the rest for one cell
            return
        plain = set(self.wanted) - self.notation.currencies.keys()
        as_it_is = self.text is None  # padding can pass for text, but not for a number
        if as_it_is:
            yield run, plain
        if (regular := _without_padding(run, self.delimiter)) is not None:
            if not (as_it_is and regular is run):
                yield regular, plain
            if plain:
                yield regular, set()

    @property
    def _gaps(self) -> list[str]:
        """Between spaces, an empty cell may be only padding."""
        padded = self.delimiter == " " and self.text is None
        gaps = (*COMMON_GAPS, *(self.notation.gaps or ())) if self.drops else [""]
        return [gap for gap in gaps if gap or not padded]

    def _read(self, run: bytes, converted: Collection[int]) -> Any:
        """A table whose columns are named by their positions."""
        import pyarrow as arrow
        from pyarrow import csv

        names = [str(k) for k in range(self.width + self.trailing)]
        coded, used = (
            arrow.dictionary(arrow.int32(), arrow.binary()),
            self.wanted + (self.text or ()),
        )
        types = {names[k]: arrow.float64() if k in converted else coded for k in used}
        types |= dict.fromkeys(names[self.width :], arrow.null())
        # Arrow's threads let go of their input late. Were it Python's, one of them could ask for
        # the interpreter as that exits, which aborts the process.
        copy = arrow.allocate_buffer(len(run))
        memoryview(copy).cast("B")[:] = run
        return csv.read_csv(
            copy,
            csv.ReadOptions(
                column_names=names, block_size=max(2**20, 200 * len(names), len(run) // 4)
            ),
            csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=b'"' in run,
                ignore_empty_lines=not (self.drops and self.width == 1),
            ),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=self._gaps,
                decimal_point=self.notation.decimal,
            ),
        )

    def _numbers(self, table: Any, converted: Collection[int]) -> Array | None:
        """None if a cell is at fault."""
        import pyarrow as arrow

        if not (len(table) and self.wanted):
            return np.empty((len(table), len(self.wanted)))
        columns = []
        for k in self.wanted:
            cells = table[str(k)]
            if (column := cells if k in converted else self._converted(cells, k)) is None:
                return None
            columns.append(column)
        batches = arrow.table(columns, list(map(str, self.wanted))).to_batches()
        values = np.concatenate(
            [batch.to_tensor(null_to_nan=True, row_major=self.text is None) for batch in batches]
        )
        return values if self._sound(values) else None

    def _converted(self, cells: Any, column: int) -> Array | None:
        """Each distinct cell is parsed once."""
        levels, codes = _levels(cells)
        distinct = levels.to_pylist()
        values = [self.notation.value(cell, column) for cell in distinct]
        if None in values or ("" in distinct and "" not in self._gaps):
            return None
        numbers = np.array(values)
        return numbers[codes.to_numpy()] if self._sound(numbers) else None

    def _sound(self, values: Array) -> bool:
        return bool(not np.isinf(values).any() if self.drops else np.isfinite(values).all())


def _without_padding(run: bytes, delimiter: str) -> bytes | None:
    """The run as Arrow would cut it rightly, if there is such a form."""
    quoted = b'"' in run
    if delimiter != " ":
        # Arrow takes a quote for text if blanks come before it.
        mark = re.escape(delimiter.encode())
        starts = (mark, b"\n") if quoted and b' "' in run else ()
        padded = any(re.search(rb'%b +"[^%b\n]' % (s, mark), b"\n" + run) for s in starts)
        return None if padded else run
    if not (run.startswith(b" ") or any(pad in run for pad in (b"  ", b"\t", b" \n", b"\n "))):
        return run
    return None if quoted else b"\n".join(b" ".join(line.split()) for line in run.split(b"\n"))


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeError:
        return text.decode("cp1252", errors="replace")


def _levels(cells: Any) -> tuple[Any, Any]:
    """The distinct cells of a column that Arrow has only cut, and which of them each row holds."""
    import pyarrow as arrow
    import pyarrow.compute as pc

    coded = cells.combine_chunks()
    try:
        levels = coded.dictionary.cast("string")
    except arrow.ArrowInvalid:
        levels = arrow.array(list(map(_decoded, coded.dictionary.to_pylist())), arrow.string())
    return pc.utf8_trim_whitespace(levels), coded.indices


def _text(cells: Any) -> Any:
    import pyarrow as arrow

    levels, codes = _levels(cells)
    return arrow.DictionaryArray.from_arrays(codes, levels)
