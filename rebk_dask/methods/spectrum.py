"""Singular values of a matrix that is read in passes."""

import numpy as np
from scipy import linalg

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.triangles import streamed_qr
from rebk_dask.methods.recurrence import Recurrence
from rebk_dask.numeric import Array, double, norm

_MOST_PASSES = 200


def _tall(A: Operator) -> Operator:
    return A if A.shape[0] >= A.shape[1] else A.H


def singular_values(A: Operator) -> Array:
    """All of them, from one pass. A square of the short side must fit in memory."""
    B = _tall(A)
    n = B.shape[1]
    R = streamed_qr(B, np.ones(n), None, np.zeros((n, 0), double(B.matrix.dtype)))
    with blas_threads(None):
        return linalg.svdvals(R)


def extreme_singular_values(A: Operator, frobenius: float) -> tuple[float, float]:
    """Lanczos estimates: the largest from below, and the least that is not zero from above."""
    B = _tall(A)
    start: Array = np.random.default_rng(0).standard_normal((B.shape[1], 1))

    def product(p: Array) -> tuple[Array, Array]:
        values, lengths, _ = B.normal("lanczos", p / frobenius)
        return values / frobenius, lengths**2

    h = product(start.astype(double(B.matrix.dtype)))[0]  # free of the null space
    recurrence = Recurrence.begin(h, len(h), np.array([1e-11 * norm(h)]))
    while recurrence.can_go_on.all() and len(recurrence.alphas) < _MOST_PASSES:
        values, curvature = product(recurrence.direction)
        recurrence.update(np.arange(1), recurrence.direction.copy(), curvature, values)
    values = linalg.eigvalsh_tridiagonal(*recurrence.tridiagonal(0))
    return frobenius * float(np.sqrt(values[-1])), frobenius * float(np.sqrt(max(values[0], 0)))
