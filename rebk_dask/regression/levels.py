"""The levels of a column, whatever types and spellings its files give them.

Arrow is imported only when it is used.
"""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.regression.grouping import distinct, is_compact, joint_keys

NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
_INTEGER, _PADDED = r"^-?\d+$", r"^[-+]?0\d"
_WHOLE = r"^(-?\d+)(\.0*|,00?)$"  # such as 7.0
_EXACT = 2**53
_SEARCH_STEPS = 8  # searching for a value costs as much as hashing so many


def plain(column: Any) -> Any:
    """In the one type that stands for its kind."""
    import pyarrow as pa

    if isinstance(column, pa.DictionaryArray):
        return plain(column.dictionary).take(column.indices)
    return column.cast(pa.large_string()) if pa.types.is_string(column.type) else column


def is_numeric(kind: Any) -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def is_string(kind: Any) -> bool:
    return str(kind) == "large_string"


def composed(values: Any) -> Any:
    """With one spelling for each accented letter. Arrow's own function leaves them decomposed."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not is_string(values.type):
        return values
    if not (foreign := pc.invert(pc.string_is_ascii(values)).fill_null(False)).true_count:
        return values
    words = [unicodedata.normalize("NFC", word) for word in values.filter(foreign).to_pylist()]
    return pc.replace_with_mask(values, foreign, pa.array(words, values.type))


def encoded(column: Any) -> tuple[Any, Array]:
    """The values that a column without gaps holds, and which of them each row has."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(column, pa.DictionaryArray):
        used, codes = distinct(column.indices.to_numpy())
        values, places = encoded(column.dictionary.take(used))
        return values, places.take(codes)
    if pa.types.is_integer(column.type) and len(column):
        low, high = (int(end(numbers := column.to_numpy())) for end in (np.min, np.max))
        if high < 2**63 and is_compact(low, high, len(numbers)):
            found, codes = distinct(numbers)
            return pa.array(found, pa.int64()), codes
    if pa.types.is_floating(column.type):
        column = pc.add(column.cast("float64"), 0.0)  # so that −0 is 0
    coded = column.dictionary_encode()
    return composed(plain(coded.dictionary)), coded.indices.to_numpy()


def union(arrays: Sequence[Any]) -> Any:
    """Of arrays of one type."""
    import pyarrow as pa

    return encoded(pa.concat_arrays(arrays))[0]


def _alike(first: Any, second: Any) -> tuple[Any, Any]:
    """In one type, for files that disagree on it."""
    import pyarrow as pa

    if first.type == second.type:
        return first, second
    kinds: Any = sorted({first.type, second.type} - {pa.large_string()}, key=str, reverse=True)
    if is_numeric(first.type) or is_numeric(second.type):
        kinds = ("int64", "float64") if len(kinds) == 2 else ()
    for kind in kinds:
        with suppress(ValueError, NotImplementedError):
            return first.cast(kind), second.cast(kind)
    return first.cast("large_string"), second.cast("large_string")


def _without_zeros(words: Any) -> Any:
    import pyarrow.compute as pc

    return pc.replace_substring_regex(words, _WHOLE, r"\1")


def _matching(words: Any, pattern: str) -> Any:
    import pyarrow.compute as pc

    return pc.if_else(pc.match_substring_regex(words, pattern), words, None)


def as_numbers(words: Any) -> Any:
    """Integers if all the numbers are. A word that is no number is null."""
    import pyarrow.compute as pc

    numbers = _matching(_without_zeros(pc.utf8_trim_whitespace(words)), NUMBER)
    if _matching(numbers, _INTEGER).null_count == numbers.null_count:
        with suppress(ValueError):
            return numbers.cast("int64")
    return pc.add(numbers.cast("float64"), 0.0)


def as_truths(words: Any) -> Any:
    return _matching(words, "(?i)^(true|false|0|1)$").cast("bool")


def _typed(words: Any) -> Any:
    """Numbers or booleans if they all are, unless that would join codes such as 1.1 and 1.10."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not (numbers := as_numbers(words)).null_count:
        values = numbers.to_numpy()
        unsure = pa.array((values % 1 != 0) | (np.abs(values) >= _EXACT))
        spellings = _without_zeros(words).filter(unsure).unique()
        padded = pc.match_substring_regex(words, _PADDED).true_count
        if not padded and len(numbers.filter(unsure).unique()) == len(spellings):
            return numbers
    elif not (truths := as_truths(words)).null_count:
        return truths
    short = _without_zeros(words)
    return pc.if_else(pc.is_in(short, words), short, words)


def _searched(in_order: Any, values: Any) -> Any:
    """As Arrow's ``index_in``, which would first hash all that are ``in_order``."""
    import pyarrow as pa
    import pyarrow.compute as pc

    low, length = np.zeros(len(values), np.int32), len(in_order)
    while length > 1:
        half, length = length // 2, length - length // 2
        beyond = pc.less_equal(in_order.take(low + half), values).to_numpy(zero_copy_only=False)
        low += half * beyond.astype(np.int32)
    return pc.if_else(pc.equal(in_order.take(low), values), pa.array(low), None)


class Levels:
    """A code is a position among the ``values``."""

    _in_order = False  # as those that release 0.2 has pickled

    def __init__(self, values: Any) -> None:
        """``values`` are sorted."""
        self.values, self._in_order = values, True

    @classmethod
    def of(cls, arrays: Sequence[Any], typed: bool) -> "Levels":
        """In order. Text that is not ``typed`` may stand for numbers."""
        import pyarrow as pa

        in_order = sorted(arrays, key=lambda array: str(array.type))
        values = reduce(lambda *pair: pa.concat_arrays(_alike(*pair)), in_order)
        if is_string(values.type) and (len(arrays) > 1 or not typed):
            values = _typed(values)
        values = union([values])
        is_sorted = values.type == pa.int64() and (np.diff(values.to_numpy()) > 0).all()
        return cls(values if is_sorted else values.sort())

    def __len__(self) -> int:
        return len(self.values)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lookup"}

    def only(self, kept: Array) -> "Levels":
        (some := object.__new__(type(self))).__dict__.update(self.__getstate__())
        some.values = self.values.take(np.flatnonzero(kept))
        return some

    def order(self) -> Array:
        """The codes of the levels in sorted order."""
        import pyarrow.compute as pc

        return pc.sort_indices(self.values).to_numpy().astype(np.int64)

    def labels(self) -> list[str]:
        return list(map(label_of, self.values.to_pylist()))

    def index(self, name: str) -> Any:
        import pandas as pd

        return pd.Index(self.values.to_pandas(), name=name)

    def lookalikes(self) -> tuple[str, str] | None:
        """Two that differ only in case, in spacing, or in how they write a number."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if not is_string((words := self.values).type):
            return None
        bare = pc.replace_substring_regex(pc.utf8_lower(words), r"[\s\pZ\x{200B}\x{FEFF}]+", "")
        for form in (bare, as_numbers(words)):
            if not (form.equals(words) or form.null_count):
                codes = form.dictionary_encode().indices.to_numpy()
                if len(twice := np.flatnonzero(np.bincount(codes) > 1)):
                    return tuple(words.filter(pa.array(codes == twice[0]))[:2].to_pylist())
        return None

    def find(self, values: Any) -> Array:
        """The codes of values as `encoded` gives them: −1 for one that is no level."""
        import pyarrow as pa
        import pyarrow.compute as pc

        own, is_text = self.values, is_string(values.type)
        if is_text and is_numeric(own.type):
            values = as_numbers(values)
        elif is_text and pa.types.is_boolean(own.type):
            values = as_truths(values)
        own, values = _alike(own, values)
        if own is self.values and self._lookup is not None and not values.null_count:
            low, table = self._lookup
            return table.take(values.to_numpy().clip(low, low + len(table) - 1) - low)
        few = own is self.values and self._in_order and _SEARCH_STEPS * len(values) < len(own)
        codes = (
            _searched(own, values) if few and not values.null_count else pc.index_in(values, own)
        )
        if codes.null_count and is_string(own.type):
            codes = pc.coalesce(codes, pc.index_in(*map(_without_zeros, (values, own))))
        return codes.fill_null(-1).to_numpy()

    @cached_property
    def _lookup(self) -> tuple[int, Array] | None:
        """For integers that lie close: the one before the least, and each code from there on."""
        if str(self.values.type) != "int64" or not len(self):
            return None
        numbers = self.values.to_numpy()
        low, high = int(numbers.min()) - 1, int(numbers.max()) + 1
        if max(-low, high) >= 2**62 or not is_compact(low, high, len(numbers)):
            return None
        table = np.full(high - low + 1, -1, np.int32)
        table[numbers - low] = np.arange(len(numbers), dtype=np.int32)
        return low, table


class JointLevels(Levels):
    """The combinations that occur. Each value is the joint key of their codes in ``factors``."""

    def __init__(self, values: Any, factors: Sequence[Levels]) -> None:
        super().__init__(values)
        self.factors = list(factors)

    def index(self, name: str) -> Any:
        import pandas as pd

        codes = np.unravel_index(self.values.to_numpy(), list(map(len, self.factors)))
        names = name.split("^") if name.count("^") + 1 == len(codes) else None
        return pd.MultiIndex([own.index("") for own in self.factors], codes, names=names)

    def find_codes(self, codes: Sequence[Array]) -> Array:
        import pyarrow as pa

        keys = joint_keys(codes, list(map(len, self.factors)))
        return self.find(pa.array(np.where(np.min(codes, axis=0) < 0, -1, keys)))


def can_join(factors: Sequence[Levels]) -> bool:
    return prod(map(len, factors)) < 2**62


def label_of(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e16
    return str(int(value) if whole else value)
