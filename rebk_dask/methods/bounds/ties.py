"""The least norm from a Gram matrix that is singular on the loose variables, as a graph's is.

A factor of G + μ serves three short iterations, each with one fresh product a step:

    fit      x += argmin of the model plus μ‖step‖², until the gradient stops falling
    probe    e −= (G + μ)⁻¹ G e, until Ae = 0, which shows that no small singular value hides
    project  the method of multipliers for min ‖x − x0‖ with A x = A x*

All converge at the rate μ/λ, where λ is the least eigenvalue that is not zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rebk_dask.execution import order
from rebk_dask.execution.waiting import stoppable
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.hessians import Shifted
from rebk_dask.methods.bounds.model import Singular, Unsettled
from rebk_dask.methods.bounds.pivoting import GramModel, minimum
from rebk_dask.methods.stopping import verdict
from rebk_dask.methods.system import Allowance, Stage, System
from rebk_dask.metrics.interface import Unfit
from rebk_dask.numeric import EPS, Array, norms, ratio
from rebk_dask.result.archive import saved

_PULL = 1e3  # μ over G's own shift: rounding then leaves a step a few digits in the null space
_LEAST_GAIN = 3  # of a step, or some eigenvalue is too close to μ
_NULL = 4000 * EPS  # ‖Ae‖/‖e‖ that rounding explains
_RESOLVED = 1e-4  # a probe this short has no part in a null space
_MARGIN = 10  # on ‖G⁺‖, which one random vector measures
_AIM = 0.1  # the projection's share of the tolerance
_MOST_PROJECTIONS = 30


@saved("ties within bounds")
@dataclass(kw_only=True, eq=False)
class Ties(Stage):
    """Its vectors are in the model's scaled variables, except x."""

    model: GramModel
    task: str = "fit"
    steps: int = 0  # of the task
    previous: Array | float = np.inf  # what the task drives to zero
    loose: Array | None = None
    v: Array | None = None  # the probe, and then the multipliers
    y: Array | None = None  # of the projection
    inverse: Array | float = 0.0  # about ‖G⁺‖ on the loose variables
    errors: Array | float = np.inf  # of the projection

    def advance(self, system: System, allowance: Allowance) -> None:
        assert system.box is not None
        scale = self.model.scale[:, None]
        try:
            getattr(self, f"_{self.task}")(system, system.box.scaled(scale), scale)
        except Unfit as reason:
            self.refusal = str(reason)
        self.phase, self.iterations = "residual" if self.check else "bounds", self.iterations + 1

    def _begin(self, task: str) -> None:
        self.task, self.steps, self.previous = task, 0, np.inf

    def _fit(self, system: System, box: Box, scale: Array) -> None:
        check, y, G = system.check(self.x), self.x * scale, self.model.G
        g = check.gradient / scale
        lengths = norms(box.projected(y, g))
        if (going := lengths < self.previous / _LEAST_GAIN).any() and lengths.any():
            d = self._step(system, np.full(y.shape, _PULL * G.shift), g, box.around(y))
            self.x = box.moved(y, d * going) / scale
            self.previous = np.minimum(lengths, self.previous)
            return
        doubt = _PULL * G.shift * (norms(y) + norms(check.residual))
        self.loose = box.loose(y, g, doubt)
        draws = order.generator(system.seed, order.PROBE).standard_normal((len(y), 1))
        self.v = draws * self.loose
        self._begin("probe")

    def _probe(self, system: System, box: Box, scale: Array) -> None:
        e, loose, pull = self.v, self.loose, _PULL * self.model.G.shift
        assert e is not None and loose is not None
        product, lengths, _ = system.A.normal("step", e / scale)
        going = (lengths > max(system.cutoff / 4, _NULL) * norms(e)) & (norms(e) > _RESOLVED)
        if self.steps > 1 and not going.any():
            self.v, self.y = np.zeros_like(e), self.x * scale
            return self._begin("project")
        if (going & (lengths > self.previous / _LEAST_GAIN)).any():
            raise Singular

        def solve(k: slice, halt: Array) -> Array:
            face = loose[:, k]
            return self.model.G.solver(face, pull * face, halt)((product / scale)[:, k])

        correction = self._by_columns(system, solve)
        if self.steps == 1:  # the first left μ G⁺e of what is not null
            self.inverse = _MARGIN * np.maximum(norms(correction) / pull, 1)
        self.v, self.previous, self.steps = e - correction, lengths, self.steps + 1

    def _project(self, system: System, box: Box, scale: Array) -> None:
        y, loose = self.y, self.loose
        assert y is not None and loose is not None and self.v is not None
        product, lengths, _ = system.A.normal("step", self.x - y / scale)
        w, largest = product / scale, (scale * loose).max(axis=0)
        pull = _PULL * self.model.G.shift * np.maximum(largest / scale, 1) ** 2
        face = Box(np.where(loose, box.lower, y), np.where(loose, box.upper, y))
        g = 2 * w + self.v - pull * (y - system.x0 * scale)
        d = self._step(system, pull, g, face.around(y))
        errors = norms(d / scale) + lengths * np.sqrt(self.inverse) * self._spread(scale)
        close = errors <= _AIM * system.tolerances(system.sizes(y / scale))
        rounded = lengths <= _NULL * (norms(y) + norms(self.x * scale))
        if self.steps and (close | rounded & (errors > self.previous / 2)).all():
            self.x, self.errors = y / scale, errors
            return self._begin("conclude")
        if self.steps >= _MOST_PROJECTIONS:
            raise Singular
        self.y, self.v = face.moved(y, d), self.v + w
        self.previous, self.steps = errors, self.steps + 1

    def _conclude(self, system: System, box: Box, scale: Array) -> None:
        check = system.check(self.x)
        projected = system.projected(self.x, check)
        lengths = norms(projected.gradient / scale)
        errors = self.errors + lengths * self.inverse * self._spread(scale)
        self.check, self.estimate = check, system.relative(errors, system.sizes(self.x))
        self.status = verdict.verdict(system, self.x, projected, errors)

    def _spread(self, scale: Array) -> Array:
        """From an error in the scaled variables to one in x."""
        assert self.loose is not None
        return ratio(norms(self.loose / scale), np.sqrt(self.loose.sum(axis=0)))

    def _step(self, system: System, pull: Array, g: Array, steps: Box) -> Array:
        def solve(k: slice, halt: Array) -> Array:
            d, ended = minimum(Shifted(self.model.G, pull[:, k]), g[:, k], steps[:, k], halt)
            if not ended:
                raise Unsettled
            return d

        return self._by_columns(system, solve)

    def _by_columns(self, system: System, solve: Callable[[slice, Array], Array]) -> Array:
        columns = [slice(k, k + 1) for k in range(self.x.shape[1])]
        return stoppable(
            system.A.runner.stop, lambda halt: np.hstack([solve(k, halt) for k in columns])
        )

    def reopen(self) -> None:
        self.status = self.check = None
        self._begin("fit")
