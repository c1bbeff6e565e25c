"""The rates and bounds of Du, Si and Sun, as functions of a few numbers about A."""

from dataclasses import dataclass
from math import log
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from rebk_dask.errors import InputError


class Betas(NamedTuple):
    """The largest ‖block‖²₂ / ‖block‖²_F among the row blocks, and among the column blocks."""

    rows: float
    columns: float

    @property
    def max(self) -> float:
        """The larger of the two, which is the paper's β_max."""
        return max(self)


class Stepsizes(NamedTuple):
    """Every α in (0, limit) converges, and ``optimal`` gives the best rate."""

    limit: float
    optimal: float


@dataclass(frozen=True)
class Theory:
    """What the paper proves about REBK on one matrix and partition.

    Wherever ``alpha`` is left out it is 1/β_max. The bounds take the iteration k, which may be an
    array, and these norms of the start: ``x_error`` = ‖x⁰ − A†b‖, ``z_error`` = ‖z⁰ − b⊥‖ and
    ``gradient`` = ‖Aᵀz⁰‖.

    Attributes
    ----------
    frobenius_norm : float
        ‖A‖_F.
    betas : Betas
        β_max of the row blocks and of the column blocks.
    sigma_max : float
        σ₁, the largest singular value.
    sigma_min : float
        σᵣ, the least singular value that is not zero.
    estimated : bool
        Whether those two are Lanczos estimates. If so, the rates and bounds are optimistic.
    rank : int or None
        None when ``estimated``.
    """

    frobenius_norm: float
    betas: Betas
    sigma_max: float
    sigma_min: float
    rank: int | None
    estimated: bool

    @property
    def beta_max(self) -> float:
        """The largest ‖block‖²₂ / ‖block‖²_F of any block."""
        return self.betas.max

    @property
    def _top(self) -> float:
        return (self.sigma_max / self.frobenius_norm) ** 2

    @property
    def _bottom(self) -> float:
        return (self.sigma_min / self.frobenius_norm) ** 2

    @property
    def expected_error_stepsizes(self) -> Stepsizes:
        """For which the norm of the expected error converges."""
        return Stepsizes(2 / self._top, 2 / (self._top + self._bottom))

    @property
    def mean_square_stepsizes(self) -> Stepsizes:
        """For which the expected squared error converges."""
        return Stepsizes(2 / self.beta_max, 1 / self.beta_max)

    def _alpha(self, alpha: float | None, beta: float = 0.0) -> float:
        alpha = 1 / self.beta_max if alpha is None else alpha
        if not (alpha > 0 and alpha * beta < 2):
            wanted = f"lie between 0 and {2 / beta:.6g} for this bound" if beta else "be positive"
            raise InputError(f"alpha must {wanted}, not {alpha}.")
        return alpha

    def _rate(self, alpha: float | None, beta: float) -> float:
        alpha = self._alpha(alpha)
        return max(0.0, 1 - (2 * alpha - alpha**2 * beta) * self._bottom)

    def delta(self, alpha: float | None = None) -> float:
        """δ, the rate of the norm of the expected error."""
        return max(abs(1 - self._alpha(alpha) * share) for share in (self._top, self._bottom))

    def eta(self, alpha: float | None = None) -> float:
        """η, the mean-square rate of the x-chain."""
        return self._rate(alpha, self.betas.rows)

    def rho(self, alpha: float | None = None) -> float:
        """ρ, the mean-square rate of the z-chain."""
        return self._rate(alpha, self.betas.columns)

    def rho_hat(self, alpha: float | None = None) -> float:
        """ρ̂ = max(η, ρ)."""
        return self._rate(alpha, self.beta_max)

    def expected_error_bound(
        self, k: Any, x_error: float, gradient: float, alpha: float | None = None
    ) -> Any:
        """A bound on ‖E[xᵏ − A†b]‖."""
        drift = self._alpha(alpha) * np.asarray(k) * gradient / self.frobenius_norm**2
        return self.delta(alpha) ** np.asarray(k) * (x_error + drift)

    def z_bound(self, k: Any, z_error: float, alpha: float | None = None) -> Any:
        """A bound on E‖zᵏ − b⊥‖²."""
        return self.rho(self._alpha(alpha, self.betas.columns)) ** np.asarray(k) * z_error**2

    def mean_square_bound(
        self,
        k: Any,
        x_error: float,
        z_error: float,
        alpha: float | None = None,
        epsilon: float | None = None,
    ) -> Any:
        """A bound on E‖xᵏ − A†b‖². It holds for any ``epsilon`` > 0; by default, the best."""
        alpha = self._alpha(alpha, self.beta_max)
        if epsilon is not None and not epsilon > 0:
            raise InputError(f"epsilon must be positive, not {epsilon}.")
        eta, rho = self.eta(alpha), self.rho(alpha)
        coupling = alpha**2 * self.betas.rows * (z_error / self.frobenius_norm) ** 2

        def bound(k: float, epsilon: float) -> float:
            growth = np.float64((1 + epsilon) * eta)
            # Σ ρ^(k−l) growth^l over l < k, with the larger rate taken out so nothing overflows.
            low, high = sorted((rho, growth))
            share = low / high if high else 0.0
            terms = k if share == 1 else (1 - share**k) / (1 - share)
            with np.errstate(over="ignore"):
                total = rho * np.float64(high) ** (k - 1) * terms if k and rho else 0.0
                return float(growth**k * x_error**2 + (1 + 1 / epsilon) * coupling * total)

        def best(k: float) -> float:
            widest = log(100 / max(k, 1))
            found = minimize_scalar(
                lambda t: log(bound(k, np.exp(t)) + 1e-300),
                bounds=(widest - 15, widest),
                method="bounded",
            )
            return bound(k, np.exp(found.x))

        each = best if epsilon is None else lambda k: bound(k, epsilon)
        return np.vectorize(each, otypes=[float])(k)[()]

    def rek_bound(self, k: Any, x_error: float, z_error: float) -> Any:
        """The sharper bound on E‖xᵏ − A†b‖² for REK: single rows and columns, and α = 1."""
        k = np.asarray(k)
        return self._rate(1.0, 1.0) ** k * (k * (z_error / self.frobenius_norm) ** 2 + x_error**2)

    def iterations(
        self, tolerance: float, x_error: float, z_error: float, alpha: float | None = None
    ) -> int:
        """The first k at which `mean_square_bound` is at most ``tolerance``²."""
        if not tolerance > 0 or self.rho_hat(self._alpha(alpha, self.beta_max)) >= 1:
            raise InputError(
                "No bound reaches this tolerance: it is not positive, or ρ̂ rounds to 1."
            )

        def enough(k: int) -> bool:
            return bool(self.mean_square_bound(k, x_error, z_error, alpha) <= tolerance**2)

        low, high = -1, 0
        while not enough(high):
            low, high = high, 2 * high + 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high
