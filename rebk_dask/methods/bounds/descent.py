"""Projected quasi-Newton steps (limited-memory BFGS) that take one product each.

The step d is cut off at the bounds before it is multiplied, so G d gives both the exact minimum
along it and the new gradient. While no bound is met these are the steps of conjugate gradients.
When some are, the remembered pairs only lose those entries, so there is no restart.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import daxpy

from rebk_dask.methods.bounds.box import Box
from rebk_dask.numeric import Array
from rebk_dask.result.archive import saved

_WHOLE = 0.55  # a cut step is taken whole if its minimum lies beyond this; from ½ on it descends
_SPOILT = 0.1  # cutting has left so little of a step's slope that the gradient is better
_FLAT = 1e-15  # a curvature that rounding could have made


@saved("projected descent")
@dataclass(eq=False)
class Descent:
    x: Array
    g: Array  # Aᵀ(b − Ax), by recurrence
    free: Array  # the variables that no bound holds back
    u: Array  # g on those
    d: Array  # the step that is to be multiplied
    pairs: int  # of steps and products that it remembers
    cut: bool = False  # whether it ends on a bound
    gamma: float = 1.0  # the first guess at G⁻¹ is γ/scale²
    curvature: float = 1.0  # along the last step, with the columns scaled
    steps: list[Array] = field(default_factory=list)
    products: list[Array] = field(default_factory=list)

    @classmethod
    def begin(cls, x: Array, g: Array, scale: Array, box: Box, pairs: int) -> "Descent":
        descent = cls(x, g.copy(), np.ones(len(x), bool), g, g, pairs)
        descent._aim(scale, box)
        return descent

    def step(self, product: Array, length: float, scale: Array, box: Box) -> bool:
        """Given G d and ‖A d‖. Returns whether there was anything to gain."""
        d, slope = self.d, float(self.d @ self.u)
        if not (slope > 0 and length > 0):
            return False
        share, self.curvature = slope / length**2, length**2 / _squares(d, scale)
        if self.cut and share > _WHOLE:
            share, x = 1.0, box.moved(self.x, d)
        elif ((x := box.project(ahead := self.x + share * d)) != ahead).any() and share > 1:
            room = np.where(d > 0, box.upper, box.lower) - self.x
            with np.errstate(all="ignore"):
                reach = np.where(d == 0, np.inf, room / d)
            share = min(share, reach.min())
            x = box.moved(self.x, np.where(reach <= share, room, share * d))
        self.x, self.g = x, daxpy(product, self.g, a=-share)
        self.steps = [*self.steps, d][-self.pairs :]
        self.products = [*self.products, product * self.free][-self.pairs :]
        self._aim(scale, box)
        return True

    def _aim(self, scale: Array, box: Box) -> None:
        free = box.free(self.x, self.g)
        (caught,), self.free, self.u = np.nonzero(self.free > free), free, self.g * free
        for vector in (*self.steps, *self.products):
            vector[caught] = 0
        wanted = self._newton_step(scale)
        self.d = box.cut(self.x, wanted)
        if not self.d @ self.u > _SPOILT * (wanted @ self.u) > 0:
            wanted = self.u * (self.gamma / scale**2)
            self.d = box.cut(self.x, wanted)
        self.cut = bool((self.d != wanted).any())

    def _newton_step(self, scale: Array) -> Array:
        """The two-loop recursion."""
        q, used = self.u.copy(), list[tuple[Array, Array, float, float]]()
        for s, y in zip(self.steps[::-1], self.products[::-1], strict=True):
            energy = float(s @ y)
            if not energy > (0.0 if used else _FLAT * _squares(s, scale)):
                continue
            if not used:
                self.gamma = energy / _squares(y, 1 / scale)
            used.append((s, y, energy, weight := float(s @ q) / energy))
            q = daxpy(y, q, a=-weight)
        q *= self.gamma / scale**2
        for s, y, energy, weight in used[::-1]:
            q = daxpy(s, q, a=weight - float(y @ q) / energy)
        return q


def _squares(v: Array, scale: Array) -> float:
    if scale.ndim:
        return float((scaled := v * scale) @ scaled)
    return float(v @ v * scale**2)
