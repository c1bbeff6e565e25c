"""The stopping rule: the backward-error test, and the status of an answer."""

import numpy as np

from rebk_dask.methods.system import Check, System
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.result import Status

#: An error this large, relative to x, leaves no digit certain.
_NO_DIGITS = 0.1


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
