"""What differs between a tall matrix and a wide one.

Tall, the chain is the z-chain: B = A, and t corrects x. Wide, it is the x-chain: B = Aᴴ, and B t
corrects x. Columns of t beyond those of x belong to the probe.
"""

from typing import NamedTuple

import numpy as np

from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.system import Check, System
from rebk_dask.metrics.interface import Metric
from rebk_dask.numeric import EPS, Array, norms

_ASTRAY = 10  # growth of a wide chain's residual that only an inconsistent system causes


class Fresh(NamedTuple):
    """One pass from x, and from any extra column e, which is to solve B e = 0."""

    x: Array
    g: Array  # the right-hand sides of the next cycle
    lengths: Array  # of the long vectors that g was summed over
    residual: Array
    check: Check | None = None


def _x_sizes(system: System, x: Array, cycle: ConjugateGradients) -> Array:
    if cycle.x_sizes is None:
        cycle.x_sizes = system.sizes(x)
    return cycle.x_sizes


class Tall:
    chain = "z"

    def current(self, x: Array, cycle: ConjugateGradients | None) -> Array:
        return x if cycle is None else x + cycle.t[:, : x.shape[1]]

    def fresh(self, system: System, x: Array, t: Array, extra: Array, safe: Array | None) -> Fresh:
        x, k = x + t, x.shape[1]
        keep = system.streamed or bool(x.any())
        g, lengths, w = system.A.normal("residual", -np.hstack([x, extra]), system.b, keep)
        residual = np.ascontiguousarray(w[:, :k]) if keep else system.b
        return Fresh(x, g, lengths, residual, Check(residual, g[:, :k]))

    def errors(self, metric: Metric, z: Array, lengths: Array, smallest: float) -> Array:
        return metric.errors(z, lengths, smallest)

    def sizes(self, system: System, x: Array, cycle: ConjugateGradients) -> Array:
        k = x.shape[1]
        return system.sizes(
            x + cycle.t[:, :k] if _x_sizes(system, x, cycle).any() else cycle.t[:, :k]
        )

    def moved(self, cycle: ConjugateGradients) -> Array:
        return norms(cycle.t)

    def leak(self, metric: Metric, cycle: ConjugateGradients) -> Array:
        """How far rounding may have moved x along a null space in this cycle."""
        return cycle.leak * metric.size / np.sqrt(metric.rank)

    def angle_error(self, metric: Metric, x: Array, residuals: Array) -> Array:
        return metric.null_angle * norms(x)

    def realign(
        self, system: System, metric: Metric, x: Array, residual: Array
    ) -> tuple[Array, Array | float, Array]:
        """Undo the null angle, in one pass. Returns x, a shift for g, and how far x moves."""
        # This is the x-chain: BᴴB times anything is in the range, to rounding.
        gained = x - system.x0
        move = metric.null_part(system.A.normal("null-space", metric.solve(gained))[0] - gained)
        return x + move, 0.0, norms(move)

    def damped_errors(self, gradients: Array, damp: float) -> Array:
        return gradients / damp / damp


class Wide:
    chain = "x"

    def current(self, x: Array, cycle: ConjugateGradients | None) -> Array:
        return x  # B t takes a pass, so x is formed only between cycles

    def fresh(self, system: System, x: Array, t: Array, extra: Array, safe: Array | None) -> Fresh:
        """``safe`` is the residual of x, to fall back on where the system may be inconsistent."""
        k = x.shape[1]
        if system.costly and not (x.any() or t.any() or extra.size):
            return Fresh(x, system.b.copy(), np.zeros(k), system.b.copy())
        g, lengths, w = system.A.H.normal("residual", np.hstack([t, extra]), x, keep=True)
        g = -g
        g[:, :k] += system.b
        moved, residual = np.ascontiguousarray(w[:, :k]), g[:, :k].copy()
        if safe is not None:
            astray = norms(residual) > _ASTRAY * np.maximum(norms(safe), system.b_norms)
            moved[:, astray], residual[:, astray] = x[:, astray], safe[:, astray]
            g[:, :k], lengths[:k] = residual, norms(moved)
        return Fresh(moved, g, lengths, residual)

    def errors(self, metric: Metric, z: Array, lengths: Array, smallest: float) -> Array:
        return lengths / np.sqrt(smallest)

    def sizes(self, system: System, x: Array, cycle: ConjugateGradients) -> Array:
        sizes, moved = _x_sizes(system, x, cycle), self.moved(cycle)[: x.shape[1]]
        if system.unknowns == len(x):
            return np.hypot(sizes, moved)
        return sizes if sizes.all() else moved  # damping has added unknowns, which do not count

    def moved(self, cycle: ConjugateGradients) -> Array:
        return np.sqrt(cycle.energy)

    def leak(self, metric: Metric, cycle: ConjugateGradients) -> Array:
        """B t is rounded at the size of its terms, however much they cancel."""
        return EPS * norms(metric.scale[:, None] * cycle.t)

    def angle_error(self, metric: Metric, x: Array, residuals: Array) -> Array:
        return metric.null_angle * metric.size * residuals

    def realign(
        self, system: System, metric: Metric, x: Array, residual: Array
    ) -> tuple[Array, Array | float, Array]:
        # What the metric takes for the inconsistent part of b has a little in the range.
        shift = metric.solve(system.A.H.normal("null-space", metric.null_part(residual))[0])
        return x, shift, np.sqrt(metric.apply(metric.reduce(shift))[1])

    def damped_errors(self, gradients: Array, damp: float) -> Array:
        return gradients / (2 * damp)


def side_of(wide: bool) -> Tall | Wide:
    return Wide() if wide else Tall()
