"""The levels of a column, gathered over all its batches. Arrow is imported only when it is used."""

from contextlib import suppress
from typing import Any

import numpy as np

from rebk_dask.numeric import Array

_DENSE_RANGE = 2**24  # integers below this are looked up in a table, which beats hashing them


def plain(column: Any) -> Any:
    """In the one type that stands for its kind."""
    import pyarrow as pa

    if isinstance(column, pa.DictionaryArray):
        column = column.dictionary_decode()
    return column.cast(pa.large_string()) if pa.types.is_string(column.type) else column


def is_numeric(kind: Any) -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def _alike(first: Any, second: Any) -> tuple[Any, Any]:
    """In one type, for files that disagree on it."""
    if first.type == second.type:
        return first, second
    if is_numeric(first.type) or is_numeric(second.type):
        for kind in ("int64", "float64"):
            with suppress(ValueError, NotImplementedError):
                return first.cast(kind), second.cast(kind)
    with suppress(ValueError, NotImplementedError):
        return first, second.cast(first.type)
    return first.cast("large_string"), second.cast("large_string")


class Levels:
    """Codes count the levels in the order in which they were met."""

    def __init__(self) -> None:
        self.values: Any = None
        self._table: Array | None = np.empty(0, np.int32)  # the code of each small integer

    def __len__(self) -> int:
        return 0 if self.values is None else len(self.values)

    def add(self, column: Any) -> Array:
        """The codes of a column without gaps."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if self._table is not None and pa.types.is_integer(column.type):
            numbers = column.to_numpy()
            if numbers.min() >= 0 and (top := int(numbers.max())) < _DENSE_RANGE:
                return self._add_small(numbers, top, self._table)
        self._table = None
        if pa.types.is_floating(column.type):
            column = pc.add(column.cast("float64"), 0.0)  # so that −0 is 0
        encoded = column.dictionary_encode()
        own, codes = encoded.dictionary, encoded.indices.to_numpy()
        if self.values is None:
            self.values = own
            return codes
        self.values, own = _alike(self.values, own)
        known = pc.index_in(own, self.values).fill_null(-1).to_numpy().copy()
        (new,) = np.nonzero(known < 0)
        known[new] = len(self) + np.arange(len(new))
        self.values = pa.concat_arrays([self.values, own.take(new)])
        return known.take(codes)

    def _add_small(self, numbers: Array, top: int, table: Array) -> Array:
        import pyarrow as pa

        self._table = table = np.pad(table, (0, max(0, top + 1 - len(table))), constant_values=-1)
        met = np.zeros(len(table), bool)
        met[numbers] = True
        (new,) = np.nonzero(met & (table < 0))
        table[new] = len(self) + np.arange(len(new))
        self.values = pa.concat_arrays(
            [self.values, pa.array(new)] if len(self) else [pa.array(new)]
        )
        return table.take(numbers)

    def finish(self, typed: bool) -> None:
        """The levels of a text file become numbers or booleans if they all are, and stay apart."""
        import pyarrow.compute as pc

        self._table = None
        for kind in () if typed else ("int64", "float64", "bool"):
            with suppress(ValueError, NotImplementedError):
                numbers = self.values.cast(kind)
                padded = pc.any(pc.match_substring_regex(self.values, "^0[0-9]")).as_py()
                if not padded and len(numbers.unique()) == len(numbers):
                    self.values = numbers
                return

    def order(self) -> Array:
        """The codes of the levels in sorted order."""
        import pyarrow.compute as pc

        return pc.sort_indices(self.values).to_numpy().astype(np.int64)

    def labels(self) -> list[str]:
        def label(value: Any) -> str:
            whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e16
            return str(int(value) if whole else value)

        return list(map(label, self.values.to_pylist()))

    def find(self, column: Any) -> Array:
        """The codes of new data: −1 for a gap, or a level that was never met."""
        import pyarrow.compute as pc

        values, column = _alike(self.values, column)
        return pc.index_in(column, values).fill_null(-1).to_numpy()
