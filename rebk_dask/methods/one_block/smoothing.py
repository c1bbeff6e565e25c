"""Minimal-residual smoothing of a wide chain (Schönauer and Weiss).

That chain is Craig's method, which makes the error in x least. Where b is noisy, its residual may
grow without bound meanwhile. A running mean of its iterates has a residual that never grows, and
with no preconditioner that mean is LSQR's iterate.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients, as_view
from rebk_dask.metrics.interface import Metric
from rebk_dask.numeric import Array, inner, ratio
from rebk_dask.result.archive import saved

_ASTRAY = 4  # times the mean's squared residual


@saved("smoothing")
@dataclass(eq=False)
class Smoothing:
    t: Array  # the mean
    residual: Array
    squares: Array  # of that residual's lengths
    own_squares: Array  # the same for the chain's own
    start: Array  # and for the first
    g: Array | None  # the chain's own residual, unless the cycle keeps it

    @classmethod
    def begin(cls, metric: Metric, residual: Array) -> "Smoothing":
        residual, squares = np.array(residual, order="F"), inner(residual, residual)
        g = None if metric.shows_gradient else residual.copy("F")
        return cls(np.zeros_like(residual), residual, squares, squares.copy(), squares.copy(), g)

    def follow(
        self, cycle: ConjugateGradients, columns: Array, alpha: Array, product: Array, mean: bool
    ) -> None:
        """After a step of these columns. Without ``mean`` it takes the chain's iterate whole."""
        if not (count := int(np.searchsorted(columns, len(self.squares)))):
            return
        some = as_view(columns[:count])
        if self.g is not None:
            self.g[:, some] -= alpha[:count] * product[:, :count]
        g = (cycle.h if self.g is None else self.g)[:, some]
        old, both, new = self.squares[some], inner(self.residual[:, some], g), inner(g, g)
        share = ratio(old - both, old - 2 * both + new).clip(0, 1) if mean else 1.0
        for vectors, own in (self.residual, g), (self.t, cycle.t[:, some]):
            vectors[:, some] *= 1 - share
            vectors[:, some] += share * own
        squares = (1 - share) ** 2 * old + 2 * share * (1 - share) * both + share**2 * new
        self.squares[some], self.own_squares[some] = squares.clip(0), new

    @property
    def astray(self) -> Array:
        """The columns in which the mean is by far the better place to go on from."""
        return ~(self.own_squares <= np.minimum(_ASTRAY * self.squares, self.start))
