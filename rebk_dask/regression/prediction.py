"""Applying a fit to new rows."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, writing
from rebk_dask.formulation.options import Options
from rebk_dask.numeric import Array
from rebk_dask.readers.alignment import require_fixed_order
from rebk_dask.readers.tables.column_parts import Column
from rebk_dask.regression.coding import Batch
from rebk_dask.regression.design import Columns, Design
from rebk_dask.regression.expressions import Expression, slots_of
from rebk_dask.regression.levels import JointLevels, Levels
from rebk_dask.regression.matrices import MatrixTable
from rebk_dask.regression.model import Drafter, Variables
from rebk_dask.regression.pieces import CODES, NUMBERS, Piece, Run, Shelf
from rebk_dask.regression.reading import Reading, Source
from rebk_dask.regression.rows import Report, Rows
from rebk_dask.solving.signals import Interrupts
from rebk_dask.storage.scratch import scratch_root

_HELD_SHARE = 0.25  # of the limit, beyond which the predictions are a mapped file
_UNDETERMINED = ""  # stands for a column's name among the doubts

Doubts = dict[str, list[Any]]  # by column: one of its unseen levels, and their rows


@dataclass(frozen=True, eq=False)
class Predictor:
    """Its first column of coefficients gives the prediction. Each other is a combination that is
    zero in every row that was fitted, so a row that takes it beyond its tolerance is undetermined.
    """

    reading: Reading
    variables: Variables
    design: Design
    coefficients: Array
    constant: Array
    tolerances: Array
    levels: dict[Expression, Levels]
    effects: list[tuple[Expression, Array]]  # what each level adds to each combination
    #: Pairs of effects, with the component of each level. A row must lie within one.
    apart: list[tuple[Sequence[Expression], Sequence[Array]]] = field(default_factory=list)
    matrix: list[str] | None = None  # the columns of the matrix that was fitted, if one was

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(_from_slopes(**state)) if "slopes" in state else state)

    @property
    def slots(self) -> list[int]:
        return sorted({slot for variable in self.variables.all for slot in slots_of(variable)})

    def fitted(self, batch: Batch, doubts: Doubts) -> Array:
        values: dict[Any, Any] = {(NUMBERS, it): batch.numbers(it) for it in self.variables.numbers}
        codes = {it: self._codes(batch, it, doubts) for it in self.levels}
        known = np.logical_and.reduce(
            [np.ones(len(batch), bool), *(it >= 0 for it in codes.values())]
        )
        piece = Piece(len(batch), values | {(CODES, it): own.clip(0) for it, own in codes.items()})
        fitted, determined = [], []
        for part in piece.cut(self.design.height()):
            block, own = self.design.block(part), np.ones(part.height, bool)
            sums, sizes = (
                block @ self.coefficients + self.constant,
                abs(block) @ abs(self.coefficients[:, 1:]),
            )
            for variable, effects in self.effects:
                sums += effects.take(part.code(variable), axis=0)
            for pair, components in self.apart:
                own &= np.equal(*map(np.take, components, map(part.code, pair)))
            fitted.append(sums[:, 0])
            determined.append(own & (abs(sums[:, 1:]) <= self.tolerances * (1 + sizes)).all(axis=1))
        result = np.concatenate(fitted)
        known &= np.isfinite(result)
        if lost := int(np.count_nonzero(known & ~np.concatenate(determined))):
            doubts.setdefault(_UNDETERMINED, [None, 0])[1] += lost
        return np.where(known & np.concatenate(determined), result, np.nan)

    def _codes(self, batch: Batch, variable: Expression, doubts: Doubts) -> Array:
        """−1 for a gap, or a level that the fit has not seen."""
        levels, name = self.levels[variable], self.variables.names[variable]
        if isinstance(levels, JointLevels):
            members = [_found(batch, *it) for it in zip(variable[1:], levels.factors, strict=True)]
            codes = levels.find_codes([own for own, _, _ in members])
            present = np.logical_and.reduce([own for _, own, _ in members])
        else:
            members = [_found(batch, variable, levels)]
            codes, present, _ = members[0]
        if len(unseen := np.flatnonzero(present & (codes < 0))):
            example = tuple(level(unseen[0]) for _, _, level in members)
            doubts.setdefault(name, [example if example[1:] else example[0], 0])[1] += len(unseen)
        return codes

    @contextmanager
    def opened(self, data: Any, storage_options: Any, client: Any = None) -> Iterator[Source]:
        with Interrupts() as interrupts, ExitStack() as cleanup:
            if self.matrix is not None:
                if len(self.levels):
                    raise InputError("A matrix has no labels, so its effects cannot be predicted.")
                settings = {"memory_limit": self.reading.limit, "storage_options": storage_options}
                options = Options.of(**settings, client=client, missing="drop")
                data = MatrixTable(data, None, options, cleanup, interrupts.stop)
                if (width := len(data.regressors)) != len(self.matrix):
                    raise InputError(
                        f"The matrix has {width} columns, and the fit {len(self.matrix)}."
                    )
            yield Source(data, self.reading, cleanup, interrupts.stop, client, storage_options)

    def positions(self, table: Any, slots: Sequence[int]) -> list[int]:
        drafter = Drafter(table)
        found = [drafter.columns(self.variables.columns[slot])[0] for slot in slots]
        return [drafter.model.positions[variable[1]] for variable in found]

    def batch(self, slots: Sequence[int], columns: list[Column]) -> Batch:
        """The columns that are not needed may be any."""
        given = dict(zip(slots, columns, strict=False))
        every = [given.get(slot, columns[0]) for slot in range(len(self.variables.columns) or 1)]
        return Batch(self.variables.columns, every)

    def __call__(self, data: Any, storage_options: Any) -> Array:
        require_fixed_order(data, "The table")  # or nothing would tell whose each value is
        with self.opened(data, storage_options) as source:
            slots, positions = self.slots, self.positions(source.table, self.slots)
            text = {
                k
                for k, slot in zip(positions, slots, strict=True)
                if slot in self.variables.as_text
            }
            rows, reports = source.read(
                positions or [0],
                text | ({0} if not positions else set()),
                lambda shelf: partial(self._predict, shelf),
            )
            values = _joined(rows, sum(report.rows for report in reports), self.reading.limit)
        files = list(dict.fromkeys(str(report.start[0]) for report in reports))
        if files != sorted(files) and not isinstance(data, list | tuple):
            first = next(k for k in range(len(files)) if files[k] > files[k + 1])
            warnings.warn(
                f"The predictions are in the order of the files' numbers, so {files[first]} comes "
                f"before {files[first + 1]}. pandas reads them in another. To match predictions "
                "with their rows, use augment.",
                stacklevel=3,
            )
        warn_of_doubts(reports)
        return values

    def _predict(self, shelf: Shelf | None, number: int, batches: Iterator[list[Column]]) -> Run:
        doubts, pieces, slots = Doubts(), [], self.slots
        with np.errstate(all="ignore"):
            for columns in batches:
                values = self.fitted(self.batch(slots, columns), doubts)
                pieces.append(Piece(len(values), {}, shelf).changed({"fitted": values}))
        return Run(pieces, doubts)


def _found(batch: Batch, variable: Expression, levels: Levels) -> tuple[Array, Array, Any]:
    """Each row's code, whether it has a value, and what gives the value in a row."""
    present, codes = batch.present(variable), np.full(len(batch), -1, np.int32)
    if not present.any():
        return codes, present, None
    values, own = batch.only(present).levels(variable)
    codes[present] = levels.find(values).take(own)
    return codes, present, lambda row: values[own[np.count_nonzero(present[:row])]].as_py()


def _joined(rows: Rows, height: int, limit: int) -> Array:
    arrays = (piece["fitted"] for run in rows.runs for piece in rows.runner.fetch(run).pieces)
    if 8 * height <= _HELD_SHARE * limit:
        return np.concatenate([np.empty(0), *arrays])
    with writing(root := scratch_root()), tempfile.TemporaryFile(dir=root) as file:
        file.writelines(arrays)
        file.flush()
        return np.asarray(np.memmap(file, float, "c"))


def warn_of_doubts(reports: list[Report]) -> None:
    doubts = Doubts()
    for name, (level, count) in (it for report in reports for it in report.own.items()):
        doubts.setdefault(name, [level, 0])[1] += count
    for name, (level, count) in doubts.items():
        cause = f"{name!r} has levels that the fit has not seen, such as {level!r}"
        if name == _UNDETERMINED:
            cause = "The data that were fitted do not determine some combinations of values"
        rows = f"{count} row{'s' * (count > 1)}"
        warnings.warn(f"{cause}, so the prediction is NaN in {rows}.", stacklevel=4)


def _from_slopes(
    constant: float,
    slopes: dict[str, tuple[float, float]],
    lookups: list[tuple[str, Levels, Array]],
    reading: Reading,
) -> Predictor:
    """What release 0.2 has pickled: by column, a slope and a shift or what each level adds."""
    columns = list(dict.fromkeys([*slopes, *(name for name, *_ in lookups)]))
    variable = {name: ("column", slot) for slot, name in enumerate(columns)}
    levels: dict[Expression, Levels] = {variable[name]: own for name, own, _ in lookups}
    names: dict[Expression, str] = {own: name for name, own in variable.items()}
    return Predictor(
        reading,
        Variables(columns, names, [variable[name] for name in slopes], list(levels)),
        Design([Columns((variable[name],), (), shift) for name, (_, shift) in slopes.items()]),
        np.array([slope for slope, _ in slopes.values()])[:, None],
        np.array([constant]),
        np.empty(0),
        levels,
        [(variable[name], added[:, None]) for name, _, added in lookups],
    )
