"""What text tables and sheets share when their text is kept: which columns are numbers."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.readers.tables.cells import Row, Stored, is_gap, is_number, is_void
from rebk_dask.readers.tables.layout import Layout, Source, lay_out
from rebk_dask.readers.tables.parsing import RowParser

#: A column with fewer cells than this among the first rows is judged by later ones too.
ENOUGH_CELLS = 10
#: Such as (1.5), 1.5- and 5%. They are better refused as numbers than taken for categories.
_QUANTITY = re.compile(r"\(\d+([.,]\d+)*\)|[-+−]?\d+([.,]\d+)*\s?[-−%]?")


def lay_out_with_text(
    source: Source, rows: list[Row], first_line: int, has_header: bool | None, spaced: bool = False
) -> Layout:
    """Where no column holds numbers, a header shows only by its names not coming again."""
    layout = lay_out(source, rows, first_line, has_header, spaced)
    if has_header is not None or layout.names is not None or any(layout.numeric):
        return layout
    first, *others = layout.body
    if any(a and a == b for row in others for a, b in zip(first.cells, row.cells, strict=False)):
        return layout
    return lay_out(source, rows, first_line, True, spaced)


class Census:
    """How many numbers and words some columns have shown."""

    def __init__(self, columns: Iterable[int]) -> None:
        self._numbers = dict.fromkeys(columns, 0)
        self._words, self._placeholders = dict(self._numbers), dict(self._numbers)

    def add(self, column: int, cells: Iterable[str]) -> None:
        for cell in cells:
            if is_number(cell) or _QUANTITY.fullmatch(cell):
                self._numbers[column] += 1
            elif not is_gap(cell):
                (self._placeholders if is_void(cell) else self._words)[column] += 1

    @property
    def undecided(self) -> list[int]:
        return [k for k, count in self._numbers.items() if count + self._words[k] < ENOUGH_CELLS]

    @property
    def numeric(self) -> list[int]:
        """A column of nothing but gaps is among them."""
        return [
            k
            for k, count in self._numbers.items()
            if count > self._words[k] or not (self._words[k] or self._placeholders[k])
        ]


def warn_of_row_index(source: Any, layout: Layout, numeric: Sequence[int]) -> None:
    if 0 in numeric and layout.names and not layout.names[0]:
        warnings.warn(
            f"{source}: column 1 has no name, and may be a row index. If so, leave it out with "
            f"--columns 2-{layout.width} (columns='2-{layout.width}').",
            stacklevel=1,
        )


def cells_of(rows: Iterable[Row], column: int) -> list[str]:
    return [row.cells[column] for row in rows if column < len(row.cells)]


def as_strings(cells: Iterable[str]) -> Any:
    import pyarrow as pa

    def text(cell: str) -> str | None:
        if type(cell) is Stored and not cell.lstrip("-").isdigit():  # it may have 17 digits
            return repr(float(cell)).removesuffix(".0")
        return None if is_gap(cell) else str(cell)

    return pa.array(list(map(text, cells)), pa.string())


def columns_of(rows: Sequence[Row], parser: RowParser, text: Iterable[int]) -> dict[int, Any]:
    """By position: the parser's columns as floats, and the columns ``text`` as strings."""
    import pyarrow as pa

    try:
        values = np.array(list(map(parser.values, rows))).reshape(len(rows), len(parser.wanted))
    except InputError as error:
        remedy = "If the column is no quantity, categories= (--categories) makes it a category."
        raise InputError(f"{error} {remedy}") from None
    numbers = {k: pa.array(values[:, place]) for place, k in enumerate(parser.wanted)}
    return numbers | {k: as_strings(cells_of(rows, k)) for k in text}


def side_by_side(columns: dict[int, Any], positions: Sequence[int]) -> Any:
    return np.array([columns[k].to_numpy(zero_copy_only=False) for k in positions]).T
