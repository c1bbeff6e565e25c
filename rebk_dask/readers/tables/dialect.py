"""Working out how a text table is written, from its first lines.

Whatever could be read in two ways that give different numbers is refused, with the option that
settles it.
"""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rebk_dask.errors import InputError
from rebk_dask.readers.common.lines import TextFile
from rebk_dask.readers.common.selection import Selection, describe

_DELIMITERS = "\t", ";", ",", "|", " "
_SPACES = " \u00a0\u202f\u2009'’"  # these can only ever group digits
_ANY_NUMBER = re.compile(
    rf"[-+−]?(?=[.,]?[0-9])([0-9]*|[0-9]{{1,3}}([.,{_SPACES}][0-9]{{3}})+)"
    r"(\.[0-9]*|,[0-9]+)?([eEdD][-+−]?[0-9]+)?"
)
_GROUPED_ONCE = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", ".", "inf", "-inf"}
_SNIFFED_CELLS = 20_000


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    """In any notation."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def rows_of(text: str, delimiter: str, first_line: int) -> Iterator[Row]:
    """The rows that are not blank, with trimmed cells. A space stands for any run of blanks."""
    lines: Iterator[str] = iter(io.StringIO(text, newline="\n"))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader, before = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(first_line + before, cells)
            before = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {first_line + before}: {error}; is a quote left open?") from None


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int  # without the empty cells of trailing separators
    trailing: int
    names: tuple[str, ...] | None
    body: list[Row]  # the first rows of data
    numeric: list[bool]  # for each column, whether it holds numbers


def _decoded(text: TextFile, sample: bytes) -> str:
    try:
        return sample.decode()
    except UnicodeError:
        warnings.warn(
            f"{text.location} is not UTF-8, so its column names are read as Windows-1252. The "
            "numbers do not depend on this; name another code page with encoding= (--encoding).",
            stacklevel=1,
        )
        return sample.decode("cp1252", errors="replace")


def _first_rows(sample: str, delimiter: str, first_line: int) -> list[Row]:
    rows: list[Row] = []
    cells = 0
    for row in rows_of(sample, delimiter, first_line):
        rows.append(row)
        if (cells := cells + len(row.cells)) > _SNIFFED_CELLS and len(rows) >= 12:
            break
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    with_numbers = [row for row in rows if any(map(is_number, row.cells))] or rows
    return Counter(len(row.cells) for row in reversed(with_numbers)).most_common(1)[0][0]


def _choose_delimiter(text: TextFile, sample: str, selection: Selection, vector: bool) -> str:
    """The one under which most of the text is numbers."""
    first_line, scores, parsed = text.line_number + 1, {}, {}
    head = "\n".join(sample.split("\n", 200)[:200])
    for delimiter in _DELIMITERS:
        try:
            parsed[delimiter] = rows = _first_rows(head, delimiter, first_line)
        except InputError:
            continue
        width = _usual_width(rows) if rows else 0
        typical = (cell for row in rows if len(row.cells) == width for cell in row.cells)
        if width > 1 and (digits := sum(map(len, filter(is_number, typical)))):
            scores[delimiter] = digits / rows[-1].line
    best = max(scores, key=scores.__getitem__, default=";")
    if best != "," or _usual_width(parsed[best]) != 2:
        return best
    # Two columns, or one with decimal commas?
    rows = [row for row in parsed[","] if is_number(row.cells[0])]
    if not rows or not all(
        re.fullmatch(r"[-−]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(row.cells)) for row in rows
    ):
        return best
    above = [row for row in parsed[","] if row.line < rows[0].line]
    if selection.decimal == "." or (above and len(above[-1].cells) == 2):
        return best
    leading_zeros = any(re.match(r"0\d", row.cells[-1]) for row in rows)
    if selection.decimal == "," or (vector and (leading_zeros or above)):
        return ";"
    if vector or leading_zeros:
        raise text.error(
            f"{','.join(rows[0].cells)!r} may be two numbers, or one with a decimal comma. "
            "Settle it with --decimal . or --decimal ,",
            rows[0].line,
        )
    return best


def sniff(text: TextFile, selection: Selection, vector: bool) -> Dialect:
    """Leaves ``text`` at the first line of data."""
    for _ in range(selection.skip_rows or 0):
        if text.line() is None:
            break
    delimiter = selection.delimiter
    if declared := re.match(rb'"?sep=(.)"?\n', text.sample()):  # Excel's way of naming it
        delimiter = delimiter or declared[1].decode("latin-1")
        text.line()
    sample = _decoded(text, text.sample())
    delimiter = delimiter or _choose_delimiter(text, sample, selection, vector)
    try:
        rows = _first_rows(sample, delimiter, text.line_number + 1)
    except InputError as error:
        raise InputError(f"{text.location}, {error}") from None
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise InputError(
            f"{text.location} holds no rows of numbers. If it should, name its --delimiter."
        )

    full = _usual_width(rows)
    typical = [row for row in rows[len(rows) // 2 :] if len(row.cells) == full] or rows[-1:]
    columns = list(zip(*(row.cells for row in typical), strict=True))
    numeric = [
        2 * sum(map(is_number, cells)) > sum(cell.lower() not in MISSING for cell in cells)
        for cells in columns
    ]
    header, body = _split(text, rows, numeric, selection.header, delimiter == " ")
    width = max(
        k + 1
        for row in [*body, *filter(None, [header])]
        for k, cell in enumerate(row.cells[:full])
        if cell
    )
    names = None if header is None else _names(text, header, width)
    while text.line_number + 1 < body[0].line:
        text.line()
    return Dialect(delimiter, width, full - width, names, body, (numeric + [False] * width)[:width])


def _lacks_row_names(above: Row, body: list[Row], may_be_phrase: bool) -> bool:
    """Whether a line is R's header, which has no cell for the row names."""
    counted = all(row.cells[0] == str(k) for k, row in enumerate(body[:10], 1))
    fits = 1 < len(above.cells) == len(body[0].cells) - 1 and all(above.cells)
    return fits and (counted or not may_be_phrase)


def _split(
    text: TextFile, rows: list[Row], numeric: list[bool], has_header: bool | None, spaced: bool
) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. Titles above them are passed over."""
    filled = max(sum(numeric), 1)

    def expected(row: Row) -> list[str]:
        """The cells that would be numbers in a row of data."""
        return [cell for cell, wanted in zip(row.cells, numeric, strict=False) if wanted]

    def is_title(row: Row) -> bool:
        cells = [cell for cell in row.cells if cell]
        if all(is_number(cell) or cell.lower() in MISSING for cell in cells):
            return False
        if cells[0].startswith("#"):  # a comment, unless it is data such as #DIV/0!
            like_data = len(row.cells) == len(numeric) and any(map(is_number, cells))
            return not like_data or cells[0].startswith("# ") or cells[0] == "#"
        if any(map(is_number, cells)):  # it may be data, which is never passed over
            return False
        if not row.cells[0] and all(row.cells[1 : len(numeric)]) and len(row.cells) == len(numeric):
            return False  # a header whose first column, a row index, has no name
        return len(cells) < filled or len(cells) == 1 < len(numeric)

    def is_text(row: Row) -> bool:
        cells = expected(row)
        return not any(map(is_number, cells)) and any(cell.lower() not in MISSING for cell in cells)

    start = next((k for k, row in enumerate(rows) if not is_title(row)), 0)
    while (
        len(numeric) == 1
        and start + 2 < len(rows)
        and is_text(rows[start])
        and is_text(rows[start + 1])
    ):
        if " " not in rows[start].cells[0]:
            break
        start += 1  # above a single column, a title shows only by being a phrase
    first = rows[start]
    if start and has_header is not False and not is_text(first):
        line, (mark, *cells) = rows[start - 1]
        if mark.startswith("#"):  # the header as NumPy writes one
            named = [mark.lstrip("# "), *cells] if mark != "#" else cells
            cells = [mark, *cells] if len(named) < len(first.cells) else named
            if len(cells) == len(first.cells) and all(cells):
                return Row(line, cells), rows[start:]
        elif _lacks_row_names(rows[start - 1], rows[start:], spaced and not has_header):
            return rows[start - 1], rows[start:]
    if has_header is None:
        has_header = is_text(first)
        cells = expected(first)
        words = [cell for cell in cells if not is_number(cell) and cell.lower() not in MISSING]
        counting = (
            len(cells) > 1
            and cells[-1] == str(len(cells) - 1)
            and cells == list(map(str, range(len(cells))))
        )
        whole = all(re.fullmatch(r"-?\d*", cell) for row in rows[start:] for cell in expected(row))
        if not has_header and (words or (counting and (len(cells) > 2 or not whole))):
            column = first.cells.index((words or cells)[0])
            raise text.error(
                f"{describe(column, None)} holds {first.cells[column]!r}, so this line may be a "
                "header or data. Settle it with --header or --no-header, or pass --skip-rows",
                first.line,
            )
    if has_header and start + 1 == len(rows):
        raise text.error("no rows of numbers follow the header", first.line)
    if has_header:
        return first, rows[start + 1 :]
    return None, rows[start:]


def _names(text: TextFile, header: Row, width: int) -> tuple[str, ...]:
    cells = header.cells
    if len(cells) == width - 1:  # R leaves out the heading of its row names
        cells = ["", *cells]
    if len(cells) < width or any(cells[width:]):
        problem = f"the header has {len(header.cells)} cells, but the rows have {width}"
        raise text.error(
            f"{problem}. Check --delimiter and --decimal, or pass --skip-rows", header.line
        )
    return tuple(cells[:width])


@dataclass(frozen=True)
class Notation:
    """How numbers are written."""

    decimal: str
    thousands: str | None

    def pattern(self) -> re.Pattern[str]:
        marks, point = re.escape(_SPACES + (self.thousands or "")), re.escape(self.decimal)
        whole = rf"([0-9]*|[1-9][0-9]{{0,2}}([{marks}][0-9]{{3}})+)"
        return re.compile(rf"[-+−]?(?={point}?[0-9]){whole}({point}[0-9]*)?([eEdD][-+−]?[0-9]+)?")

    def translation(self) -> dict[int, str | None]:
        dropped = dict.fromkeys(_SPACES + (self.thousands or ""))
        return str.maketrans({**dropped, self.decimal: ".", "−": "-", "d": "e", "D": "e"})


def notation(
    text: TextFile, dialect: Dialect, columns: Sequence[int], selection: Selection
) -> Notation:
    other = {".": ",", ",": "."}
    decimal, thousands = (
        selection.decimal or other.get(selection.thousands or ""),
        selection.thousands,
    )
    doubtful = None
    for row in dialect.body:
        for column, cell in ((k, row.cells[k]) for k in columns if k < len(row.cells)):
            marks = [letter for letter in cell if letter in other]
            if not marks or not is_number(cell):
                continue
            if len(marks) > 1:  # the first can only group digits
                if decimal in (None, other[marks[0]]):
                    decimal, thousands = other[marks[0]], thousands or marks[0]
            elif not _GROUPED_ONCE.fullmatch(cell):
                decimal = decimal or marks[0]
            elif marks[0] == "," or (dialect.delimiter == ";" and dialect.width > 1):
                doubtful = doubtful or (row.line, column, cell)
    if decimal is None and doubtful is not None:
        line, column, cell = doubtful
        raise text.error(
            f"in {describe(column, dialect.names)}, the mark in {cell!r} may be a decimal mark or "
            "may group thousands. Settle it with --decimal or --thousands",
            line,
        )
    return Notation(decimal or ".", thousands)
