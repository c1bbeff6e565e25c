"""Lower and upper bounds, and the optimality conditions that go with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.numeric import Array


@dataclass(frozen=True, eq=False)
class Box:
    """The bounds are shaped as the vectors that they are for, or are one number each.

    They may be infinite. A side that is so everywhere costs nothing, if it is one number.
    """

    lower: Array
    upper: Array

    def __getitem__(self, index: Any) -> "Box":
        return Box(self.lower[index], self.upper[index])

    def project(self, x: Array) -> Array:
        x = np.maximum(x, self.lower) if _binds(self.lower) else x
        return np.minimum(x, self.upper) if _binds(self.upper) else x

    def cut(self, x: Array, step: Array) -> Array:
        """The step from x, with each entry ended at its bound."""
        step = np.maximum(step, self.lower - x) if _binds(self.lower) else step
        return np.minimum(step, self.upper - x) if _binds(self.upper) else step

    def scaled(self, factors: Array) -> "Box":
        with np.errstate(over="ignore"):
            return Box(self.lower * factors, self.upper * factors)

    def around(self, x: Array) -> "Box":
        """The bounds on a step from x."""
        return Box(self.lower - x, self.upper - x)

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, which is exactly on a bound where the step is on one of `around`."""
        moved = self.project(x + step)
        for bound, reached in ((self.lower, np.less_equal), (self.upper, np.greater_equal)):
            if bound.ndim or (_binds(bound) and bound):  # x − x is exactly zero anyway
                np.copyto(moved, bound, where=reached(step, bound - x))
        return moved

    def inside(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def free(self, x: Array, g: Array) -> Array:
        """The variables that can follow g = Aᵀ(b − Ax)."""
        free = (g > 0) | (x > self.lower)
        return free & ((g < 0) | (x < self.upper)) if _binds(self.upper) else free

    def projected(self, x: Array, g: Array) -> Array:
        """The part of g that no bound holds back. It vanishes only at a minimum."""
        return np.where(self.free(x, g), g, 0.0)

    def loose(self, x: Array, g: Array, doubt: Array | float) -> Array:
        """The variables that no bound is sure to hold, if g may be off by ``doubt``."""
        held = (x <= self.lower) & (g < -doubt) | (x >= self.upper) & (g > doubt)
        return ~held & (self.lower < self.upper)


def _binds(bound: Array) -> bool:
    return bool(bound.ndim or np.isfinite(bound))
