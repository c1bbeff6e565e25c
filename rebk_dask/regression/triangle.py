"""A triangle R with RᵀR = XᵀX, which shows the collinear columns and gives the covariance.

Forming XᵀX squares the condition number, but it is quick and keeps indicators sparse. So it is
used for a well-conditioned set of columns, and QR for what those leave of the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rebk_dask.execution import lapack
from rebk_dask.execution.triangles import LEAF_ROWS, reduce_rows, triangle_of
from rebk_dask.numeric import Array, Tile, norm, norms, ratio
from rebk_dask.regression.design import Design
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.rows import Rows

_FREE_FLOPS = 1e8  # of QR: too few to avoid
_SAFE_PIVOT = 1e-4  # of the scaled XᵀX, above which forming it costs no digit that matters
_SMALL = 1e-7  # what is left of a column, below which it is worth a second look
_NOISE = 1e-12  # the share of a column that R may be wrong by
_SUSPECT = 1e-3  # what is left of a column, below which the rounding of the others counts


def gram(block: Tile) -> Array:
    if sparse.issparse(block) and block.nnz > 0.1 * np.prod(block.shape):
        block = block.toarray()
    product = block.T @ block
    return product.toarray() if sparse.issparse(product) else product


def _add_gram(total: Array | None, piece: Piece, design: Design) -> Array:
    total = np.zeros((design.width,) * 2) if total is None else total
    for part in piece.cut(design.height()):
        total += gram(design.weighted(part))
    return total


Rest = tuple[Array, Array]  # the triangle of X·T, and Xᵀ X·T


def _add_rest(total: Rest | None, piece: Piece, design: Design, T: Array | None) -> Rest:
    """None stands for the identity."""
    width = design.width if T is None else T.shape[1]
    R, products = total or (np.zeros((width, width), order="F"), np.zeros((design.width, width)))
    for part in piece.cut(min(design.height(), max(LEAF_ROWS, width, 2**18 // width))):
        block = design.weighted(part)
        rest = block @ T if T is not None else block.toarray() if sparse.issparse(block) else block
        if T is not None:
            products += block.T @ rest
        R = reduce_rows(R, [np.asfortranarray(rest)])
    return R, products


def _merge_rests(first: Rest, second: Rest) -> Rest:
    return triangle_of(first[0], second[0]), first[1] + second[1]


def triangle(rows: Rows, given: Any, height: int, width: int) -> Array:
    """``given`` is the design, as an argument of a pass."""
    is_free = float(height) * width**2 <= _FREE_FLOPS
    if is_free or not np.isfinite(G := rows.fold("gram", _add_gram, np.add, given)).all():
        return rows.fold("triangle", _add_rest, _merge_rests, given, None)[0]
    lengths = np.sqrt(G.diagonal())
    G *= np.outer(*[ratio(1.0, lengths)] * 2)
    U, order, rank = lapack.pivoted_cholesky(np.asfortranarray(G), _SAFE_PIVOT)
    root = np.zeros((width, width))
    root[:rank, order] = np.triu(U[:rank]) * lengths[order]
    safe, others = order[:rank], order[rank:][lengths[order[rank:]] > 0]
    if count := len(others):
        U, T = root[:rank, safe], np.zeros((width, count))
        T[others, np.arange(count)] = 1
        for _ in range(2):
            T[safe] = -lapack.solve_triangular(U, root[:rank, others])
            R, products = rows.fold("triangle", _add_rest, _merge_rests, given, T)
            root[:rank, others] += lapack.solve_triangular(U, products[safe], adjoint=True)
            if (np.abs(R.diagonal()) > _SMALL * lengths[others]).all():
                break
        root[rank : rank + count, others] = R
    return triangle_of(root)


@dataclass(frozen=True)
class Sifted:
    """R, turned so that its first rows are the triangle of the columns that were kept."""

    R: Array
    kept: Array
    left: Array  # of each column that was looked at, by those kept before it
    floors: Array  # what rounding could have left of each

    @property
    def top(self) -> Array:
        return self.R[: len(self.kept)]


def sift(R: Array, columns: Array, rounding: Array) -> Sifted:
    """Keeps each column of which those before leave more than the ``rounding`` of their data."""
    R, lengths, kept = np.array(R, order="F"), norms(R), list[int]()
    left, floors = np.zeros(len(columns)), np.maximum(rounding, _NOISE * lengths)[columns]
    for k, j in enumerate(columns):
        rank = len(kept)
        below = R[rank : rank + np.flatnonzero(R[rank:, j]).max(initial=-1) + 1]
        left[k] = norm(below[:, j]) if len(below) > 1 else np.abs(below[:, j]).sum()
        if rank and floors[k] < left[k] < _SUSPECT * lengths[j]:
            shares = linalg.solve_triangular(R[:rank, kept], R[:rank, j])
            floors[k] += np.abs(shares) @ rounding[kept]
        if left[k] <= floors[k]:
            continue
        kept.append(j)
        if len(below) > 1:  # Householder's reflection
            v = below[:, j] / left[k]
            v[0] += np.copysign(1, v[0])
            below -= np.outer(v / abs(v[0]), v @ below)
            below[1:, j] = 0
    return Sifted(R, np.array(kept, np.intp), left, floors)
