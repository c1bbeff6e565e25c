"""Applying a fit to new rows."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.readers.alignment import require_fixed_order
from rebk_dask.readers.common.selection import positions_of
from rebk_dask.readers.tables.columns import read_columns
from rebk_dask.regression.cells import gaps_of, numbers_of
from rebk_dask.regression.levels import Levels, plain
from rebk_dask.regression.reading import Reading
from rebk_dask.regression.rows import batch_height


@dataclass(frozen=True, eq=False)
class Predictor:
    constant: float
    slopes: dict[str, tuple[float, float]]  # by column: its coefficient and its shift
    lookups: list[tuple[str, Levels, Array]]  # a column, its levels, and what each adds
    reading: Reading

    def __call__(self, data: Any, storage_options: Any) -> Array:
        require_fixed_order(data, "The table")  # or nothing would tell whose each value is
        names = list(dict.fromkeys([*self.slopes, *(name for name, *_ in self.lookups)]))
        parts, unseen = [np.empty(0)], dict[str, list[Any]]()
        with ExitStack() as cleanup:
            table, context = self.reading.open(data, cleanup, None, storage_options)
            where = table.names, table.width, table.source
            positions = [positions_of(name, *where)[0] for name in names]
            text = {k for k, name in zip(positions, names, strict=True) if name not in self.slopes}
            height = batch_height(self.reading.limit, len(names) + 1)
            for batch in read_columns(table, positions or [0], text, height, context):
                columns, first = (
                    dict(zip(names, map(plain, batch), strict=False)),
                    sum(map(len, parts)),
                )
                values = np.full(len(batch[0]), self.constant)
                for name, (slope, shift) in self.slopes.items():
                    place = lambda row, at=first: f"{table.source}, row {at + row + 1}"  # noqa: E731
                    values += slope * (numbers_of(columns[name], name, place) - shift)
                for name, levels, added in self.lookups:
                    codes, gaps = levels.find(columns[name]), gaps_of(columns[name])
                    values += np.append(added, np.nan)[codes]
                    if (new := (codes < 0) & (True if gaps is None else ~gaps)).any():
                        record = unseen.setdefault(name, [columns[name][new.argmax()].as_py(), 0])
                        record[1] += int(new.sum())
                parts.append(values)
        for name, (level, count) in unseen.items():
            warnings.warn(
                f"{name!r} has levels that the fit has not seen, such as {level!r}, so the "
                f"prediction is NaN in {count} row{'s' * (count > 1)}.",
                stacklevel=3,
            )
        return np.concatenate(parts)
