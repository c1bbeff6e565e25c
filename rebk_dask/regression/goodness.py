"""How well a model fits, and whether it has a constant to be measured against."""

import numpy as np
from scipy import linalg

from rebk_dask.numeric import Array, norm, norms
from rebk_dask.regression.estimation import Estimate
from rebk_dask.regression.inference import Inference

_ROUNDING = 1e-10  # of a column of ones, that the regressors may leave


def constant_of(estimate: Estimate) -> Array | None:
    """The combination of the kept regressors that is constant, scaled so that its largest part is
    1 and the others are less. None if there is none, or the effects hold it."""
    X = estimate.X
    if estimate.layout.intercept:
        return np.eye(1, len(X.kept))[0]
    if estimate.absorbed.design.effects:
        return None
    shares = linalg.solve_triangular(X.top[:, X.kept], X.top[:, -1])
    floor = _ROUNDING * norm(X.R[:, -1]) + np.abs(shares) @ estimate.rounding[X.kept]
    if norm(X.R[len(X.kept) :, -1]) > floor:
        return None
    shares[np.abs(shares) * norms(X.R[:, X.kept]) <= floor] = 0
    return shares / shares[np.abs(shares).argmax()]


def goodness(estimate: Estimate, inference: Inference, outcome: int) -> dict[str, float]:
    """By the names that a `Fit` gives them."""
    moments, layout, R = estimate.moments, estimate.layout, estimate.X.R
    column, absorbs = layout.outcomes[outcome], bool(estimate.absorbed.design.effects)
    N, squares, y = inference.observations, inference.squares[outcome], R[:, column]
    total, centred = moments.squares[column], absorbs or constant_of(estimate) is not None
    if absorbs:
        total -= moments.sums[column] ** 2 / moments.weight
    elif centred:
        ones = R[:, 0 if layout.intercept else -1]
        total = norm(y - ones * (ones @ y) / (ones @ ones)) ** 2
    floor, freedom = estimate.rounding[column] ** 2, N - inference.parameters
    unexplained = squares / total if total > floor else np.nan
    adjustment = (N - centred) / freedom if freedom > 0 else np.nan
    figures = {
        "r_squared": 1 - unexplained,
        "adjusted_r_squared": 1 - unexplained * adjustment,
        "within_r_squared": 1 - squares / (y @ y) if absorbs and y @ y > floor else np.nan,
        "rmse": np.sqrt(squares / N),
        "first_stage_f": np.min(list(inference.first_stage.values()) or np.nan),
    }
    return {name: float(value) for name, value in figures.items()}
