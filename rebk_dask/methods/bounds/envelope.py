"""Conjugate gradients on the forward-backward envelope (Patrinos and Bemporad).

With step sizes t below the inverse curvature of f = ½‖Ax − b‖², z = clip(x − t∇f) is feasible and
R = x − z vanishes only at a solution. R is the preconditioned gradient of a convex, piecewise
quadratic function that has no constraints, and its plain gradient is u = R/t − G R. So one
product gives a whole step, however many bounds it meets or leaves:

    β = ⟨u, R − R₋⟩ / ⟨u₋, R₋⟩      p = βp − R      x += αp, with α from a search without products

Once the active bounds are known these are the steps of linear conjugate gradients. u is also a
subgradient of the bounded problem at z, which is what the stopping rule needs.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.methods.bounds.box import Box
from rebk_dask.numeric import Array
from rebk_dask.result.archive import saved

_STEEPEST = 0.97  # t times a curvature that has been met: the envelope is convex up to 1
_HEADROOM = 1.2  # of a new bound on the curvature, over the one that broke the old
_FLAT = 0.01  # the share of its first slope at which a search ends
_MOST_TRIALS = 40
_ASKEW = 0.2  # Powell's test: successive gradients this far from orthogonal call for a restart


@saved("envelope")
@dataclass(eq=False)
class Envelope:
    x: Array  # need not be feasible
    s: Array  # t ∇f(x)
    t: Array
    top: float  # the bound on the curvature, with the columns scaled
    R: Array
    p: Array | None = None
    Hp: Array | None = None  # t G p
    R_before: Array | None = None
    rho: float = 0.0
    least: float = np.inf  # the least curvature along any p

    @classmethod
    def begin(cls, x: Array, g: Array, scale: Array, top: float, box: Box) -> "Envelope":
        """``g`` is Aᵀ(b − Ax)."""
        t = 1 / (top * scale**2)
        return cls(x.copy(), -t * g, t, top, _residual(x, -t * g, box))

    def point(self, box: Box) -> Array:
        return box.project(self.x - self.s)

    def gradient(self, product: Array) -> Array:
        """Aᵀ(b − Az), given G R."""
        return product - self.s / self.t

    def subgradient(self, product: Array) -> Array:
        return self.R / self.t - product

    def step(self, product: Array, u: Array, box: Box) -> None:
        R, t, rho = self.R, self.t, float(self.R @ u)
        energy = float(R @ product)
        if energy > _STEEPEST * (rho + energy):
            return self._shorten(energy / (rho + energy), box)
        p, Hp = -R, product * -t
        if self.p is not None and self.Hp is not None and self.R_before is not None:
            overlap = float(self.R_before @ u)
            if (beta := (rho - overlap) / self.rho) > 0 and abs(overlap) < _ASKEW * rho:
                p += beta * self.p
                Hp += beta * self.Hp
        weighted = p / t
        length, energy = float(weighted @ p), float(weighted @ Hp)
        if energy > _STEEPEST * length:
            return self._shorten(energy / length, box)
        self.p, self.Hp, self.R_before, self.rho = p, Hp, R, rho
        if length > 0 and energy > 0:
            self.least = min(self.least, self.top * energy / length)
        weighted -= Hp / t
        self._search(p, Hp, weighted, box)

    def _shorten(self, met: float, box: Box) -> None:
        factor = _HEADROOM * met
        self.top, self.t, self.s = self.top * factor, self.t / factor, self.s / factor
        self.R, self.p = _residual(self.x, self.s, box), None

    def _search(self, p: Array, Hp: Array, q: Array, box: Box) -> None:
        """Newton's method, within a bracket, for the α at which the slope ⟨q, R⟩ vanishes."""
        x, s, R, alpha = self.x, self.s, self.R, 0.0
        first = slope = float(q @ R)
        if not first < 0:
            self.p = None
            return
        (low, below), (high, above) = (0.0, first), (np.inf, np.inf)
        for trial in range(_MOST_TRIALS):
            curvature = float(q @ np.where(s == R, Hp, p))
            alpha = alpha - slope / curvature if curvature > 0 else np.inf
            if not low < alpha < high:
                secant = low - below * (high - low) / (above - below) if high < np.inf else 0
                middle = np.sqrt(max(low, 1) * high) if high > 4 * max(low, 1) else (low + high) / 2
                alpha = 2 * low + 1 if high == np.inf else middle if trial % 2 else secant
            x, s = alpha * p, alpha * Hp
            x += self.x
            s += self.s
            R = _residual(x, s, box)
            if abs(slope := float(q @ R)) <= -_FLAT * first:
                break
            if slope < 0:
                low, below = alpha, slope
            else:
                high, above = alpha, slope
        else:
            self.p = None
            if slope > 0:  # rounding has the last word
                return
        self.x, self.s, self.R = x, s, R


def _residual(x: Array, s: Array, box: Box) -> Array:
    """x − clip(x − s), without the cancellation."""
    R = s
    for bound, limit in ((box.lower, np.minimum), (box.upper, np.maximum)):
        if bound.size > 1 or np.isfinite(bound):
            R = limit(R, x - bound if bound.size > 1 or bound else x)
    return R
