"""The middle of the sandwich: the products of the scores, by row or summed by cluster.

The scores are whitened before they are squared, or the condition number would be squared too. A
sparse design stays sparse, as only its ill-conditioned columns need that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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
from rebk_dask.regression.grouping import KeyedSums, joint_keys
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import Sample
from rebk_dask.regression.triangle import SAFE_PIVOT, gram

_COPIES = 7  # of the sums by cluster, that a thread may hold
_BLOCK_CELLS = 2**18


@dataclass(frozen=True)
class Whitening:
    """A well-conditioned basis: the columns ``plain`` as they are, and then X times ``mixed``."""

    plain: Array
    mixed: Array
    back: Array  # from that basis to the orthonormal one

    @classmethod
    def of(cls, R: Array, is_sparse: bool) -> "Whitening":
        width = len(R)
        if not is_sparse:
            return cls(np.arange(0), linalg.solve_triangular(R, np.eye(width)), np.eye(width))
        lengths = norms(R)
        Q, U, order = linalg.qr(R / lengths, pivoting=True)
        count, mixed = int((U.diagonal() ** 2 > SAFE_PIVOT).sum()), np.empty(R.shape)
        mixed[order] = linalg.solve_triangular(U, np.eye(width))
        back = np.vstack([mixed[order[:count], :count] @ Q[:, :count].T, Q[:, count:].T])
        back[:count] /= lengths[order[:count], None]
        return cls(order[:count], mixed[:, count:] / lengths[:, None], back)

    def gram(self, scores: Tile) -> Array:
        height, total = max(scores.shape[1], _BLOCK_CELLS // max(1, self.mixed.shape[1])), 0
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


def _add_clusters(
    total: KeyedSums | None,
    piece: Piece,
    design: Design,
    equations: Equations,
    counts: dict[Expression, int],
    turn: tuple[int, int],
) -> KeyedSums | None:
    """For the clusters whose ``turn`` it is, of so many."""
    for part in piece.cut(design.height(equations.residuals.shape[1])):
        keys = joint_keys(list(map(part.code, counts)), list(counts.values()))
        if turn[1] > 1:
            keys, remainders = np.divmod(keys, turn[1])
            keys, part = keys[remainders == turn[0]], part.only(remainders == turn[0])
        if part.height:
            total = (total or KeyedSums()).add(keys, equations.scores(design, part))
    return total


def _squared(equations: Equations, sums: KeyedSums | None) -> Any:
    return 0 if sums is None else equations.grams(sums.total()[1])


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
        nbytes = min(sample.used * design.row_bytes, groups * 12 * len(equations.columns))
        nbytes = nbytes * equations.residuals.shape[1] + 16 * min(groups, sample.used)
        turns = ceil(_COPIES * nbytes / room) | 1  # odd, as counts of levels are often even
        for turn in range(turns):
            step = _add_clusters, KeyedSums.merged, *given, counts, (turn, turns)
            own = rows.fold("scores", *step, finish=partial(_squared, equations))
            total = total + (own if len(subset) % 2 else -own)
    return equations.whitening.back.T @ total @ equations.whitening.back
