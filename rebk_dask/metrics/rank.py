"""From a triangle R of the column-scaled B to a P with P Pᴴ = (BᴴB)⁺.

The rank is decided with the columns scaled to one length. The null space is then removed in the
user's own scale, because that is the scale in which the norm of x is to be least.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from rebk_dask.execution.lapack import solve_triangular, svd, triangular_inverse
from rebk_dask.numeric import EPS, Array, adjoint, norm, norms

VISIBLE = 0.02  # a share of the residual's square
NEGLIGIBLE = 1e-5  # a share of b
_CHANCE = 1e-6  # that b follows a direction of noise so closely
_SINGLE = float(np.finfo(np.float32).eps)
_ROUNDINGS = 0.6  # times ε: the most that rounding is taken to have changed a column by


class InDoubt(Exception):
    """R's own rounding, which grows with B's length, may have set a singular value."""


class Inverse(NamedTuple):
    P: Array
    left: Array | None = None  # takes R's rows to P's columns; None is the identity
    row_space: Array | None = None  # orthonormal, in the user's scale; None is everything
    null_vector: Array | None = None  # a random one, of unit length once scaled
    dropped: float = 0.0
    cut: tuple[Array, Array] | None = None  # the singular vectors that were cut and are not noise


def _largest_singular_value(matrix: Array) -> float:
    """A close estimate from below, by a few power steps."""
    v = np.random.default_rng(0).standard_normal((len(matrix), 1))
    for _ in range(4):
        v = matrix @ (v / norm(v))
        v = adjoint(matrix) @ (v / norm(v))
    return norm(v)


def zero_level(cutoff: float, R: Array) -> float:
    """Up to which the rounding of A's entries could explain a singular value of the scaled A."""
    v: Array = np.random.default_rng(0).standard_normal((R.shape[1], 1))
    for _ in range(4):
        v = R.T @ (R @ (v / norm(v)))
    level = cutoff * max(np.sqrt(norm(v)), 1.0)
    return min(level, _ROUNDINGS * _SINGLE * np.sqrt(R.shape[1])) if cutoff > _SINGLE else level


def in_doubt(values: Array, level: float, noise: float) -> bool:
    """Whether a singular value counts, being above ``level``, and yet may be only ``noise``."""
    return bool(((values > level) & (values < noise)).any())


def invert(
    R: Array, lengths: Array, cutoff: float, noise: float, rcond: float | None, damp: float
) -> Inverse:
    """By the user's ``rcond`` if there is one, and otherwise by what rounding could explain."""
    if rcond is None:
        return scaled(R, lengths, cutoff, noise)
    return _truncated(R, lengths, rcond, damp)


def _truncated(R: Array, lengths: Array, rcond: float, damp: float) -> Inverse:
    """NumPy's rule: the singular values of A itself up to ``rcond`` times the largest are zero.

    Damping has made each of them hypot(σ, damp).
    """
    U, s, Vh = svd(R * lengths)
    cut = rcond * s[0] * np.sqrt(max(0.0, 1 - (damp / s[0]) ** 2))
    # A value that heavy damping leaves within rounding of the cut is kept.
    rank = int(np.sum(s > max(cut, np.hypot(cut, damp) - 64 * EPS * s[0])))
    V = adjoint(Vh[:rank])
    return Inverse(V / s[:rank], adjoint(U[:, :rank]), V)


def unless_near_singular(R: Array, lengths: Array, level: float) -> Inverse | None:
    """None unless each singular value is well above ``level`` times the largest."""
    with np.errstate(all="ignore"):
        P, singular = triangular_inverse(R)
        if singular or not _largest_singular_value(P) * _largest_singular_value(R) * level < 0.2:
            return None
    P /= lengths[:, None]
    return Inverse(P)


def scaled(R: Array, lengths: Array, cutoff: float, noise: float = 0.0) -> Inverse:
    """``lengths`` are the norms of B's columns; none is zero. R may be off by ``noise``."""
    if (inverse := unless_near_singular(R, lengths, max(cutoff, noise))) is not None:
        return inverse
    U, s, Vh = svd(R)
    if in_doubt(s, cutoff * s[0], noise * s[0]):
        raise InDoubt
    level = cutoff * s[0]
    if cutoff > _SINGLE:  # a direction is disturbed only by the columns that take part in it
        level = np.minimum(level, _ROUNDINGS * _SINGLE * np.abs(Vh).sum(axis=1))
    rank = int(np.flatnonzero(s > level)[-1]) + 1
    if rank == len(s):
        return Inverse(triangular_inverse(R)[0] / lengths[:, None])
    P, row_space = _without_null_space(s, Vh[:rank], lengths)
    mix = np.random.default_rng(0).standard_normal(len(s) - rank)
    null_vector = adjoint(Vh[rank:]) @ (mix / norm(mix)) / lengths
    real = slice(rank, max(rank, int(np.sum(s > 2 * EPS * s[0]))))
    return Inverse(
        P,
        adjoint(U[:, :rank]),
        row_space,
        null_vector[:, None],
        float(s[rank]),
        (U[:, real], Vh[real]),
    )


def lost_shares(
    inverse: Inverse, projected: Array, outside: Array, b_norms: Array, rows: int
) -> Array | None:
    """Each column's share in the directions that were cut, if they would have fitted b visibly.

    ``projected`` is the residual in R's rows, and ``outside`` the length of the rest.
    """
    if inverse.cut is None or not len(inverse.cut[1]) or (freedom := rows - len(projected)) <= 0:
        return None
    U, Vh = inverse.cut
    parts = adjoint(U) @ projected
    gains = norms(parts)
    with np.errstate(all="ignore"):
        chance = special.fdtrc(len(Vh), freedom, (gains / outside) ** 2 * freedom / len(Vh))
    visible = gains > np.maximum(np.sqrt(VISIBLE) * outside, NEGLIGIBLE * b_norms)
    visible &= chance * len(gains) < _CHANCE
    return norms((adjoint(Vh) @ parts[:, visible]).T) if visible.any() else None


def _without_null_space(s: Array, Vh: Array, lengths: Array) -> tuple[Array, Array]:
    """P and the row space, by writing the free columns as combinations W of basic ones.

    Projecting out the singular vectors instead would fail on columns of very different size:
    their rounding errors, harmless in the scaled B, are magnified by the ratio of the sizes.
    """
    rank = len(Vh)
    noise = max(s[rank], EPS * s[0])
    # Large columns make the better basis, but never so much better that noise outranks a column.
    logs = np.log(lengths) - np.log(lengths.max())
    reach = max(0.0, np.log(1e-3 * s[rank - 1] / noise))
    preference = np.exp(logs * min(1.0, reach / max(-logs.min(), EPS)))
    pivots = linalg.qr(Vh * preference, mode="r", pivoting=True, check_finite=False)[1]
    basic, free = pivots[:rank], pivots[rank:]

    factors = linalg.lu_factor(Vh[:, basic])
    P_basic, W = (
        linalg.lu_solve(factors, np.diag(1 / s[:rank])),
        linalg.lu_solve(factors, Vh[:, free]),
    )
    if logs.min() < -np.log(100):
        W[np.abs(W) < 4 * noise * np.outer(norms(P_basic.T), 1 + norms(W))] = 0
    P_basic /= lengths[basic, None]

    spanning = np.empty((len(lengths), rank), W.dtype)
    spanning[basic], spanning[free] = (
        np.eye(rank),
        adjoint(W / lengths[basic, None] * lengths[free]),
    )
    T = linalg.qr(spanning[pivots], mode="r", check_finite=False)[0][:rank]
    row_space = adjoint(solve_triangular(T, adjoint(spanning), adjoint=True))
    return row_space @ solve_triangular(T, P_basic, adjoint=True), row_space
