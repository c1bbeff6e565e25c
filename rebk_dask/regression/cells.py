"""Checking the cells of a column: its gaps, its numbers, and text that cannot be a category."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.parts import BadRow
from rebk_dask.regression.levels import NUMBER, as_truths, is_string, plain

_STRAY_SHARE, _STRAY_CELLS = 0.1, 2  # within either, words among numbers are mistakes
_IDENTIFIER_SHARE, _LEAST_LEVELS = 0.8, 8


def is_matrix(values: Any) -> bool:
    return isinstance(values, np.ndarray) or sparse.issparse(values)


def rows_where(test: Any, matrix: Any) -> Array:
    """Whether some entry of each row passes a test that zero fails."""
    if not sparse.issparse(matrix):
        return test(matrix).any(axis=1) if matrix.ndim == 2 else test(matrix)
    found = np.zeros(matrix.shape[0], bool)
    found[np.searchsorted(matrix.indptr, np.flatnonzero(test(matrix.data)), "right") - 1] = True
    return found


def gaps_of(column: Any) -> Array | None:
    """None if there are none."""
    import pyarrow as pa

    if is_matrix(column):
        return gaps if (gaps := rows_where(np.isnan, column)).any() else None
    if isinstance(column, pa.DictionaryArray) and gaps_of(column.dictionary) is not None:
        column = column.dictionary_decode()
    floating = pa.types.is_floating(column.type)
    if not column.null_count and not (
        floating and len(column) and np.isnan(column.to_numpy().min())
    ):
        return None
    return column.is_null(nan_is_null=floating).to_numpy(zero_copy_only=False)


def numbers_of(column: Any, name: str) -> Any:
    """With NaN for each gap."""
    import pyarrow.compute as pc

    if is_matrix(column):
        return column
    if is_string((column := plain(column)).type) and _are_truths(column):
        column = as_truths(column)
    elif is_string(column.type):
        words = pc.invert(pc.match_substring_regex(column, NUMBER))
        if (row := pc.index(words, True).as_py()) >= 0:
            raise BadRow(row, f"{name!r} holds {column[row].as_py()[:80]!r}, not a number.")
        column = pc.utf8_trim_whitespace(column)
    try:
        return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    except NotImplementedError:
        raise InputError(f"The column {name!r} holds {column.type}, not numbers.") from None


def _are_truths(words: Any) -> bool:
    return as_truths(words[:1]).null_count == words[:1].null_count and (
        as_truths(words).null_count == words.null_count
    )


@dataclass
class Words:
    """Of a column that is a category only because it holds text: the cells that are no numbers."""

    count: int
    first: Any  # its place
    example: str

    @classmethod
    def among(cls, levels: Any, codes: Array) -> "Words | None":
        import pyarrow.compute as pc

        if not is_string(levels.type):
            return None
        words = ~pc.match_substring_regex(levels, NUMBER).to_numpy(zero_copy_only=False)[codes]
        row, count = int(words.argmax()), int(np.count_nonzero(words))
        return cls(count, row, levels[codes[row]].as_py()[:80]) if count else None

    def refuse_strays(self, name: str, rows: int) -> None:
        if self.count <= max(_STRAY_SHARE * rows, _STRAY_CELLS) and 2 * self.count < rows:
            raise InputError(
                f"{self.first}: {name!r} holds {self.example!r} among numbers. Correct it, or name "
                "the column in categories (--categories)."
            )


def refuse_identifier(name: str, levels: int, rows: int) -> None:
    if levels >= max(_IDENTIFIER_SHARE * rows, _LEAST_LEVELS):
        raise InputError(
            f"The column {name!r} has {levels} levels in {rows} rows, so it is an "
            "identifier. Leave it out by naming the others in columns (--columns), or absorb "
            f"it with absorb=[{name!r}] (--absorb)."
        )
