"""Tables whose cells have no types, as in text and sheets, and their numbers as a stream."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from rebk_dask.errors import InputError
from rebk_dask.matrix.stream import Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.tables.batches import table_stream
from rebk_dask.readers.tables.column_types import ColumnTypes
from rebk_dask.readers.tables.layout import Layout, choose_columns
from rebk_dask.readers.tables.parsing import Batch, RowParser
from rebk_dask.readers.tables.parts import TablePart, TableParts

Parser = TypeVar("Parser", bound=RowParser)


class CellTable(ABC, Generic[Parser]):
    """Open at its first row of data, from where `batches` reads it once."""

    source: Any  # what messages call it
    layout: Layout
    selection: Selection
    vector: bool  # whether it holds b or the like, and not A
    likely_rows: int
    doubt = 2  # the factor by which that may be too few
    divisible = False  # whether it has `parts`
    index = ()  # as a data frame has

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.layout.names

    @property
    def width(self) -> int:
        return self.layout.width

    @abstractmethod
    def error(self, problem: str, line: int | None = None) -> InputError: ...

    @abstractmethod
    def survey(self, types: ColumnTypes, budget: int) -> None:
        """Read ahead until each column has shown its kind. The cells that this finds beyond the
        first rows then count in how `parser` takes the numbers to be written."""

    @abstractmethod
    def parser(self, numbers: Sequence[int], text: Sequence[int] | None = None) -> Parser: ...

    @abstractmethod
    def batches(self, parser: Parser, budget: int) -> Iterator[Batch]: ...

    def parts(self, parser: Parser, cut: bool) -> list[TablePart]:
        raise NotImplementedError


def open_cells(table: CellTable[Any]) -> Stream:
    columns, targets = choose_columns(
        table, table.source, table.layout, table.selection, table.vector
    )
    parser = table.parser([*columns, *targets])

    def batches(budget: int) -> Iterator[Array]:
        return (batch.numbers for batch in table.batches(parser, budget))

    stream = table_stream(
        table.source, batches, table.likely_rows, columns, targets, table.names, estimated=True
    )
    stream.doubt = table.doubt
    if table.divisible:
        stream.parts = TableParts(partial(table.parts, parser), len(columns), len(targets))
    return stream
