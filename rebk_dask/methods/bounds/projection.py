"""`least_norm` from products alone: conjugate gradients on its dual, with v = a + Aᵀλ.

e = x* − clip(v)      β = ⟨Ge, e − e₋⟩ / ‖Ae₋‖²      p = Ge + βp      v += αp
"""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.least_norm import line_search
from rebk_dask.numeric import Array
from rebk_dask.result.archive import saved

_FLAT = 0.01  # the share of its first slope at which a search ends
_ASKEW = 0.2  # Powell's test: successive gradients this far from orthogonal call for a restart


@saved("projection")
@dataclass(eq=False)
class Projection:
    fit: Array  # x*
    loose: Array  # the others keep their value in it
    v: Array
    x: Array  # the last clip(v) whose misfit is known
    p: Array | None = None
    adopted: bool = False  # x has taken the place of x*
    misfits: list[float] = field(default_factory=list)  # ‖Ae‖ at each step

    @classmethod
    def begin(cls, fit: Array, loose: Array, anchor: Array) -> "Projection":
        return cls(fit, loose, np.where(loose, anchor, fit), fit)

    def request(self, box: Box) -> Array:
        return self.fit - box.project(self.v)

    def step(self, product: Array, length: float, box: Box) -> None:
        x, p = box.project(self.v), product * self.loose
        if self.p is not None:
            overlap = float(p @ (self.fit - self.x))
            if abs(overlap) < _ASKEW * length**2:
                p += (length**2 - overlap) / self.misfits[-1] ** 2 * self.p
        self.p, self.x = p, x
        self.misfits.append(length)
        slope, moving = float(p @ (self.fit - x)), p[box.inside(self.v)]
        if not slope > 0:
            self.p = None
            return
        alpha = slope / float(moving @ moving) if moving.any() else 0.0
        if abs(p @ (self.fit - box.project(self.v + alpha * p))) > _FLAT * slope:
            alpha = line_search(self.v, p, box, slope)
        self.v = self.v + alpha * p
