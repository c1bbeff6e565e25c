"""The metric M = P Pᴴ of a chain that has the whole short side for its one block.

M stands in for (BᴴB)⁺, where B is A or Aᴴ, whichever is tall.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.numeric import EPS, Array, adjoint, norm, norms, ratio


@dataclass(frozen=True, eq=False)
class Factor:
    P: Array  # a matrix, or the diagonal of one
    scale: Array  # the norms of B's columns
    rank: int  # for a diagonal, the number of columns that are not zero
    size: float  # ‖P‖_F
    scaled_size: float  # ‖diag(scale) P‖_F
    smallest: float | None = None  # of the eigenvalues of Pᴴ BᴴB P, where it is known
    dropped: float = 0.0  # the largest singular value of the scaled B that counted as zero

    @classmethod
    def of(cls, P: Array, scale: Array, smallest: float, dropped: float = 0.0) -> "Factor":
        rows = norms(P.T)
        return cls(P, scale, P.shape[1], norm(rows), norm(rows * scale), smallest, dropped)

    @classmethod
    def diagonal(cls, scale: Array, uniform: bool = False) -> "Factor":
        """The inverse column norms; or one number for all, which keeps x in the range of Aᴴ."""
        live = scale > 0
        P = live / scale.max() if uniform else ratio(1.0, scale)
        return cls(P, scale, int(live.sum()), norm(P), norm(P * scale))

    def expand(self, h: Array) -> Array:
        return self.P[:, None] * h if self.P.ndim == 1 else self.P @ h

    def reduce(self, g: Array) -> Array:
        return (
            self.P[:, None] * np.asfortranarray(g)
            if self.P.ndim == 1
            else adjoint(adjoint(g) @ self.P)
        )

    def errors(self, h: Array, smallest: float) -> Array:
        """The error of an x whose gradient g has Pᴴg = h."""
        # P h alone could happen to miss the few directions that P magnifies most.
        typical = self.size / np.sqrt(self.rank) * norms(h)
        return np.maximum(norms(self.expand(h)), typical) / max(smallest, EPS**2)

    def sum_noise(self, length: int, generous: bool = False) -> float:
        """The rounding in Pᴴ Bᴴ w for a unit w with ``length`` entries."""
        return EPS * self.scaled_size * (0.25 if generous else min(0.25, 1 / np.sqrt(length)))

    def sensitivity(self, x: Array, residuals: Array, smallest: float, wide: bool = False) -> Array:
        """How far x moves, for each unit by which the scaled B changes in a typical direction."""
        gain, scaled_gain = np.array([self.size, self.scaled_size]) / np.sqrt(self.rank * smallest)
        if wide:
            has_null_space = self.rank < np.count_nonzero(self.scale)
            return scaled_gain * (norms(x) + has_null_space * gain * residuals)
        return gain * (norms(self.scale[:, None] * x) + scaled_gain * residuals)
