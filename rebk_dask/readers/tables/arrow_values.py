"""An Arrow batch as an array of floats, with NaN for each null and a column for each list entry.

Arrow is optional, and is imported only once one of its objects is at hand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array

_NUMERIC_EXTENSIONS = "arrow.fixed_shape_tensor", "arrow.bool8"


def _stored_type(kind: Any) -> Any:
    import pyarrow as pa

    if getattr(kind, "extension_name", "") in _NUMERIC_EXTENSIONS:
        return kind.storage_type
    return kind.value_type if isinstance(kind, pa.DictionaryType | pa.RunEndEncodedType) else kind


def _decoded(column: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(column, pa.DictionaryArray):
        return column.dictionary_decode()
    if isinstance(column, pa.RunEndEncodedArray):
        return pc.run_end_decode(column)
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def is_list(kind: Any) -> bool:
    from pyarrow import types

    tests = types.is_list, types.is_large_list, types.is_fixed_size_list
    return any(test(_stored_type(kind)) for test in tests)


def entry_type(kind: Any) -> Any:
    """The type of the numbers in a column, or in its lists. None if it holds anything else."""
    from pyarrow import types

    kind = _stored_type(_stored_type(kind).value_type if is_list(kind) else kind)
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    return kind if any(test(kind) for test in tests) else None


def list_length(column: Any) -> int:
    """That of the first list that holds anything, or 0."""
    return next(filter(None, _decoded(column).value_lengths().to_pylist()), 0)


@cache
def _floating() -> tuple[Any, Any]:
    import pyarrow as pa

    return pa.float64(), pa.float32()


def all_finite(values: Array) -> bool:
    """BLAS tells quickest, unless the squares overflow."""
    flat = values.ravel("K")
    with np.errstate(all="ignore"):
        return bool(np.isfinite(flat @ flat) or np.isfinite(flat).all())


def _numbers(column: Any) -> Array:
    column = _decoded(column)
    if column.type in _floating():
        return column.to_numpy(zero_copy_only=False)
    if column.type == "halffloat" and not column.null_count:  # older versions cannot cast these
        return column.to_numpy()
    column = column.cast("float64", safe=False)
    return column.to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Floats:
    """Which columns of a batch to take, in order."""

    names: Sequence[str]
    lengths: Sequence[int | None]  # of the lists, in a column of such
    dtype: Any

    @property
    def labels(self) -> list[str]:
        return [
            name if length is None else f"{name}[{k}]"
            for name, length in zip(self.names, self.lengths, strict=True)
            for k in range(length or 1)
        ]

    def owner(self, position: int) -> str:
        """The column of the batch that gives this one of the array."""
        ends = np.cumsum([length or 1 for length in self.lengths])
        return self.names[int(np.searchsorted(ends, position, side="right"))]

    def doubles(self, batch: Any) -> list[Any] | None:
        """Arrow's own buffers, if the columns are plain doubles without a null."""
        if batch.schema.names != list(self.names) or any(self.lengths):
            return None
        columns, double = batch.columns, _floating()[0]
        if any(column.null_count or column.offset or column.type != double for column in columns):
            return None
        return [column.buffers()[1] for column in columns]

    def of(self, batch: Any, source: Any, first_row: int) -> Array:
        """A column that the batch lacks is all gaps. The place is for messages."""
        width = sum(length or 1 for length in self.lengths)
        values = np.empty((batch.num_rows, width), self.dtype, "C" if any(self.lengths) else "F")
        start, columns = 0, dict(zip(batch.schema.names, batch.columns, strict=True))
        for name, length in zip(self.names, self.lengths, strict=True):
            column, place = columns.get(name), values[:, start : start + (length or 1)]
            start += length or 1
            if column is None or column.null_count == len(column):
                place[:] = np.nan
            elif length is None:
                place[:, 0] = _numbers(column)
            elif not is_list(column.type):
                raise InputError(f"{source}: the column {name!r} holds lists only in other files.")
            else:
                column = _decoded(column)
                found = column.value_lengths().fill_null(length).to_numpy()
                if len(ragged := np.flatnonzero(found != length)):
                    raise InputError(
                        f"{source}, row {first_row + ragged[0] + 1}: the list in {name!r} has "
                        f"{found[ragged[0]]} entries, where others have {length}. Lists become "
                        "columns, so give them one length, or choose others with --columns."
                    )
                valid = column.is_valid().to_numpy(zero_copy_only=False)
                place[valid] = _numbers(column.flatten()).reshape(-1, length)
                place[~valid] = np.nan
        return values
