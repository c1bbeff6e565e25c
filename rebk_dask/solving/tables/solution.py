"""One read of a table for x, and a second where that leaves a doubt or z is wanted."""

import time
from contextlib import suppress
from math import inf, nan
from types import SimpleNamespace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.execution.graph import Stopped
from rebk_dask.formulation.gaps import NO_ROWS
from rebk_dask.numeric import EPS, Array, norm, norms, rank_cutoff, ratio
from rebk_dask.planning.streaming import holds_z
from rebk_dask.result import Result, Status
from rebk_dask.solving.caveats import caveats_of
from rebk_dask.solving.reuse import Keepsake
from rebk_dask.solving.tables.bounded import BoundedSmall
from rebk_dask.solving.tables.crew import OutOfTime
from rebk_dask.solving.tables.fit import Fit, Small
from rebk_dask.solving.tables.reading import CalledOff, Reading
from rebk_dask.solving.tables.tasks import Unsuited

_ROUNDING = 1e-10  # by which the sums of one matrix may differ, as a share of their terms


class Solution:
    def __init__(self, reading: Reading) -> None:
        self.reading, self.options, self.form = reading, reading.options, reading.form
        self.fit: Fit | None = None
        self.z: Any = None
        self.estimate = inf

    def result(self) -> Result:
        reading = self.reading
        try:
            status = self._solve()
        except Stopped as stop:
            kinds = {OutOfTime: Status.TIME_LIMIT, CalledOff: Status.CALLBACK}
            status = kinds.get(type(stop), Status.CANCELLED)
            self._stop_short()
        else:
            with suppress(Stopped):  # it is over anyway
                reading.record("residual", self.estimate, self._residuals())
        reading.status = status
        reading.save(now=True)
        return self._result(status)

    def _holds_z(self) -> bool:
        shape = self.reading.rows, self.form.unknowns
        return holds_z(shape, self.form.targets, 8, self.reading.limits)

    def _small(self) -> Small:
        state, options, n = self.reading.state, self.options, self.form.unknowns
        if (rows := sum(state.heights) - state.dropped) < self.form.width:
            raise Unsuited
        R, cutoff = state.pile.merged(self.form.width), rank_cutoff((rows, n), self.form.dtype)
        x0, bounds = self.reading.table.x0, self.reading.table.bounds
        given = R, rows, x0, options.damp, options.rcond, cutoff
        return Small(*given) if bounds is None else BoundedSmall(*given, bounds.box(x0.shape))

    def _accept(self, fit: Fit) -> Status:
        self.fit, self.reading.x = fit, fit.x
        self.reading.rank = None if fit.metric is None else fit.metric.rank
        status, self.estimate = self.small.verdict(fit, self.reading.rtol, self.form.dtype)
        return status

    def _solve(self) -> Status:
        reading = self.reading
        reading.first(keep=self._holds_z())
        state = reading.state
        reading.save(now=True)
        if state.dropped and state.dropped == reading.rows:
            raise InputError(NO_ROWS)
        self.small = small = self._small()
        self._check_reuse()
        first = small.first(state.distortion)
        status, y = self._accept(first), first.x
        z = np.empty((reading.rows, y.shape[1]), self.form.dtype) if self._holds_z() else None
        stale = True
        if (first.errors > reading.rtol * small.sizes(y)).any():
            doubt = "the rank" if first.doubtful else "the last digits of x"
            reading.reasons.append(f"One read left {doubt} in doubt, so a second refines it.")
            reading.record("factor", self.estimate, self._residuals(), left=1.0)
            status = self._accept(small.second(y, *reading.again(y, small.basis().V, z)))
            moved = norms(small.R[:, : len(y)] @ (reading.x - y))
            rounding = 64 * EPS * norms(small.scale[:, None] * reading.x)
            stale = any(moved > np.maximum(reading.rtol * first.residuals, rounding))
        self._require_representable()
        if z is not None and stale:
            reading.again(reading.x, None, z)
        self.z = reading.lazy_z(reading.x) if z is None else z
        return status

    def _require_representable(self) -> None:
        x, dtype = self.reading.x, self.form.dtype
        largest = np.abs(self.reading.as_given(x).reshape(x.shape)).max(axis=0)
        lost = (largest < np.finfo(dtype).tiny) & x.any(axis=0) & (self.estimate < 1)
        if not np.isfinite(largest).all() or lost.any():
            size = "small" if np.isfinite(largest).all() else "large"
            raise InputError(f"The solution is too {size} for {dtype}. Rescale A or b.")

    def _stop_short(self) -> None:
        reading = self.reading
        if self.fit is None:
            with suppress(Unsuited):
                reading.x = self._small().first(reading.state.distortion).x
                reading.reasons.append(f"x fits the first {sum(reading.state.heights):,} rows.")

    def _residuals(self) -> tuple[float, float]:
        fit = self.fit
        return (nan, nan) if fit is None else (norm(fit.residuals), norm(fit.gradient))

    def _keepsake(self, x: Array) -> Keepsake:
        """There is no metric to keep, since the triangle comes with the first read."""
        small, options, n = self.small, self.options, len(x)
        settings: dict[str, object] = {"shape": (self.reading.rows, n), "penalty": None}
        settings |= {"damp": options.damp, "rcond": options.rcond}
        A, x = small.R[:, :n], x[:, :1]
        sums = ratio((A.T @ (A @ x) + options.damp**2 * x)[:, 0], small.scale)
        noise = norm(small.scale * x[:, 0]) + float(small.b_norms[0])
        return Keepsake(settings, small.scale, x, sums, noise, None, streamed=True)

    def _check_reuse(self) -> None:
        if self.options.reuse is None:
            return
        theirs = self.options.reuse._keepsake
        alike = theirs.x.shape[0] == self.form.unknowns
        ours: Any = self._keepsake(theirs.x if alike else self.reading.x)
        differing = [
            name for name, value in ours.settings.items() if theirs.settings[name] != value
        ]
        if not differing and (
            not np.allclose(ours.columns, theirs.columns, _ROUNDING, 0)
            or norm(ours.sums - theirs.sums) > _ROUNDING * theirs.noise * np.sqrt(len(ours.x))
        ):
            differing = ["A, or its weights,"]
        if differing:
            raise InputError(f"reuse is the result of another problem: its {differing[0]} differs.")

    def _caveats(self, fit: Fit) -> tuple[str, ...]:
        small, n, form = self.small, len(fit.x), self.form
        system = SimpleNamespace(
            norms=SimpleNamespace(columns=small.scale),
            b_norms=small.b_norms,
            residual=lambda x: small.R[:, n:] - small.R[:, :n] @ x,
        )
        names, single = self.reading.table.stream.column_names, form.dtype == np.float32
        problem = SimpleNamespace(single=single, column_names=names)
        shown: Any = SimpleNamespace(
            system=system,
            problem=problem,
            dtype=form.dtype,
            shape=(small.rows, n),
            metric=fit.metric,
            residual=fit.residuals[None],
        )
        return caveats_of(shown, shown, fit.x, shown, spare_pass=True)

    def _result(self, status: Status) -> Result:
        reading, fit, z = self.reading, self.fit, self.z
        table, shape = reading.table, (reading.rows, *reading.table.trailing)
        if z is None:
            z = np.broadcast_to(np.array(nan, self.form.dtype), shape)
        x = np.array(reading.as_given(reading.x), order="C")
        if table.bounds is not None:
            x = table.bounds.enclose(x.reshape(reading.x.shape)).reshape(x.shape)
        return Result(
            x,
            z.reshape(shape) if table.trailing else z[:, 0] if z.ndim == 2 else z,
            status.converged,
            status,
            int(fit is not None),
            reading.state.passes,
            *self._residuals(),
            self.estimate,
            time.perf_counter() - reading.started,
            tuple(reading.history),
            reading.plan,
            table.stream.column_names,
            (table.stream.target_names or ())[: self.form.targets] or None,
            reading.rows - reading.state.dropped,
            _caveats=self._caveats(fit) if fit and status.converged else (),
            _keepsake=self._keepsake(fit.x) if fit else None,
        )
