"""The solution from a triangle, and how far it can be trusted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.execution.triangles import LEAF_ROWS, triangle_of
from rebk_dask.metrics import factor, rank
from rebk_dask.metrics.second_look import SingularBasis
from rebk_dask.numeric import EPS, Array, norms, ratio
from rebk_dask.result import Status
from rebk_dask.result.path import Piece
from rebk_dask.solving.tables.tasks import Unsuited

FIRST_NOISE = 2 * LEAF_ROWS * EPS  # the most that one read can have moved a singular value
FIRST_MARGIN = 16  # on the error of one read, so that doubt leads to a second
_NO_DIGITS = 0.1
_ORDINARY = 1e-70, 1e70  # lengths that need no rescaling


@dataclass(frozen=True)
class Fit:
    x: Array
    errors: Array  # absolute, for each right-hand side
    metric: factor.Factor | None  # None within bounds
    residuals: Array  # the length of each b − Ax
    gradient: Array
    doubtful: bool = False  # of the rank
    piece: Piece | None = None  # of a path


@dataclass(frozen=True)
class Small:
    """The problem as the triangle R of the weighted [A b]."""

    R: Array
    rows: int
    x0: Array
    damp: float
    rcond: float | None
    cutoff: float

    def __post_init__(self) -> None:
        lengths = np.append(norms(self.R), self.damp)
        if not ((lengths == 0) | (lengths > _ORDINARY[0]) & (lengths < _ORDINARY[1])).all():
            raise Unsuited
        if not self.scale.any():
            raise Unsuited

    @property
    def scale(self) -> Array:
        return np.hypot(norms(self.R[:, : len(self.x0)]), self.damp)

    @property
    def b_norms(self) -> Array:
        return norms(self.R[:, len(self.x0) :])

    def sizes(self, x: Array) -> Array:
        """What errors are relative to. With b = 0 the solution may be zero, so x0 stands in."""
        return np.maximum(norms(x), norms(self.x0) * (self.b_norms == 0))

    def first(self, distortion: float) -> Fit:
        try:
            return self._from_first(distortion, self.cutoff, FIRST_NOISE)
        except rank.InDoubt:  # what is in doubt stays out of x, which it might swamp
            fit = self._from_first(distortion, FIRST_NOISE, 0.0)
            return replace(fit, errors=fit.errors + np.inf, doubtful=True)

    def _from_first(self, distortion: float, cutoff: float, noise: float) -> Fit:
        n, x = len(self.x0), self.x0
        A, b = self.R[:, :n], self.R[:, n:]
        for _ in range(1 + bool(x.any())):  # a start that is far off leaves its rounding behind
            metric, x, outside = self._solve(A, b - A @ x, x, cutoff, noise)
        scaled = norms(self.scale[:, None] * x) + self.b_norms
        errors = FIRST_MARGIN * EPS * metric.size * (scaled + metric.scaled_size * outside)
        errors += distortion * metric.size * outside
        errors = np.maximum(errors, metric.dropped * metric.sensitivity(x, outside, 1.0))
        return self._fit(A, b - A @ x, x, errors, metric)

    def basis(self) -> SingularBasis:
        n = len(self.x0)
        return SingularBasis.of(ratio(self.R[:n, :n], self.scale), self.scale)

    def _restored(self, R: Array) -> tuple[Array, Array]:
        """What stands for A, and for the residual, in the triangle of a second read."""
        n, rows = len(self.x0), self.basis().restored(R)
        return rows[:, :n] * self.scale, rows[:, n:]

    def _damped(self, A: Array, r: Array, y: Array, scale: Array) -> Array:
        """The triangle of [A / scale, r] over the rows of the damping. r is y's residual."""
        damping = self.damp * np.hstack([np.diag(ratio(1.0, scale)), -y])
        return triangle_of(np.hstack([ratio(A, scale), r]), damping)

    def second(self, y: Array, R: Array, distortion: float) -> Fit:
        """``R`` is the triangle of [A·basis().V, b − Ay]."""
        A, r = self._restored(R)
        metric, x, outside = self._solve(A, r, y, self.cutoff, 0.0)
        # The rows are rounded independently, so most of that averages out.
        floor = max(4 * EPS / np.sqrt(self.rows / metric.rank), metric.dropped)
        errors = floor * metric.sensitivity(x, outside, 1.0)
        errors += 2 * EPS * metric.sensitivity(x - y, 0 * outside, 1.0)
        errors += distortion * metric.size * outside / np.sqrt(metric.rank)
        return self._fit(A, r - A @ (x - y), x, errors, metric)

    def _fit(self, A: Array, r: Array, x: Array, errors: Array, metric: factor.Factor) -> Fit:
        return Fit(x, errors, metric, norms(r), A.T @ r - self.damp**2 * x)

    def _solve(
        self, A: Array, r: Array, y: Array, cutoff: float, noise: float
    ) -> tuple[factor.Factor, Array, Array]:
        """From y and its residual: the metric, x, and the length of what no x can fit."""
        scale, sides = self.scale, factor.RightSides(self.rows, self.b_norms, self.x0)
        triangle, projected, outside = factor.split(self._damped(A, r, y, scale), scale)
        inverse = rank.invert(triangle, scale[scale > 0], cutoff, noise, self.rcond, self.damp)
        return *factor.from_inverse(scale, sides, y, inverse, projected, outside), outside

    def verdict(self, fit: Fit, rtol: float, dtype: Any) -> tuple[Status, float]:
        """The status of a fit that is final, and its relative error."""
        sizes, errors = self.sizes(fit.x), fit.errors
        estimate = float(np.where(sizes > 0, ratio(errors, sizes), errors > 0).max())
        estimate = estimate and max(estimate, float(np.finfo(dtype).eps) / 2)
        if estimate <= rtol:
            return Status.CONVERGED, estimate
        # With b orthogonal to the range of A the solution is zero, and has no relative error.
        negligible = (sizes + errors) * norms(self.scale) <= max(rtol, 1e-12) * self.b_norms
        known = (negligible | (errors <= _NO_DIGITS * sizes)).all()
        return Status.ROUNDING_FLOOR if known else Status.ILL_CONDITIONED, estimate
