"""The short recurrence: conjugate gradients on (Pᴴ BᴴB P) t = h, for each column of h."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from rebk_dask.numeric import Array, inner, norms, ratio


@dataclass(eq=False)
class Recurrence:
    h: Array  # the residual
    direction: Array
    correction: Array  # P t
    energy: Array  # ‖B P t‖²
    start: Array  # the first ‖h‖
    floor: Array  # the ‖h‖ at which rounding takes over
    null_response: Array  # what direction and t would be for a unit h in the null space
    alphas: list[Array] = field(default_factory=list)
    betas: list[Array] = field(default_factory=list)

    @classmethod
    def begin(cls, h: Array, unknowns: int, floor: Array) -> "Recurrence":
        # By columns, because NumPy is slow along rows of one or two.
        h = np.array(h, order="F")
        correction = np.zeros((unknowns, h.shape[1]), h.dtype, order="F")
        response = np.outer([1.0, 0.0], np.ones(h.shape[1]))
        return cls(h, h.copy("F"), correction, np.zeros(h.shape[1]), norms(h), floor, response)

    @property
    def can_go_on(self) -> Array:
        """The columns that are neither at their floor nor diverging."""
        lengths = norms(self.h)
        return (lengths > self.floor) & (lengths < 1e12 * self.start)

    def update(self, columns: Array, p: Array, curvature: Array, product: Array) -> Array:
        """Step along p = P·direction, given ‖Bp‖² and Pᴴ BᴴB p. Returns the step lengths."""
        # Views where all columns move, since picking some copies them slowly.
        some = slice(None) if len(columns) == self.h.shape[1] else columns
        h = self.h[:, some]
        square = inner(h, h)
        alpha = ratio(square, curvature)
        h -= alpha * product
        beta = ratio(inner(h, h), square)
        self.h[:, some] = h
        self.direction[:, some] *= beta
        self.direction[:, some] += h
        self.correction[:, some] += alpha * p
        self.energy[columns] += alpha * square
        along, moved = self.null_response[:, columns]
        self.null_response[:, columns] = 1 + beta * along, moved + alpha * along
        self.floor[columns[alpha == 0]] = np.inf
        for record, values in ((self.alphas, alpha), (self.betas, beta)):
            record.append(np.zeros(self.h.shape[1]))
            record[-1][columns] = values
        return alpha

    @property
    def leak(self) -> Array:
        """How far t has moved along a null vector on which h started with its floor's size."""
        return self.null_response[1] * np.where(np.isfinite(self.floor), self.floor, 0)

    def tridiagonal(self, column: int) -> tuple[Array, Array]:
        """The Lanczos matrix of a column's steps: its diagonal, and the entries beside that."""
        alpha, beta = (np.array(record)[:, column] for record in (self.alphas, self.betas))
        alpha, beta = alpha[alpha > 0], beta[alpha > 0]
        return 1 / alpha + np.append(0, beta[:-1] / alpha[:-1]), np.sqrt(beta[:-1]) / alpha[:-1]

    def smallest_ritz_value(self, column: int) -> float:
        """An estimate, from above, of the least eigenvalue that this column has met."""
        diagonal, beside = self.tridiagonal(column)
        if not len(diagonal):
            return float("inf")
        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
