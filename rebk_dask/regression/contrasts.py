"""The columns that the terms of a model become, and their names.

A category loses its reference level wherever the earlier terms already span it. This is the rule
of R, patsy and formulaic.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require_memory, suggestion
from rebk_dask.numeric import EPS, Array
from rebk_dask.regression.design import Columns, Design
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.levels import Levels, composed, label_of, plain
from rebk_dask.regression.model import Factor, Model, Term
from rebk_dask.regression.sample import Sample

_SQUARES = 8  # of the design's width, that the triangle and the covariance take
ROUNDINGS = 50  # that a value in the data may have gone through
_DOUBLE_NOISE, _SINGLE_NOISE = ROUNDINGS * EPS, 2e-7

Coding = dict[Expression, bool]  # for each category of a term, whether it keeps all its levels


@dataclass(frozen=True)
class Layout:
    """The design has the exogenous regressors, the instruments, the endogenous regressors and the
    outcomes. A model with no constant has a last column of ones, to see if it has one after all."""

    design: Design
    names: list[str]
    exogenous: Array
    instruments: Array
    endogenous: Array
    outcomes: Array
    intercept: bool
    references: list[str]
    precision: Array  # the share of each column that may be rounding


def _codings(categories: list[Expression], numbers: Any, spanned: set[Any]) -> list[Coding]:
    """What a term adds to the earlier ones, in as few runs of columns as there can be."""
    subsets = (it for count in range(len(categories) + 1) for it in combinations(categories, count))
    new = [it for it in subsets if (numbers, frozenset(it)) not in spanned]
    spanned.update((numbers, frozenset(it)) for it in new)
    codings = [dict.fromkeys(it, False) for it in new]
    while pair := next(_mergeable(codings), None):
        short, long = pair
        (added,) = long.keys() - short.keys()
        long[added] = True  # a category with a constant beside it is all of its levels
        codings.remove(short)
    return codings


def _mergeable(codings: list[Coding]) -> Iterator[tuple[Coding, Coding]]:
    for short, long in combinations(codings, 2):
        added = [long[variable] for variable in long.keys() - short.keys()]
        if added == [False] and short.items() <= long.items():
            yield short, long


class _Builder:
    def __init__(self, model: Model, sample: Sample, matrix_names: list[str], limit: int) -> None:
        self.model, self.sample, self.matrix_names, self.limit = model, sample, matrix_names, limit
        self.terms, self.names, self.references = list[Columns](), list[str](), dict[str, None]()
        self.shifted = model.intercept or bool(model.effects)
        self.orders = {
            it.variable: self._order(it) for it in model.factors if self._is_category(it)
        }
        for variable in model.references.keys() - self.orders.keys():
            name = model.name(variable)
            raise InputError(
                f"reference_levels names {name!r}, which is no category. Write C({name})."
            )

    def _is_category(self, factor: Factor) -> bool:
        return factor.category or factor.variable in self.sample.census.categorical

    def _order(self, factor: Factor) -> Array:
        """Its codes, with that of the reference first."""
        model, variable = self.model, factor.variable
        levels, declared = self.sample.levels[variable], self.sample.census.declared.get(variable)
        first = _codes_of(_agreed(declared), levels) if declared else []
        if variable in model.references:
            wanted, labels = model.references[variable], levels.labels()
            found = [labels.index(it) for it in [label_of(wanted)] if it in labels]
            if not (found := found or _codes_of([wanted], levels)):
                problem = (
                    f"{model.name(variable)!r} has no level {wanted!r} in the rows that are used"
                )
                raise InputError(f"{problem}. {suggestion(wanted, labels)}")
            first = found + first
        return np.array(list(dict.fromkeys([*first, *range(len(levels))])))

    def add(self, terms: list[Term], spanned: set[Any]) -> Array:
        """Returns their columns."""
        start = len(self.names)
        for term in terms:
            categories = [it.variable for it in term if self._is_category(it)]
            numbers = tuple(it.variable for it in term if not self._is_category(it))
            for coding in _codings(categories, frozenset(numbers), spanned):
                self._add(term, numbers, coding)
        return np.arange(start, len(self.names))

    def _add(self, term: Term, numbers: tuple[Expression, ...], coding: Coding) -> None:
        typical = prod(self.sample.census.typical[variable] for variable in numbers)
        shift = typical * (self.shifted and bool(numbers) and not coding)
        places = {it: np.argsort(self.orders[it]) - (not full) for it, full in coding.items()}
        columns = Columns(
            numbers, tuple((it, own.astype("i4")) for it, own in places.items()), shift
        )
        self._require_room(columns.width)
        if columns.width:
            self.terms.append(columns)
            spellings = [
                self._spellings(it, coding) for it in term if it.variable in (*numbers, *coding)
            ]
            names = (":".join(reversed(parts)) for parts in product(*reversed(spellings)))
            self.names += (
                self.matrix_names if np.ndim(shift) else (it or "intercept" for it in names)
            )

    def _spellings(self, factor: Factor, coding: Coding) -> list[str]:
        name = self.model.name(variable := factor.variable)
        if not self._is_category(factor):
            return [name]
        labels = self.sample.levels[variable].labels()
        names = [f"{name}[{labels[code]}]" for code in self.orders[variable]]
        if not coding[variable]:
            self.references[names.pop(0)] = None
        return names

    def _require_room(self, more: int) -> None:
        counts = {self.model.name(variable): len(order) for variable, order in self.orders.items()}
        most, width = max(counts, key=counts.__getitem__, default=None), len(self.names) + more
        remedy = f", or absorb {most!r}, which has {counts[most]} levels" if most else ""
        purpose = f"the covariance of {width} coefficients"
        require_memory(_SQUARES * 8 * width**2, self.limit, purpose, remedy)


def _agreed(orders: set[tuple[Any, ...]]) -> list[Any]:
    """The longest, if each part has declared some of its levels in that order."""
    longest = max(orders, key=len)
    for order in orders:
        rest = iter(longest)
        if not all(level in rest for level in order):
            return []
    return list(longest)


def _codes_of(values: list[Any], levels: Levels) -> list[int]:
    import pyarrow as pa

    try:
        codes = levels.find(composed(plain(pa.array(values)))) if values else np.empty(0, int)
    except (ValueError, TypeError, NotImplementedError):
        return []
    return codes[codes >= 0].tolist()


def layout_of(model: Model, sample: Sample, matrix_names: list[str], limit: int) -> Layout:
    builder, intercept = _Builder(model, sample, matrix_names, limit), model.intercept
    intercept &= not model.effects
    spanned: set[Any] = {(frozenset(), frozenset())} if model.effects else set()
    exogenous = builder.add([()] * intercept + model.regressors, spanned)
    instruments = builder.add(model.instruments, set(spanned))
    endogenous = builder.add(model.endogenous, spanned)
    if len(instruments) < len(endogenous):
        raise InputError(
            f"There are {len(endogenous)} endogenous regressors, so there must be at least as many "
            f"instruments besides the other regressors, not {len(instruments)}."
        )
    if not (builder.names or model.effects):
        raise InputError("No column is left to fit.")
    outcomes = np.concatenate([builder.add([(Factor(it),)], set()) for it in sample.outcomes])
    builder.add([()] * (not builder.shifted), set())
    terms, census = builder.terms, sample.census
    is_sparse = len(builder.names) > 3 * sum(np.size(term.shift) for term in terms) + 8
    is_sparse |= any(it in census.sparse for term in terms for it in term.numbers)
    noise = [_SINGLE_NOISE if census.single & {*it.numbers} else _DOUBLE_NOISE for it in terms]
    return Layout(
        Design(terms, model.variables.weights, is_sparse),
        builder.names,
        *(exogenous, instruments, endogenous, outcomes),
        intercept,
        list(builder.references),
        np.repeat(noise, [term.width for term in terms]),
    )
