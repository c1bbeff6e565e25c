"""Noticing a last row of totals, which would be fitted as one more observation."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import comb, log, sqrt
from typing import Any

import numpy as np

from rebk_dask.errors import warn
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.cells import Row
from rebk_dask.result.archive import saved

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


@saved("totals")
@dataclass(eq=False)
class Totals:
    """The column sums of one file, without its last row of numbers."""

    width: int
    sums: Any = None
    rows: int = 0
    last: Any = None
    head: Any = None

    def __post_init__(self) -> None:
        if self.sums is None:
            self.sums, self.last = np.zeros(self.width), np.full(self.width, np.nan)
            self.head = np.empty((0, self.width))

    def followed_by(self, later: "Totals") -> "Totals":
        if not later.rows:
            return self
        with np.errstate(all="ignore"):
            sums = self.sums + np.nan_to_num(self.last) + later.sums
        return Totals(self.width, sums, self.rows + later.rows, later.last, self.head)

    def add(self, values: Array) -> bool:
        """Whether the last row of numbers is now among these."""
        end = len(values) if self.width else 0
        while end and np.isnan(values[end - 1]).all():
            end -= 1
        if not end:
            return False
        with np.errstate(all="ignore"):
            sums = np.einsum("ij->j", values[: end - 1])
            if np.isnan(sums).any():
                sums = np.nansum(values[: end - 1], axis=0)
            self.sums += sums + np.nan_to_num(self.last)
        self.last, self.rows = values[end - 1].copy(), self.rows + end
        if (room := min(_HEAD, 12 + 10**5 // len(sums)) - len(self.head)) > 0:
            self.head = np.concatenate([self.head, values[: min(end, room)]])
        return True

    def _adds_up(self) -> bool:
        """Whether most columns end in their sum, as far as it is printed, and not by chance."""
        above = self.rows - 1
        if above < 3:
            return False
        head = np.abs(np.nan_to_num(self.head[:above]))
        # Zeros, and the "sum" of a single entry, match in many an ordinary table.
        telling = np.flatnonzero((np.abs(self.last) > 0) & (np.count_nonzero(head, axis=0) > 1))
        log_chances = []
        for k in telling:
            total, typical = float(self.last[k]), float(np.sum(head[:, k] / len(head)))
            unit, error = _last_place(total), abs(total - float(self.sums[k]))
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
        elif labels and self.rows > 1:
            sign = f"is labelled {labels[0]!r}"
        else:
            return
        fate = "" if np.isnan(self.last).any() else ", but it is fitted like any other row"
        warn(
            f"{place}: the last row {sign}. It looks like a row of totals{fate}. "
            "Delete it, unless it is an observation."
        )


@saved("tally")
@dataclass(eq=False)
class Tally:
    """What some lines of a file have shown."""

    lines: int = 0
    totals: Totals | None = None
    last_line: int = 0  # of the last row of numbers, counting within these lines
    last_cells: list[str] = field(default_factory=list)

    def followed_by(self, later: "Tally") -> "Tally":
        if self.totals is None or later.totals is None:
            return later
        last = self.lines + later.last_line, later.last_cells
        return Tally(
            self.lines + later.lines,
            self.totals.followed_by(later.totals),
            *(last if later.last_cells else (self.last_line, self.last_cells)),
        )
