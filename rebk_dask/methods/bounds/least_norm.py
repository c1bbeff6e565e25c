"""Of the minimisers within bounds, the one nearest to an anchor a.

All have the same A x. So with V an orthonormal basis of the row space and x* one of them, this is
min ‖x − a‖ with Vᵀx = Vᵀx* in the box. Its dual has no constraints: x = clip(a + Vλ), and λ
solves Vᵀ(x* − x) = 0, here by Newton's method with exact line searches.
"""

from typing import NamedTuple

import numpy as np

from rebk_dask.errors import Stopped
from rebk_dask.execution import lapack
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.hessians import cholesky
from rebk_dask.metrics.rank import _without_null_space
from rebk_dask.numeric import EPS, Array, norm, norms

_MOST_STEPS = 300
_GRAM_SHIFT = 1e-12  # of Newton's matrix, whose norm is 1: a smaller one needs QR
_BOLDER = 10  # by which the shift falls after a step that it has held back
_NOISE = 4 * EPS
_EVEN = 16  # the ratio of scales up to which rounding in a row space is harmless
_RESOLVED = 1e-6  # the share of the largest eigenvalue of CCᵀ from which the least is accurate
# Rounding in x* can leave a gap of this many null angles, which closes a variable at a time.
_BLUR, _PATIENCE = 1e3, 4
_PINNED = 1e-4  # a variable with less of its square in the null space hardly moves along that


class Span(NamedTuple):
    """Some columns of the scaled A."""

    gain: float  # as `Model.floor` takes them
    squared_gain: float
    V: Array | None = None  # their row space, in plain variables, if they are dependent
    null_angle: float = 0.0  # how far rounding may have turned that
    dropped: float = 0.0  # the part of the largest singular value cut that is no mere rounding
    gains: Array | None = None  # each variable's part of ``gain``, where those may differ widely

    @classmethod
    def of(cls, C: Array, scale: Array, level: float) -> "Span":
        if len(C) >= len(scale):
            C = lapack.qr_triangle(np.array(C, order="F"))
            with np.errstate(all="ignore"):
                P, singular = lapack.triangular_inverse(C)
            if not singular and level * norm(P) < 1:
                return cls(norm(P / scale[:, None]), norm(P @ P.T / scale[:, None]))
        elif span := cls._of_independent_rows(C, scale, level):
            return span
        s, Vh = np.linalg.svd(C, full_matrices=False)[1:]
        rank = int(np.sum(s > level))
        if rank == len(scale):
            P = Vh.T / s / scale[:, None]
            return cls(norm(P), norm(P / s))
        if not rank:
            return cls(0.0, 0.0, np.empty((len(scale), 0)))
        s = np.append(s, 0.0)
        P, V = _without_null_space(s, Vh[:rank], scale)
        dropped = max(s[rank] - _NOISE * s[0], 0.0) / np.sqrt(rank)
        return cls(norm(P), norm(P / s[:rank]), V, EPS * s[0] / s[rank - 1], dropped, norms(P.T))

    @classmethod
    def _of_independent_rows(cls, C: Array, scale: Array, level: float) -> "Span | None":
        """A wide C that is well-conditioned and evenly scaled needs no SVD, and no pivots."""
        if scale.max() > _EVEN * scale.min():
            return None
        squares, U = np.linalg.eigh(C @ C.T)
        if squares[0] <= max(_RESOLVED * squares[-1], (2 * level) ** 2):
            return None
        s = np.sqrt(squares)
        V, T = np.linalg.qr(((U / s).T @ C * scale).T)
        P = lapack.solve_triangular(T, np.diag(1 / s), adjoint=True)
        return cls(norm(P), norm(P / s), V, EPS * s[-1] / s[0])


def nearest(
    span: Span, fit: Array, anchor: Array, box: Box, halt: Array
) -> tuple[Array, float, float]:
    """The minimiser nearest to ``anchor``, how much it magnifies an error in ``fit``, and its own.

    If the method fails, ``fit`` itself with an infinite gain.
    """
    V, shift, idle = span.V, 1.0, 0
    assert V is not None
    v = anchor + V @ (V.T @ (fit - anchor))
    best = np.inf, fit, np.ones(len(fit), bool)
    for _ in range(_MOST_STEPS):
        if halt[0]:
            raise Stopped
        x, free = box.project(v), box.inside(v)
        gap, size = V.T @ (fit - x), max(norm(x), norm(fit))
        noise, blur = _NOISE * size, _BLUR * (_NOISE + span.null_angle) * size
        idle = 0 if norm(gap) < best[0] / 2 else idle + 1
        best = (norm(gap), x, free) if norm(gap) < best[0] else best
        if best[0] <= noise or (best[0] <= blur and idle >= _PATIENCE):
            break
        move, direction = _newton(V, free, gap, max(shift * min(1.0, norm(gap) / size), EPS**2))
        # What rounding may have added to the slope must not carry v along a flat direction.
        length = line_search(
            v, direction, box, max(move @ gap - noise * norm(move), move @ gap / 2)
        )
        shift = shift / _BOLDER if length >= 1 else min(1.0, shift * 2)
        v = v + length * direction
    distance, x, free = best
    if distance > blur:
        return fit, np.inf, 0.0
    free = free | box.inside(fit)  # one that was let go may have left no gap to speak of
    s = np.ones(1) if free.all() or not V.size else np.linalg.svd(V[free], compute_uv=False)
    gain = 1 / s[s > _BOLDER * max(span.null_angle, _NOISE)].min(initial=1.0)
    if norm(x - fit) <= _BOLDER * distance:  # there was no choice, and its bounds are the crisper
        return fit, gain, gain * distance + norm(x - fit)
    return x, gain, gain * distance


def glancing_error(span: Span, x: Array, box: Box, scale: Array, rounding: float) -> float:
    """From a bound that the minimisers meet at a glancing angle, within its variable's rounding.

    Whether it holds is then in doubt over a long way. ``rounding`` is that of A x.
    """
    if (V := span.V) is None or span.gains is None:
        return 0.0
    doubts, slack = span.gains * rounding, np.minimum(x - box.lower, box.upper - x)
    (near,) = np.nonzero((slack < _BOLDER * doubts) & (norms(V.T) ** 2 > 1 - _PINNED))
    null = -V @ V[near].T
    null[near, np.arange(len(near))] += 1
    slopes = norms(null)
    # Rounding gives a slope also to a variable that has none.
    noise = _NOISE * (slopes + span.gains[near] * norms(scale[:, None] * null))
    real = slopes**2 > _BOLDER * noise
    return float((doubts[near][real] / slopes[real]).max(initial=0))


def _newton(V: Array, free: Array, gap: Array, shift: float) -> tuple[Array, Array]:
    """The step of λ, and that of v."""
    rows = V[free]
    if shift >= _GRAM_SHIFT:
        move = cholesky(rows.T @ rows, shift)(gap)
        return move, V @ move
    Q, T = np.linalg.qr(np.vstack([rows, np.sqrt(shift) * np.eye(len(gap))]))
    half = lapack.solve_triangular(T, gap, adjoint=True)
    move = lapack.solve_triangular(T, half)
    direction = V @ move
    direction[free] = Q[: len(rows)] @ half
    return move, direction


def line_search(v: Array, direction: Array, box: Box, first: float) -> float:
    """The t at which the dual's slope along ``direction``, which starts at ``first``, vanishes.

    It is piecewise linear and falls, so bisection over its corners finds the piece.
    """
    x = box.project(v)

    def slope(t: float) -> float:
        return first - float(direction @ (box.project(v + t * direction) - x))

    with np.errstate(all="ignore"):
        corners = np.concatenate([(box.lower - v) / direction, (box.upper - v) / direction])
    corners = np.append(0.0, np.unique(corners[(corners > 0) & (corners < 1 / EPS**2)]))
    if slope(0.0) <= 0:
        return 0.0
    low, high = 0, len(corners)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if slope(corners[middle]) > 0 else (low, middle)
    start, end = corners[low], corners[high] if high < len(corners) else np.inf
    moving = direction[box.inside(v + min((start + end) / 2, 2 * start + 1) * direction)]
    curvature = moving @ moving
    return float(min(end, start + slope(start) / curvature) if curvature > 0 else start)
