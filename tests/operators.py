"""Operators that the tests share."""

import numpy as np
from scipy import sparse

from tests.helpers import lapack


class Duck:
    """A matrix that shows only its products, and counts them."""

    def __init__(self, matrix, dtype=None):
        self.matrix, self.adjoint = matrix, matrix.conj().T
        self.shape, self.dtype, self.products = matrix.shape, dtype or matrix.dtype, 0

    def _times(self, matrix, vector):
        assert vector.shape == matrix.shape[1:]
        assert (vector.dtype.kind == "c") == (np.dtype(self.dtype).kind == "c")
        self.products += 1
        return matrix @ vector

    def matvec(self, x):
        return self._times(self.matrix, x)

    def rmatvec(self, y):
        return self._times(self.adjoint, y)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def stacked_solution(A, b, L=None, damp=0.0, weights=1.0):
    """By LAPACK, without the rows that have gaps."""
    A, n = dense(A), A.shape[1]
    roots, columns = np.sqrt(weights * np.ones(len(A)))[:, None], b.reshape(len(b), -1)
    kept = np.isfinite(A.sum(axis=1) + columns.sum(axis=1) + roots[:, 0])
    below = np.vstack([np.empty((0, n)) if L is None else dense(L), damp * np.eye(n)])
    stacked = np.vstack([(A * roots)[kept], below])
    padded = np.pad((columns * roots)[kept], ((0, len(below)), (0, 0)))
    return lapack(stacked, padded, 1e-12).reshape(n, *b.shape[1:])


def differences(n, order=1):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))
