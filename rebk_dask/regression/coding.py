"""Turning the batches of one part into numbers, and into codes of its own."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash
from scipy import sparse

from rebk_dask.errors import DROP_GAPS, InputError
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.column_parts import Column
from rebk_dask.readers.tables.parts import BadRow
from rebk_dask.regression.cells import Words, gaps_of, is_matrix, rows_where
from rebk_dask.regression.evaluation import Evaluator
from rebk_dask.regression.expressions import Expression, slots_of
from rebk_dask.regression.levels import composed, encoded, is_numeric, label_of, plain
from rebk_dask.regression.model import Variables
from rebk_dask.regression.pieces import CODES, NUMBERS, VALUES, Piece, Run, Shelf
from rebk_dask.regression.rows import height_of

GAPS, WEIGHTLESS = "for gaps", "for a weight of zero"
MOST_INDICATORS = 10**5  # whose covariance no machine holds
_SINGLE = "float", "halffloat", "float32", "float16"
_TYPICAL_ROWS = 255  # which even the smallest batch has


@dataclass
class Census:
    """What the rows of a part have shown."""

    used: int = 0
    filtered: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by cause
    gaps: Counter[int] = field(default_factory=Counter)  # by slot
    numeric: set[Expression] = field(default_factory=set)  # among those that may be either
    categorical: set[Expression] = field(default_factory=set)
    single: set[Expression] = field(default_factory=set)  # in single precision
    sparse: set[Expression] = field(default_factory=set)
    typical: dict[Expression, Any] = field(default_factory=dict)
    declared: dict[Expression, set[tuple[Any, ...]]] = field(
        default_factory=lambda: defaultdict(set)
    )
    words: dict[Expression, Words] = field(default_factory=dict)
    #: For each outcome, a digest of the rows that lack it. Outcomes that agree share their rows.
    lacking: dict[Expression, list[Any]] = field(default_factory=lambda: defaultdict(list))


class Batch:
    """Its rows can be narrowed down, and still be named as the table has them."""

    def __init__(self, names: list[str], columns: list[Column]) -> None:
        self._names, self.columns, self.places = names, columns, np.arange(height_of(columns))
        self._evaluate = Evaluator(names, columns, len(self.places))

    def __len__(self) -> int:
        return len(self.places)

    def keep(self, rows: Array) -> int:
        """Returns the number of the others."""
        import pyarrow as pa

        if rows.all():
            return 0
        self.places, mask = self.places[rows], pa.array(rows)
        self.columns = [
            it._replace(values=it.values[rows] if is_matrix(it.values) else it.values.filter(mask))
            for it in self.columns
        ]
        self._evaluate = Evaluator(self._names, self.columns, len(self))
        return len(rows) - len(self)

    def fault(self, row: Any, problem: str) -> BadRow:
        return BadRow(int(self.places[row]), problem)

    def numbers(self, variable: Expression) -> Any:
        """Only a function may be infinite."""
        try:
            values = self._evaluate(variable)
        except BadRow as bad:
            raise self.fault(*bad.args) from None
        if variable[0] == "column" and (infinite := rows_where(np.isinf, values)).any():
            name = self._names[variable[1]]
            raise self.fault(infinite.argmax(), f"{name!r} is infinite. Remove or replace it.")
        return values

    def levels(self, variable: Expression) -> tuple[Any, Array]:
        """Of a variable without gaps, as `encoded` gives them."""
        import pyarrow as pa

        if variable[0] != "column":
            return encoded(pa.array(self.numbers(variable)))
        column, _, labels = self.columns[variable[1]]
        if pa.types.is_nested(column.type):
            raise InputError(
                f"The column {self._names[variable[1]]!r} holds {column.type}. Make columns of its "
                "entries, or leave it out by naming the others in columns (--columns)."
            )
        values, codes = encoded(column)
        if labels:
            words = [labels.get(value) or label_of(value) for value in values.to_pylist()]
            values = composed(pa.array(words, pa.large_string()))
        return values, codes

    def present(self, variable: Expression) -> Array:
        if variable[0] != "column":
            return np.isfinite(self.numbers(variable))
        gaps = gaps_of(self.columns[variable[1]].values)
        return np.ones(len(self), bool) if gaps is None else ~gaps

    def only(self, rows: Array) -> "Batch":
        (some := copy(self)).keep(rows)
        return some


@dataclass(frozen=True)
class Coder:
    variables: Variables
    shelf: Shelf | None

    def __call__(self, number: int, batches: Iterator[list[Column]]) -> Run:
        census, pieces, done = Census(), [], 0
        for columns in batches:
            self._select(batch := Batch(self.variables.columns, columns), census)
            if len(batch):
                values = self._values(batch, census, done)
                pieces.append(Piece(len(batch), {}, self.shelf).changed(values))
            census.used, done = census.used + len(batch), done + height_of(columns)
        return Run(pieces, census)

    def _select(self, batch: Batch, census: Census) -> None:
        variables = self.variables
        if variables.where is not None:
            census.filtered += batch.keep(np.nan_to_num(batch.numbers(variables.where)) != 0)
        # One of several outcomes may be lacking, and the row still serve the others.
        optional = variables.outcomes if variables.outcomes[1:] else []
        needed = [it for it in variables.all if it not in optional or self._has_another_role(it)]
        census.dropped[GAPS] += batch.keep(self._without_gaps(batch, needed, census))
        for variable in (it for it in variables.all if it[0] != "column" and len(batch)):
            finite, name = np.isfinite(batch.numbers(variable)), variables.names[variable]
            if not (variables.drops or finite.all()):
                raise batch.fault(finite.argmin(), f"{name} is not a finite number. {DROP_GAPS}")
            if variable in needed:
                census.dropped[f"where {name} is not finite"] += batch.keep(finite)
        if variables.weights is not None and len(batch):
            weights = batch.numbers(variables.weights)
            if (weights < 0).any():
                raise batch.fault(np.argmax(weights < 0), "the weight is negative.")
            if variables.frequencies and (weights % 1).any():
                raise batch.fault(np.argmax(weights % 1 > 0), "a frequency must be a whole number.")
            census.dropped[WEIGHTLESS] += batch.keep(weights > 0)

    def _has_another_role(self, outcome: Expression) -> bool:
        variables = self.variables
        return [*variables.numbers, *variables.either, *variables.levels].count(outcome) > 1

    def _without_gaps(self, batch: Batch, needed: list[Expression], census: Census) -> Array:
        variables, whole = self.variables, np.ones(len(batch), bool)
        slots = dict.fromkeys(slot for it in variables.all for slot in slots_of(it))
        gaps = {k: it for k in slots if (it := gaps_of(batch.columns[k].values)) is not None}
        census.gaps.update({slot: int(np.count_nonzero(found)) for slot, found in gaps.items()})
        if gaps and not variables.drops:
            row, slot = min((int(found.argmax()), slot) for slot, found in gaps.items())
            raise batch.fault(row, f"{variables.columns[slot]!r} is missing. {DROP_GAPS}")
        for variable in needed:
            if own := [gaps[slot] for slot in slots_of(variable) if slot in gaps]:
                lacking = np.logical_or.reduce(own)
                if variable[0] != "column":  # such as a test for gaps
                    lacking &= np.isnan(batch.numbers(variable))
                whole &= ~lacking
        return whole

    def _values(self, batch: Batch, census: Census, first_row: int) -> dict[Any, Any]:
        variables, values = self.variables, dict[Any, Any]()
        numeric = [it for it in variables.either if self._is_numeric(batch, it)]
        categorical = [it for it in variables.either if it not in numeric]
        census.numeric.update(numeric)
        census.categorical.update(categorical)
        for variable in dict.fromkeys([*variables.numbers, *numeric]):
            values[NUMBERS, variable] = numbers = batch.numbers(variable)
            self._note_numbers(batch, variable, numbers, census)
        for variable in dict.fromkeys([*variables.levels, *categorical]):
            levels, codes = values[VALUES, variable], values[CODES, variable] = batch.levels(
                variable
            )
            column = batch.columns[variable[1]] if variable[0] == "column" else Column(None)
            if column.declared is not False or column.labels:
                if variable in variables.ordered and column.declared is not None:
                    census.declared[variable].add(_declared_order(column))
            elif variable in categorical and (words := Words.among(levels, codes)):
                words.first = first_row + int(batch.places[words.first])
                if (earlier := census.words.setdefault(variable, words)) is not words:
                    earlier.count += words.count
        return values

    def _is_numeric(self, batch: Batch, variable: Expression) -> bool:
        column, declared, labels = batch.columns[variable[1]]
        if variable in self.variables.numbers or is_matrix(column):
            return True
        if labels:  # a few labels among other numbers do not make a category
            return not np.isin(column.to_numpy(), list(labels)).all()
        return is_numeric(column.type) and not declared

    def _note_numbers(
        self, batch: Batch, variable: Expression, numbers: Any, census: Census
    ) -> None:
        stored = (batch.columns[slot].values for slot in slots_of(variable))
        if any(str(it.dtype if is_matrix(it) else it.type) in _SINGLE for it in stored):
            census.single.add(variable)
        if variable in self.variables.outcomes and self.variables.outcomes[1:]:
            lacking = np.flatnonzero(~np.isfinite(numbers))
            census.lacking[variable].append((len(lacking), xxhash.xxh3_128_digest(lacking.data)))
            numbers = np.delete(numbers, lacking)
        if variable not in census.typical and numbers.shape[0]:
            first = numbers[:_TYPICAL_ROWS]
            if sparse.issparse(first):  # a shift would fill it in
                census.sparse.add(variable)
                first = np.zeros((1, first.shape[1]))
            census.typical[variable] = np.sort(first, axis=0)[len(first) // 2].astype(float)


def _declared_order(column: Column) -> tuple[Any, ...]:
    if column.labels:
        return tuple(column.labels.values())
    return tuple(plain(column.values.dictionary[:MOST_INDICATORS]).to_pylist())
