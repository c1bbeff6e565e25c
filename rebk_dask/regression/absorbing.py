"""Taking the absorbed effects out of every column of the design.

By Frisch and Waugh, that leaves a small problem with the same coefficients and residuals. One
effect is each level's mean. Several are one `solve`, of which each column is a right-hand side.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.errors import require_memory
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array
from rebk_dask.regression import systems
from rebk_dask.regression.design import Design, scaled
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.grouping import TableOfSums
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import Sample
from rebk_dask.regression.solves import Solves
from rebk_dask.regression.tiles import source_of

_RTOL = 1e-7  # the errors inherit less than this, and the coefficients its square
_MEAN_ERROR = 1e-13  # of a long sum
_COPIES = 3  # of the effects of all columns, that a process holds


@dataclass(frozen=True)
class Absorbed:
    design: Design  # which only names the effects
    shared: Any  # the same with their values, which stays where the rows are
    error: float = 0.0  # the share of a column that they may be off by
    #: For each effect, its part of a vector in the null space of them all.
    null: dict[Expression, Array] | None = None


def absorb(
    sample: Sample, effects: list[Expression], before: Absorbed, solves: Solves, probe: bool
) -> Absorbed:
    """Any effects that the design has already are corrected."""
    rows, counts, design = sample.rows, sample.counts(effects), before.design
    purpose = f"absorbing {sum(counts.values()):,} levels from {design.width} columns"
    require_memory(_COPIES * 8 * sum(counts.values()) * design.width, solves.limit, purpose)
    shared, null, error = before.shared, before.null, _MEAN_ERROR
    last: Expression | None = effects[0]
    if len(effects) > 1:
        # A checkpoint knows its problem by the rows, and cells depend on how those are cut.
        system = systems.system_of(rows, shared, counts, not solves.saves, probe)
        x, error = _solved(system, design.width + probe, solves)
        if probe:
            null = system.split(systems.probe_of(len(x)) - x[:, -1])
        found, last = rows.runner.share(system.split(x[:, : design.width])), system.eliminated
        shared = rows.derive("effects", _less, found, shared)
    if last is not None:
        given = shared, last, counts[last]
        shared = rows.keep("means", _add_sums, _merge, *given, finish=partial(_less_means, last))
    named = replace(design, effects=dict.fromkeys(effects, np.empty((0, design.width))))
    return Absorbed(named, shared, error, null)


def _less(effects: dict[Expression, Array], design: Design) -> Design:
    return design.less(effects)


def _combined(design: Design, combinations: Array) -> dict[Expression, Array]:
    return {variable: effects @ combinations for variable, effects in design.effects.items()}


def effects_on(sample: Sample, absorbed: Absorbed, combinations: Array) -> dict[Expression, Array]:
    """On these combinations of the design's columns."""
    if not absorbed.design.effects:
        return {}
    return sample.rows.ask("effects", _combined, absorbed.shared, combinations)


def _solved(system: systems.System, width: int, solves: Solves) -> tuple[Array, float]:
    D, B = (source_of(system.rows, key, solves.shelf) for key in ("D", "B"))
    if D is None or B is None:  # the largest effect leaves nothing of the other
        return np.zeros((system.width, width)), _MEAN_ERROR
    try:
        return solves.run(D, Vectors(B, (width,)), _RTOL)
    finally:
        for source in (D, B):  # a cycle may hold them, and with them the workers' memory
            getattr(source, "futures", {}).clear()


#: By level: the weighted sums of the columns, and the weights. And the design that was summed.
Sums = tuple[TableOfSums, TableOfSums, Design]


def _add_sums(
    total: Sums | None, piece: Piece, design: Design, effect: Expression, levels: int
) -> Sums:
    total = total or (TableOfSums(levels, design.width), TableOfSums(levels, 1), design)
    for part in piece.cut(design.height()):
        codes, block = part.code(effect).astype(np.intp), design.block(part)
        weights = np.ones(part.height) if design.weights is None else part.number(design.weights)
        total[0].add(codes, block if design.weights is None else scaled(block, weights))
        total[1].add(codes, weights[:, None])
    return total


def _merge(first: Sums, second: Sums) -> Sums:
    return first[0].merged(second[0]), first[1].merged(second[1]), first[2]


def _less_means(effect: Expression, total: Sums) -> Design:
    sums, weights, design = total
    return design.less({effect: np.divide(sums.total(), weights.total(), order="C")})
