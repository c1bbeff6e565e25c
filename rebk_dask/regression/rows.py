"""The one read of a table, which leaves its usable rows as numbers and codes."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from rebk_dask.errors import DROP_GAPS, InputError, writing
from rebk_dask.host import give_back_memory
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.readers.tables.columns import Table, read_columns
from rebk_dask.regression.cells import Suspect, gaps_of, numbers_of
from rebk_dask.regression.levels import Levels, is_numeric, plain
from rebk_dask.regression.roles import Roles
from rebk_dask.result.files import save_npy
from rebk_dask.storage.scratch import require_scratch_room

_MOST_ROWS = 2**20  # in a batch
_HELD_SHARE = 1 / 8  # of the limit: the solves need several times as much
_ENOUGH_ROWS = 10**6  # to tell an identifier before its levels fill the memory


def batch_height(limit: int, width: int) -> int:
    return int(np.clip(limit // (400 * width), 256, _MOST_ROWS))


@dataclass(frozen=True)
class Piece:
    """Some rows. Each array is at hand, or the path of a scratch file."""

    numbers: dict[int, Any]  # by the column's position in the table
    codes: dict[int, Any]
    rows: slice

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    def number(self, column: int) -> Array:
        return self._read(self.numbers[column])

    def code(self, column: int) -> Array:
        return self._read(self.codes[column])

    def _read(self, kept: Any) -> Array:
        return np.array(np.load(kept, "r")[self.rows]) if isinstance(kept, str) else kept[self.rows]

    def cut(self, height: int) -> Iterator["Piece"]:
        for start in range(0, len(self), height):
            yield Piece(self.numbers, self.codes, slice(start, min(start + height, len(self))))


@dataclass
class Rows:
    roles: Roles
    pieces: list[Piece] = field(default_factory=list)
    levels: dict[int, Levels] = field(default_factory=dict)
    categorical: list[int] = field(default_factory=list)  # among the regressors
    single: set[int] = field(default_factory=set)  # columns in single precision
    used: int = 0
    dropped: int = 0
    held: int = 0  # bytes in memory


class _Reader:
    def __init__(self, table: Table, roles: Roles, context: Context, drops: bool) -> None:
        self.table, self.roles, self.context, self.drops = table, roles, context, drops
        self.rows, self.folder = Rows(roles), ""
        self.suspects: dict[int, Suspect] = {}
        self.numeric: list[int] = []

    def take(self, batch: list[Any]) -> None:
        import pyarrow as pa

        rows, roles, first = self.rows, self.roles, self.rows.used + self.rows.dropped
        given = dict(zip(roles.used, batch, strict=True))
        columns = {k: plain(column) for k, column in given.items()}
        places = first + np.arange(len(batch[0]))
        if gaps := {k: found for k in columns if (found := gaps_of(columns[k])) is not None}:
            any_gap = np.logical_or.reduce(list(gaps.values()))
            if any_gap.any() and not self.drops:
                row = int(any_gap.argmax())
                name = roles.names[next(k for k in gaps if gaps[k][row])]
                raise InputError(f"{self._place(first + row)}: {name!r} is missing. {DROP_GAPS}")
            places, kept = places[~any_gap], pa.array(~any_gap)
            columns = {k: column.filter(kept) for k, column in columns.items()}
        rows.used, rows.dropped = (
            rows.used + len(places),
            rows.dropped + len(batch[0]) - len(places),
        )
        if not len(places):
            return
        if not self.numeric:
            self._assign({k: column.type for k, column in given.items()})
        numbers = {
            k: numbers_of(columns[k], roles.names[k], lambda row: self._place(places[row]))
            for k in self.numeric
        }
        if roles.weights is not None and (negative := numbers[roles.weights] < 0).any():
            raise InputError(f"{self._place(places[negative.argmax()])}: the weight is negative.")
        codes = {k: levels.add(columns[k]) for k, levels in rows.levels.items()}
        for k, suspect in self.suspects.items():
            suspect.see(rows.levels[k], codes[k], places)
            if len(rows.levels[k]) > _ENOUGH_ROWS:
                suspect.judge(rows.levels[k])
        rows.pieces.append(
            Piece(self._kept(numbers, "x"), self._kept(codes, "c"), slice(0, len(places)))
        )

    def _place(self, row: Any) -> str:
        return f"{self.table.source}, row {row + 1}"

    def _assign(self, types: dict[int, Any]) -> None:
        import pyarrow as pa

        rows, roles = self.rows, self.roles
        for k, kind in types.items():
            if pa.types.is_nested(kind):
                raise InputError(
                    f"The column {roles.names[k]!r} holds {kind}. Make columns of its entries, or "
                    "leave it out by naming the others in columns (--columns)."
                )
        for k in roles.columns:
            if k in roles.categories or not is_numeric(types[k]):
                rows.categorical.append(k)
            if k in rows.categorical and k not in roles.categories:
                declared = pa.types.is_dictionary(types[k])
                self.suspects[k] = Suspect(roles.names[k], self.table.source, declared)
        numeric = [k for k in roles.columns if k not in rows.categorical]
        self.numeric = [k for k in (*numeric, roles.target, roles.weights) if k is not None]
        rows.single = {k for k in numeric if types[k] in (pa.float32(), pa.float16())}
        rows.levels = {k: Levels() for k in (*rows.categorical, *roles.grouping)}

    def _kept(self, arrays: dict[int, Array], kind: str) -> dict[int, Any]:
        nbytes = sum(array.nbytes for array in arrays.values())
        if not self.folder and self.rows.held + nbytes <= _HELD_SHARE * self.context.memory_limit:
            self.rows.held += nbytes
            return arrays
        self.folder = self.folder or self.context.scratch()
        require_scratch_room(nbytes)
        paths = {
            k: os.path.join(self.folder, f"{len(self.rows.pieces)}{kind}{k}.npy") for k in arrays
        }
        for k, path in paths.items():
            with writing(path):
                save_npy(path, arrays[k])
        return paths


def read_rows(
    table: Table, roles: Roles, context: Context, drops: bool, progress: bool | None
) -> Rows:
    reader = _Reader(table, roles, context, drops)
    height, rows = batch_height(context.memory_limit, len(roles.used)), reader.rows
    hidden = None if progress is None else not progress
    with tqdm(desc="reading", unit=" rows", unit_scale=True, disable=hidden, leave=False) as bar:
        for batch in read_columns(table, roles.used, roles.as_text, height, context):
            reader.take(batch)
            bar.update(len(batch[0]))
    if not rows.used:
        why = (
            "Every row has a gap. Leave out the columns that are empty."
            if rows.dropped
            else "It has no rows."
        )
        raise InputError(f"Nothing of {table.source} can be fitted. {why}")
    for k, suspect in reader.suspects.items():
        suspect.judge(rows.levels[k])
    for levels in rows.levels.values():
        levels.finish(typed=not isinstance(table, CellTable))
    if reader.folder:  # memory is short
        give_back_memory()
    return rows
