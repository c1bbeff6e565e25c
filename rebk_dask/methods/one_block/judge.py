"""How far a one-block chain is from the solution: which columns go on, and when it has ended."""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.one_block.sides import Fresh, side_of
from rebk_dask.methods.stopping import forecast, verdict
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.system import HARMLESS_LEAK, Check, System
from rebk_dask.metrics.interface import Metric
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.result import Status
from rebk_dask.result.archive import saved, stored_as

_AIM = 0.8  # the share of the tolerance that a cycle aims at, so that its check passes
_LEAST_EIGENVALUE = 1e-13  # below this, the normal equations say nothing reliable
_EARLY = 10  # steps, in which each one changes the picture of the spectrum
_LEAST_GAIN = 8  # a cycle that gained less could not be told from one that rounding has stopped
_TYPICAL_TO_WORST = 10  # a factor's sensitivity is a typical direction's; a probe's, the worst
_MISMATCH_MARGIN = 4  # since an operator's mismatch is measured with only a few vectors


@saved("judge")
@dataclass(eq=False)
class Judge:
    wide: bool
    metric: Metric
    probe: Probe | None  # needed unless the metric knows its own spectrum
    previous: Array | None = None  # how far the last cycle started from the end
    floor: Array | float = 0.0  # the error that rounding alone would cause
    leak: Array | float = 0.0  # how far rounding may have moved x along a null space
    progress: list[float] = field(default_factory=list)  # of the error over its tolerance
    damp: float = 0.0  # no singular value is smaller, which bounds the error without a probe
    bounded: bool = False  # that bound met the tolerance first, so the probe was dropped
    last_step: float = 0.0  # as it was last foreseen
    enough: float = 0.0  # steps, by what the damping tells
    #: Whether the metric's null angle has been undone.
    realigned: bool = field(default=False, metadata=stored_as("levelled"))

    @property
    def probing(self) -> Probe | None:
        return self.probe if self.probe is not None and self.probe.open else None

    @property
    def smallest(self) -> float:
        """The least eigenvalue of M BᴴB, as far as it is known."""
        known = self.metric.smallest if self.probe is None else self.probe.smallest
        return min(max(known or 0, EPS**2), 1.0)

    @property
    def may_drift(self) -> bool:
        """Iterating on noise drifts along a null space, unless a factor has taken that out."""
        return self.probe is not None and not self.probe.full_rank

    def errors(self, cycle: ConjugateGradients, k: int) -> Array:
        z, lengths = cycle.z[:, :k], cycle.lengths[:k]
        errors = side_of(self.wide).errors(self.metric, z, lengths, self.smallest)
        bound = self._bound(cycle, k)
        return bound if self.bounded else np.minimum(errors, bound)

    def _bound(self, cycle: ConjugateGradients, k: int) -> Array:
        gradients = self.metric.gradient_norms(cycle.h[:, :k]) if self.damp else None
        if gradients is None or self.metric.null_angle:
            return np.full(k, np.inf)
        with np.errstate(over="ignore"):
            return side_of(self.wide).damped_errors(gradients, self.damp)

    def errors_if_singular(self, residual: Array) -> Array:
        """Of a wide x, where the residual may have a part that no step removes."""
        return norms(residual) * self.metric.gain / np.sqrt(self.smallest)

    def reopen(self) -> None:
        self.previous = None
        if self.bounded and self.probe is not None:
            self.bounded, self.probe.full_rank = False, None

    def angle_errors(self, x: Array, residual: Array) -> Array:
        errors = side_of(self.wide).angle_error(self.metric, x, norms(residual))
        return errors * (not self.realigned)

    def count_leak(self, cycle: ConjugateGradients, k: int) -> None:
        self.leak = self.leak + side_of(self.wide).leak(self.metric, cycle)[:k]
        if self.realigned and not self.wide:  # the steps since then are at the same angle
            self.leak = self.leak + self.metric.null_angle * norms(cycle.t[:, :k])

    def unfinished(
        self, system: System, x: Array, cycle: ConjugateGradients
    ) -> tuple[Array, float]:
        """The columns that the next step should move, and the relative error."""
        k, side, going = x.shape[1], side_of(self.wide), cycle.can_go_on
        sizes, errors = side.sizes(system, x, cycle), self.errors(cycle, k)
        wanted = np.maximum(_AIM * system.tolerances(sizes), self.floor / 2)
        near = self.probing is not None and (errors <= wanted).all()
        if near and self.probe and (self._bound(cycle, k) <= wanted).all():
            self.bounded = self.probe.full_rank = True
            errors = self.errors(cycle, k)
        if self.may_drift and not self.wide and not self.damp:
            # x is at its best once steps add more along a null space than is left of the error.
            harmless = np.minimum(HARMLESS_LEAK * sizes, np.maximum(errors, wanted / _LEAST_GAIN))
            going[:k] &= side.leak(self.metric, cycle)[:k] <= harmless
        if self.may_drift and not self.damp:
            going &= ~cycle.rebounding
        going[k:] &= self.probing is not None
        riding = going[k:].any()  # while the probe runs, the other columns come along for nothing
        if riding and system.A.matrix.source.matrix_free:  # but not through an operator
            going[:k] &= errors > wanted
        elif not riding:
            refining = 0 < len(cycle.alphas) < len(self.progress) - 1
            unproven = refining & (cycle.lengths > cycle.start / _LEAST_GAIN)[:k]
            going[:k] &= errors > np.where(unproven, wanted / _LEAST_GAIN, wanted)
            going &= self.probing is None  # its verdict needs a fresh residual
        self.progress.append(forecast.excess(errors, wanted))
        return np.flatnonzero(going), system.relative(errors, sizes)

    def passes_remaining(self, system: System, cycle: ConjugateGradients) -> float | None:
        if (steps := len(self.progress)) < 4:  # too few to show a rate
            return None
        if self.last_step > steps + 1 and not forecast.is_due(steps):
            return self.last_step - steps
        left = forecast.steps_to_reach(self.progress[1:], 1.0)
        if self.probing is not None:
            left = max(left, self.probing.passes_to_settle())
            if self.wide and self.metric.keeps_range and not self.damp:
                # Its errors grow if b is inconsistent, while the mean of its iterates converges.
                left = min(left, self.probing.passes_to_floor())
        elif (
            self.probe is not None and len(settled := self.progress[len(self.probe.lengths) :]) > 4
        ):
            # Until the probe ended, each smaller eigenvalue that it found raised the errors.
            left = min(left, forecast.steps_to_reach(settled, 1.0))
        left += 1
        if self.probe is not None and self.probe.least:
            if steps < _EARLY or steps.bit_count() == 1:
                self.enough = forecast.damped_steps(
                    cycle.ritz_values(), self.probe.least, system.rtol
                )
            left = min(left, self.enough - steps) if self.enough > steps else left
        self.last_step = steps + left
        return left

    def take_stock(
        self, system: System, fresh: Fresh, cycle: ConjugateGradients, last_move: Array | float
    ) -> tuple[Array, Array]:
        """Set the floors of a new cycle. Returns the errors, and the columns that are done."""
        x, metric, k = fresh.x, self.metric, fresh.x.shape[1]
        long, outside = system.A.shape[self.wide], norms(fresh.residual)
        noise = metric.sum_noise(long, generous=self.may_drift) * fresh.lengths[: len(cycle.rho)]
        eps = max(EPS, *system.A.matrix.noise)  # of a product
        if self.probe is not None and self.probe.full_rank is False:
            noise *= max(system.precision, eps) / EPS  # the null space is only as clean as the data
        else:
            noise *= eps / EPS
        # Only the part of the residual that no x could remove makes the problem sensitive.
        if self.wide:
            noise[:k] += eps * metric.size / np.sqrt(len(metric.scale)) * outside
            noise *= self.probe is None or self.may_drift  # or any residual can be solved for
            outside = outside * (self.previous is not None)
        else:
            outside = np.sqrt(np.maximum(outside**2 - cycle.rho[:k] / self.smallest, 0))
        cycle.floor = np.maximum(noise, eps * metric.scaled_size * cycle.lengths)
        sensitivity = metric.sensitivity(x, outside, self.smallest, self.wide, self.damp)
        self.floor = sensitivity * eps / np.sqrt(long / metric.rank)
        # A fresh residual overstates the error of a rounded x; its last correction does not.
        errors = np.minimum(self.errors(cycle, k), last_move)
        done = errors <= np.maximum(system.tolerances(system.sizes(x)), 2 * self.floor)
        return errors, done | (cycle.lengths <= noise)[:k]

    def stuck(self, errors: Array, probe_residual: Array) -> Array:
        """The columns, the probe's last, whose distance the past cycle failed to halve."""
        distances, previous = np.append(errors, probe_residual), self.previous
        stuck = distances > (np.inf if previous is None else previous[: len(distances)] / 2)
        if self.probing is not None:  # the errors rest on an eigenvalue that is not settled yet
            distances[: len(errors)] = np.inf
        self.previous = distances
        return stuck

    def conclude(
        self, system: System, x: Array, check: Check, errors: Array
    ) -> tuple[Status, float]:
        metric, residuals = self.metric, norms(check.residual)
        sensitivity = metric.sensitivity(x, residuals, self.smallest, self.wide, self.damp)
        if self.may_drift or self.realigned:
            errors = np.maximum(errors, self.leak)  # no residual shows this part
        errors = np.maximum(errors, self.angle_errors(x, check.residual))
        slack = 1 if self.probe is not None else _TYPICAL_TO_WORST * np.sqrt(metric.rank)
        rounding, mismatch = system.A.matrix.noise
        trusted = verdict.is_explained(
            system, x, errors, slack * sensitivity * max(1, rounding / EPS)
        )
        errors = np.maximum(errors, sensitivity * rounding)
        if mismatch:  # which may lie all in the worst direction, and is no rounding floor
            worst = _MISMATCH_MARGIN * np.sqrt(len(metric.scale)) * mismatch
            errors = np.maximum(errors, sensitivity * worst)
            trusted &= bool((errors <= system.tolerances(system.sizes(x))).all())
        errors = np.maximum(errors, np.maximum(self.floor, sensitivity * metric.dropped))
        trusted &= self.smallest > _LEAST_EIGENVALUE
        status = verdict.verdict(system, x, check, errors) if trusted else Status.STALLED
        return status, system.relative(errors, system.sizes(x))
