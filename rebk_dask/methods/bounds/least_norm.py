"""Of the minimisers within bounds, the one nearest to an anchor a.

All have the same A x. So with V an orthonormal basis of the row space and x* one of them, this is
min ‖x − a‖ with Vᵀx = Vᵀx* in the box. Its dual has no constraints: x = clip(a + Vλ), and λ
solves Vᵀ(x* − x) = 0, here by Newton's method with exact line searches.
"""

from typing import NamedTuple

import numpy as np

from rebk_dask.execution import lapack
from rebk_dask.execution.graph import Stopped
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.hessians import cholesky
from rebk_dask.metrics.rank import _without_null_space
from rebk_dask.numeric import EPS, Array, norm

_MOST_STEPS = 300
_LEAST_SHIFT = 1e-13  # of Newton's matrix, whose eigenvalues lie between 0 and 1
_BOLDER = 10  # by which the shift falls after a step that it has held back
_NOISE = 4 * EPS


class Span(NamedTuple):
    """Some columns of the scaled A."""

    gain: float  # as `Model.floor` takes them
    squared_gain: float
    V: Array | None = None  # their row space, in plain variables, if they are dependent
    tilt: float = 0.0  # how far rounding may have turned that
    dropped: float = 0.0  # the part of the largest singular value cut that is no mere rounding

    @classmethod
    def of(cls, C: Array, scale: Array, level: float) -> "Span":
        if len(C) >= len(scale):
            C = lapack.qr_triangle(np.array(C, order="F"))
            with np.errstate(all="ignore"):
                P, singular = lapack.triangular_inverse(C)
            if not singular and level * norm(P) < 1:
                return cls(norm(P / scale[:, None]), norm(P @ P.T / scale[:, None]))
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
        return cls(norm(P), norm(P / s[:rank]), V, EPS * s[0] / s[rank - 1], dropped)


def nearest(span: Span, fit: Array, anchor: Array, box: Box, halt: Array) -> tuple[Array, float]:
    """The minimiser nearest to ``anchor``, and how much it magnifies an error in ``fit``.

    If the method fails, ``fit`` itself and infinity.
    """
    V, shift = span.V, 1.0
    assert V is not None
    v = anchor + V @ (V.T @ (fit - anchor))
    best = np.inf, fit, np.ones(len(fit), bool)
    for _ in range(_MOST_STEPS):
        if halt[0]:
            raise Stopped
        x, free = box.project(v), box.inside(v)
        gap, size = V.T @ (fit - x), max(norm(x), norm(fit))
        noise, blur = _NOISE * size, _NOISE * size + span.tilt * norm(fit - x)
        stuck = best[0] <= blur and norm(gap) > best[0] / 2
        best = (norm(gap), x, free) if norm(gap) < best[0] else best
        if stuck or best[0] <= noise:
            break
        rows = V[free]
        added = max(shift * min(1.0, norm(gap) / size), _LEAST_SHIFT)
        move = cholesky(rows.T @ rows, added)(gap)
        direction = V @ move
        length = line_search(v, direction, fit, box, blur * norm(move) * (norm(gap) <= blur))
        shift = shift / _BOLDER if length >= 1 else min(1.0, shift * 2)
        v = v + length * direction
    distance, x, free = best
    if distance > _NOISE * _BOLDER * size + span.tilt * norm(fit - x):
        return fit, np.inf
    if free.all() or not V.size:
        return x, 1.0
    s = np.linalg.svd(V[free], compute_uv=False)
    return x, 1 / s[s > _BOLDER * max(span.tilt, _NOISE)].min(initial=1.0)


def line_search(v: Array, direction: Array, fit: Array, box: Box, slack: float = 0.0) -> float:
    """The first t at which ⟨direction, fit − clip(v + t·direction)⟩ has fallen to ``slack``.

    It is piecewise linear and falls, so bisection over its corners finds the piece.
    """

    def slope(t: float) -> float:
        return float(direction @ (fit - box.project(v + t * direction))) - slack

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
