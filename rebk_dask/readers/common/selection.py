"""Which part of a source is meant, and how to read a table that could be read two ways."""

import codecs
import glob
import numbers
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from rebk_dask.errors import InputError, suggestion

MOST_COLUMNS = 10**6
Column = str | int


@dataclass(frozen=True)
class Selection:
    """See `solve` for their meaning."""

    variable: str | None = None
    target: Column | Sequence[Column] | None = None
    columns: Column | Sequence[Column] | None = None
    intercept: bool = False
    header: bool | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    missing: str = "raise"
    weights: str | None = None  # the column that holds them
    #: The words that mean a gap. Among text they replace the usual ones.
    na_values: tuple[str, ...] | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], others: Sequence[str] = ()) -> "Selection":
        known = [field.name for field in fields(cls) if field.name not in ("weights", "na_values")]
        for name in keywords.keys() - known:
            raise InputError(f"Unknown keyword {name!r}. {suggestion(name, [*others, *known])}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t", "space"):
            object.__setattr__(self, "delimiter", " " if self.delimiter == "space" else "\t")
        for name in ("delimiter", "thousands"):
            mark = getattr(self, name)
            if mark is not None and not (
                isinstance(mark, str) and re.fullmatch(r'[^\w"\r\n+-]', mark)
            ):
                raise InputError(f"{name} must be one punctuation mark or space, not {mark!r}.")
        if not isinstance(self.missing, str) or self.missing not in ("raise", "drop"):
            raise InputError(f"missing must be 'raise' or 'drop', not {self.missing!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("decimal and thousands must differ.")
        if self.header not in (None, True, False) or self.intercept not in (True, False):
            raise InputError("header and intercept must be True or False.")
        if self.skip_rows is not None and not (
            isinstance(self.skip_rows, int) and self.skip_rows >= 0
        ):
            raise InputError(f"skip_rows must be a number of lines, not {self.skip_rows!r}.")
        try:
            (
                b"".decode(codecs.lookup(self.encoding or "utf-8").name),
                "a".encode(self.encoding or "utf-8"),
            )
        except (LookupError, TypeError):
            raise InputError(f"Unknown encoding {self.encoding!r}.") from None

    @property
    def drops(self) -> bool:
        """Whether gaps are welcome. A reader delivers each as NaN, and leaves no row out itself."""
        return self.missing == "drop"

    @property
    def targets(self) -> list[Column]:
        return listed(self.target)

    def allow_only(self, source: Any, *allowed: str) -> None:
        """Refuse a choice that this source would silently ignore."""
        for name in ("variable", "target", "columns"):
            if getattr(self, name) is not None and name not in allowed:
                error = InputError(f"{name} does not apply to {source}.")
                error._needless = name
                raise error
        if self.weights is not None and "columns" not in allowed:
            raise InputError(
                f"weights is read as a file, and {self.weights} does not exist. It can name a "
                f"column only of a table, which {source} is not."
            )

    def for_vectors(self) -> "Selection":
        """The settings that b's file is taken to share with A's."""
        return replace(
            self,
            variable=None,
            target=None,
            columns=None,
            weights=None,
            intercept=False,
            skip_rows=None,
            header=None,
        )

    def pick(
        self, names: Sequence[str] | None, width: int, source: Any
    ) -> tuple[list[int], list[int]]:
        """The positions of A's columns and of b's followed by that of any weights."""
        if width > MOST_COLUMNS:
            raise InputError(f"{source} has {width} columns, and the limit is {MOST_COLUMNS}.")
        self.allow_only(source, "target", "columns")
        targets = [k for item in self.targets for k in _find(item, names, width, source)]
        chosen = [k for item in listed(self.columns) for k in _find(item, names, width, source)]
        columns = [
            k for k in (range(width) if self.columns is None else chosen) if k not in targets
        ]
        if self.weights is not None:
            try:
                weights = _find(self.weights, names, width, source)
            except InputError as error:
                raise InputError(f"The file {self.weights} does not exist, and {error}") from None
            if len(weights) != 1:
                raise InputError(f"weights must name one column of {source}.")
            columns = [k for k in columns if k in chosen or k not in weights]
            targets += weights
        if not columns:
            raise InputError(f"No column of {source} is left for A.")
        return columns, targets


def names_a_column(weights: Any) -> bool:
    """Text that is not the name of a file, a pattern that matches one, or a URL."""
    if not isinstance(weights, str) or not weights or "://" in weights:
        return False
    path = os.path.expanduser(weights)
    return not (os.path.lexists(path) or any(glob.iglob(path, recursive=True)))


def positions_of(items: Any, names: Sequence[str] | None, width: int, source: Any) -> list[int]:
    return [k for item in listed(items) for k in _find(item, names, width, source)]


def listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def named(wanted: str, names: Sequence[str]) -> list[int]:
    """Where a name stands: as it is spelled, or else in any letter case and spacing."""
    for form in (str, str.strip, _folded):
        key = form(wanted)
        if matches := [k for k, name in enumerate(names) if form(name) == key]:
            return matches
    return []


def _find(item: Any, names: Sequence[str] | None, width: int, source: Any) -> list[int]:
    """A name, a position counted from 1 (or back from −1), a range, or a comma-separated list."""
    text = str(item).strip()
    if names and (matches := named(str(item), names)):
        if len(matches) > 1:
            places = " and ".join(str(k + 1) for k in matches)
            spellings = dict.fromkeys(repr(names[k]) for k in matches)
            exactly = "the exact name or " if len(spellings) > 1 else ""
            raise InputError(
                f"Columns {places} of {source} are all named {' or '.join(spellings)}. "
                f"Give {exactly}a position."
            )
        return matches
    if isinstance(item, numbers.Integral) or re.fullmatch(r"-?\d+(-\d+)?", text):
        first, last = re.fullmatch(
            r"(-?\d+)(?:-(\d+))?", str(int(item)) if item is True else text
        ).groups()  # type: ignore[union-attr]
        start = int(first) + (width + 1) * (int(first) < 0)
        stop = start if last is None else int(last)
        if not 1 <= start <= stop <= width:
            raise InputError(f"{source} has no column {text}: positions count from 1 to {width}.")
        return list(range(start - 1, stop))
    if "," in text:
        return [k for part in text.split(",") for k in _find(part, names, width, source)]
    choices = (
        suggestion(text, names)
        if names
        else f"It has no header: give a position from 1 to {width}."
    )
    raise InputError(f"{source} has no column named {text!r}. {choices}")


def describe(position: int, names: Sequence[str] | None) -> str:
    return f"column {position + 1}" + (
        f" ({names[position]!r})" if names and names[position] else ""
    )


def leave_out(unwanted: Sequence[int], columns: Sequence[int]) -> str:
    """The remedy for columns that hold no numbers, with the flag spelled out."""
    runs: list[list[int]] = []
    for position in (k + 1 for k in columns if k not in unwanted):
        if runs and runs[-1][1] == position - 1:
            runs[-1][1] = position
        else:
            runs.append([position, position])
    kept = ",".join(str(low) if low == high else f"{low}-{high}" for low, high in runs)
    return (
        f"Leave it out with --columns {kept} (columns='{kept}')."
        if kept
        else "Choose other columns."
    )
