"""The rows that a model is fitted to, with codes on which all parts agree."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array
from rebk_dask.regression.cells import Words, refuse_identifier
from rebk_dask.regression.coding import GAPS, MOST_INDICATORS, Census
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.grouping import joint_keys
from rebk_dask.regression.levels import JointLevels, Levels, can_join, encoded, union
from rebk_dask.regression.model import Model
from rebk_dask.regression.pieces import CODES, NUMBERS, VALUES, Piece
from rebk_dask.regression.rows import Report, Rows

SINGLETONS = "as singletons"


@dataclass(frozen=True)
class Sample:
    rows: Rows
    outcomes: list[Expression]
    census: Census  # of the whole table
    used: int
    dropped: Counter[str]
    levels: Mapping[Expression, Levels] = field(default_factory=dict)

    def counts(self, variables: list[Expression]) -> dict[Expression, int]:
        return {variable: len(self.levels[variable]) for variable in variables}


def whole_census(reports: list[Report]) -> Census:
    whole = Census()
    for report in reports:
        part: Census = report.own
        whole.used, whole.filtered = whole.used + part.used, whole.filtered + part.filtered
        for name in ("dropped", "gaps", "numeric", "categorical", "single", "sparse"):
            getattr(whole, name).update(getattr(part, name))
        whole.typical = part.typical | whole.typical
        for variable, orders in part.declared.items():
            whole.declared[variable] |= orders
        for variable, digests in part.lacking.items():
            whole.lacking[variable] += digests
        for variable, words in part.words.items():
            first = Words(0, report.place(words.first), words.example)
            whole.words.setdefault(variable, first).count += words.count
    return whole


def sample_of(rows: Rows, census: Census, model: Model, source: Any, typed: bool) -> Sample:
    """``typed`` says that text in the table is meant as text."""
    variables, refusal = model.variables, f"Nothing of {source} can be fitted."
    seen = census.used + census.dropped.total()
    for slot, gaps in census.gaps.items():
        if gaps == seen and (not census.used or ("column", slot) in variables.outcomes):
            among = " in the rows that where selects" * bool(census.filtered)
            raise InputError(f"{refusal} The column {variables.columns[slot]!r} is empty{among}.")
    if not census.used:
        raise InputError(f"{refusal} {_why_no_rows(census, model)}")
    for variable, words in census.words.items():
        words.refuse_strays(model.name(variable), census.used)
    sample = Sample(rows, variables.outcomes, census, census.used, +census.dropped)
    chosen = list(dict.fromkeys([*variables.levels, *sorted(census.categorical)]))
    if chosen:
        sample = _with_levels(sample, model, chosen, typed)
    for variable in model.joints:
        if not can_join([sample.levels[member] for member in variable[1:]]):
            raise InputError(f"{model.name(variable)} has too many combinations of levels.")
    if model.joints:
        factors = {it: sample.counts(list(it[1:])) for it in model.joints}
        paired = replace(sample, rows=sample.rows.map("pair", _paired, factors))
        sample = _with_levels(paired, model, model.joints, typed)
    return sample


def _why_no_rows(census: Census, model: Model) -> str:
    if not census.dropped.total():
        return "where selects none of its rows." if census.filtered else "It has no rows."
    causes = ", ".join(f"{count:,} {cause}" for cause, count in (+census.dropped).items())
    most = [f"{model.variables.columns[k]!r} ({n:,})" for k, n in (+census.gaps).most_common(3)]
    return f"Every row is dropped: {causes}." + f" Most gaps are in {', '.join(most)}." * bool(most)


@dataclass
class _Dictionary:
    """The values of one variable that some pieces hold."""

    by_type: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    rows: int = 0
    waiting: int = 0
    settled: int = 0

    def add(self, arrays: list[Any], rows: int, most: float) -> None:
        if self.settled > most:  # it will be refused, and must not fill the memory first
            return
        for array in arrays:
            self.by_type[str(array.type)].append(array)
        self.rows, self.waiting = self.rows + rows, self.waiting + sum(map(len, arrays))
        if self.waiting > min(2 * self.settled + 2**16, most):
            self.settle()

    def settle(self) -> list[Any]:
        arrays = list(map(union, self.by_type.values()))
        self.by_type = defaultdict(list, {str(array.type): [array] for array in arrays})
        self.waiting, self.settled = 0, sum(map(len, arrays))
        return arrays


Dictionaries = dict[Expression, _Dictionary]


def _gather(
    total: Dictionaries | None, piece: Piece, most: dict[Expression, float]
) -> Dictionaries:
    total = total or {variable: _Dictionary() for variable in most}
    for variable, dictionary in total.items():
        dictionary.add([piece[VALUES, variable]], piece.height, most[variable])
    return total


def _merge(first: Dictionaries, second: Dictionaries) -> Dictionaries:
    for variable, other in second.items():
        first[variable].add([a for own in other.by_type.values() for a in own], other.rows, np.inf)
    return first


def _sorted(typed: bool, total: Dictionaries) -> dict[Expression, tuple[Levels, int, Any]]:
    """With the rows that were looked at, and any two levels that look alike."""
    levels = {variable: Levels.of(own.settle(), typed) for variable, own in total.items()}
    return {it: (own, total[it].rows, own.lookalikes()) for it, own in levels.items()}


def _recoded(piece: Piece, found: dict[Expression, Any]) -> Piece:
    changes: dict[Any, Any] = {(VALUES, variable): None for variable in found}
    for variable, (levels, *_) in found.items():
        changes[CODES, variable] = levels.find(piece[VALUES, variable]).take(piece.code(variable))
    return piece.changed(changes)


def _with_levels(sample: Sample, model: Model, chosen: list[Expression], typed: bool) -> Sample:
    census, rows, levels = sample.census, sample.rows, dict(sample.levels)
    indicated = {it.variable for it in model.factors if it.category} | census.categorical
    most = {it: MOST_INDICATORS if it in indicated else np.inf for it in chosen}
    kept = rows.keep("levels", _gather, _merge, most, finish=partial(_sorted, typed))
    for variable, (found, seen, alike) in rows.runner.fetch(kept).items():
        name = model.name(variable)
        if variable in census.categorical:
            refuse_identifier(name, len(found), seen)
        if len(found) > most[variable]:
            raise InputError(f"{name!r} has over {MOST_INDICATORS:,} levels, so absorb it.")
        if alike:
            warnings.warn(
                f"{name!r} has levels that differ only in case, spacing or spelling, such as "
                f"{alike[0][:80]!r} and {alike[1][:80]!r}. They are fitted as different levels.",
                stacklevel=6,
            )
        if variable in model.joints:
            found = JointLevels(found.values, [levels[member] for member in variable[1:]])
        levels[variable] = found
    return replace(sample, rows=rows.map("recode", _recoded, kept), levels=levels)


def _paired(piece: Piece, factors: dict[Expression, dict[Expression, int]]) -> Piece:
    import pyarrow as pa

    changes = {}
    for variable, counts in factors.items():
        keys = joint_keys(list(map(piece.code, counts)), list(counts.values()))
        changes[VALUES, variable], changes[CODES, variable] = encoded(pa.array(keys))
    return piece.changed(changes)


def by_outcome(sample: Sample, model: Model) -> Iterator[Sample]:
    """Each outcome has the rows that it would have alone. Most often that is all of them."""
    lacking, groups = sample.census.lacking, defaultdict(list)
    for outcome in sample.outcomes:
        groups[tuple(lacking[outcome])].append(outcome)
    for digests, outcomes in groups.items():
        own = replace(sample, outcomes=outcomes)
        if not any(count for count, _ in digests):
            yield own
            continue
        name = model.name(outcomes[0])
        cause = GAPS if outcomes[0][0] == "column" else f"where {name} is missing or not finite"
        rows = own.rows.map("select", _with_outcome, outcomes[0])
        yield narrowed(own, rows, cause, f"No row has both {name!r} and all the other columns.")


def _with_outcome(piece: Piece, outcome: Expression) -> Piece:
    return piece.only(np.isfinite(piece[NUMBERS, outcome]))


Used = tuple[int, dict[Expression, Array]]  # the rows, and whether each level occurs in them


def _mark(total: Used | None, piece: Piece, counts: dict[Expression, int]) -> Used:
    rows, met = total or (0, {it: np.zeros(count, bool) for it, count in counts.items()})
    for variable, marks in met.items():
        marks[piece.code(variable)] = True
    return rows + piece.height, met


def _either(first: Used, second: Used) -> Used:
    return first[0] + second[0], {it: marks | second[1][it] for it, marks in first[1].items()}


def _new_codes(used: Used | None) -> Any:
    if used is None:
        return 0, {}, {}
    changed = {variable: marks for variable, marks in used[1].items() if not marks.all()}
    return used[0], changed, {it: marks.cumsum(dtype=np.int32) - 1 for it, marks in changed.items()}


def _renumbered(piece: Piece, found: Any) -> Piece:
    return piece.changed({(CODES, it): new.take(piece.code(it)) for it, new in found[2].items()})


def narrowed(sample: Sample, rows: Rows, cause: str, if_none: str) -> Sample:
    """With only some of its rows, and only the levels that occur in those."""
    kept = rows.keep(
        "levels", _mark, _either, sample.counts(list(sample.levels)), finish=_new_codes
    )
    used, changed, _ = rows.runner.fetch(kept)
    if not used:
        raise InputError(if_none)
    levels = {
        it: own.only(changed[it]) if it in changed else own for it, own in sample.levels.items()
    }
    dropped = sample.dropped + Counter({cause: sample.used - used})
    rows = rows.map("recode", _renumbered, kept) if changed else rows
    return replace(sample, rows=rows, used=used, dropped=dropped, levels=levels)
