"""Singular values of a matrix that is read in passes."""

import numpy as np
from scipy import linalg

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.triangles import streamed_qr
from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.metrics.diagonal import DiagonalMetric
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

    identity = DiagonalMetric.of(np.ones(len(start)))
    g = product(start.astype(double(B.matrix.dtype)))[0]  # free of the null space
    cycle = ConjugateGradients.begin(identity, g)
    cycle.floor += 1e-11 * norm(g)
    while cycle.can_go_on.all() and len(cycle.alphas) < _MOST_PASSES:
        cycle.step(identity, np.arange(1), *product(cycle.p)[::-1])
    values = linalg.eigvalsh_tridiagonal(*cycle.tridiagonal(0))
    return frobenius * float(np.sqrt(values[-1])), frobenius * float(np.sqrt(max(values[0], 0)))
