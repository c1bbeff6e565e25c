"""Working out how a text table separates its cells, from its first lines."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from rebk_dask.errors import InputError
from rebk_dask.readers.common.lines import TextFile
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.tables.cells import Row, is_gap, is_number, money
from rebk_dask.readers.tables.layout import Layout, NoRows, first_rows, lay_out, usual_width

DELIMITERS = "\t", ";", ",", "|", " "


class EmptyFile(InputError):
    """It holds a header at most, as one file of a glob may."""


def rows_of(
    text: str, delimiter: str, first_line: int, place: str = "line", blank: bool = False
) -> Iterator[Row]:
    """Rows of trimmed cells, ``blank`` ones on request. A space stands for any run of blanks."""
    lines: Iterator[str] = iter(io.StringIO(text, newline="\n"))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader, before = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if blank or any(cells):
                yield Row(first_line + before, cells)
            before = reader.line_num
    except csv.Error as error:
        raise InputError(f"{place} {first_line + before}: {error}; is a quote left open?") from None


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


def _is_one_price(text: TextFile, lines: list[Row], delimiter: str, selection: Selection) -> bool:
    """Whether the lines are sums such as 5,50 €, which ``delimiter`` would cut in two."""
    lines = [row for row in lines if not is_gap(row.cells[0])]
    if not lines or not all(len(row.cells) == 1 and money(row.cells[0]) for row in lines[1:]):
        return False
    first = lines[0].cells[0]
    if not money(first):  # a header
        return len(lines) > 1 and (delimiter == " " or delimiter not in first)
    if delimiter == " " or not all("," in row.cells[0] for row in lines):
        return True
    if selection.decimal is None and selection.thousands is None:
        raise text.error(
            f"{first!r} may be two numbers, or one. Settle it with --delimiter , for two, or "
            "with --decimal , or --thousands , for one",
            lines[0].line,
        )
    return "," in (selection.decimal, selection.thousands)


def _choose_delimiter(text: TextFile, sample: str, selection: Selection, vector: bool) -> str:
    """The one under which most of the text is numbers."""
    first_line, scores, parsed = text.line_number + 1, {}, {}
    lines = sample.split("\n")
    with_digits = (k for k, line in enumerate(lines) if re.search(r"(?<![\w/])\d", line))
    head = "\n".join(lines[: max(islice(with_digits, 200), default=200) + 2])
    for delimiter in DELIMITERS:
        try:
            parsed[delimiter] = rows = first_rows(rows_of(head, delimiter, first_line))
        except InputError:
            continue
        width = usual_width(rows) if rows else 0
        typical = (cell for row in rows if len(row.cells) == width for cell in row.cells)
        if width > 1 and (digits := sum(map(len, filter(is_number, typical)))):
            scores[delimiter] = digits / rows[-1].line
    if not scores:  # one column, or nothing but gaps
        last = {mark: rows[-1].cells for mark, rows in parsed.items() if rows}
        return next((m for m, cells in last.items() if cells[1:] and all(map(is_gap, cells))), ";")
    best = max(scores, key=scores.__getitem__)
    may_be_one = best in ", " and selection.target is None
    if may_be_one and _is_one_price(text, parsed.get(";", []), best, selection):
        return ";"
    if best != "," or usual_width(parsed[best]) != 2:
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


def sniff(text: TextFile, selection: Selection, vector: bool, words: bool) -> tuple[str, Layout]:
    """The delimiter and the layout. Leaves ``text`` at the first line of data.

    With ``words``, the table need not hold any numbers.
    """
    for _ in range(selection.skip_rows or 0):
        if text.line() is None:
            break
    delimiter = selection.delimiter
    if declared := re.match(rb'"?sep=(.)"?\n', text.sample()):  # Excel's way of naming it
        delimiter = delimiter or declared[1].decode("latin-1")
        text.line()
    sample, line = _decoded(text, text.sample()), text.line_number + 1
    if not delimiter:
        delimiter = _choose_delimiter(text, sample, selection, vector)
        delimiter = _evenest(sample, delimiter, selection) if words else delimiter
    rows = first_rows(rows_of(sample, delimiter, line, f"{text.location}, line"))
    try:
        if not (rows and (words or _may_be_numbers(rows))):
            raise NoRows(
                f"{text.location} holds no rows of numbers. If it should, name its --delimiter."
            )
        layout = lay_out(text, rows, line, selection.header, words, delimiter == " ")
    except NoRows as error:
        raise (InputError if rows[1:] else EmptyFile)(str(error)) from None
    while text.line_number + 1 < layout.start:
        text.line()
    return delimiter, layout


def _may_be_numbers(rows: list[Row]) -> bool:
    only_gaps = all(map(is_gap, rows[-1].cells))
    return only_gaps or any(is_number(cell) for row in rows for cell in row.cells)
