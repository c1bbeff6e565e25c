"""What the first rows of a text table or a sheet show: header, columns and notation.

Whatever could be read in two ways that give different numbers is refused, with the option that
settles it.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any, Protocol

from rebk_dask.errors import InputError
from rebk_dask.readers.common.selection import Selection, describe, leave_out
from rebk_dask.readers.tables.cells import (
    POINT_CURRENCIES,
    Notation,
    Row,
    Stored,
    is_gap,
    is_number,
    is_void,
    is_word,
    money,
)

_GROUPED_ONCE = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SNIFFED_CELLS = 20_000


class NoRows(InputError):
    """The rows that were looked at hold no data."""


class Source(Protocol):
    def error(self, problem: str, line: int | None = None) -> InputError: ...


@dataclass(frozen=True)
class Layout:
    width: int  # without the empty cells of trailing separators
    trailing: int
    names: tuple[str, ...] | None
    body: list[Row]  # the first rows of data
    numeric: list[bool]  # for each column, whether it holds numbers
    start: int  # the first line that is no title or header; it may be blank

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.body if column < len(row.cells)]


def first_rows(rows: Iterable[Row]) -> list[Row]:
    taken: list[Row] = []
    cells = 0.0
    for row in rows:
        taken.append(row)
        # Rows of gaps show nothing, and so count for little.
        cells += len(row.cells) if any(map(is_number, row.cells)) else len(row.cells) / 10
        if cells > _SNIFFED_CELLS and len(taken) >= 12:
            break
    return taken


def _with_numbers(rows: Sequence[Row]) -> Sequence[Row]:
    return [row for row in rows if any(map(is_number, row.cells))] or rows


def usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in reversed(_with_numbers(rows))).most_common(1)[0][0]


def lay_out(
    source: Source,
    rows: list[Row],
    first_line: int,
    has_header: bool | None,
    words: bool,
    spaced: bool = False,
) -> Layout:
    """``rows`` are the first that are not blank, from ``first_line`` on. With ``words``, they need
    not hold any numbers."""
    full, telling = usual_width(rows), _with_numbers(rows)
    typical = [row for row in telling[len(telling) // 2 :] if len(row.cells) == full] or rows[-1:]
    columns = list(zip(*(row.cells for row in typical), strict=True))
    others = [list(filterfalse(is_number, cells)) for cells in columns]
    numeric = [len(typical) - len(cells) > sum(map(is_word, cells)) for cells in others]
    if not any(numeric):
        numeric = [all(map(is_void, cells[-1:])) for cells in columns]
    header, body = _split(source, rows, numeric, has_header, spaced)
    width = max(
        k + 1
        for row in [*body, *filter(None, [header])]
        for k, cell in enumerate(row.cells[:full])
        if cell
    )
    numeric = (numeric + [False] * width)[:width]
    if words and has_header is None and header is None and not any(numeric) and _stands_out(body):
        return lay_out(source, rows, first_line, True, words, spaced)
    if header is None:
        names, start = None, first_line if body[0] is rows[0] else body[0].line
    else:
        names = _names(source, header, width)
        start = min(header.last_line + 1, body[0].line)
    return Layout(width, full - width, names, body, numeric, start)


def _stands_out(rows: list[Row]) -> bool:
    """Where no column holds numbers, a header shows only by its names not coming again."""
    pairs = (pair for row in rows[1:] for pair in zip(rows[0].cells, row.cells, strict=False))
    return not any(name and name == cell for name, cell in pairs)


def _lacks_row_names(above: Row, body: list[Row], may_be_phrase: bool) -> bool:
    """Whether a line is R's header, which has no cell for the row names."""
    counted = all(row.cells[0] == str(k) for k, row in enumerate(body[:10], 1))
    fits = 1 < len(above.cells) == len(body[0].cells) - 1 and all(above.cells)
    return fits and (counted or not may_be_phrase)


def _split(
    source: Source, rows: list[Row], numeric: list[bool], has_header: bool | None, spaced: bool
) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles above them are passed over."""
    filled = max(sum(numeric), 1)

    def expected(row: Row) -> list[str]:
        """The cells that would be numbers in a row of data."""
        return [cell for cell, wanted in zip(row.cells, numeric, strict=False) if wanted]

    def is_title(row: Row) -> bool:
        cells = [cell for cell in row.cells if cell]
        if not any(map(is_word, cells)):
            return False
        if cells[0].startswith("#") and not is_gap(cells[0]):  # a comment, or a label such as #7
            like_data = len(row.cells) == len(numeric) and any(map(is_number, cells))
            return not like_data or cells[0].startswith("# ") or cells[0] == "#"
        if any(map(is_number, cells)):  # it may be data, which is never passed over
            return False
        if not row.cells[0] and all(row.cells[1 : len(numeric)]) and len(row.cells) == len(numeric):
            return False  # a header whose first column, a row index, has no name
        return len(cells) < filled or len(cells) == 1 < len(numeric)

    def is_text(row: Row) -> bool:
        cells = expected(row)
        return not any(map(is_number, cells)) and any(map(is_word, cells))

    start = next((k for k, row in enumerate(rows) if not is_title(row)), 0)
    while (
        len(numeric) == 1
        and start + 2 < len(rows)
        and is_text(rows[start])
        and is_text(rows[start + 1])
    ):
        if " " not in (phrase := rows[start].cells[0]) or not any(map(is_word, phrase.split())):
            break
        start += 1  # above a single column, a title shows only by being a phrase
    first = rows[start]
    if start and has_header is not False and not is_text(first):
        line, (mark, *cells) = rows[start - 1]
        if mark.startswith("#") and not is_gap(mark):  # the header as NumPy writes one
            named = [mark.lstrip("# "), *cells] if mark != "#" else cells
            cells = [mark, *cells] if len(named) < len(first.cells) else named
            if len(cells) == len(first.cells) and all(cells):
                return Row(line, cells), rows[start:]
        elif _lacks_row_names(rows[start - 1], rows[start:], spaced and not has_header):
            return rows[start - 1], rows[start:]
    if has_header is None:
        # A solution of ours is headed by its targets' names, which may be numbers.
        has_header = is_text(first) or (first.cells[0] == "column" and not numeric[0])
        cells = expected(first)
        words = list(filter(is_word, cells))
        counting = (
            len(cells) > 1
            and cells[-1] == str(len(cells) - 1)
            and cells == list(map(str, range(len(cells))))
        )
        whole = all(re.fullmatch(r"-?\d*", cell) for row in rows[start:] for cell in expected(row))
        if not has_header and (words or (counting and (len(cells) > 2 or not whole))):
            column = first.cells.index((words or cells)[0])
            raise source.error(
                f"{describe(column, None)} holds {first.cells[column]!r}, so this line may be a "
                "header or data. Settle it with --header or --no-header, or pass --skip-rows",
                first.line,
            )
    if has_header and start + 1 == len(rows):
        raise NoRows(str(source.error("no rows of numbers follow the header", first.line)))
    if has_header:
        return first, rows[start + 1 :]
    return None, rows[start:]


def _names(source: Source, header: Row, width: int) -> tuple[str, ...]:
    cells = header.cells
    if len(cells) == width - 1:  # R leaves out the heading of its row names
        cells = ["", *cells]
    if len(cells) < width or any(cells[width:]):
        problem = f"the header has {len(header.cells)} cells, but the rows have {width}"
        raise source.error(
            f"{problem}. Check --delimiter and --decimal, or pass --skip-rows", header.line
        )
    return tuple(cells[:width])


def choose_columns(
    source: Source, name: Any, layout: Layout, selection: Selection, vector: bool
) -> tuple[list[int], list[int]]:
    """The positions of A's columns and of b's, none of which holds text."""
    names = layout.names
    columns, targets = selection.pick(names, layout.width, name)
    if vector and layout.width > 1 and names and names[0] in ("", "column"):
        columns = columns[1:]  # a row index, or the names beside a solution of ours

    def words(k: int) -> list[Row]:
        return [row for row in layout.body if k < len(row.cells) and is_word(row.cells[k])]

    if unwanted := [k for k in (*columns, *targets) if not layout.numeric[k] and words(k)]:
        (line, cells), k = words(unwanted[0])[0], unwanted[0]
        problem = f"{describe(k, names)} holds text ({cells[k][:40]!r}), not numbers"
        raise source.error(f"{problem}. {leave_out(unwanted, columns)}", line)
    if selection.columns is None and names and names[0] == "" and 0 in columns:
        problem = "column 1 has no name, and may be a row index"
        raise source.error(f"{problem}. {leave_out([0], columns)}", layout.start - 1)
    return columns, targets


def _currencies(layout: Layout, columns: Sequence[int]) -> dict[int, str]:
    """Of the columns in which most numbers have one."""
    currencies = {}
    for k in columns:
        cells = layout.cells(k)
        signs = [found.currency for found in map(money, cells) if found and found.currency]
        if signs and 2 * len(signs) >= sum(map(is_number, cells)):
            currencies[k] = Counter(signs).most_common(1)[0][0]
    return currencies


def notation(
    source: Source, layout: Layout, columns: Sequence[int], selection: Selection, european: bool
) -> Notation:
    """In a ``european`` table, even 1.234 may be a thousand."""
    other = {".": ",", ",": "."}
    decimal, thousands = (
        selection.decimal or other.get(selection.thousands or ""),
        selection.thousands,
    )
    currencies, doubtful = _currencies(layout, columns), None
    for row in layout.body:
        for column, cell in ((k, row.cells[k]) for k in columns if k < len(row.cells)):
            priced = money(cell) if column in currencies else None
            digits = priced.amount if priced else cell
            marks = [letter for letter in digits if letter in other]
            if not marks or type(cell) is Stored or not is_number(digits):
                continue
            if len(marks) > 1:  # the first can only group digits
                if decimal in (None, other[marks[0]]):
                    decimal, thousands = other[marks[0]], thousands or marks[0]
            elif not _GROUPED_ONCE.fullmatch(digits):
                decimal = decimal or marks[0]
            elif priced and not european and cell.lstrip("-+−( ").startswith(POINT_CURRENCIES):
                continue
            elif marks[0] == "," or european or priced:
                doubtful = doubtful or (row.line, column, cell)
    if decimal is None and doubtful is not None:
        line, column, cell = doubtful
        raise source.error(
            f"in {describe(column, layout.names)}, the mark in {cell!r} may be a decimal mark or "
            "may group thousands. Settle it with --decimal or --thousands",
            line,
        )
    return Notation(decimal or ".", thousands, currencies, selection.na_values)
