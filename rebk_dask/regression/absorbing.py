"""Taking the absorbed effects out of every column of the design.

By Frisch and Waugh, that leaves a small problem with the same coefficients and residuals. One
effect is each level's mean. Several are one `solve`, of which each column is a right-hand side.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import sparse

from rebk_dask.errors import require_memory
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, ratio
from rebk_dask.regression.design import Design, rows_of, scaled
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.grouping import changes, distinct, joint_keys, stacked, summed
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import Sample
from rebk_dask.regression.solves import Solves
from rebk_dask.regression.tiles import source_of

RTOL = 1e-7  # the errors inherit less than this, and the coefficients its square
_MEAN_ERROR = 1e-13  # of a long sum
_COPIES = 3  # of the effects of all columns, that this process holds


@dataclass(frozen=True)
class Absorbed:
    design: Design  # with the effects
    error: float  # the share of a column that they may be off by
    #: For each effect, its part of a vector in the null space of them all.
    null: list[Array] | None = None


def absorb(
    sample: Sample, effects: list[Expression], design: Design, solves: Solves, probe: bool
) -> Absorbed:
    """Any effects that the design has already are corrected."""
    counts = sample.counts(effects)
    total = sum(counts.values())
    purpose = f"absorbing {total:,} levels from {design.width} columns"
    require_memory(_COPIES * 8 * total * design.width, solves.limit, purpose)
    given, null = sample.rows.runner.share(design) if design.effects else design, None
    ends = np.cumsum(list(counts.values()))[:-1]
    if len(effects) == 1:
        x = sample.rows.fold("means", _add_sums, np.add, given, *counts.items(), finish=_means)
        error = _MEAN_ERROR
    else:
        # A checkpoint knows its problem by the rows, and cells depend on how those are cut.
        cells = sample.rows.map("cells", _cells, given, counts, not solves.saves, probe)
        D, B = (source_of(cells, key, solves.shelf) for key in ("D", "B"))
        del cells
        x, error = solves.run(D, Vectors(B, B.shape[1:]), RTOL)
        if probe:
            x, null = x[:, :-1], np.split(_probe(total) - x[:, -1], ends)
    found = np.split(np.ascontiguousarray(x), ends)
    for new, (_, old) in zip(found, design.effects, strict=False):
        new += old
    return Absorbed(replace(design, effects=list(zip(effects, found, strict=True))), error, null)


def _add_sums(
    total: Array | None, piece: Piece, design: Design, effect: tuple[Expression, int]
) -> Array:
    """A row for each column, and a last one for the weights."""
    total = np.zeros((design.width + 1, effect[1])) if total is None else total
    for part in piece.cut(design.height()):
        codes, block = part.code(effect[0]).astype(np.intp), design.block(part)
        weights = 1.0 if design.weights is None else part.number(design.weights)
        block = block if design.weights is None else scaled(block, weights)  # type: ignore[arg-type]
        np.add.at(total[-1], codes, weights)
        if sparse.issparse(block):
            entries = block.tocoo()
            np.add.at(total, (entries.col, codes[entries.row]), entries.data)
        else:
            for sums, column in zip(total, block.T, strict=False):
                np.add.at(sums, codes, column)
    return total


def _means(sums: Array) -> Array:
    sums[:-1] /= sums[-1]
    return sums[:-1].T


def _probe(levels: int) -> Array:
    return np.random.default_rng(0).standard_normal(levels)


def _cell_of_each_row(codes: list[Array], counts: list[int]) -> tuple[Array, Array]:
    """And one row of each cell. Only those that are quick to find: all if they are few, and else
    the runs of rows that are alike."""
    if prod(counts) > len(codes[0]):
        return (new := changes(*codes)).cumsum() - 1, np.flatnonzero(new)
    found, cells = distinct(joint_keys(codes, counts))
    rows = np.empty(len(found), np.intp)
    rows[cells] = np.arange(len(cells))
    return cells, rows


def _cells(
    piece: Piece, design: Design, counts: dict[Expression, int], join: bool, probe: bool
) -> Piece:
    """D and B, weighted. Rows with the same levels count as one, which has their mean."""
    indicators, sides, sizes = [], [], list(counts.values())
    starts = np.cumsum([0, *sizes], dtype=np.int32)
    for part in piece.cut(4 * design.height()):
        codes, each = list(map(part.code, counts)), np.arange(part.height)
        cells, rows = _cell_of_each_row(codes, sizes) if join else (each, each)
        weights = None if design.weights is None else part.number(design.weights)
        roots = np.sqrt(np.bincount(cells, weights, len(rows)))
        columns = np.column_stack([own.take(rows) for own in codes]) + starts[:-1]
        indicators.append(rows_of(np.repeat(roots[:, None], len(sizes), 1), columns, starts[-1]))
        sums = summed(cells, len(rows), design.block(part), weights)
        sides.append(
            scaled(sums if sparse.issparse(sums) else np.ascontiguousarray(sums), ratio(1.0, roots))
        )
    D, B = stacked(indicators), stacked(sides)
    if probe:
        last = (D @ _probe(D.shape[1]))[:, None]
        B = (
            sparse.hstack([B, sparse.csr_array(last)], "csr")
            if sparse.issparse(B)
            else np.hstack([B, last])
        )
    return Piece(D.shape[0], {}, piece.shelf).changed({"D": D, "B": B})
