"""When to stop: error estimates, the probe that makes them safe, and the backward-error test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rebk_dask.methods import order
from rebk_dask.methods.system import Check, System
from rebk_dask.numeric import EPS, Array, norm, norms, ratio
from rebk_dask.result import Status

#: A probe this short has been resolved in every direction. It started as standard normal, so a
#: direction that was missed leaves it this short with a probability of less than this.
_RESOLVED = 1e-4
#: An error this large, relative to x, leaves no digit certain.
_NO_DIGITS = 0.1


@dataclass(eq=False)
class Probe:
    """A random vector e that the method is made to drive to a solution of B e = 0.

    Steps and residuals say nothing of a tiny singular value that the iteration has not met yet.
    The probe's solution is known, so it does. If e vanishes, B has full column rank and nothing
    is hidden. If B e falls to the rank cut-off first, what is left of e is null space.
    """

    e: Array
    scale: Array  # the norms of B's columns
    full_rank: bool | None = None
    smallest: float = float("inf")  # the least squared singular value of the scaled B seen so far

    @classmethod
    def start(cls, system: System, scale: Array) -> "Probe":
        draws = order.generator(system.seed, order.PROBE).standard_normal(len(scale))
        return cls(ratio(draws, scale)[:, None].astype(system.b.dtype), scale)

    @property
    def open(self) -> bool:
        return self.full_rank is None

    def length(self, e: Array) -> float:
        return norm(self.scale * e[:, 0])

    def passes_to_resolve(self, lengths: Sequence[float]) -> float:
        return steps_to_reach(lengths, _RESOLVED)

    def judge(
        self, system: System, e: Array, residual: float = float("inf"), at_floor: bool = False
    ) -> None:
        """``at_floor`` says that rounding keeps ‖Be‖, the ``residual``, from falling further."""
        if not self.open:
            return
        level = max(system.cutoff / 4, EPS * (4000 if at_floor else 16))
        if self.length(e) <= _RESOLVED:
            self.full_rank = True
        elif residual <= level * self.length(e):
            self.full_rank = False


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


def steps_to_reach(values: Sequence[float], target: float) -> float:
    """How many more steps a falling sequence needs, at the rate of its latter half."""
    if values[-1] <= target:
        return 0.0
    middle = (len(values) - 1) // 2
    start, end = min(values[: middle + 1]), min(values)
    if target <= 0 or not 0 < end < start < np.inf:
        return float("inf")
    return float(max(1, (len(values) - 1 - middle) * np.log(target / end) / np.log(end / start)))


def backward_tolerance(system: System) -> float:
    return max(system.rtol, system.cutoff, 100 * EPS)


def _data_size(system: System, x: Array) -> Array:
    return system.frobenius * np.maximum(norms(x), system.sizes(x)) + system.b_norms


def fits(system: System, x: Array, check: Check) -> bool:
    """The backward-error test: ‖Aᴴr‖ ≤ tol · ‖A‖_F (‖A‖_F ‖x‖ + ‖b‖)."""
    scale = _data_size(system, x)
    gradients = norms(check.gradient[: system.unknowns]) / system.frobenius
    return bool((gradients <= backward_tolerance(system) * scale).all())


def consistent(system: System, x: Array, check: Check) -> bool:
    """‖r‖ ≤ tol · (‖A‖_F ‖x‖ + ‖b‖)."""
    scale = _data_size(system, x)
    return bool((norms(check.residual) <= backward_tolerance(system) * scale).all())


def is_explained(system: System, x: Array, errors: Array, sensitivity: Array) -> bool:
    """Whether each error meets its tolerance, or is about what rounding A would cause.

    An iteration can stop improving far above that floor, and has then stalled.
    """
    allowed = np.maximum(system.tolerances(system.sizes(x)), 8 * EPS * sensitivity)
    return bool((errors <= allowed).all())


def verdict(system: System, x: Array, check: Check, errors: Array) -> Status:
    """The status of an x that has met its tolerance or can get no better."""
    if system.atol is not None or not fits(system, x, check):
        return Status.STALLED
    sizes = system.sizes(x)
    if (errors <= system.tolerances(sizes)).all():
        return Status.CONVERGED
    # With b orthogonal to the range of A the solution is zero, and has no relative error.
    negligible = (sizes + errors) * system.frobenius <= max(system.rtol, 1e-12) * system.b_norms
    if (negligible | (errors <= _NO_DIGITS * sizes)).all():
        return Status.ROUNDING_FLOOR
    return Status.ILL_CONDITIONED
