"""Writing a table's fitted values and residuals, beside some of its own columns, as Parquet."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require, writing
from rebk_dask.readers.files import would_read
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.readers.tables.cells import is_gap
from rebk_dask.readers.tables.column_parts import Column
from rebk_dask.readers.tables.parts import Ends
from rebk_dask.regression.expressions import Expression, slots_of
from rebk_dask.regression.levels import plain
from rebk_dask.regression.model import Drafter
from rebk_dask.regression.pieces import Run
from rebk_dask.regression.prediction import Doubts, Predictor, warn_of_doubts
from rebk_dask.result.files import replacing
from rebk_dask.storage.location import Location

_ADDED = "fitted", "residual"
_FILE_SHARE, _FILE_BYTES = 1 / 16, 2**28  # of the limit, and at most, as a file is made in memory


@dataclass(frozen=True)
class _Writer:
    predictor: Predictor
    outcome: Expression | None
    slots: list[int]  # of the first columns of a batch. Those that are kept follow.
    kept: list[str]
    whole: set[str]  # those of them that a text file writes as integers
    folder: Location
    token: str  # in the name of each file, so that it is known to be ours

    def __call__(self, number: int, batches: Iterator[list[Column]]) -> Run:
        doubts, most = Doubts(), min(_FILE_SHARE * self.predictor.reading.limit, _FILE_BYTES)
        tables = (self._table(columns, doubts) for columns in batches)
        for count, first in enumerate(tables):
            file = self.folder / f"part-{number:06}-{count:05}-{self.token}.parquet"
            file.write(_packed(first, tables, most))
        return Run([], doubts)

    def afresh(self, _: Any) -> "_Writer":
        """A read that has to start again may cut the table elsewhere."""
        for name in self.folder.listing():
            if name.endswith(f"-{self.token}.parquet"):
                (self.folder / name).delete()
        return self

    def _table(self, columns: list[Column], doubts: Doubts) -> Any:
        import pyarrow as pa

        batch = self.predictor.batch(self.slots, columns)
        with np.errstate(all="ignore"):
            fitted = self.predictor.fitted(batch, doubts)
            residuals = (np.nan if self.outcome is None else batch.numbers(self.outcome)) - fitted
        own = columns[len(self.slots) :]
        arrays = [self._as_kept(*pair) for pair in zip(self.kept, own, strict=False)]
        arrays += (pa.array(it, mask=~np.isfinite(it)) for it in (fitted, residuals))
        return pa.table(arrays, [*self.kept, *_ADDED])

    def _as_kept(self, name: str, column: Column) -> Any:
        import pyarrow as pa

        values = plain(column.values) if column.declared is False else column.values
        if name in self.whole and pa.types.is_floating(values.type):
            with suppress(ValueError):
                return pa.array(values.to_numpy(), from_pandas=True).cast("int64")
        return values


def _packed(first: Any, rest: Iterator[Any], most: float) -> Any:
    """One file, of the first table and as many more as it takes."""
    import pyarrow as pa
    from pyarrow import parquet

    tables = [first]
    while sum(it.nbytes for it in tables) < most and (table := next(rest, None)) is not None:
        tables.append(table)
    whole = pa.concat_tables(tables, promote_options="permissive")
    parquet.write_table(whole, packed := pa.BufferOutputStream())
    return packed.getvalue()


def _check_target(target: Location, data: Any) -> None:
    for source in data if isinstance(data, list | tuple) else [data]:
        if isinstance(source, str | os.PathLike):
            inside = f"{target.address}/".startswith(f"{os.fspath(source).rstrip('/')}/")
            if inside or (target.local and would_read(os.fspath(source), Path(target.address))):
                raise InputError(f"Cannot write {target}: that would change the input {source}.")
    taken = os.path.lexists(target.address) if target.local else target.exists()
    is_empty = target.local and os.path.isdir(target.address) and not os.listdir(target.address)
    if taken and not (is_empty and not target.is_link):
        raise InputError(
            f"{target} exists, and is left as it is. Remove it, or choose another path."
        )


@contextmanager
def _folder_for(target: Location, token: str) -> Iterator[Location]:
    """On a disk it appears whole or not at all. In a bucket, a failure takes back our files."""
    is_file = target.name.lower().endswith((".parquet", ".parq", ".pq"))
    if target.local:
        with writing(target):
            os.makedirs(os.path.dirname(os.path.abspath(target.address)), exist_ok=True)
        with replacing(target.address) as fresh:
            (folder := fresh.with_name("parts") if is_file else fresh).mkdir()
            yield Location(str(folder))
            if is_file:
                _join(sorted(folder.iterdir()), fresh)
            _check_target(target, None)  # something may have come there meanwhile
        return
    if is_file:
        raise InputError(f"In a bucket, augment writes a folder. Leave the extension off {target}.")
    try:
        yield target
    except BaseException:
        with suppress(OSError):
            for name in (name for name in target.listing() if token in name):
                (target / name).delete()
        raise


def _join(files: list[Path], whole: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    schema = pa.unify_schemas(list(map(parquet.read_schema, files)), promote_options="permissive")
    with parquet.ParquetWriter(whole, schema) as writer:
        for path in files:
            with parquet.ParquetFile(path) as file:
                writer.write_table(file.read().cast(schema))


def _holds_integers(table: Any, position: int) -> bool:
    """In its first rows, as text that a double does not spoil."""
    cells = [cell for cell in table.layout.cells(position) if not is_gap(cell)]
    return all(re.fullmatch(r"-?(0|[1-9]\d{0,14})", cell) for cell in cells) and bool(cells)


def _holds_codes(table: Any, position: int) -> bool:
    return any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in table.layout.cells(position))


def augment(
    predictor: Predictor, data: Any, path: Any, keep: Any, client: Any, storage_options: Any
) -> None:
    require("pyarrow.parquet", "tables", "augment")
    target, token = Location.of(path, storage_options), uuid.uuid4().hex[:12]
    _check_target(target, data)
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(_folder_for(target, token))
        source = cleanup.enter_context(predictor.opened(data, storage_options, client))
        table, variables, drafter = source.table, predictor.variables, Drafter(source.table)
        kept = [drafter.model.positions[it[1]] for it in drafter.columns(keep)]
        names = list(drafter.model.variables.columns)
        for name in set(names) & set(_ADDED):
            raise InputError(f"augment adds a column named {name!r}, so it cannot keep one too.")
        needed = {slot for it in variables.outcomes for slot in slots_of(it)}
        is_known = needed and all(drafter.has(variables.columns[slot]) for slot in needed)
        slots = sorted({*predictor.slots, *(needed if is_known else ())})
        positions = predictor.positions(table, slots)
        numbers = {
            k for k, slot in zip(positions, slots, strict=True) if slot not in variables.as_text
        }
        text = {*positions, *kept} - numbers
        whole = set()
        for k, name in zip(kept, names, strict=True) if isinstance(table, CellTable) else ():
            if _holds_integers(table, k):  # what is kept should look as it would in pandas
                whole.add(name)
            if name in whole or not (k in positions or _holds_codes(table, k)):
                text.discard(k)
        outcome = variables.outcomes[0] if is_known else None
        writer = _Writer(predictor, outcome, slots, names, whole, folder, token)
        # Workers write only where they read back what this process has put.
        (mark := folder / f"_{token}").write(token.encode())
        cleanup.callback(mark.delete)
        _, reports = source.read(
            [*positions, *kept] or [0], text, writer.afresh, writes=[Ends(mark)]
        )
        if not any(report.rows for report in reports):
            raise InputError(f"{table.source} has no rows.")
    warn_of_doubts(reports)
