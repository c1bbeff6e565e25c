"""From whole lines of text, or rows of cells, to floats.

A parser is a small immutable value that can be pickled, and it keeps nothing between calls. Arrow
parses each run of lines, where it is installed. A run that it refuses is parsed cell by cell, which
either understands it or names the cell at fault.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import isnan, nan
from typing import Any

import numpy as np

from rebk_dask.errors import DROP_GAPS, InputError
from rebk_dask.numeric import Array
from rebk_dask.readers.common.lines import count_lines
from rebk_dask.readers.common.selection import describe
from rebk_dask.readers.tables.cells import (
    COMMON_GAPS,
    DASHES,
    Notation,
    Row,
    is_gap,
    is_number,
    money,
)
from rebk_dask.readers.tables.dialect import rows_of
from rebk_dask.readers.tables.totals import is_total_label

_TAIL = 2**14
#: For a file of one column, whose blank lines cannot be told from gaps.
BLANK_IS_PASSED_OVER = (
    "the blank is passed over, so the values below it move up a row. If it is a gap: " + DROP_GAPS
)


@dataclass(frozen=True)
class RowParser:
    place: str  # the start of a message, up to the row's number
    names: tuple[str, ...] | None
    wanted: tuple[int, ...]
    notation: Notation
    drops: bool

    def values(self, row: Row) -> list[float]:
        values = []
        for k in self.wanted:
            value = self.notation.value(row.cells[k], k)
            if value is None or (isnan(value) and not self.drops):
                raise self.error(f"{describe(k, self.names)} {self._fault(row, k)}", row.line)
            values.append(value)
        return values

    def error(self, problem: str, line: int) -> InputError:
        return InputError(f"{self.place} {line}: {problem.removesuffix('.')}.")

    def _fault(self, row: Row, column: int) -> str:
        cell, currency = row.cells[column], self.notation.currencies.get(column)
        holds = f"holds {cell[:40]!r}" if cell else "is empty"
        totals = "This looks like a row of totals: if so, delete it. "
        totals *= any(map(is_total_label, row.cells))
        if is_gap(cell):
            return f"{holds}. {totals}A whole column can be left out with --columns. {DROP_GAPS}"
        if cell in DASHES:
            return f"{holds}, which may be a zero or a gap. Write 0 or NA"
        if (found := money(cell)) and found.currency not in ("", currency):
            others = f"are in {currency}" if currency else "have no currency sign"
            return f"{holds}, but the column's other numbers {others}. Give them all one currency"
        if (is_number(cell) or (found and currency)) and ("," in cell or "." in cell):
            mark = f"the decimal mark {self.notation.decimal!r}"
            return f"{holds}, which does not fit {mark}. Pass --decimal or --thousands"
        remedy = totals.strip() or "Mend it, or pass --columns or --skip-rows"
        return f"{holds}, which is not a finite number. {remedy}"


@dataclass(frozen=True)
class LineParser(RowParser):
    delimiter: str
    width: int
    trailing: int

    def parse(self, run: bytes, first_line: int) -> Array:
        """The wanted columns of some whole lines."""
        values = self._with_arrow(run)
        return self._cell_by_cell(run, first_line) if values is None else values

    def rows(self, run: bytes, first_line: int) -> list[Row]:
        try:
            decoded = run.decode()
        except UnicodeError:
            decoded = run.decode("cp1252", errors="replace")
        try:
            rows = list(rows_of(decoded, self.delimiter, first_line, blank=True))
        except InputError as error:
            raise InputError(f"{self.place.removesuffix('line')}{error}") from None
        if decoded.count('"') % 2 and rows and "\n" in "".join(rows[-1].cells[-1:]):
            problem = "a quote is left open, and would swallow the rows after it"
            raise self.error(problem, rows[-1].line)
        return rows

    def last_row(self, line: int, run: bytes) -> Row | None:
        """The last with a number in it. The end of the run will nearly always do."""
        for start in (run.rfind(b"\n", 0, max(len(run) - _TAIL, 0)) + 1, 0):
            if start and run.count(b'"', start) % 2:
                continue
            for row in reversed(self.rows(run[start:], line + count_lines(run[:start]))):
                if any(row.cells) and not all(is_gap(row.cells[k]) for k in self.wanted):
                    return row
        return None

    def check_width(self, row: Row) -> None:
        if len(row.cells) < self.width or any(row.cells[self.width :]):
            where = describe(min(len(row.cells), self.width), None)
            problem = f"the row has {len(row.cells)} cells where the others have {self.width}"
            raise self.error(f"{problem} (see {where}). Mend it, or check --delimiter", row.line)

    def read_with_arrow(self, run: bytes, kinds: dict[int, Any], gaps: Sequence[str]) -> Any:
        """A table of the columns in ``kinds``, each named by its position."""
        import pyarrow as arrow
        from pyarrow import csv

        names = [str(k) for k in range(self.width + self.trailing)]
        types = {names[k]: kind for k, kind in kinds.items()}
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
                null_values=gaps,
                decimal_point=self.notation.decimal,
            ),
        )

    def _with_arrow(self, run: bytes) -> Array | None:
        try:
            import pyarrow as arrow
            import pyarrow.csv
        except ImportError:
            return None
        names, priced = [str(k) for k in range(self.width)], self.notation.currencies
        kinds = {k: arrow.string() if k in priced else arrow.float64() for k in self.wanted}
        # Arrow would take the rest of the run for one cell.
        if b'"' in run and run.count(b'"') % 2:
            return None
        with suppress(arrow.ArrowException, ValueError):
            table = self.read_with_arrow(run, kinds, self._null_values())
            columns = [
                self._amounts(table[names[k]], k) if k in priced else table[names[k]]
                for k in self.wanted
            ]
            batches = arrow.table(columns, [names[k] for k in self.wanted]).to_batches()
            values = np.concatenate(
                [batch.to_tensor(null_to_nan=True, row_major=True) for batch in batches]
            )
            sound = not np.isinf(values).any() if self.drops else np.isfinite(values).all()
            return values if sound else None
        return None

    def _null_values(self) -> list[str]:
        if not self.drops:
            return [""]
        # Between spaces an empty cell is only padding.
        return [gap for gap in COMMON_GAPS if gap or self.delimiter != " "]

    def _amounts(self, cells: Any, column: int) -> Array:
        """Each distinct sum is parsed once. One that cannot be is infinite, and so refused."""
        coded = cells.combine_chunks().dictionary_encode()
        texts = [cell.strip() for cell in coded.dictionary.to_pylist()]
        padding = self.delimiter == " " and "" in texts
        values = [None if padding else self.notation.value(cell, column) for cell in texts]
        return np.array([np.inf if v is None else v for v in values])[coded.indices.to_numpy()]

    def _cell_by_cell(self, run: bytes, first_line: int) -> Array:
        rows, width = self.rows(run, first_line), self.width
        lines = run.split(b"\n") if width == 1 else []
        values, count = np.empty((len(rows), len(self.wanted))), 0
        for row in rows:
            line, cells = row
            # A lone "" is how pandas and Python's csv write a gap in a single column.
            if any(cells) or (lines and b'"' in lines[line - first_line] and len(cells) == 1):
                self.check_width(row)
                values[count] = self.values(row)
            elif self.drops and (width == 1 or len(cells) >= width):
                values[count] = nan
            else:
                continue
            count += 1
        return values[:count]
