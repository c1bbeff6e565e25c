"""From whole lines of text to Arrow columns of floats and of strings."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rebk_dask.readers.tables.cells import COMMON_GAPS, GAP, Row
from rebk_dask.readers.tables.parsing import LineParser
from rebk_dask.readers.tables.raw_cells import columns_of


def parse_columns(parser: LineParser, text: Sequence[int], run: bytes, line: int) -> dict[int, Any]:
    """By position: the parser's columns as floats, and the columns ``text`` as strings.

    Arrow converts the numbers if it can, and else only cuts the cells. What it cannot cut, or what
    holds a fault, is read cell by cell.
    """
    import pyarrow as pa

    if (regular := _for_arrow(run, parser.delimiter)) is not None:
        plain = [k for k in parser.wanted if k not in parser.notation.currencies]
        for converted in (plain, []) if plain else ([],):
            with suppress(pa.ArrowException, ValueError):
                return _with_arrow(parser, text, regular, set(converted))
    rows = []
    for row in parser.rows(run, line):
        if any(row.cells):
            parser.check_width(row)
            rows.append(row)
        elif parser.width == 1 or len(row.cells) >= parser.width:
            rows.append(Row(row.line, [""] * parser.width))
    return columns_of(rows, parser, text)


def _for_arrow(run: bytes, delimiter: str) -> bytes | None:
    """The run as Arrow would cut it rightly, if there is such a form."""
    quoted = b'"' in run
    if quoted and run.count(b'"') % 2:
        return None
    if delimiter != " ":
        # Arrow takes a quote for text if blanks come before it.
        mark = re.escape(delimiter.encode())
        starts = (mark, b"\n") if quoted and b' "' in run else ()
        padded = any(re.search(rb'%b +"[^%b\n]' % (s, mark), b"\n" + run) for s in starts)
        return None if padded else run
    if not (run.startswith(b" ") or any(pad in run for pad in (b"  ", b"\t", b" \n", b"\n "))):
        return run
    return None if quoted else b"\n".join(b" ".join(line.split()) for line in run.split(b"\n"))


def _with_arrow(
    parser: LineParser, text: Sequence[int], run: bytes, converted: set[int]
) -> dict[int, Any]:
    import pyarrow as pa
    import pyarrow.compute as pc

    coded = pa.dictionary(pa.int32(), pa.binary())
    types = {k: pa.float64() if k in converted else coded for k in (*parser.wanted, *text)}
    table = parser.read_with_arrow(run, types, COMMON_GAPS)
    columns = {}
    for k in types:
        column = table[str(k)].combine_chunks()
        if k in converted:
            if pc.any(pc.is_inf(column)).as_py():
                raise ValueError("not finite")
            columns[k] = column
            continue
        levels = pc.utf8_trim_whitespace(_decoded(column.dictionary))
        if k in text:
            gaps = pc.match_substring_regex(levels, f"^(?:{GAP.pattern})$", ignore_case=True)
            levels = pc.if_else(gaps, None, levels)
        else:
            values = [parser.notation.value(cell, k) for cell in levels.to_pylist()]
            if None in values:
                raise ValueError("not a number")
            levels = pa.array(values, pa.float64())
        columns[k] = levels.take(column.indices)
    return columns


def _decoded(cells: Any) -> Any:
    import pyarrow as pa

    def decoded(cell: bytes) -> str:
        try:
            return cell.decode()
        except UnicodeError:
            return cell.decode("cp1252", errors="replace")

    with suppress(pa.ArrowInvalid):
        return cells.cast("string")
    return pa.array(list(map(decoded, cells.to_pylist())), pa.string())
