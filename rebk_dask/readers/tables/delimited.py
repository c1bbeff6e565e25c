"""CSV, TSV and other text tables, one file or several.

Arrow parses each run of lines, where it is installed. A run that it refuses is parsed cell by
cell, which either understands it or names the cell at fault.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.parallel import one_ahead
from rebk_dask.matrix.stream import Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile, run_bytes
from rebk_dask.readers.common.selection import describe, leave_out
from rebk_dask.readers.tables.batches import table_stream
from rebk_dask.readers.tables.dialect import (
    MISSING,
    Dialect,
    Notation,
    Row,
    is_number,
    notation,
    rows_of,
    sniff,
)


def open_delimited(locations: Sequence[Location], context: Context) -> Stream:
    selection, vector = context.selection, bool(context.names)
    text = TextFile(locations[0], context)
    dialect = sniff(text, selection, vector)
    names = dialect.names
    columns, targets = selection.pick(names, dialect.width, text.location)
    if vector and dialect.width > 1 and names and names[0] in ("", "column"):
        columns = columns[1:]  # a row index, or the names beside a solution of ours
    wanted = [*columns, *targets]
    _check_columns(text, dialect, columns, wanted, chosen=selection.columns is not None)
    first = _Parser(text, dialect, notation(text, dialect, wanted, selection), wanted)

    sample = text.sample()
    total = (
        text.likely_bytes / max(text.size, 1) * sum(location.call("size") for location in locations)
    )
    rows = int(total * sample.count(b"\n") / len(sample))

    def batches(budget: int) -> Iterator[Array]:
        yield from first.batches(budget)
        for location in locations[1:]:
            yield from first.for_file(location, context).batches(budget)

    stream = table_stream(text.location, batches, rows, columns, targets, names, estimated=True)
    stream.doubt = 100 if text.compression else 2
    return stream


def _check_columns(
    text: TextFile, dialect: Dialect, columns: list[int], wanted: list[int], chosen: bool
) -> None:
    def words(k: int) -> list[Row]:
        cells = (row for row in dialect.body if k < len(row.cells))
        return [
            row
            for row in cells
            if not is_number(row.cells[k]) and row.cells[k].lower() not in MISSING
        ]

    if unwanted := [k for k in wanted if not dialect.numeric[k] and words(k)]:
        (line, cells), k = words(unwanted[0])[0], unwanted[0]
        problem = f"{describe(k, dialect.names)} holds text ({cells[k][:40]!r}), not numbers"
        raise text.error(f"{problem}. {leave_out(unwanted, columns)}", line)
    if not chosen and dialect.names and dialect.names[0] == "" and 0 in columns:
        raise text.error(f"column 1 has no name, and may be a row index. {leave_out([0], columns)}")


@dataclass(frozen=True)
class _Parser:
    text: TextFile
    dialect: Dialect
    notation: Notation
    wanted: list[int]

    def for_file(self, location: Location, context: Context) -> "_Parser":
        """For a further file of a glob, whose columns must be the first's, in any order."""
        text, names = TextFile(location, context), self.dialect.names
        try:
            dialect = sniff(text, context.selection, bool(context.names))
        except InputError as error:
            if "no rows of numbers" not in str(error) or text.sample().strip().count(b"\n"):
                raise
            text.line()  # a part with a header and no rows
            return replace(self, text=text)
        same_names = sorted(dialect.names or ()) == sorted(names or ())
        reordered = dialect.names != names
        if (
            dialect.width != self.dialect.width
            or not same_names
            or (reordered and len(set(names or ())) < dialect.width)
        ):
            raise InputError(
                f"The columns of {location} differ from those of {self.text.location}."
            )
        wanted = self.wanted
        if reordered and names and dialect.names:
            wanted = [dialect.names.index(names[k]) for k in wanted]
        selection = context.selection
        if dialect.delimiter == self.dialect.delimiter and self.notation != Notation(".", None):
            selection = replace(
                selection, decimal=self.notation.decimal, thousands=self.notation.thousands
            )
        return _Parser(text, dialect, notation(text, dialect, wanted, selection), wanted)

    def batches(self, budget: int) -> Iterator[Array]:
        runs = self.text.runs(run_bytes(budget), quoted=True)
        parsed = one_ahead(lambda numbered: (*numbered, self._with_arrow(numbered[1])), runs)
        for first_line, run, values in parsed:
            yield self._cell_by_cell(run, first_line) if values is None else values
        self.text.close()

    def _with_arrow(self, run: bytes) -> Array | None:
        try:
            import pyarrow as arrow
            from pyarrow import csv
        except ImportError:
            return None
        dialect, width = self.dialect, self.dialect.width
        names = [str(k) for k in range(width + dialect.trailing)]
        types = {names[k]: arrow.float64() for k in self.wanted} | dict.fromkeys(
            names[width:], arrow.null()
        )
        quoted = b'"' in run
        if quoted and run.count(b'"') % 2:  # Arrow would take the rest of the run for one cell
            return None
        with suppress(arrow.ArrowException, ValueError):
            table = csv.read_csv(
                arrow.py_buffer(run),
                csv.ReadOptions(
                    column_names=names, block_size=max(2**20, 200 * len(names), len(run) // 4)
                ),
                csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=quoted),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""],
                    decimal_point=self.notation.decimal,
                ),
            )
            batches = table.select([names[k] for k in self.wanted]).to_batches()
            values = np.concatenate(
                [batch.to_tensor(null_to_nan=True, row_major=True) for batch in batches]
            )
            return values if np.isfinite(values).all() else None
        return None

    def _cell_by_cell(self, run: bytes, first_line: int) -> Array:
        dialect, text = self.dialect, self.text
        pattern, translation = self.notation.pattern(), self.notation.translation()
        try:
            decoded = run.decode()
        except UnicodeError:
            decoded = run.decode("cp1252", errors="replace")
        try:
            rows = list(rows_of(decoded, dialect.delimiter, first_line))
        except InputError as error:
            raise InputError(f"{text.location}, {error}") from None
        if decoded.count('"') % 2 and rows and "\n" in rows[-1].cells[-1]:
            raise text.error(
                "a quote is left open, and would swallow the rows after it", rows[-1].line
            )
        values = np.empty((len(rows), len(self.wanted)))
        for number, (line, cells) in enumerate(rows):
            if len(cells) < dialect.width or any(cells[dialect.width :]):
                where = describe(min(len(cells), dialect.width), None)
                problem = f"the row has {len(cells)} cells where the others have {dialect.width}"
                raise text.error(f"{problem} (see {where}). Mend it, or check --delimiter", line)
            row = []
            for k in self.wanted:
                value = (
                    float(cells[k].translate(translation)) if pattern.fullmatch(cells[k]) else None
                )
                if value is None or not isfinite(value):
                    raise text.error(self._fault(cells[k], k), line)
                row.append(value)
            values[number] = row
        return values

    def _fault(self, cell: str, column: int) -> str:
        where = describe(column, self.dialect.names)
        if not cell:
            return f"{where} is empty. Fill it in, or leave the column out with --columns"
        if is_number(cell) and not self.notation.pattern().fullmatch(cell):
            mark = f"the decimal mark {self.notation.decimal!r}"
            return (
                f"{where} holds {cell!r}, which does not fit {mark}. Pass --decimal or --thousands"
            )
        remedy = "Mend it, or pass --columns or --skip-rows"
        return f"{where} holds {cell[:40]!r}, which is not a finite number. {remedy}"
