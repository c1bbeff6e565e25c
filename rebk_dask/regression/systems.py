"""The least-squares problem D·x = B whose solution is several effects, as small as is quick.

Rows with the same levels form a *cell*, which has their weight and their mean. Where each level of
the larger of two effects has a few cells, all in one piece, it is eliminated there. If they weigh
W in all, each two of them leave a row for the difference of their other effects, with the weight
wᵢ·wⱼ / W. So the solve has only the other effect to find.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.numeric import Array, Tile
from rebk_dask.regression.design import Design, rows_of, scaled
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.grouping import changes, distinct, joint_keys, stacked, summed
from rebk_dask.regression.pieces import CODES, Piece
from rebk_dask.regression.rows import Rows

Counts = dict[Expression, int]

_MOST_CELLS = 8  # of a level that is eliminated
_MOST_LEFT = 0.1  # of the levels, for eliminating the others to pay
_MOST_PAIRS = 2  # for each cell


@dataclass(frozen=True)
class System:
    rows: Rows  # whose pieces hold "D" and "B"
    counts: Counts  # of the effects whose columns come first
    width: int
    eliminated: Expression | None = None

    def split(self, x: Array) -> dict[Expression, Array]:
        parts = np.split(x, np.cumsum(list(self.counts.values())))
        return dict(zip(self.counts, map(np.ascontiguousarray, parts), strict=False))


def probe_of(levels: int) -> Array:
    return np.random.default_rng(0).standard_normal(levels)


def system_of(rows: Rows, design: Any, counts: Counts, join: bool, probe: bool) -> System:
    """With a ``probe``, B has a last column that is D times a random vector."""
    cells = rows.map("cells", _cells, design, counts, join)
    if join and len(counts) == 2:
        small, large = sorted(counts, key=counts.__getitem__)
        kept = cells.keep("spread", _spread, np.add, large, counts[large], finish=_columns_left)
        if (left := cells.ask("count", _count, kept)) >= 0:
            pairs = cells.map("eliminate", _without, large, small, counts[small], kept)
            return System(pairs, {small: counts[small]}, counts[small] + left, large)
    whole = cells.map("indicate", _indicated, counts, probe)
    return System(whole, counts, sum(counts.values()))


def _cell_of_each_row(codes: list[Array], counts: list[int]) -> tuple[Array, Array]:
    """And one row of each cell. Only those that are quick to find: all if they are few, and else
    the runs of rows that are alike."""
    if prod(counts) > len(codes[0]):
        return (new := changes(*codes)).cumsum() - 1, np.flatnonzero(new)
    found, cells = distinct(joint_keys(codes, counts))
    rows = np.empty(len(found), np.intp)
    rows[cells] = np.arange(len(cells))
    return cells, rows


def _cells(piece: Piece, design: Design, counts: Counts, join: bool) -> Piece:
    found: dict[Any, list[Any]] = {
        key: [] for key in ("weights", "means", *((CODES, it) for it in counts))
    }
    for part in piece.cut(4 * design.height()):
        codes, each = list(map(part.code, counts)), np.arange(part.height)
        cells, rows = _cell_of_each_row(codes, list(counts.values())) if join else (each, each)
        weights = None if design.weights is None else part.number(design.weights)
        totals = np.bincount(cells, weights, len(rows)).astype(float)
        means = scaled(summed(cells, len(rows), design.block(part), weights), 1 / totals)
        for own, values in zip(
            found.values(), (totals, means, *(it.take(rows) for it in codes)), strict=True
        ):
            own.append(values)
    values = {key: stacked(own) for key, own in found.items()}
    return Piece(len(values["weights"]), {}, piece.shelf).changed(values)


def _rows(matrix: Tile, factors: Array) -> Tile:
    return scaled(
        matrix.copy() if sparse.issparse(matrix) else np.array(matrix, order="C"), factors
    )


def _indicated(cells: Piece, counts: Counts, probe: bool) -> Piece:
    roots, starts = np.sqrt(cells["weights"]), np.cumsum([0, *counts.values()], dtype=np.int32)
    columns = np.column_stack(list(map(cells.code, counts))) + starts[:-1]
    D = rows_of(np.repeat(roots[:, None], len(counts), 1), columns, starts[-1])
    B = _rows(cells["means"], roots)
    if probe:
        last = (D @ probe_of(D.shape[1]))[:, None]
        is_sparse = sparse.issparse(B)
        B = sparse.hstack([B, sparse.csr_array(last)], "csr") if is_sparse else np.hstack([B, last])
    return Piece(cells.height, {}, cells.shelf).changed({"D": D, "B": B})


def _spread(total: Array | None, cells: Piece, effect: Expression, levels: int) -> Array:
    """For each level: its cells, and the pieces that have them."""
    total = np.zeros((2, levels), np.int32) if total is None else total
    found, places = distinct(cells.code(effect))
    total[0, found] += np.bincount(places).astype(np.int32)
    total[1, found] += 1
    return total


def _columns_left(spread: Array) -> Array | None:
    """Each level's place among those that stay, or −1. None if eliminating would not pay."""
    cells, pieces = spread
    stays = (pieces > 1) | (cells > _MOST_CELLS)
    gone = cells[~stays]
    if stays.mean() > _MOST_LEFT or (gone * (gone - 1)).sum() > 2 * _MOST_PAIRS * cells.sum():
        return None
    return np.where(stays, stays.cumsum(dtype=np.int32) - 1, -1)


def _count(columns: Array | None) -> int:
    return -1 if columns is None else int(columns.max()) + 1


def _without(cells: Piece, large: Expression, small: Expression, count: int, left: Array) -> Piece:
    """The levels that stay have their signs turned, so that each row is an edge of a graph."""
    levels, other, weights, means = (
        cells.code(large),
        cells.code(small),
        cells["weights"],
        cells["means"],
    )
    stays = left.take(levels) >= 0
    (gone,), (kept,) = np.nonzero(~stays), np.nonzero(stays)
    gone = gone[np.argsort(levels[gone], kind="stable")]
    groups = changes(levels[gone]).cumsum() - 1
    apart = [np.flatnonzero(groups[k:] == groups[:-k]) for k in range(1, _MOST_CELLS)]
    first, second = np.concatenate(apart), np.concatenate([it + k for k, it in enumerate(apart, 1)])
    totals, first, second = (
        np.bincount(groups, weights[gone])[groups[first]],
        gone[first],
        gone[second],
    )
    differ = other[first] != other[second]
    totals, first, second = totals[differ], first[differ], second[differ]
    roots = np.sqrt(np.concatenate([weights[first] / totals * weights[second], weights[kept]]))
    plus = other[np.concatenate([first, kept])]
    minus = np.concatenate([other[second], count + left[levels[kept]]])
    signs = np.where(plus < minus, roots, -roots)  # each row's columns must be in order
    columns = np.column_stack([np.minimum(plus, minus), np.maximum(plus, minus)])
    D = rows_of(np.column_stack([signs, -signs]), columns, count + _count(left))
    B = _rows(stacked([means[first] - means[second], means[kept]]), roots)
    return Piece(len(roots), {}, cells.shelf).changed({"D": D, "B": B})
