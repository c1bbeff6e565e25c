"""Residuals, degrees of freedom and the covariance. docs/regression.md gives the formulas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array, Tile
from rebk_dask.regression.estimation import Estimation


@dataclass(frozen=True, eq=False)
class Inference:
    squares: float  # of the weighted residuals
    root: Array | None  # C, for a covariance of C Cᵀ or of C · meat · Cᵀ
    meat: Array | None
    freedom: int  # of the t statistics
    clusters: int | None = None


def infer(estimation: Estimation, kept: Array, R: Array, x: Array, errors: str | None) -> Inference:
    rows, design = estimation.rows, estimation.design
    cluster, N = rows.roles.cluster, rows.used
    inverse = linalg.solve_triangular(R, np.eye(len(R)))
    combination = np.zeros(design.width)
    combination[kept], combination[-1] = -x, 1
    groups = None if cluster is None else len(rows.levels[cluster])
    if groups == 1:
        raise InputError("All the rows are in one cluster, and clustered errors need two or more.")
    squares, scores, meat = 0.0, None, np.zeros(R.shape)
    for piece, block in zip(estimation.pieces, estimation.blocks(), strict=True):
        residuals = block @ combination
        squares += float(residuals @ residuals)
        if cluster is not None:
            places = piece.code(cluster), np.arange(len(piece) + 1, dtype=np.int32)
            sums = sparse.csc_array((residuals, *places), (groups, len(piece))) @ block
            scores = sums if scores is None else scores + sums
        elif errors == "robust":
            meat += _whitened_gram(
                sparse.diags_array(residuals, format="csr") @ block, kept, inverse
            )
    K = len(kept) + design.effects - max(len(design.absorbed) - 1, 0)
    if cluster is not None and groups is not None:
        K -= sum(
            len(rows.levels[k]) - 1 for k in design.absorbed if _nested(estimation, k, cluster)
        )
    scale = 1 / (N - K) if N > K else np.nan
    if groups is not None:
        meat = _whitened_gram(scores, kept, inverse) * groups / (groups - 1) * (N - 1) * scale
        return Inference(squares, inverse, meat, groups - 1, groups)
    if errors == "robust":
        return Inference(squares, inverse, meat * N * scale, N - K)
    return Inference(squares, inverse * np.sqrt(squares * scale) if errors else None, None, N - K)


def _whitened_gram(scores: Any, kept: Array, inverse: Array) -> Array:
    if sparse.issparse(scores):
        used: Tile = sparse.csr_array(scores)[:, kept]
        return inverse.T @ (used.T @ used).toarray() @ inverse
    white = scores[:, kept] @ inverse  # first, or the condition number would be squared
    return white.T @ white


def _nested(estimation: Estimation, column: int, cluster: int) -> bool:
    """Whether each level of an effect lies within one cluster."""
    if column == cluster:
        return True
    home = np.full(len(estimation.rows.levels[column]), -1, np.int32)
    for piece in estimation.pieces:
        codes, groups = piece.code(column), piece.code(cluster)
        before = home[codes]
        home[codes] = groups
        if ((before >= 0) & (before != groups)).any() or (home[codes] != groups).any():
            return False
    return True
