"""The middle of the sandwich: the products of the scores, by row or summed by cluster.

The scores are whitened before they are squared, or the condition number would be squared too. A
sparse design stays sparse, as only its ill-conditioned columns need that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from math import ceil, prod
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array, Tile, norms
from rebk_dask.regression.absorbing import Absorbed
from rebk_dask.regression.design import Design, scaled
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.grouping import ListOfSums, TableOfSums, joint_keys
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import Sample
from rebk_dask.regression.triangle import gram

_COPIES = 3  # of the scores, where they are listed
_MOST_INFLATION = 300  # of a column's error by the others, for it to be squared as it is
_BLOCK_CELLS = 2**18


@dataclass(frozen=True)
class Whitening:
    """X·R⁻¹ is [the columns ``plain``, X·mixed]·back, and none of that product's terms is large."""

    plain: Array
    mixed: Array
    back: Array

    @classmethod
    def of(cls, R: Array, inverse: Array, is_sparse: bool) -> "Whitening":
        if not is_sparse:
            return cls(np.arange(0), inverse, np.eye(len(R)))
        inflated = norms(R) * norms(inverse.T) > _MOST_INFLATION
        Q, T = linalg.qr(inverse[inflated].T, mode="economic")
        (mixed := np.zeros(Q.shape))[inflated] = T.T
        return cls(np.flatnonzero(~inflated), mixed, np.vstack([inverse[~inflated], Q.T]))

    def gram(self, scores: Tile) -> Array:
        dense = self.mixed.shape[1] if sparse.issparse(scores) else scores.shape[1]
        height, total = max(scores.shape[1], _BLOCK_CELLS // max(1, dense)), 0
        for start in range(0, scores.shape[0], height):
            some = scores[start : start + height]
            plain, white = some[:, self.plain], some @ self.mixed
            corner = plain.T @ white
            total += np.block([[gram(plain), corner], [corner.T, gram(white)]])
        return total  # type: ignore[return-value]


@dataclass(frozen=True)
class Equations:
    """Several residuals against the same columns."""

    columns: Array
    residuals: Array  # each is a combination of the design's columns
    whitening: Whitening

    def scores(self, design: Design, piece: Piece, frequencies: bool = False) -> Tile:
        """Side by side. With ``frequencies``, a row's square is that of all the rows it counts."""
        block = design.weighted(piece)
        residuals, own = block @ self.residuals, block[:, self.columns]
        if frequencies and design.weights is not None:
            residuals /= np.sqrt(piece.number(design.weights))[:, None]
        if not sparse.issparse(own):
            return (residuals.T[:, None] * own.T).reshape(-1, piece.height).T
        return sparse.hstack([scaled(own.copy(), residual) for residual in residuals.T], "csr")

    def grams(self, scores: Tile) -> Array:
        width = len(self.columns)
        starts = range(0, scores.shape[1], width)
        return np.array([self.whitening.gram(scores[:, k : k + width]) for k in starts])


def _add_rows(
    total: Any, piece: Piece, design: Design, equations: Equations, frequencies: bool
) -> Array:
    for part in piece.cut(design.height(equations.residuals.shape[1])):
        total = equations.grams(equations.scores(design, part, frequencies)) + (
            0 if total is None else total
        )
    return total


Sums = TableOfSums | ListOfSums


def _add_clusters(
    total: Sums | None,
    piece: Piece,
    design: Design,
    equations: Equations,
    counts: dict[Expression, int],
    turn: tuple[int, int],
    new: Callable[[], Sums],
) -> Sums | None:
    """For the clusters whose ``turn`` it is, of so many."""

    def keys_of(some: Piece) -> Array:
        return joint_keys(list(map(some.code, counts)), list(counts.values()))

    if turn[1] > 1:
        piece = replace(piece, shelf=None).only(keys_of(piece) % turn[1] == turn[0])
    for part in piece.cut(design.height(equations.residuals.shape[1])):
        keys = keys_of(part) // turn[1] if turn[1] > 1 else keys_of(part)
        (total := total or new()).add(keys, equations.scores(design, part))
    return total


def _merge(first: Any, second: Any) -> Sums:
    return first.merged(second)


def _squared(equations: Equations, sums: Sums | None) -> Any:
    return 0 if sums is None else equations.grams(sums.total())


def _subsets(clusters: list[Expression]) -> Iterator[tuple[Expression, ...]]:
    for count in range(1, len(clusters) + 1):
        yield from combinations(clusters, count)


def meats(
    sample: Sample,
    absorbed: Absorbed,
    equations: Equations,
    clusters: list[Expression],
    frequencies: bool,
    room: float,
) -> Array:
    """For each equation, in whitened coordinates. ``room`` is the memory for each thread.

    Several clusterings add up, less their intersections (Cameron, Gelbach and Miller).
    """
    rows, total = sample.rows, np.zeros(())
    design, given = absorbed.design, (absorbed.shared, equations)
    if not clusters:
        total = rows.fold("scores", _add_rows, np.add, *given, frequencies)
    for subset in _subsets(clusters):
        counts = sample.counts(list(subset))
        if (groups := prod(counts.values())) >= 2**62:
            raise InputError("The clusters have too many combinations. Cluster by fewer columns.")
        width = len(equations.columns) * (count := equations.residuals.shape[1])
        tabled, listed = 8 * groups * width, _COPIES * sample.used * (design.row_bytes * count + 16)
        turns = ceil(min(tabled, listed) / room) | 1  # odd, as counts of levels are often even
        new = partial(TableOfSums, ceil(groups / turns), width) if tabled < listed else ListOfSums
        for turn in range(turns):
            step = _add_clusters, _merge, *given, counts, (turn, turns), new
            own = rows.fold("scores", *step, finish=partial(_squared, equations))
            total = total + (own if len(subset) % 2 else -own)
    return equations.whitening.back.T @ total @ equations.whitening.back
