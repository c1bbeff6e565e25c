"""The value of an expression in each row of a batch.

Truth is 1 or 0, and NaN stands for what is unknown, as NULL does in SQL.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.column_parts import Column
from rebk_dask.regression.cells import gaps_of, numbers_of
from rebk_dask.regression.expressions import COMPARISONS, Expression, is_no_double
from rebk_dask.regression.levels import as_numbers, composed, is_numeric, is_string, plain

_MIRRORED = {"less": "greater", "less_equal": "greater_equal"}
_MIRRORED |= {mirror: name for name, mirror in _MIRRORED.items()}


class Evaluator:
    def __init__(self, names: Sequence[str], columns: Sequence[Column], height: int) -> None:
        self._names, self._columns, self._height = names, columns, height
        self._numbers: dict[int, Array] = {}

    def __call__(self, expression: Expression) -> Array:
        with np.errstate(all="ignore"):
            values = self._value(expression)
        return values if values.ndim else np.full(self._height, values)

    def _value(self, expression: Expression) -> Any:
        operation, *given = expression
        if operation == "column":
            if (slot := given[0]) not in self._numbers:
                self._numbers[slot] = numbers_of(self._columns[slot].values, self._names[slot])
            return self._numbers[slot]
        if operation == "value":
            if isinstance(given[0], str):
                raise InputError(f"The text {given[0]!r} can only be compared with a column.")
            return np.float64(given[0])
        if operation == "missing" and given[0][0] == "column":
            gaps = gaps_of(self._columns[given[0][1]].values)
            return np.float64(0) if gaps is None else gaps.astype(float)
        if operation in COMPARISONS.values():
            return self._compared(operation, *given)
        values = map(self._value, given)
        if operation == "missing":
            return np.isnan(next(values)).astype(float)
        if operation == "not":
            return 1 - _truth(next(values))
        if operation in ("and", "or"):
            decisive = float(operation == "or")
            return reduce(lambda a, b: _joined(a, b, decisive), map(_truth, values))
        return getattr(np, operation)(*values)

    def _compared(self, test: str, left: Expression, right: Expression) -> Any:
        if left[0] == "value" and right[0] == "column":
            test, left, right = _MIRRORED.get(test, test), right, left
        if left[0] == "column" and right[0] == "value":
            outcome = self._with_a_value(test, left[1], right[1])
        elif left[0] == right[0] == "column":
            outcome = self._with_a_column(test, left[1], right[1])
        else:
            outcome = None
        if outcome is not None:
            return outcome
        first, second = self._value(left), self._value(right)
        return np.where(
            np.isnan(first) | np.isnan(second), np.nan, getattr(np, test)(first, second)
        )

    def _with_a_value(self, test: str, slot: int, value: Any) -> Array | None:
        """None where both are to be taken as doubles."""
        import pyarrow as pa
        import pyarrow.compute as pc

        (column, declared, labels), name = self._columns[slot], self._names[slot]
        if labels and isinstance(value, str):
            value = {text: code for code, text in labels.items()}.get(value, value)
        coded = isinstance(column, pa.DictionaryArray)
        own = plain(column.dictionary if coded else column)
        if pa.types.is_null(own.type):
            return None if not isinstance(value, str) else np.full(self._height, np.nan)
        if is_string(own.type) and isinstance(value, bool):
            own, value = pc.utf8_lower(own), str(value).lower()
        elif is_string(own.type) and not isinstance(value, str):
            if not is_no_double(value):
                return None
            own = as_numbers(own)
        try:
            own, value = _comparable(own, value)
            if value is None:
                return None
            if declared and coded and is_string(own.type) and test not in ("equal", "not_equal"):
                own, value = pa.array(range(len(own))), own.to_pylist().index(value.as_py())
            outcome = getattr(pc, test)(own, value)
        except (ValueError, TypeError, NotImplementedError):
            raise InputError(
                f"{name!r} holds {own.type}, to which {value!r} does not compare."
            ) from None
        if pa.types.is_floating(own.type):
            outcome = pc.if_else(pc.is_nan(own), None, outcome)
        return _zero_or_one(outcome.take(column.indices) if coded else outcome)

    def _with_a_column(self, test: str, *slots: int) -> Array | None:
        import pyarrow.compute as pc

        columns = [plain(self._columns[slot].values) for slot in slots]
        if columns[0].type != columns[1].type or is_numeric(columns[0].type):
            return None
        return _zero_or_one(getattr(pc, test)(*map(composed, columns)))


def _comparable(column: Any, value: Any) -> tuple[Any, Any]:
    """The value in the column's own type, in which integers are exact and 0.1 is 0.1."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if is_string(column.type):
        return composed(column), composed(pa.array([value], column.type))[0]
    if not isinstance(value, str):
        with suppress(ValueError, NotImplementedError):
            if pa.types.is_integer(column.type) or column.type in (pa.float32(), pa.float64()):
                return column, pa.scalar(value).cast(column.type)
        return column, None
    if getattr(column.type, "tz", None):  # as in pandas, it is the column's own clock
        column = pc.local_timestamp(column)
    return column, pa.scalar(value).cast(column.type)


def _zero_or_one(truths: Any) -> Array:
    return truths.cast("float64").to_numpy(zero_copy_only=False)


def _truth(values: Any) -> Any:
    return np.abs(np.sign(values))


def _joined(first: Any, second: Any, decisive: float) -> Any:
    """One that is ``decisive`` settles it, even if the other is unknown."""
    either = (first == decisive) | (second == decisive)
    return np.where(either, decisive, np.maximum(first, second))
