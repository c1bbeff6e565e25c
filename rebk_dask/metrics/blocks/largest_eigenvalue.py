"""The largest eigenvalue of a Gram matrix, where it matters only if it is above a floor.

Showing that it is below takes far less than finding it. Zero is then returned.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from math import inf, nan

import numpy as np
from scipy.linalg import eigh_tridiagonal

from rebk_dask.execution import order
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.numeric import Array, inner, ratio

_TOLERANCE = 1e-7  # of the residual. The eigenvalue's error is about its square.
_RISK = 1e-10  # that an eigenvalue above the floor is missed
_SMALL = 32  # so few eigenvalues take no longer to find than to bound


def is_below(G: Array, floor: float) -> bool:
    shifted = -G
    shifted[np.diag_indices_from(G)] += floor
    with suppress(np.linalg.LinAlgError):
        return bool(np.isfinite(np.linalg.cholesky(shifted)[-1, -1]))
    return False


def of_matrix(G: Array, floor: float) -> float:
    if floor and len(G) > _SMALL and is_below(G, floor):
        return 0.0
    return float(np.linalg.eigvalsh(G)[-1])


def of_operator(
    G: Callable[[Array], Array], size: int, dtype: np.dtype, floor: float, patience: float = inf
) -> float:
    """By Lanczos from two Gaussian vectors, since the kernels multiply two as fast as one.

    Lanczos's vectors are p_j(G) g / ‖g‖, for orthonormal polynomials p_j. While every p_j(floor) is
    positive, g's part along the eigenvectors above the floor has a square of at most
    ‖g‖² / Σ p_j(floor)². The chance that two Gaussians are that small is half the sum of the two.

    Gives NaN if ``patience`` products have settled nothing.
    """
    g = order.generator(0, order.BETA).standard_normal((2, size)).T.astype(dtype)
    squares = inner(g, g)
    q, q_before, off = g / np.sqrt(squares), np.zeros_like(g), np.zeros(2)
    p, p_before, p_squares, below = np.ones(2), np.zeros(2), np.ones(2), floor > 0
    diagonals, offs = [], []
    for step in count():
        raise_if_stopped()
        w = G(q) - off * q_before
        diagonal = inner(q, w)
        w -= diagonal * q
        off_before, off = off, np.sqrt(inner(w, w))
        q, q_before = w * ratio(1.0, off), q
        diagonals.append(diagonal)
        offs.append(off)
        if below:
            p, p_before = ratio((floor - diagonal) * p - off_before * p_before, off), p
            p_squares += np.minimum(p, 1e100) ** 2
            below = bool((p > 0).all())
        if below and np.sum(squares / p_squares) / 2 <= _RISK:
            return 0.0
        if step % (1 + step // 32) == 0:
            value, residual = max(map(_ritz, np.transpose(diagonals), np.transpose(offs)))
            if residual <= _TOLERANCE * value:
                return value
        if step + 1 >= patience:
            break
    return nan


def _ritz(diagonal: Array, off: Array) -> tuple[float, float]:
    """The largest Ritz value, and its residual."""
    if len(diagonal) == 1:
        return float(diagonal[0]), float(off[0])
    last = len(diagonal) - 1
    values, vectors = eigh_tridiagonal(diagonal, off[:-1], select="i", select_range=(last, last))
    return float(values[0]), float(abs(off[-1] * vectors[-1, 0]))
