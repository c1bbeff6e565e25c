"""Tables of Arrow batches: what they consist of, and their numbers as a stream."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.matrix.stream import Stream
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.selection import MOST_COLUMNS, describe, leave_out
from rebk_dask.readers.common.spool import Spool
from rebk_dask.readers.tables.arrow_values import (
    Floats,
    all_finite,
    entry_type,
    is_list,
    list_length,
)
from rebk_dask.readers.tables.batches import batch_height, refuse_gap, table_stream
from rebk_dask.readers.tables.parts import Columns, TableParts
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.result.nesting import parse_json
from rebk_dask.storage.location import reading_ahead


class Part(Protocol):
    """A run of a table's rows. Unless it holds them itself, it is small and can be pickled."""

    @property
    def source(self) -> Any:
        """What messages call it."""

    @property
    def first_row(self) -> int:
        """Within ``source``."""

    @property
    def rows(self) -> int | None: ...

    @property
    def schema(self) -> Any:
        """Its own. It may lack some of the table's columns, or give them other types."""

    def batches(self, names: Sequence[str], height: int) -> Iterator[Any]:
        """Record batches with those of the named columns that it has."""


@dataclass(frozen=True)
class ArrowTable:
    source: Any
    names: Sequence[str]
    parts: Sequence[Part]
    rows: int | None  # None where only reading them all would tell
    sample: Part | None = None  # to look at in place of parts that can be read only once
    index: Sequence[str] = ()  # the columns that pandas has saved as its index

    @property
    def width(self) -> int:
        return len(self.names)

    @classmethod
    def of(
        cls, source: Any, parts: Sequence[Part], rows: int | None, sample: Part | None = None
    ) -> "ArrowTable":
        """With the columns of all parts, matched by name."""
        names, every = dict[str, None](), dict[str, None]()
        for part in _one_of_each_schema(parts):
            if len(set(part.schema.names)) < len(part.schema):
                raise InputError(f"{part.source} has several columns of one name. Rename them.")
            names |= dict.fromkeys(_data_columns(part.schema, part.source))
            every |= dict.fromkeys(part.schema.names)
        return cls(source, list(names), parts, rows, sample, [n for n in every if n not in names])

    @classmethod
    def of_files(cls, files: Sequence[Any], parts: Sequence[Part]) -> "ArrowTable":
        if not parts:
            raise InputError(f"{files[0]} holds no rows of numbers.")
        return cls.of(files[0], parts, sum(part.rows or 0 for part in parts))


def remote_parts(parts: Sequence[Part], names: Sequence[str]) -> list[Any]:
    """What reading these columns would fetch, to be given to `reading_ahead`."""
    return [each for part in parts if hasattr(part, "ranges") for each in part.ranges(names)]


def _one_of_each_schema(parts: Sequence[Part]) -> list[Part]:
    """The parts whose schema is not that of the one before."""
    return [
        part
        for k, part in enumerate(parts)
        if not k or not part.schema.equals(parts[k - 1].schema, check_metadata=True)
    ]


def _data_columns(schema: Any, source: Any) -> list[str]:
    """Without the index that pandas and Dask save beside the data."""
    try:
        index = parse_json((schema.metadata or {}).get(b"pandas", b"{}")).get("index_columns", [])
    except (ValueError, AttributeError) as error:
        raise InputError(f"The pandas metadata of {source} is damaged: {error}") from None
    unnamed = re.compile(r"__index_level_\d+__|__null_dask_index__")
    return [name for name in schema.names if name not in index and not unnamed.fullmatch(name)]


@dataclass(frozen=True)
class _Numbers:
    """The chosen columns of a part."""

    part: Any
    floats: Floats
    names: Sequence[str]  # all the table's
    drops: bool

    @property
    def source(self) -> Any:
        return self.part.source

    @property
    def rows(self) -> int:
        return self.part.rows

    def remote_parts(self) -> list[Any]:
        return remote_parts([self.part], self.floats.names)

    def read(self, budget: int, tally: Tally | None = None, raw: bool = False) -> Iterator[Any]:
        floats, done = self.floats, self.part.first_row
        height = batch_height(budget // 2, len(floats.labels))
        # With a tally the parts are read side by side, which beats threads within each.
        alone = tally is None or not hasattr(self.part, "threaded")
        part = self.part if alone else replace(self.part, threaded=False)
        for batch in part.batches(list(dict.fromkeys(floats.names)), height):
            if len(batch):
                buffers = floats.doubles(batch) if raw else None
                checked = partial(self._checked, batch, done)
                yield checked() if buffers is None else Columns(buffers, len(batch), checked)
            done += len(batch)

    def _checked(self, batch: Any, first_row: int) -> Array:
        values = self.floats.of(batch, self.source, first_row)
        if not self.drops and not all_finite(values):
            row, k = np.argwhere(~np.isfinite(values))[0]
            position, label = self.names.index(self.floats.owner(k)), self.floats.labels[k]
            where = f"row {first_row + row + 1}, column {position + 1} ({label!r})"
            raise refuse_gap(f"{self.source}, {where}", values[row, k])
        return values

    def review(self, earlier: Tally, own: Tally) -> Tally:
        return own


def open_arrow(table: ArrowTable, context: Context, in_files: bool = False) -> Stream:
    """Positions count the table's own columns, so a column of lists is chosen as a whole."""
    selection = context.selection
    columns, targets = selection.pick(table.names, table.width, table.source)
    floats = _floats(table, columns, targets, selection.drops)
    labels = floats.labels
    n = sum(length or 1 for length in floats.lengths[: len(columns)])

    def numbers(part: Part) -> _Numbers:
        return _Numbers(part, floats, table.names, selection.drops)

    def batches(budget: int) -> Iterator[Array]:
        with reading_ahead(remote_parts(table.parts, floats.names)):
            for part in table.parts:
                yield from numbers(part).read(budget)

    read, rows = batches, table.rows
    if rows is None:
        spool, rows = Spool(context), 0
        for values in batches(context.memory_limit // 3):
            spool.add(rows, values)
            rows += len(values)
        read = lambda budget: (values for _, values in spool.drain())  # noqa: E731
    stream = table_stream(
        table.source, read, rows, range(n), range(n, len(labels)), labels, floats.dtype
    )
    if in_files:
        stream.parts = TableParts(lambda cut: list(map(numbers, table.parts)), n, len(labels) - n)
    return stream


def whole_table(table: ArrowTable) -> Array:
    """All its columns as one array, such as b."""
    floats = _floats(table, list(range(table.width)), [], drops=True)
    pieces = [np.empty((0, len(floats.labels)), floats.dtype)]
    for part in table.parts:
        done = part.first_row
        for batch in part.batches(table.names, 2**16):
            pieces.append(floats.of(batch, part.source, done))
            done += len(batch)
    return np.concatenate(pieces)


def _floats(table: ArrowTable, columns: list[int], targets: list[int], drops: bool) -> Floats:
    """How the chosen columns become numbers, once every part is known to hold such."""
    chosen, names = [*columns, *targets], table.names
    types: dict[int, list[Any]] = {k: [] for k in chosen}
    for part in _one_of_each_schema(table.parts):
        own = dict(zip(part.schema.names, part.schema.types, strict=True))
        if text := [k for k in chosen if names[k] in own and entry_type(own[names[k]]) is None]:
            raise InputError(
                f"{part.source}: {describe(text[0], names)} holds {own[names[text[0]]]}, "
                f"not numbers. {leave_out(text, columns)}"
            )
        if not drops and (absent := [k for k in chosen if names[k] not in own]):
            raise InputError(
                f"The columns of the files differ: {part.source} lacks "
                f"{describe(absent[0], names)}. {leave_out(absent, columns)} "
                "Or pass missing='drop' (--missing drop) to leave out that file's rows."
            )
        for k, seen in types.items():
            seen += [own[names[k]]] if names[k] in own else []
    lengths = [_length(table, names[k]) if any(map(is_list, types[k])) else None for k in chosen]
    if (width := sum(length or 1 for length in lengths)) > MOST_COLUMNS:
        raise InputError(f"{table.source} has {width} columns, and the limit is {MOST_COLUMNS}.")
    single = all(entry_type(kind) == "float32" for seen in types.values() for kind in seen)
    return Floats([names[k] for k in chosen], lengths, np.float32 if single else np.float64)


def _length(table: ArrowTable, name: str) -> int:
    """That of the column's first list."""
    for part in [table.sample] if table.sample else table.parts:
        if name in part.schema.names and is_list(kind := part.schema.field(name).type):
            if length := getattr(kind, "list_size", 0):
                return length
            for batch in part.batches([name], 64):
                if length := list_length(batch[name]):
                    return length
    raise InputError(f"{table.source}: no list of numbers is found in the column {name!r}.")
