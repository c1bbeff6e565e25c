"""What the text of one cell means: a number, a sum of money, a gap, or none of these."""

import re
from dataclasses import dataclass, field
from functools import cache
from math import isfinite, nan
from typing import NamedTuple

SPACES = " \u00a0\u202f\u2009'’"  # these can only ever group digits
_ANY_NUMBER = re.compile(
    rf"[-+−]?(?=[.,]?[0-9])([0-9]*|[0-9]{{1,3}}([.,{SPACES}][0-9]{{3}})+)"
    r"(\.[0-9]*|,[0-9]+)?([eEdD][-+−]?[0-9]+)?"
)

#: The usual spellings of a gap. `is_gap` knows more, in any letter case.
COMMON_GAPS = (
    "",
    *"NA na N/A n/a NaN nan NULL null None <NA> ? . \\N".split(),  # noqa: SIM905
    *"#N/A #DIV/0! #VALUE! #REF! #NAME? #NUM! #NULL!".split(),  # noqa: SIM905
)
GAP = re.compile(
    r"|n/?a|n\.a\.|<na>|null|none|[?.]|\\N|[-+]?nan(\(\w*\))?|-?1\.#(ind|qnan)0*"
    # A spreadsheet's errors, in any of its languages.
    r"|#(n/?[adv]|n/a n/a|n/b|н/д|getting_data)|#[^\s#!?]+[!?]|err:\d{3}",
    re.IGNORECASE,
)
#: No numbers and no gaps, but no sign of a header either. A dash may stand for zero.
DASHES = "-", "–", "—", "--"
_PLACEHOLDERS = *DASHES, "inf", "-inf"

_SIGN = r"(?:[A-Z]{0,3}\$|[¢£¥֏৳฿\u20a0-\u20c0＄￠￡￥])"
_CODE = r"(?:USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|zł|Kč|kr\.?)"
_MONEY = re.compile(
    rf"(?P<before>[-+−(]?)\s*(?P<prefix>{_SIGN}|{_CODE}(?=\s))?\s*(?P<within>[-+−(]?)\s*"
    rf"(?P<amount>[.,]?[0-9](?:[0-9.,{SPACES}]*[0-9])?|[-–—])\s*(?P<closed>\)?)\s*"
    rf"(?P<suffix>{_SIGN}|{_CODE})?(?P<after>[-−)]?)"
)
_POLARITY = {"": "", "+": "", "-": "-", "−": "-", "()": "-"}
#: Wherever these come first, a comma before three digits groups them.
POINT_CURRENCIES = "$", "US$", "£", "¥", "￥", "₹"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def last_line(self) -> int:
        """A quoted cell may span lines."""
        return self.line + "".join(self.cells).count("\n")


class Stored(str):
    """A number that a workbook holds as one, and to which no notation applies."""

    __slots__ = ()


class Money(NamedTuple):
    amount: str  # with a plain minus, if it is negative
    currency: str  # empty for an accountant's bare (5.00)


def money(cell: str) -> Money | None:
    if not cell.strip("0123456789.,+-e") or (match := _MONEY.fullmatch(cell)) is None:
        return None
    before, prefix, within, amount, closed, suffix, after = match.groups("")
    marks, currency = before + within + closed + after, prefix or suffix
    if marks not in _POLARITY or (prefix and suffix) or not (currency or marks == "()"):
        return None
    if amount in DASHES:  # the accounting format's zero
        return None if marks else Money("0", currency)
    return Money(_POLARITY[marks] + amount, currency) if _ANY_NUMBER.fullmatch(amount) else None


def is_number(cell: str) -> bool:
    """In any notation or currency."""
    if type(cell) is Stored or _ANY_NUMBER.fullmatch(cell):
        return True
    return (found := money(cell)) is not None and bool(found.currency)


def is_gap(cell: str) -> bool:
    return GAP.fullmatch(cell) is not None


def is_void(cell: str) -> bool:
    """Whether a cell says nothing of what its column or its row is."""
    return is_gap(cell) or cell.lower() in _PLACEHOLDERS


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_void(cell) or money(cell))


@cache
def _grammar(decimal: str, thousands: str | None) -> tuple[re.Pattern[str], dict[int, str | None]]:
    grouping, point = SPACES + (thousands or ""), re.escape(decimal)
    whole = rf"([0-9]*|[1-9][0-9]{{0,2}}([{re.escape(grouping)}][0-9]{{3}})+)"
    return (
        re.compile(rf"[-+−]?(?={point}?[0-9]){whole}({point}[0-9]*)?([eEdD][-+−]?[0-9]+)?"),
        str.maketrans({**dict.fromkeys(grouping), decimal: ".", "−": "-", "d": "e", "D": "e"}),
    )


def _plain(text: str, decimal: str, thousands: str | None) -> float | None:
    pattern, translation = _grammar(decimal, thousands)
    return float(text.translate(translation)) if pattern.fullmatch(text) else None


@dataclass(frozen=True)
class Notation:
    """How numbers are written."""

    decimal: str
    thousands: str | None
    currencies: dict[int, str] = field(default_factory=dict)  # by column
    gaps: tuple[str, ...] | None = None  # the user's own words for a gap

    def value(self, cell: str, column: int) -> float | None:
        """A finite number, NaN for a gap, or None for anything else."""
        if self.gaps and cell in self.gaps:
            return nan
        if type(cell) is Stored:
            value: float | None = float(cell)
        else:
            value = _plain(cell, self.decimal, self.thousands)
        if value is None and column in self.currencies:
            value = self._amount(cell, self.currencies[column])
        if value is None:
            return nan if is_gap(cell) else None
        return value if isfinite(value) else None

    def _amount(self, cell: str, currency: str) -> float | None:
        if (found := money(cell)) is None or found.currency not in ("", currency):
            return None
        thousands = self.thousands
        if self.decimal == ",":
            thousands = thousands or "."
        elif "." in found.amount or cell.lstrip("-+−( ").startswith(POINT_CURRENCIES):
            thousands = thousands or ","
        return _plain(found.amount, self.decimal, thousands)
