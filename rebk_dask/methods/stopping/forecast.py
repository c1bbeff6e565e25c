"""How far an iteration has still to go, from how it has gone."""

from collections.abc import Sequence

import numpy as np

from rebk_dask.execution.costs import steps_at
from rebk_dask.numeric import Array, ratio

_SLOWING = 3  # the most that is expected, from the mean rate so far


def tail(steps: Sequence[Array]) -> Array:
    """The distance still to go, from the lengths of the steps so far, for each column."""
    window = max(1, len(steps) // 8)
    recent = np.sum(steps[-window:], axis=0)
    if len(steps) < 2:
        return np.where(recent > 0, np.inf, 0.0)
    rate = np.minimum(ratio(recent, np.sum(steps[-2 * window : -window], axis=0)), 0.9)
    return recent * np.maximum(rate / (1 - rate), 0.3)


def excess(errors: Array, wanted: Array) -> float:
    """By what factor the worst column misses its tolerance."""
    return float(np.where((wanted == 0) & (errors > 0), np.inf, ratio(errors, wanted)).max())


def damped_steps(ritz_values: Array, least: float, rtol: float) -> float:
    """Enough for conjugate gradients, by Chebyshev's bound, if no eigenvalue is below ``least``.

    Damping a matrix of low rank puts a single eigenvalue there, which costs only a pause.
    """
    if len(ritz_values) < 3 or ritz_values[-1] <= ritz_values[1] or ritz_values[-1] <= least:
        return 0.0
    rates = 1 - 2 / (1 + np.sqrt(ritz_values[-1] / np.array([least, max(least, ritz_values[1])])))
    return min(steps_at(rates[0], rtol), _SLOWING * steps_at(rates[1], rtol))


def is_due(step: int, looks: int = 16) -> bool:
    """True at least so many times as the steps double, and at most twice as many."""
    return step % (1 << max(0, (step // looks).bit_length() - 1)) == 0


def steps_to_reach(values: Sequence[float], target: float) -> float:
    """How many more steps a falling sequence needs, at the rate of its latter half.

    Conjugate gradients pause at each outlying eigenvalue, so a good start counts for something.
    """
    if values[-1] <= target:
        return 0.0

    def at_rate_since(first: int) -> float:
        start, end = min(values[: first + 1]), min(values)
        if target <= 0 or not 0 < end < start < np.inf:
            return float("inf")
        return float(max(1, (len(values) - 1 - first) * np.log(target / end) / np.log(end / start)))

    return min(at_rate_since((len(values) - 1) // 2), _SLOWING * at_rate_since(0))
