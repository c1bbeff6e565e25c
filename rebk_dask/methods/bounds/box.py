"""Lower and upper bounds, and the optimality conditions that go with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.numeric import Array


@dataclass(frozen=True, eq=False)
class Box:
    """The bounds are shaped as the vectors that they are for, and may be infinite."""

    lower: Array
    upper: Array

    def __getitem__(self, index: Any) -> "Box":
        return Box(self.lower[index], self.upper[index])

    def project(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def scaled(self, factors: Array) -> "Box":
        with np.errstate(over="ignore"):
            return Box(self.lower * factors, self.upper * factors)

    def around(self, x: Array) -> "Box":
        """The bounds on a step from x."""
        return Box(self.lower - x, self.upper - x)

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, which is exactly on a bound where the step is on one of `around`."""
        steps = self.around(x)
        inside = np.where(step >= steps.upper, self.upper, self.project(x + step))
        return np.where(step <= steps.lower, self.lower, inside)

    def inside(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def projected(self, x: Array, g: Array) -> Array:
        """The part of g = Aᵀ(b − Ax) that no bound holds back. It vanishes only at a minimum."""
        return np.where(np.where(g > 0, x >= self.upper, x <= self.lower), 0.0, g)

    def loose(self, x: Array, g: Array, doubt: Array | float) -> Array:
        """The variables that no bound is sure to hold, if g may be off by ``doubt``."""
        held = (x <= self.lower) & (g < -doubt) | (x >= self.upper) & (g > doubt)
        return ~held & (self.lower < self.upper)
