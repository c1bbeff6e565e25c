"""Many fits against one small design, each over rows of its own, as for the pixels of a cube.

The design is made orthonormal once. What a fit's gaps leave of it is then nearly always well
conditioned, so that its normal equations are safe, and all of those are solved side by side.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.execution.triangles import triangle_of
from rebk_dask.metrics import rank
from rebk_dask.numeric import EPS, Array, adjoint, norm, norms, ratio

_WORST_TRACE = 1e5  # of the inverse of a fit's normal equations
_REFINED_TRACE = 30  # for each column. Beyond it, a second step wins back what squaring lost.
_CLEAR = 1e-6  # a singular value this large, beside the largest, is no matter of scaling


@dataclass(frozen=True, eq=False)
class Design:
    A: Array  # weighted, with the rows of any damping below
    U: Array  # A P, orthonormal
    P: Array
    pairs: Array  # the products of U's columns on and above the diagonal
    kappa: float  # of A, with its columns scaled
    cutoff: float

    @classmethod
    def of(cls, A: Array, cutoff: float) -> "Design":
        lengths = norms(A)
        live = lengths > 0
        R = triangle_of(A[:, live] / lengths[live])
        found = rank.scaled(R, lengths[live], cutoff).P
        P = np.zeros((len(live), found.shape[1]), found.dtype)
        P[live] = found
        U, (i, j) = A @ P, np.triu_indices(P.shape[1])
        return cls(A, U, P, (U[:, i].conj() * U[:, j]).T.copy(), norm(lengths[:, None] * P), cutoff)

    def fit(self, b: Array, used: Array) -> tuple[Array, Array, Array, Array]:
        """x, the residual, the relative error (NaN where this cannot tell x) and the rank.

        ``used`` is 1 for the rows of each fit, and b is zero in the others.
        """
        inverse, traces = self._inverses(used)
        doubtful = ~(traces < _WORST_TRACE)
        inverse[..., doubtful], traces[doubtful] = 0, 0
        y = np.einsum("ijk,jk->ik", inverse, adjoint(self.U) @ b)
        x, residual = self.P @ y, self.U @ y
        np.subtract(b, residual, out=residual)
        residual *= used
        if (rough := traces > _REFINED_TRACE * len(y)).any():
            gradient = adjoint(self.U) @ residual[:, rough]
            step = np.einsum("ijk,jk->ik", inverse[..., rough], gradient)
            x[:, rough] += self.P @ step
            residual[:, rough] -= self.U @ step * used[:, rough]
        moved = traces * norm(self.P) * (norms(y) + self.kappa * norms(residual) / np.sqrt(len(b)))
        errors = EPS * (self.kappa + ratio(moved, norms(x)))
        ranks = np.full(len(errors), self.U.shape[1])
        if doubtful.any():
            b, used = b[:, doubtful], used[:, doubtful]
            x[:, doubtful], errors[doubtful], ranks[doubtful] = self._fit_by_svd(b, used)
            residual[:, doubtful] = (b - self.A @ x[:, doubtful]) * used
        return x, residual, errors, ranks

    def _inverses(self, used: Array) -> tuple[Array, Array]:
        """Of each fit's UᴴU, by Gauss–Jordan with the fits along the last axis; and traces."""
        r, (i, j) = self.U.shape[1], np.triu_indices(self.U.shape[1])
        G, sums = np.empty((r, r, used.shape[1]), self.U.dtype), self.pairs @ used
        G[j, i], G[i, j] = sums.conj(), sums
        definite = np.ones(used.shape[1], bool)
        with np.errstate(all="ignore"):
            for k in range(r):
                definite &= G[k, k].real > 1 / _WORST_TRACE
                pivot, column = 1 / G[k, k], G[:, k].copy()
                G[:, k], G[k, k], column[k] = 0, 1, 0
                G[k] *= pivot
                G -= column[:, None] * G[k]
            return G, np.where(definite, np.trace(G).real, np.inf)

    def _fit_by_svd(self, b: Array, used: Array) -> tuple[Array, Array, Array]:
        """For fits whose gaps have cost rank, where it is plain how much."""
        x, errors = np.zeros((self.A.shape[1], b.shape[1]), b.dtype), np.zeros(b.shape[1])
        ranks = np.zeros(b.shape[1], int)
        even = norm(self.A) * norm(self.P) * _CLEAR < 1
        (some,) = np.nonzero(used.any(axis=0))
        for part in np.array_split(some, 1 + len(some) * self.A.size // 2**18) if len(some) else ():
            U, s, Vh = np.linalg.svd(used.T[part, :, None] * self.A, full_matrices=False)
            kept = s > _CLEAR * s[:, :1]
            gains, ranks[part] = ratio(kept * 1.0, s), kept.sum(axis=1)
            y = np.einsum("kij,ik->kj", U.conj(), b[:, part]) * gains
            x[:, part] = np.einsum("kij,ki->jk", Vh.conj(), y)
            plain = even & (kept | (s <= self.cutoff * s[:, :1])).all(axis=1)
            plain |= kept.sum(axis=1) == np.minimum(used[:, part].sum(axis=0), s.shape[1])
            errors[part] = np.where(plain, EPS * s[:, 0] * gains.max(axis=1), np.nan)
        return x, errors, ranks
