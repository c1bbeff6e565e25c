"""A covariance in factors, which keep the digits that their product would lose, and Wald's test."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from rebk_dask.numeric import Array, norms

_ROUNDING = 1e-13  # of a sum of products, beside its largest terms


class WaldTest(NamedTuple):
    """The outcome of `Fit.test`. It is NaN where the data cannot tell."""

    statistic: float  # F
    p_value: float
    degrees_of_freedom: tuple[int, int]  # the constraints, and those of the errors


@dataclass(frozen=True)
class Covariance:
    """root · meat · rootᵀ. Where the meat is below its floor, it is only rounding."""

    root: Array
    meat: Array
    floor: float
    freedom: int

    def matrix(self) -> Array:
        """NaN for a coefficient whose scores cancel, or whose variance comes out negative."""
        diagonal = self.meat.diagonal()
        is_diagonal = np.count_nonzero(self.meat) == np.count_nonzero(diagonal)
        matrix = (self.root * diagonal if is_diagonal else self.root @ self.meat) @ self.root.T
        if self.meat.any():
            terms = np.abs(self.root) @ np.sqrt(np.abs(diagonal))
            noise = _ROUNDING * terms**2 + self.floor * (self.root**2).sum(axis=1)
            unknown = ~(matrix.diagonal() > noise)
            matrix[unknown] = matrix[:, unknown] = np.nan
        return matrix

    def test(self, constraints: Array, misfits: Array) -> WaldTest:
        """Of independent rows of ``constraints``, which the coefficients miss by ``misfits``."""
        freedom = len(constraints), self.freedom
        directions = (constraints @ self.root).T
        if not (freedom[0] and np.isfinite(directions).all() and np.isfinite(self.meat).all()):
            return WaldTest(np.nan, np.nan, freedom)
        lengths = norms(directions)
        Q, T = linalg.qr(directions / lengths, mode="economic")
        variances, axes = linalg.eigh(Q.T @ self.meat @ Q)
        if variances[0] <= self.floor + 10 * _ROUNDING * np.abs(self.meat).max():
            return WaldTest(np.nan, np.nan, freedom)
        distances = axes.T @ linalg.solve_triangular(T, misfits / lengths, trans="T")
        statistic = float(np.mean(distances**2 / variances))
        return WaldTest(statistic, float(special.fdtrc(*freedom, statistic)), freedom)
