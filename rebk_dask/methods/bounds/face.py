"""An orthogonal factor of some columns of a matrix, kept up as columns come and go."""

import numpy as np
from scipy import linalg

from rebk_dask.execution.lapack import solve_triangular
from rebk_dask.numeric import Array, norms

_MOST_ROTATED = 16  # columns that leave at once; for more, a new factor is quicker


class Face:
    """Q T is R on ``columns``. Its singular values are kept above about ``level``."""

    def __init__(self, R: Array, level: float) -> None:
        self.R, self.level = R, level
        self.Q, self.T, self.columns = R[:, :0], np.empty((0, 0)), np.arange(0)

    def outside(self, v: Array) -> Array:
        """The part of v that the face cannot fit. Twice, so that it is orthogonal however short."""
        for _ in range(2):
            v = v - self.Q @ (self.Q.T @ v)
        return v

    def add(self, candidates: Array) -> Array:
        """Returns those that have joined."""
        Q, size, C = self.Q, len(self.columns), self.R[:, candidates]
        above = Q.T @ C
        q, t, order = linalg.qr(C - Q @ above, mode="economic", pivoting=True, check_finite=False)
        count = _leading(np.abs(t.diagonal()[: len(Q) - size]) > self.level)
        if not count:
            return candidates[:0]
        again = Q.T @ q[:, :count]
        q, mix = np.linalg.qr(q[:, :count] - Q @ again) if size else (q, np.eye(count))
        T = np.zeros((size + count, size + count), order="F")
        T[:size, :size], t = self.T, t[:count, :count]
        T[:size, size:], T[size:, size:] = above[:, order[:count]] + again @ t, mix @ t
        count = _leading(np.abs(T.diagonal()[size:]) > self.level)
        T = T[: size + count, : size + count]
        count = _leading(self.level * norms(solve_triangular(T, np.eye(len(T), count, -size))) < 1)
        self.T = np.asfortranarray(T[: size + count, : size + count])
        self.Q = np.vstack([Q.T, q.T[:count]]).T
        self.columns = np.append(self.columns, candidates[order[:count]])
        return self.columns[size:]

    def remove(self, leaving: Array) -> None:
        """``leaving`` is a mask over ``columns``."""
        (places,), Q, T = np.nonzero(leaving), self.Q, self.T
        self.columns = self.columns[~leaving]
        size, first = len(self.columns), places[0]
        if first == size:
            Q, T = Q[:, :size], T[:size, :size]
        elif len(places) <= _MOST_ROTATED:
            for place in places[::-1]:
                Q, T = linalg.qr_delete(Q, T, place, 1, "col", True, check_finite=False)
                Q, T = Q[:, : T.shape[1]], T[: T.shape[1]]
        else:
            T = T[:, ~leaving]
            q, T[first:size, first:] = np.linalg.qr(T[first:, first:])
            Q[:, first:size] = Q[:, first:] @ q
            Q, T = Q[:, :size], T[:size]
        self.Q, self.T = Q, np.asfortranarray(T)


def _leading(flags: Array) -> int:
    return len(flags) if flags.all() else int(np.argmin(flags))
