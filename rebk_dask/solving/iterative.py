"""A matrix that can be read again and again, solved by the stages that the planner picks."""

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np

from rebk_dask.methods.regularization.early_stopping import EarlyStopping
from rebk_dask.methods.system import Allowance, Check
from rebk_dask.numeric import Array, norm, norms
from rebk_dask.planning.planner import Planner
from rebk_dask.result import Plan, Status
from rebk_dask.solving.caveats import Fitted
from rebk_dask.solving.reuse import reusable, reused
from rebk_dask.solving.solution import Answer, require_representable
from rebk_dask.solving.solver import Measures, Solver, State
from rebk_dask.solving.start import Start

_CLEARLY = 2  # estimates swing within a cycle, so an earlier iterate must be this much better


class Iterative(Solver):
    def __init__(
        self, state: State, planner: Planner, passes: Callable[[], float], z_passes: float
    ) -> None:
        """``passes`` tells those spent on this problem. ``z_passes`` are kept for a later z."""
        super().__init__(state)
        self.planner, self.working, self.system = planner, planner.working, planner.system
        self._passes, self._z_passes = passes, z_passes
        self._final: Check | None = None
        self._start = Start(self.working, planner.options)
        self._stacked: Array | float = 0.0  # ‖Lx‖, when it was last found
        self._residual = self._start.residual_norm  # the latest that is known
        if state.stage is not None and state.history:
            self._residual = state.history[-1].residual_norm
        options = planner.options
        made = reused(options.reuse, self.working, options.rcond) if options.reuse else None
        if state.stage is None:
            state.stage, state.decisions = planner.first(made), planner.decisions
        planner.decisions = state.decisions

    @property
    def plan(self) -> Plan:
        return self.planner.describe(self.stage)

    @property
    def status(self) -> Status | None:
        if self._reached():
            return Status.CONVERGED
        status = self.stage.status
        missed = status and status.converged and self.system.atol is not None
        return Status.STALLED if missed else status

    def _reached(self) -> bool:
        atol = self.system.atol
        return atol is not None and (self.system.error(self.stage.current()) or 0.0) <= atol

    def advance(self, allowance: Allowance) -> None:
        self.stage.advance(self.system, allowance)
        if not self._reached():
            self.state.stage = self.planner.next(self.stage, self._passes())
        if self.stage.check is None:
            self._keep_track()

    def _keep_track(self) -> None:
        """Read what it takes to tell the residual between checks."""
        stage, watched = self.stage, self.planner.options.callback is not None
        unknown = self._residual is None and self._start.passes
        if unknown and self.working.running_norms(stage, 0.0)[0] is None:
            self._start.measure()
            self._residual = self._start.residual_norm
        due = watched or stage.iterations.bit_count() == 1
        if due and self.system.A.matrix.below and stage.running_norms()[0] is not None:
            self._stacked = self.system.stacked_lengths(stage.current())

    def least_passes(self) -> float:
        return self.stage.least_passes(self.system)

    def closing_passes(self) -> float:
        checks = 1 + (self.stage.best() is not None)  # an earlier iterate needs its own
        return checks * self.system.check_passes + self._z_passes + self._start.passes

    def default_passes(self) -> float:
        return self.stage.default_passes(self.system)

    def x(self) -> Array:
        return self.working.x(self.stage.current())

    def measures(self) -> Measures:
        working, stage, check = self.working, self.stage, self._final or self.stage.check
        x = stage.current() if check or self.system.reference is not None else stage.x
        lengths = self._norms(x, check) if check else working.running_norms(stage, self._stacked)
        residual, gradient = (None if each is None else norm(each) for each in lengths)
        self._residual = self._residual if residual is None else residual
        return self._residual, gradient, working.error(x)

    def _norms(self, x: Array, check: Check) -> tuple[Array, Array]:
        return self.working.residual_norms(x, self.system.projected(x, check))

    def answer(self, status: Status, passes: float | None) -> Answer:
        working, system, stage, check = self.working, self.system, self.stage, None
        last_start = self._passes() + (passes or 0.0) - system.check_passes - self._z_passes
        if passes is not None:
            stage.settle(system)
            check = stage.check or system.check(stage.current())
        x = stage.current()
        estimate = stage.estimate if status.converged else stage.unfinished_estimate()
        best = None if status.converged or check is None else stage.best()
        if best is not None and best[1] < estimate / _CLEARLY and self._passes() <= last_start:
            (x, estimate), check = best, system.check(best[0])
        if check is not None and not status.converged:
            kept = self._start.in_place_of_worse(x, check, last_start - self._passes())
            (x, check), estimate = kept or (x, check), max(estimate, 1.0 * bool(kept))
        if system.atol is not None and system.reference is not None:
            estimate = (system.error(x) or 0.0) / (norm(system.reference) or 1.0)
        caveats: tuple[str, ...] = ()
        if status.converged and check is not None:
            require_representable(working.x(x), x[: working.shape[1]], working.dtype, estimate)
            caveats = self._fitted(x, check).caveats(
                system.residual if self._passes() <= last_start else None
            )
        if isinstance(stage, EarlyStopping) and stage.out_of_reach.any():
            caveats = (stage.caveat, *caveats)
        z = None if system.streamed else stage.own_z()
        if z is None and check is not None and not system.streamed:
            z = working.residual(x, check)
        self._final = check
        lengths: tuple[Any, Any] = self._norms(x, check) if check else (nan, nan)
        return Answer(
            status,
            working.x(x),
            None if z is None else working.z(z),
            estimate,
            *lengths,
            working.shape[0] - working.problem.dropped,
            caveats,
            reusable(working, self.planner.options.rcond, stage, x, check),
        )

    def _fitted(self, x: Array, check: Check) -> Fitted:
        working, system, metric = self.working, self.system, self.stage.metric
        lengths = system.norms.columns, system.b_norms, norms(check.residual)
        lost, names = None if metric is None else metric.lost, working.problem.column_names
        return Fitted(x, *lengths, lost, np.dtype(working.dtype), names, working.shape[1])
