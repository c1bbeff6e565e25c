"""Noticing a last row of totals, which would be fitted as one more observation."""

import re
import warnings
from collections.abc import Sequence
from math import comb, log, sqrt

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.readers.tables.cells import Row

_LABEL = re.compile(
    r"((grand|overall|sub)[ -]?)?(totals?|sums?)( général| general)?\s*:?"
    r"|(summe|gesamt|gesamtsumme|gesamtergebnis|totaal|totale|totalt|suma|итого|合计|合計|总计|Σ):?",
    re.IGNORECASE,
)
_HEAD = 1000  # rows that show how large a column's entries are
_COINCIDENCE = 2e-3  # a match that is likelier than this to be chance is passed over
_SIX_DIGITS = 1e-5


def is_total_label(cell: str) -> bool:
    return _LABEL.fullmatch(cell) is not None


def _last_place(value: float) -> float:
    """The unit of the last digit that it takes to write a number."""
    return 10.0 ** -len(np.format_float_positional(value).partition(".")[2])


class Totals:
    """The column sums of one file, without its last row of numbers."""

    def __init__(self, width: int) -> None:
        self._sums, self._rows = np.zeros(width), 0
        self._last, self._head = np.full(width, np.nan), np.empty((0, width))

    def add(self, values: Array) -> bool:
        """Whether the last row of numbers is now among these."""
        end = len(values)
        while end and np.isnan(values[end - 1]).all():
            end -= 1
        if not end:
            return False
        with np.errstate(all="ignore"):
            sums = np.einsum("ij->j", values[: end - 1])
            if np.isnan(sums).any():
                sums = np.nansum(values[: end - 1], axis=0)
            self._sums += sums + np.nan_to_num(self._last)
        self._last, self._rows = values[end - 1].copy(), self._rows + end
        if (room := min(_HEAD, 12 + 10**5 // len(sums)) - len(self._head)) > 0:
            self._head = np.concatenate([self._head, values[: min(end, room)]])
        return True

    def _adds_up(self) -> bool:
        """Whether most columns end in their sum, as far as it is printed, and not by chance."""
        above = self._rows - 1
        if above < 3:
            return False
        head = np.abs(np.nan_to_num(self._head[:above]))
        # Zeros, and the "sum" of a single entry, match in many an ordinary table.
        telling = np.flatnonzero((np.abs(self._last) > 0) & (np.count_nonzero(head, axis=0) > 1))
        log_chances = []
        for k in telling:
            total, typical = float(self._last[k]), float(np.sum(head[:, k] / len(head)))
            unit, error = _last_place(total), abs(total - float(self._sums[k]))
            rounding = sqrt(above) * (unit + _SIX_DIGITS * typical) + _SIX_DIGITS * abs(total)
            if error <= rounding:
                chance = (2 * error + unit) / max(abs(total), typical)
                log_chances.append(log(min(1, max(chance, 1e-16))))
        matched = len(log_chances)
        if matched < 2 or 2 * matched <= len(telling):
            return False
        return sum(log_chances) + log(comb(len(telling), matched)) < log(_COINCIDENCE)

    def warn(self, place: str, last: Row, first_rows: Sequence[Row]) -> None:
        """``place`` names the row ``last``."""
        # Where other rows have such a label too, it is a category.
        labels = [
            cell
            for k, cell in enumerate(last.cells)
            if is_total_label(cell)
            and not any(
                row.line != last.line and cell in row.cells[k : k + 1] for row in first_rows
            )
        ]
        if self._adds_up():
            sign = "holds the sums of the rows above it"
        elif labels and self._rows > 1:
            sign = f"is labelled {labels[0]!r}"
        else:
            return
        fate = "" if np.isnan(self._last).any() else ", but it is fitted like any other row"
        warnings.warn(
            f"{place}: the last row {sign}. It looks like a row of totals{fate}. "
            "Delete it, unless it is an observation.",
            stacklevel=1,
        )
