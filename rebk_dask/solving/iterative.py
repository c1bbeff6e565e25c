"""A matrix that can be read again and again, solved by the stages that the planner picks."""

from collections.abc import Callable
from math import nan

import numpy as np

from rebk_dask.methods.system import Allowance, Check
from rebk_dask.numeric import Array, norm, norms
from rebk_dask.planning.planner import Planner
from rebk_dask.result import Plan, Status
from rebk_dask.solving.caveats import Fitted
from rebk_dask.solving.reuse import reusable, reused
from rebk_dask.solving.solution import Answer, require_representable
from rebk_dask.solving.solver import Measures, Solver, State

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

    def least_passes(self) -> float:
        return self.stage.least_passes(self.system)

    def closing_passes(self) -> float:
        checks = 1 + (self.stage.best() is not None)  # an earlier iterate needs its own
        return checks * self.system.check_passes + self._z_passes

    def default_passes(self) -> float:
        return self.stage.default_passes(self.system)

    def x(self) -> Array:
        return self.working.x(self.stage.current())

    def measures(self) -> Measures:
        check = self._final or self.stage.check
        if check is None and self.system.reference is None:
            return *self.working.running_norms(self.stage), None
        x = self.stage.current()
        lengths = self.working.running_norms(self.stage) if check is None else self._norms(x, check)
        return *lengths, self.working.error(x)

    def _norms(self, x: Array, check: Check) -> tuple[float, float]:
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
        if system.atol is not None and system.reference is not None:
            estimate = (system.error(x) or 0.0) / (norm(system.reference) or 1.0)
        caveats: tuple[str, ...] = ()
        if status.converged and check is not None:
            require_representable(working.x(x), x[: working.shape[1]], working.dtype, estimate)
            caveats = self._fitted(x, check).caveats(
                system.residual if self._passes() <= last_start else None
            )
        z = None if system.streamed else stage.own_z()
        if z is None and check is not None and not system.streamed:
            z = working.residual(x, check)
        self._final = check
        return Answer(
            status,
            working.x(x),
            None if z is None else working.z(z),
            estimate,
            *((nan, nan) if check is None else self._norms(x, check)),
            working.shape[0] - working.problem.dropped,
            caveats,
            reusable(working, self.planner.options.rcond, stage, x, check),
        )

    def _fitted(self, x: Array, check: Check) -> Fitted:
        working, system, metric = self.working, self.system, self.stage.metric
        lengths = system.norms.columns, system.b_norms, norms(check.residual)
        lost, names = None if metric is None else metric.lost, working.problem.column_names
        return Fitted(x, *lengths, lost, np.dtype(working.dtype), names, working.shape[1])
