"""The stage that needs only products: one pass a step, shared by all the right-hand sides."""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.search import Search, Setting
from rebk_dask.methods.stopping import verdict
from rebk_dask.methods.stopping.forecast import is_due
from rebk_dask.methods.system import Allowance, Check, Stage, System
from rebk_dask.metrics.interface import Rung
from rebk_dask.numeric import EPS, Array, inner, norm
from rebk_dask.result import Status
from rebk_dask.result.archive import saved

_PAIRS = 4  # that a descent remembers, if there is room; more save hardly a pass
_FORECASTS = 32  # as the steps double, since each costs in proportion to them
_EVEN = 1.5  # a column whose norm is this close to the usual one gains nothing from its own scale


@saved("bounded diagonal")
@dataclass(frozen=True)
class Products(Rung):
    name = "diagonal"


@saved("iteration within bounds")
@dataclass(kw_only=True, eq=False)
class Iteration(Stage):
    searches: list[Search] = field(default_factory=list)
    sure_estimate: float = np.inf
    checked: tuple[Array, Array, Array] | None = None  # the last x, its gradient and ‖b − Ax‖²
    _settings: list[Setting] = field(default_factory=list, init=False)

    def least_passes(self, system: System) -> float:
        return 1 if system.A.holds_strips else 2

    def advance(self, system: System, allowance: Allowance) -> None:
        self._settings = settings = self._settings or _settings(system)
        searches = self.searches or [Search(column.copy()) for column in self.x.T]
        requests = [
            (search, setting, name, vector)
            for search, setting in zip(searches, settings, strict=True)
            for name, vector in search.requests(setting).items()
        ]
        if requests:
            vectors = _as_columns([vector for *_, vector in requests])
            products, lengths, _ = system.A.normal("step", vectors)
            for k, (search, setting, name, _) in enumerate(requests):
                search.receive(setting, name, np.ascontiguousarray(products[:, k]), lengths[k])
            self.phase, self.check, self.iterations = "bounds", None, self.iterations + 1
        else:
            check = self.check or system.check(self.x)
            for k, (search, setting) in enumerate(zip(searches, settings, strict=True)):
                search.take_stock(setting, check.gradient[:, k].copy(), norm(check.residual[:, k]))
            self.phase, self.check = "residual", check
            self.checked = self.x, check.gradient, inner(check.residual, check.residual)
        before, self.x = self.x, _as_columns([search.x for search in searches])
        if self.check is not None and (before != self.x).any():
            self.check = None
        self.searches = searches
        self._sum_up(system)

    def _sum_up(self, system: System) -> None:
        searches, sizes = self.searches, system.sizes(self.x)
        errors, sure = np.transpose(
            [
                np.add((search.error, search.known_error(setting)), search.bias(setting))
                for search, setting in zip(searches, self._settings, strict=True)
            ]
        )
        self.estimate, self.sure_estimate = (system.relative(e, sizes) for e in (errors, sure))
        if is_due(self.iterations, _FORECASTS):
            self.passes_remaining = max(search.passes_remaining() for search in searches) or None
        if self.check is not None and all(search.status is not None for search in searches):
            self.status = self._verdict(system, self.check, errors)

    def _verdict(self, system: System, check: Check, errors: Array) -> Status:
        failures = (s.status for s in self.searches if s.status and not s.status.converged)
        projected = system.projected(self.x, check)
        status = next(failures, None) or verdict.verdict(system, self.x, projected, errors)
        biased = system.A.matrix.noise.mismatch and status is Status.ROUNDING_FLOOR
        return Status.STALLED if biased else status

    def unfinished_estimate(self) -> float:
        return self.sure_estimate

    def running_norms(self) -> tuple[Array | None, Array | None]:
        lengths = np.array([search.lengths[0] for search in self.searches])
        gradients = [search.g for search in self.searches if search.g is not None]
        residuals = None
        if self.checked is not None and len(gradients) == self.x.shape[1]:
            x, gradient, squares = self.checked  # the trapezoidal rule is exact for a quadratic
            both = gradient, _as_columns(gradients)  # in inner products, which need no temporaries
            gain = sum(inner(self.x, g) - inner(x, g) for g in both)
            residuals = np.sqrt(np.maximum(squares - gain, EPS * squares))
        return residuals, lengths if len(lengths) and np.isfinite(lengths).all() else None

    def reopen(self) -> None:
        self.status = None
        for search in self.searches:
            search.reopen()


def _as_columns(vectors: list[Array]) -> Array:
    return vectors[0][:, None] if len(vectors) == 1 else np.stack(vectors, axis=1)


def _settings(system: System) -> list[Setting]:
    assert system.box is not None
    lengths, box = system.norms.columns, system.box
    usual = np.median(lengths[lengths > 0])
    even = (lengths == 0) | (lengths < _EVEN * usual) & (usual < _EVEN * lengths)
    scale = _compact(np.where(even, usual, lengths))
    spread = norm(1 / scale) / np.sqrt(scale.size)
    sizes = system.sizes(np.zeros_like(system.x0))
    pairs = int(np.clip(system.spare / (2 * system.x0.nbytes), 1, _PAIRS))
    return [
        Setting(
            system,
            Box(_compact(box.lower[:, k]), _compact(box.upper[:, k])),
            scale,
            spread,
            system.x0[:, k],
            float(size),
            pairs,
        )
        for k, size in enumerate(sizes)
    ]


def _compact(values: Array) -> Array:
    """One number where all are the same, which halves the traffic of each use."""
    return np.array(values[0] if (values == values[0]).all() else values)
