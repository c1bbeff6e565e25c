"""From rows of cells to a batch of numbers and text.

A parser is a small immutable value that can be pickled, and it keeps nothing between calls.
"""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from rebk_dask.errors import DROP_GAPS, InputError, data_error
from rebk_dask.numeric import Array
from rebk_dask.readers.common.selection import describe
from rebk_dask.readers.tables.cells import (
    DASHES,
    GAP,
    Notation,
    Row,
    Stored,
    is_gap,
    is_number,
    money,
)
from rebk_dask.readers.tables.totals import is_total_label

#: For a file of one column, whose blank lines cannot be told from gaps.
BLANK_IS_PASSED_OVER = (
    "the blank is passed over, so the values below it move up a row. If it is a gap: " + DROP_GAPS
)
_OR_A_CATEGORY = " If the column is no quantity, categories= (--categories) makes it a category."


class Batch(NamedTuple):
    numbers: Array  # with NaN for each gap
    text: list[Any]  # dictionary-encoded Arrow strings for each such column; null is a gap


@dataclass(frozen=True)
class RowParser:
    place: str  # the start of a message, up to the row's number
    names: tuple[str, ...] | None
    wanted: tuple[int, ...]  # the columns that become numbers
    notation: Notation
    drops: bool
    #: Those that stay text, where the table is read as columns. None where it is read as a matrix.
    text: tuple[int, ...] | None = field(default=None, kw_only=True)

    def batch(self, rows: Iterable[Row]) -> Batch:
        return self.with_gaps(self.literal(rows))

    def with_gaps(self, batch: Batch) -> Batch:
        """With NaN for the numbers that stand for a gap, and null for such text."""
        listed, numbers = self.notation.gaps, batch.numbers
        plain = replace(self.notation, gaps=None)
        if codes := [plain.value(word, -1) for word in listed or () if is_number(word)]:
            numbers = np.where(np.isin(numbers, np.array(codes, float)), np.nan, numbers)
        return Batch(numbers, [_without_gaps(column, listed) for column in batch.text])

    def literal(self, rows: Iterable[Row]) -> Batch:
        """Its text has no nulls yet."""
        numbers, count = array("d"), 0
        text = [(k, list[str]()) for k in self.text or ()]
        for row in rows:
            for k in self.wanted:
                value = self.notation.value(row.cells[k], k)
                if value is None or (isnan(value) and not self.drops):
                    raise self._refusal(row, k)
                numbers.append(value)
            for k, cells in text:
                cells.append(row.cells[k])
            count += 1
        values = np.array(numbers).reshape(count, len(self.wanted))
        return Batch(values, [_as_strings(cells) for _, cells in text])

    def error(self, problem: str, line: int) -> InputError:
        return InputError(f"{self.place} {line}: {problem.removesuffix('.')}.")

    def _refusal(self, row: Row, column: int) -> InputError:
        problem = f"{describe(column, self.names)} {self._fault(row, column).removesuffix('.')}."
        problem += _OR_A_CATEGORY * (self.text is not None)
        return data_error(f"{self.place} {row.line}: {problem}", gap=is_gap(row.cells[column]))

    def _fault(self, row: Row, column: int) -> str:
        cell, currency = row.cells[column], self.notation.currencies.get(column)
        holds = f"holds {cell[:40]!r}" if cell else "is empty"
        totals = "This looks like a row of totals: if so, delete it. "
        totals *= any(map(is_total_label, row.cells))
        if is_gap(cell):
            return f"{holds}. {totals}A whole column can be left out with --columns"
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


def _as_strings(cells: list[str]) -> Any:
    import pyarrow as pa

    def text(cell: str) -> str:
        if type(cell) is Stored and not cell.lstrip("-").isdigit():  # it may have 17 digits
            return repr(float(cell)).removesuffix(".0")
        return str(cell)

    return pa.array(list(map(text, cells)), pa.string()).dictionary_encode()


def gaps_among(words: Any, listed: tuple[str, ...] | None) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    if listed is not None:
        return pc.is_in(words, pa.array(["", *listed]))
    return pc.match_substring_regex(words, f"^(?:{GAP.pattern})$", ignore_case=True)


def _without_gaps(column: Any, listed: tuple[str, ...] | None) -> Any:
    gaps = gaps_among(column.dictionary, listed)
    return masked(column, gaps.take(column.indices)) if gaps.true_count else column


def masked(column: Any, gaps: Any) -> Any:
    """A column of coded text, with gaps in these rows."""
    import pyarrow as pa
    import pyarrow.compute as pc

    return pa.DictionaryArray.from_arrays(pc.if_else(gaps, None, column.indices), column.dictionary)
