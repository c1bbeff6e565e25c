"""Preconditioned conjugate gradients on BᴴB t = g, for each column of g.

α = ρ / ‖Bp‖²      t += α p      g −= α BᴴB p      z = M g      ρ' = ⟨g, z⟩      p = z + (ρ'/ρ) p
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from rebk_dask.metrics.interface import Metric
from rebk_dask.numeric import Array, Index, add_multiples, ratio
from rebk_dask.result.archive import saved

_DIVERGING = 1e12  # growth of the residual that no condition number explains
_RITZ_STEPS = 256  # all their values take time in proportion to the square of this
_NEAR_FLOOR, _REBOUND = 300, 4  # the floor is only a guess, and √ρ swings a little anyway


def as_view(columns: Array) -> Index:
    """A slice if these ascending columns make one, since picking them copies them slowly."""
    first, last = columns[0], columns[-1]
    return slice(first, last + 1) if last - first < len(columns) else columns


@saved("conjugate gradients")
@dataclass(eq=False)
class ConjugateGradients:
    t: Array
    h: Array  # the residual g, as the metric keeps it
    z: Array
    rho: Array
    p: Array
    energy: Array  # ‖B t‖²
    start: Array  # the first √ρ
    floor: Array  # the √ρ at which rounding takes over
    null_response: Array  # what p and t would be for a unit residual in the null space
    least: Array | float = np.inf  # √ρ so far
    x_sizes: Array | None = None  # of the x that t corrects, once they are known
    alphas: list[Array] = field(default_factory=list)
    betas: list[Array] = field(default_factory=list)

    @classmethod
    def begin(cls, metric: Metric, g: Array) -> "ConjugateGradients":
        # By columns, because NumPy is slow along rows of one or two.
        h = np.array(metric.reduce(g), order="F")
        z, rho = metric.apply(h)
        z, (energy, floor) = np.asfortranarray(z), np.zeros((2, len(rho)))
        response = np.outer([1.0, 0.0], np.ones(len(rho)))
        return cls(np.zeros_like(z), h, z, rho, z.copy("F"), energy, np.sqrt(rho), floor, response)

    def step(self, metric: Metric, columns: Array, curvature: Array, product: Array) -> Array:
        """Move these columns along p, given ‖Bp‖² and BᴴB p. Returns the step lengths."""
        some = as_view(columns)
        alpha = ratio(self.rho[some], curvature)
        t, h, p = (vectors[:, some] for vectors in (self.t, self.h, self.p))
        add_multiples(h, -alpha, metric.reduce(product))
        add_multiples(t, alpha, p)
        z, rho = metric.apply(h)
        beta = ratio(rho, self.rho[some])
        p *= beta
        p += z
        self.t[:, some], self.h[:, some], self.p[:, some] = t, h, p  # which costs a view nothing

        self.energy[some] += alpha * self.rho[some]
        self.rho[some] = rho
        if len(columns) == len(self.rho):
            self.z = z
        else:
            self.z[:, some] = z
        self.least = np.minimum(self.least, self.lengths)
        along, moved = self.null_response[:, columns]
        self.null_response[:, columns] = 1 + beta * along, moved + alpha * along
        self.floor[columns[alpha == 0]] = np.inf
        for record, values in ((self.alphas, alpha), (self.betas, beta)):
            record.append(np.zeros(len(self.rho)))
            record[-1][columns] = values
        return alpha

    @property
    def lengths(self) -> Array:
        """Of the residual, measured in the metric."""
        return np.sqrt(self.rho)

    @property
    def can_go_on(self) -> Array:
        """The columns that are neither at their floor nor diverging."""
        return (self.lengths > self.floor) & (self.lengths < _DIVERGING * self.start)

    @property
    def rebounding(self) -> Array:
        """The columns that came near their floor and rise again, as they do in a null space."""
        return (self.least < _NEAR_FLOOR * self.floor) & (self.lengths > _REBOUND * self.least)

    @property
    def leak(self) -> Array:
        """How far t has moved along a null vector on which g started with its floor's size."""
        return self.null_response[1] * np.where(np.isfinite(self.floor), self.floor, 0)

    def tridiagonal(self, column: int) -> tuple[Array, Array]:
        """The Lanczos matrix of a column's steps: its diagonal, and the entries beside that."""
        alpha, beta = (np.array(record)[:, column] for record in (self.alphas, self.betas))
        alpha, beta = alpha[alpha > 0], beta[alpha > 0]
        return 1 / alpha + np.append(0, beta[:-1] / alpha[:-1]), np.sqrt(beta[:-1]) / alpha[:-1]

    def ritz_values(self) -> Array:
        """Of the first column's first steps, ascending. They lie within the spectrum."""
        diagonal, beside = self.tridiagonal(0) if self.alphas else (np.empty(0),) * 2
        if len(diagonal) < 2:
            return diagonal
        return eigvalsh_tridiagonal(diagonal[:_RITZ_STEPS], beside[: _RITZ_STEPS - 1])

    def smallest_ritz_value(self, column: int) -> float:
        """An estimate, from above, of the least eigenvalue that this column has met."""
        diagonal, beside = self.tridiagonal(column)
        if not len(diagonal):
            return float("inf")
        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
