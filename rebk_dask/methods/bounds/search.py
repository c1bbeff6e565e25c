"""One right-hand side of the iteration: what it asks of each pass, and when it has ended.

A subgradient u at a feasible x puts x within ‖u‖/λ of the solution, where λ is the least eigenvalue
of G. Damping gives a λ for nothing. Otherwise a probe finds one, on the *loose* variables: all but
those whose multiplier is larger than the remaining error could change. Where G is singular on
them, a projection goes on to the minimiser of least norm.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.descent import Descent
from rebk_dask.methods.bounds.face_probe import FaceProbe
from rebk_dask.methods.bounds.projection import Projection
from rebk_dask.methods.stopping.forecast import excess, steps_to_reach
from rebk_dask.methods.system import System
from rebk_dask.numeric import EPS, Array, norm
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_AIM = 0.8  # the share of the tolerance that a cycle aims at, so that its check passes
_AIM_UNPROVEN = 0.03  # while λ may yet fall
_AIM_SINGULAR = 1e-3  # since the projection inherits the error, and may magnify it
_PROBE_FROM = 0.03  # the relative error at which the active bounds are roughly known
_WORTH_A_PROBE = 300  # times the likely error: a looser bound from damping costs more passes
_LEAST_EIGENVALUE = 1e-13  # below this, the normal equations say nothing reliable
_NEAR_FLOOR, _PATIENCE = 1e3, 50  # so near, and so many steps without a gain, end a cycle
_REVIEW, _SHRUNK = (
    16,
    0.9,
)  # how often a slow probe may move, and to how much smaller a set
_MOST_PROBES = 2  # on ever fewer variables, which could alternate with ones on more
_PROJECTION_PATIENCE = 300  # steps, beyond a multiple of those that the fit took
_REFINING = 1e-4  # of the gradient at the floor, where the cycle that goes below that ends
_KNOWN = 1e-5  # a bound that rounding keeps above this is too pessimistic to call a floor


class Setting(NamedTuple):
    system: System
    box: Box  # a side that is the same for all variables is one number
    scale: Array  # about the norms of A's columns
    spread: float  # the root mean square of their inverses
    anchor: Array
    least_size: float
    pairs: int

    def size(self, x: Array) -> float:
        return max(norm(x), self.least_size)

    def tolerance(self, x: Array) -> float:
        return float(self.system.tolerances(np.array([self.size(x)]))[0])


@saved("search")
@dataclass(eq=False)
class Search:
    x: Array  # always feasible
    descent: Descent | None = None
    probe: FaceProbe | None = None
    projection: Projection | None = None
    status: Status | None = None
    error: float = np.inf
    top: float = 1.0  # of the scaled G's eigenvalues, as far as the steps have shown
    least: float = 1.0  # and the least
    lengths: tuple[float, float, float] = np.inf, np.inf, np.inf  # of u, u/scale and u/scale²
    g: Array | None = None  # Aᵀ(b − Ax)
    residual: float = 0.0  # ‖b − Ax‖ at the last check
    floor: float = 0.0  # the rounding in u/scale
    previous: float = np.inf  # the length of u/scale at the last check
    record: tuple[float, int] = np.inf, 0  # its least in this cycle, and the steps since
    spent: bool = False  # rounding stops the descent from gaining more
    refined: bool = False  # a cycle has gone below the floor
    probes: int = 0  # that were started at a check
    progress: list[float] = field(default_factory=list)  # of the error over its tolerance

    def requests(self, setting: Setting) -> dict[str, Array]:
        """The vectors that G is to multiply. With none, it wants a fresh gradient."""
        wanted = {}
        if self.status is not None:
            return {}
        if self.probe is not None and self.probe.open:
            wanted["probe"] = self.probe.request()
        if self.projection is not None:
            if not wanted and not self._projected(setting):
                wanted["projection"] = self.projection.request(setting.box)
        elif self.descent is not None and not self._close_enough(setting):
            wanted["descent"] = self.descent.d
        return {} if self._damping_suffices(setting) else wanted

    def receive(self, setting: Setting, name: str, product: Array, length: float) -> None:
        if name == "descent" and self.descent is not None:
            self._descend(setting, self.descent, product, length)
        elif name == "projection" and self.projection is not None:
            self.projection.step(product, length, setting.box)
        elif self.probe is not None:
            self.probe.receive(setting.system, product, length)
            self._review_probe(setting, self.probe)
        self.error = min(self._bound(setting), self._likely(setting))

    def passes_remaining(self) -> float:
        if self.status is not None or len(self.progress) < 4:
            return 0.0
        probe = self.probe.probe.passes_to_settle() if self.probe and self.probe.open else 0.0
        return max(steps_to_reach(self.progress, 1.0), probe) + 1

    def known_error(self, setting: Setting) -> float:
        """For a run that stops short: without a settled probe, only damping bounds the error."""
        settled = self.probe is not None and not (self.probe.open or self.probe.singular)
        return self.error if settled or self.status is not None else self._bound(setting)

    def bias(self, setting: Setting) -> float:
        """The error that no gradient shows, where an operator's adjoint is not quite true."""
        system, damp = setting.system, setting.system.A.matrix.damp
        if not system.A.matrix.noise.mismatch:
            return 0.0
        gain = min(setting.spread**2 / self._smallest, damp**-2 if damp else np.inf)
        return system.noise * system.frobenius / np.sqrt(len(self.x)) * self.residual * gain

    def take_stock(self, setting: Setting, g: Array, residual: float) -> None:
        """Given the fresh gradient of x: end, or set up the next cycle."""
        if self.status is not None:
            return
        self.g, self.residual, self.descent = g, residual, None
        if self.projection is not None:
            return self._conclude_projection(setting, self.projection)
        box, x, probe = setting.box, self.x, self.probe
        self._measure(setting, box.projected(x, g))
        self.floor = self._rounding(setting)
        if not self.lengths[0] and (x == box.project(setting.anchor)).all():
            self.status, self.error = Status.CONVERGED, 0.0
            return
        self.error = self._bound(setting)
        if self.error <= setting.tolerance(x):
            self.status = Status.CONVERGED
            return
        self.error = min(self.error, self._likely(setting))
        stuck = (self.spent and self.lengths[1] > self.previous / 2) or self.lengths[
            1
        ] <= self.floor
        self.previous, self.spent, self.record = self.lengths[1], stuck, (np.inf, 0)
        aim = _AIM_SINGULAR / _AIM if probe and probe.singular else 1.0
        if (not stuck and self.error > aim * setting.tolerance(x)) or not (stuck or probe):
            self.descent = Descent.begin(x, g, setting.scale, box, setting.pairs)
            self.floor = max(self.floor, 4 * EPS * self.lengths[1])
            return self._consider_probe(setting)
        loose = self._loose(setting)
        if probe is None or not probe.covers(loose) or self._may_be_regular(setting, loose):
            self.probe = FaceProbe.start(setting.system, setting.scale, loose)
            self.probes += 1
        elif probe.singular:
            self.projection = Projection.begin(x, probe.loose, setting.anchor)
        elif probe.open:
            return
        elif self.error > setting.tolerance(x) and self.lengths[1] and not self.refined:
            # The rounding of x shows in the strong directions, and hides the error in the weak.
            self.descent = Descent.begin(x, g, setting.scale, box, setting.pairs)
            self.refined, self.spent, self.floor = True, False, _REFINING * self.lengths[1]
        else:
            self._conclude(setting)

    def reopen(self) -> None:
        self.status, self.previous, self.spent, self.projection = None, np.inf, False, None
        self.refined = False

    def _descend(self, setting: Setting, descent: Descent, product: Array, length: float) -> None:
        gained = descent.step(product, length, setting.scale, setting.box)
        self.x, self.g = descent.x, descent.g
        self.top, self.least = max(self.top, descent.curvature), min(self.least, descent.curvature)
        self._measure(setting, descent.u)
        if len(self.progress) % _REVIEW == 0 and not self.refined:
            self.floor = max(self.floor, self._rounding(setting))
        best, since = self.record
        self.record = (self.lengths[1], 0) if self.lengths[1] < best else (best, since + 1)
        idle = since >= _PATIENCE and best <= _NEAR_FLOOR * self.floor
        self.spent = idle or not gained or self.lengths[1] <= self.floor
        self._consider_probe(setting)
        error = min(self._bound(setting), self._likely(setting))
        self.progress.append(excess(np.array(error), np.array(setting.tolerance(self.x))))

    def _measure(self, setting: Setting, u: Array) -> None:
        scale, length = setting.scale, norm(u)
        if scale.size == 1:
            self.lengths = length, length / float(scale), length / float(scale) ** 2
        else:
            self.lengths = length, norm(scaled := u / scale), norm(scaled / scale)

    def _rounding(self, setting: Setting) -> float:
        noise = max(EPS, *setting.system.A.matrix.noise)
        return noise * (self.top * norm(setting.scale * self.x) + np.sqrt(self.top) * self.residual)

    @property
    def _smallest(self) -> float:
        if self.probe is None or self.probe.open:
            return max(min(self.least, self.probe.smallest if self.probe else 1.0), EPS**2)
        return self.probe.smallest

    def _bound(self, setting: Setting) -> float:
        damp = setting.system.A.matrix.damp
        return self.lengths[0] / damp / damp if damp else np.inf

    def _likely(self, setting: Setting) -> float:
        """It is sure once a probe has settled on the loose variables."""
        return max(self.lengths[2], setting.spread * self.lengths[1]) / self._smallest

    def _damping_suffices(self, setting: Setting) -> bool:
        damped = setting.system.A.matrix.damp and self.projection is None
        return bool(damped) and self._bound(setting) <= _AIM * setting.tolerance(self.x)

    def _close_enough(self, setting: Setting) -> bool:
        probe = self.probe
        if probe is None or self.spent:
            return self.spent
        aim = _AIM_UNPROVEN if probe.open else _AIM_SINGULAR if probe.singular else _AIM
        return self._likely(setting) <= aim * setting.tolerance(self.x)

    def _wants_probe(self, setting: Setting) -> bool:
        likely = self._likely(setting)
        loosely_bounded = self._bound(setting) > _WORTH_A_PROBE * likely
        return loosely_bounded and likely <= _PROBE_FROM * setting.size(self.x)

    def _consider_probe(self, setting: Setting) -> None:
        if self.probe is None and self._wants_probe(setting):
            self.probe = FaceProbe.start(setting.system, setting.scale, self._loose(setting))

    def _loose(self, setting: Setting) -> Array:
        assert self.g is not None
        energy = (self.lengths[1] + self.floor) / np.sqrt(self._smallest)  # of the error
        return setting.box.loose(self.x, self.g, setting.scale * energy)

    def _review_probe(self, setting: Setting, probe: FaceProbe) -> None:
        """The set that an early probe took may be far worse conditioned than the final one."""
        slow = probe.open and probe.steps % _REVIEW == 0 and 2 * probe.steps > len(self.progress)
        if slow and self.projection is None and probe.probe.passes_to_settle() > probe.steps:
            loose = setting.box.loose(self.x, self.g, setting.scale * self._energy_so_far())  # type: ignore[arg-type]
            if loose.sum() < _SHRUNK * probe.loose.sum():
                self.probe = FaceProbe.start(setting.system, setting.scale, loose)

    def _energy_so_far(self) -> float:
        return (self.lengths[1] + self.floor) / np.sqrt(max(self.least, EPS**2))

    def _may_be_regular(self, setting: Setting, loose: Array) -> bool:
        assert self.probe is not None
        fewer = loose.sum() < min(self.probe.loose.sum(), setting.system.A.shape[0] + 1)
        return self.probe.singular and bool(fewer) and self.probes < _MOST_PROBES

    def _conclude(self, setting: Setting) -> None:
        size = setting.size(self.x)
        self.error = max(self.error, EPS * size / np.sqrt(self._smallest))
        if self._smallest <= _LEAST_EIGENVALUE:
            self.status = Status.STALLED
        elif self.error <= setting.tolerance(self.x):
            self.status = Status.CONVERGED
        else:
            self.status = Status.ROUNDING_FLOOR if self.error <= _KNOWN * size else Status.STALLED

    def _projection_error(self, setting: Setting, misfit: float) -> float:
        return setting.spread * misfit / np.sqrt(self._smallest)

    def _projected(self, setting: Setting) -> bool:
        """Whether the projection is as close as is needed, or as it will get."""
        assert self.projection is not None
        misfits, x = self.projection.misfits, self.projection.x
        if not misfits:
            return False
        floor = 8 * EPS * np.sqrt(self.top) * norm(setting.scale * (np.abs(x) + np.abs(self.x)))
        patience = _PROJECTION_PATIENCE + 3 * len(self.progress)
        stalled = min(misfits[-patience:]) > min(misfits[:-patience], default=np.inf) / 2
        near = self._projection_error(setting, misfits[-1]) <= _AIM_UNPROVEN * setting.tolerance(x)
        return near or stalled or misfits[-1] <= floor

    def _conclude_projection(self, setting: Setting, projection: Projection) -> None:
        """Its own free variables decide how a misfit turns into an error, so they get a probe."""
        box, probe = setting.box, self.probe
        assert probe is not None
        x = projection.x
        error = self._projection_error(setting, projection.misfits[-1])
        if error > _KNOWN * setting.size(x) and error > setting.tolerance(x):
            self.status, self.error = Status.NOT_MINIMUM_NORM, np.inf
        elif not projection.adopted or (self.x != x).any():
            self.x, self.least, free = x, min(self.least, probe.smallest), box.inside(x)
            again, projection.adopted = projection.adopted, True
            if not again and (free != probe.loose).any():
                self.probe = FaceProbe.start(setting.system, setting.scale, free)
        else:
            inherited = self.lengths[1] / np.sqrt(min(self.least, probe.smallest))
            self.error = self._projection_error(setting, projection.misfits[-1] + inherited)
            self._conclude(setting)
