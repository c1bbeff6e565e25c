"""What a table is to those who read its columns. Arrow is imported only when it is used."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rebk_dask.readers.common.workers import Visibility
from rebk_dask.readers.tables.totals import Tally

_MOST_ROWS, _LEAST_ROWS = 2**20, 256
_CELL_BYTES = 400  # of the limit, since each thread makes several copies of a batch
_TEXT_CELLS = 16  # that a cell of text counts for, whose length is not known


class Column(NamedTuple):
    values: Any  # an Arrow array, which may be dictionary-encoded; or the rows of a matrix
    #: As categorical, so that its dictionary has the levels in their order. None if it is
    #: categorical and they have none.
    declared: bool | None = False
    labels: Mapping[float, str] | None = None  # of its numbers


class ColumnPart(ABC):
    """A run of rows."""

    source: Any  # what messages call it
    first_row: int | None = None  # within the source, unless only the earlier parts can tell
    rows: int | None = None
    travels = False  # it is small, and another process could read it
    #: References to the Dask tasks whose values `batches` is also given.
    inputs: Sequence[Any] = ()

    @abstractmethod
    def batches(self, tally: Tally) -> Iterator[list[Column]]: ...

    def given(self, values: list[Any]) -> "ColumnPart":
        """The part, once its inputs have been computed."""
        return self

    def remote_parts(self) -> list[Any]:
        return []

    def review(self, earlier: Tally, own: Tally) -> Tally:
        """As `TablePart.review`."""
        return own


class AtHand(ColumnPart):
    def __init__(self, source: Any, read: Callable[[], Iterator[list[Column]]]) -> None:
        self.source, self._read = source, read

    def batches(self, tally: Tally) -> Iterator[list[Column]]:
        return self._read()


class Computed(AtHand):
    """Rows that tasks on a cluster give, and of which ``read`` makes batches."""

    def __init__(self, source: Any, read: Callable[..., Any], inputs: Sequence[Any]) -> None:
        super().__init__(source, read)
        self.inputs = inputs

    def given(self, values: list[Any]) -> ColumnPart:
        read: Any = self._read
        return AtHand(self.source, lambda: read(*values))


@dataclass(frozen=True)
class Parts:
    items: Sequence[ColumnPart]
    #: Of what workers would read. None if only this process can read the parts.
    visibility: Visibility | None = None
    graph: Mapping[Any, Any] = field(default_factory=dict)  # of their inputs


def batch_rows(limit: int, width: int, texts: int = 0) -> int:
    cells = max(1, width + _TEXT_CELLS * texts)
    return int(np.clip(limit // (_CELL_BYTES * cells), _LEAST_ROWS, _MOST_ROWS))


def is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def plain_column(column: Any) -> Any:
    """One array, in a layout that all of Arrow's functions take."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.RunEndEncodedArray):
        return plain_column(pc.run_end_decode(column))
    if isinstance(column, pa.DictionaryArray):
        values = plain_column(column.dictionary)
        same = values.type == column.type.value_type
        return column if same else pa.DictionaryArray.from_arrays(column.indices, values)
    name = getattr(column.type, "extension_name", "")
    if name == "arrow.bool8":
        return column.storage.cast("bool")
    if name in ("pandas.period", "pandas.interval", "arrow.uuid"):
        return as_text(column.to_pandas())
    return column.cast("large_string") if str(column.type) == "string_view" else column


def as_text(values: Any) -> Any:
    import pandas as pd
    import pyarrow as pa

    return pa.array(list(map(str, values)), pa.string(), mask=np.asarray(pd.isna(values)))
