"""A guess at the active bounds, by Mehrotra's interior-point method.

It takes some twenty factors however ill-conditioned G is, where exchanging variables can take
hundreds. With slacks s and multipliers z for both sides (sign σ = ±1), a Newton step is

    (G + Σ z/s) Δ = g − G d + Σ σ t/s        Δs = σ Δ        Δz = t/s − z − (z/s) Δs

where t is the value that each product s·z aims at.
"""

import numpy as np

from rebk_dask.errors import Stopped
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.hessians import Hessian
from rebk_dask.numeric import Array

_MOST_STEPS = 60
_TO_BOUNDARY = 0.995
_SETTLED, _EXHAUSTED = 1e-13, 1e-24  # falls of the gap: to trust a steady guess, and to give up
_SIZING_SHIFT = 1e-6  # keeps the step without bounds finite
_SIGNS = np.array([1.0, -1.0])[:, None, None]


def guess(G: Hessian, g: Array, steps: Box, halt: Array) -> Array:
    """Near the minimum of ½dᵀGd − gᵀd, with the variables that seem active on their bounds."""
    movable = steps.lower < steps.upper
    # A start that is too far inside costs a few steps, and one that is too near costs them all.
    size = np.abs(G.solver(movable, np.full(g.shape, _SIZING_SHIFT), halt)(g)).mean(axis=0)
    margin = np.minimum(size, (steps.upper - steps.lower) / 2)
    d = Box(steps.lower + margin, steps.upper - margin).project(np.zeros_like(g))
    s = np.array([d - steps.lower, steps.upper - d])
    real = np.isfinite(s) & movable & (s > 0)
    s, count = np.where(real, s, 1.0), np.maximum(real.sum(axis=(0, 1)), 1)
    pull = np.abs((g - G.times(d)) * movable).mean(axis=0)
    first = np.maximum(pull * size, np.finfo(float).tiny / _EXHAUSTED)
    z, active, going = real * first / s, np.zeros_like(real), np.ones(g.shape[1], bool)
    for _ in range(_MOST_STEPS):
        if halt[0]:
            raise Stopped
        solve, rest = G.solver(movable, (z / s).sum(axis=0), halt), g - G.times(d)
        gap, aim = (s * z).sum(axis=(0, 1)) / count, np.zeros_like(s)
        for predicting in (True, False):
            move = solve(rest + (_SIGNS * aim / s).sum(axis=0))
            ds = _SIGNS * move * real
            dz = (aim - z * ds) / s - z
            with np.errstate(invalid="ignore", divide="ignore"):
                fall = np.where(real, np.maximum(-ds / s, -dz / z), 0).max(axis=(0, 1))
            length = going * _TO_BOUNDARY / np.maximum(fall, _TO_BOUNDARY)
            if predicting:
                reached = ((s + length * ds) * (z + length * dz)).sum(axis=(0, 1)) / count
                centring = (reached / np.where(gap > 0, gap, 1)) ** 3
                aim = real * (centring * gap - length * ds * dz)
        # Of an active bound the slack falls faster than the multiplier (Tapia's indicator).
        before, active = active, np.where(going, real & (ds * z < dz * s), active)
        d, s, z = d + length * move, s + length * ds, z + length * dz
        steady = (active == before).all(axis=(0, 1)) & (gap < _SETTLED * first)
        going &= ~steady & (gap > _EXHAUSTED * first)
        if not going.any():
            break
    return np.where(active[0], steps.lower, np.where(active[1], steps.upper, steps.project(d)))
