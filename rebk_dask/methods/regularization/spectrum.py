"""A whole path from one decomposition of a triangle.

In a basis X of the unknowns, A and L are both diagonal, with the entries c and s. If β is b in the
matching basis, then x = X cβ / (c² + strength² s²). For L = I that is the SVD, and otherwise the
generalised SVD.
"""

from dataclasses import dataclass, replace

import numpy as np

from rebk_dask.methods.regularization.rules import Curve, grid
from rebk_dask.numeric import EPS, Array, adjoint, norm, norms, ratio
from rebk_dask.result.archive import saved

_ROUNDINGS = 4
_SETTLED, _WIDEST = 1e-5, 1e-15  # of the least singular value, and of the largest


@saved("spectrum")
@dataclass(frozen=True, eq=False)
class Spectrum:
    X: Array
    c: Array
    s: Array
    data: Array  # β
    outside: Array  # the length of the rest of b
    scale: Array  # the norms of the triangle's columns
    #: X is then on the side of the rows, and x is Aᴴ times what `solutions` gives.
    wide: bool = False
    free: int = 0  # degrees of freedom that were taken out beforehand
    noise: float = EPS  # in the triangle
    squared: float = 0.0  # the same for a Gram matrix that it was made from

    @classmethod
    def of(cls, A: Array, b: Array, L: Array, cutoff: float) -> "Spectrum":
        """A and b may be any with the same inner products. L is a matrix, or its diagonal."""
        U, X, c, s = _of_diagonal(A, L, cutoff) if L.ndim == 1 else _of_pair(A, L, cutoff)
        return cls._without_null_space(U, X, c, s, b, norms(A), cutoff)

    @classmethod
    def of_rows(cls, R: Array, b: Array, entry: float, free: Array, cutoff: float) -> "Spectrum":
        """From RᴴR = AAᴴ. L has one ``entry`` on its diagonal, but for the columns ``free``."""
        Q = _range_of(free, cutoff)[0]
        _, c, Vh = np.linalg.svd(R - R @ Q @ adjoint(Q))
        V, b = adjoint(Vh[: len(c) - Q.shape[1]]), b - Q @ (adjoint(Q) @ b)
        c = c[: V.shape[1]]
        found = cls._without_null_space(V, V, c, np.full(len(c), entry), b, norms(R), cutoff)
        return replace(found, wide=True, free=Q.shape[1])

    @classmethod
    def _without_null_space(
        cls, U: Array, X: Array, c: Array, s: Array, b: Array, scale: Array, cutoff: float
    ) -> "Spectrum":
        kept = c > cutoff * norms(scale[:, None] * X)
        data = adjoint(U[:, kept]) @ b
        return cls(X[:, kept], c[kept], s[kept], data, norms(b - U[:, kept] @ data), scale)

    def default_strengths(self) -> Array:
        """From where x has stopped changing to where next to nothing is left of it."""
        penalised = self.s > _WIDEST**0.5 * self.s.max(initial=0)
        if not len(values := self.c[penalised] / self.s[penalised]):
            return np.ones(1)
        return grid(max(_SETTLED * values.min(), _WIDEST * values.max()), 3 * norm(values))

    def _gains(self, strengths: Array) -> Array:
        """A row for each strength."""
        return 1 / (self.c**2 + np.outer(strengths, self.s) ** 2)

    def solutions(self, strengths: Array) -> Array:
        weights = self._gains(strengths) * (1 if self.wide else self.c)
        return np.tensordot(weights[:, :, None] * self.data, self.X, (1, 1)).swapaxes(1, 2)

    def curve(self, strengths: Array) -> Curve:
        gains, c, squares = self._gains(strengths), self.c, np.abs(self.data) ** 2

        def lengths(factors: Array) -> Array:
            return np.sqrt(factors**2 @ squares)

        inside = lengths(np.outer(strengths, self.s) ** 2 * gains)
        residuals, freedom = np.hypot(inside, self.outside), gains @ c**2 + self.free
        errors = self._errors(gains, squares, inside, residuals)
        return Curve(strengths, residuals, lengths(c * self.s * gains), freedom[:, None], errors)

    def _errors(self, gains: Array, squares: Array, inside: Array, residuals: Array) -> Array:
        """To first order, if the triangle's columns are off by their own ``noise`` and the
        decomposition by ε times the largest. X is taken to be orthogonal."""
        c, own, scaled = self.c, norms(self.X), norms(self.scale[:, None] * self.X)
        largest, b_norms = self.scale.max(), np.sqrt(squares.sum(axis=0) + self.outside**2)
        sizes = np.sqrt((gains * c * own) ** 2 @ squares)
        if self.wide:  # t is off as a tall x is, and Aᴴ maps that
            terms = np.sqrt((gains * scaled) ** 2 @ squares)
            mixed, plain = (norms((gains * c * each).T)[:, None] for each in (scaled, own))
            through_qr = self.noise * (terms + mixed * sizes) + EPS * largest * plain * sizes
            return _ROUNDINGS * ratio(through_qr + self.squared * mixed * terms, sizes)
        terms = np.sqrt((gains * c * scaled) ** 2 @ squares) + b_norms
        mixed = norms((gains * own * scaled).T)[:, None]
        gain = (gains * c * own).max(axis=1, initial=0)[:, None]
        twice = (gains * own**2).max(axis=1, initial=0)[:, None]
        errors = self.noise * (gain * terms + mixed * residuals / np.sqrt(max(len(c), 1)))
        errors += EPS * largest * (gain * sizes + twice * inside) + self.squared * mixed * terms
        # A Gram matrix gives the residual by a subtraction.
        lost = self.squared * ratio(b_norms, residuals) ** 2 / 100
        return _ROUNDINGS * np.maximum(ratio(errors, sizes), lost)


def _range_of(columns: Array, cutoff: float) -> tuple[Array, Array]:
    """An orthonormal basis, and the least combinations of the columns that give it."""
    U, values, Vh = np.linalg.svd(columns, full_matrices=False)
    kept = values > cutoff * norms(norms(columns)[:, None] * adjoint(Vh))
    return U[:, kept], adjoint(Vh[kept]) / values[kept]


def _of_diagonal(A: Array, diagonal: Array, cutoff: float) -> tuple[Array, Array, Array, Array]:
    """The free columns are projected out, and the others are divided by their entries."""
    free = diagonal == 0
    Q, combinations = _range_of(A[:, free], cutoff)
    rest = A[:, ~free] / diagonal[~free]
    shared = adjoint(Q) @ rest
    U, c, Vh = np.linalg.svd(rest - Q @ shared, full_matrices=False)
    V, count = adjoint(Vh), Q.shape[1]
    X = np.zeros((len(free), len(c) + count), np.result_type(V, combinations))
    X[~free, count:] = V / diagonal[~free, None]
    X[free] = np.hstack([combinations, -combinations @ (shared @ V)])
    return (
        np.hstack([Q, U]),
        X,
        np.append(np.ones(count), c),
        1.0 * (np.arange(X.shape[1]) >= count),
    )


def _of_pair(A: Array, L: Array, cutoff: float) -> tuple[Array, Array, Array, Array]:
    """A and L are made orthonormal together, and then have the same right singular vectors."""
    weight = float(ratio(norm(A), norm(L))) or 1.0
    Q, combinations = _range_of(np.vstack([A, weight * L]), cutoff)
    U, c, Zh = np.linalg.svd(Q[: len(A)], full_matrices=False)
    Z, near = adjoint(Zh), c > np.sqrt(0.5)
    # The cosines near 1 cannot tell small sines apart, so those come from L's own part.
    Z[:, near] = Z[:, near] @ adjoint(np.linalg.svd(Q[len(A) :] @ Z[:, near], False)[2])
    images, s = Q[: len(A)] @ Z[:, near], norms(Q[len(A) :] @ Z)
    c[near] = norms(images)
    U[:, near], X = images / c[near], combinations @ Z
    s[s <= cutoff * weight * norms(norms(L)[:, None] * X) + cutoff] = 0
    return U, X, c, s / weight
