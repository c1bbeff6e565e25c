"""Checking the cells of a column: its gaps, its numbers, and text that cannot be a category."""

from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array
from rebk_dask.regression.levels import Levels

_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
_STRAY_SHARE, _STRAY_CELLS = 0.1, 2  # within either, words among numbers are mistakes
_IDENTIFIER_SHARE, _LEAST_LEVELS = 0.8, 8


def gaps_of(column: Any) -> Array | None:
    """None if there are none."""
    import pyarrow as pa

    floating = pa.types.is_floating(column.type)
    if not column.null_count and not (floating and np.isnan(column.to_numpy().sum())):
        return None
    return column.is_null(nan_is_null=floating).to_numpy(zero_copy_only=False)


def numbers_of(column: Any, name: str, place: Any) -> Array:
    """With NaN for each gap. ``place(row)`` says where a row is."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_large_string(column.type):
        words = pc.invert(pc.match_substring_regex(column, _NUMBER))
        if (row := pc.index(words, True).as_py()) >= 0:
            raise InputError(f"{place(row)}: {name!r} holds {column[row].as_py()!r}, not a number.")
        column = pc.utf8_trim_whitespace(column)
    try:
        values = column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    except NotImplementedError:
        raise InputError(f"The column {name!r} holds {column.type}, not numbers.") from None
    if np.isinf(values).any():
        row = int(np.argmax(np.isinf(values)))
        raise InputError(f"{place(row)}: {name!r} is infinite. Remove or replace it.")
    return values


class Suspect:
    """Watches a column that is a category only because it holds text or dates."""

    def __init__(self, name: str, source: Any, declared: bool) -> None:
        self._name, self._source, self._declared = name, source, declared
        self._rows = self._words = 0
        self._is_word = np.empty(0, bool)
        self._first: tuple[int, str] | None = None

    def see(self, levels: Levels, codes: Array, rows: Array) -> None:
        import pyarrow as pa
        import pyarrow.compute as pc

        self._rows += len(codes)
        if self._declared or not pa.types.is_large_string(levels.values.type):
            return
        numeric = pc.match_substring_regex(levels.values[len(self._is_word) :], _NUMBER)
        self._is_word = np.append(self._is_word, ~numeric.to_numpy(zero_copy_only=False))
        words = self._is_word[codes]
        self._words += int(np.count_nonzero(words))
        if self._first is None and words.any():
            self._first = rows[words.argmax()], levels.values[codes[words.argmax()]].as_py()

    def judge(self, levels: Levels) -> None:
        name, few = self._name, max(_STRAY_SHARE * self._rows, _STRAY_CELLS)
        if self._first is not None and self._words <= few and 2 * self._words < self._rows:
            raise InputError(
                f"{self._source}, row {self._first[0] + 1}: {name!r} holds {self._first[1]!r} "
                "among numbers. Correct it, or name the column in categories (--categories)."
            )
        if len(levels) >= max(_IDENTIFIER_SHARE * self._rows, _LEAST_LEVELS):
            raise InputError(
                f"The column {name!r} has {len(levels)} levels in {self._rows} rows, so it is an "
                "identifier. Leave it out by naming the others in columns (--columns), or absorb "
                f"it with absorb=[{name!r}] (--absorb)."
            )
