"""The loop of a solve: advance a stage, ask the planner, report, and mind the budgets."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import inf, nan

import numpy as np

from rebk_dask.execution.graph import Stopped
from rebk_dask.methods.system import Allowance, Check, Stage
from rebk_dask.numeric import norm
from rebk_dask.planning.planner import Decisions, Planner
from rebk_dask.result import Plan, Progress, Result, Status
from rebk_dask.result.archive import saved
from rebk_dask.solving.caveats import caveats_of
from rebk_dask.solving.reuse import keepsake

_LONGEST_HISTORY = 2000
_CLEARLY = 2  # estimates swing within a cycle, so an earlier iterate must be this much better
_QUICK_SECONDS = 1.0  # a cancelled solve still gets its final check if a pass takes less


@saved("state")
@dataclass(eq=False)
class State:
    """All that changes during a solve."""

    stage: Stage
    decisions: Decisions
    passes: float = 0.0
    elapsed: float = 0.0
    history: list[Progress] = field(default_factory=list)


class Driver:
    def __init__(self, planner: Planner, state: State, started: float) -> None:
        self.planner, self.state = planner, state
        self.working, self.options, self.system = planner.working, planner.options, planner.system
        planner.decisions = state.decisions
        self.status: Status | None = None  # once it has ended
        self.x = state.stage.x  # the one that was returned
        self.interrupted = False
        self._started, self._passes_before = started - state.elapsed, state.passes
        self._deadline = planner.deadline
        self.max_passes = self.options.max_passes or state.passes + state.stage.default_passes(
            self.system
        )
        if self.options.max_passes is None and self.options.max_iter is not None:
            self.max_passes = inf  # the user's own budget replaces the default one

    @property
    def passes(self) -> float:
        A = self.system.A
        return float(self._passes_before + A.runner.fetched / A.matrix.nbytes)

    @property
    def plan(self) -> Plan:
        return self.planner.describe(self.state.stage)

    @property
    def history(self) -> list[Progress]:
        return self.state.history

    def run(self, observers: Sequence[Callable[["Driver"], None]]) -> Result:
        stop = self.system.A.runner.stop
        try:
            return self._result(self._iterate_in_time(observers), self._final_check())
        except Stopped:
            quick = time.perf_counter() - self._started < _QUICK_SECONDS * self.passes
            quick &= self.system.A.runner.ready
            stop.clear()
            try:
                return self._result(Status.CANCELLED, self._final_check() if quick else None)
            except (Stopped, TimeoutError):
                return self._result(Status.CANCELLED, None)
            finally:
                stop.set()

    def _iterate_in_time(self, observers: Sequence[Callable[["Driver"], None]]) -> Status:
        """A graph can be long, so the time limit stops one as a cancellation would."""
        stop, left = self.system.A.runner.stop, self._deadline - time.perf_counter()
        if not 0 < left < threading.TIMEOUT_MAX:
            return self._iterate(observers)
        timer = threading.Timer(left, stop.set)
        timer.start()
        try:
            return self._iterate(observers)
        except Stopped:
            if not timer.finished.wait(0.05):
                raise
            return Status.TIME_LIMIT
        finally:
            timer.cancel()
            timer.join()
            if time.perf_counter() >= self._deadline:
                stop.clear()

    def _iterate(self, observers: Sequence[Callable[["Driver"], None]]) -> Status:
        state, callback = self.state, self.options.callback
        while (status := self._outcome() or self._exhausted()) is None:
            state.stage.advance(self.system, self._allowance())
            if not self._reached():
                state.stage = self.planner.next(state.stage, self.passes)
            progress = self._record(state.stage.check)
            for observe in observers:
                observe(self)
            try:
                answer = None if callback is None else callback(progress)
            except KeyboardInterrupt:  # between graphs, so the state is whole
                self.interrupted = True
                raise Stopped from None
            if isinstance(answer, bool | np.bool_) and answer:
                return self._outcome() or Status.CALLBACK
        return status

    def _reached(self) -> bool:
        atol = self.system.atol
        return atol is not None and self.system.error(self.state.stage.current()) <= atol  # type: ignore[operator]

    def _outcome(self) -> Status | None:
        status = self.state.stage.status
        if self._reached():
            return Status.CONVERGED
        return (
            Status.STALLED
            if status and status.converged and self.system.atol is not None
            else status
        )

    def _allowance(self) -> Allowance:
        most = inf if self.options.max_iter is None else self.options.max_iter
        checks = 1 + (self.state.stage.best() is not None)  # an earlier iterate needs its own
        passes = self.max_passes - self.passes - checks * self.system.check_passes
        return Allowance(most - self.state.stage.iterations, passes)

    def _exhausted(self) -> Status | None:
        allowance, stage = self._allowance(), self.state.stage
        if self.system.A.runner.stop.is_set():
            raise Stopped
        if allowance.iterations <= 0:
            return Status.MAX_ITER
        if allowance.passes < stage.least_passes(self.system):
            return Status.MAX_PASSES
        return Status.TIME_LIMIT if time.perf_counter() >= self._deadline else None

    def _record(self, check: Check | None) -> Progress:
        state, stage = self.state, self.state.stage
        x = stage.current()
        state.passes, state.elapsed = self.passes, time.perf_counter() - self._started
        residuals = (
            self.working.running_norms(stage)
            if check is None
            else self.working.residual_norms(x, self.system.projected(x, check))
        )
        progress = Progress(
            stage.phase,
            stage.iterations,
            state.passes,
            state.elapsed,
            stage.estimate,
            residual_norm=residuals[0],
            normal_residual_norm=residuals[1],
            error=self.working.error(x),
            passes_remaining=stage.passes_remaining,
        )
        if len(state.history) >= _LONGEST_HISTORY:
            del state.history[1 : _LONGEST_HISTORY // 2 : 2]
        state.history.append(progress)
        return progress

    def _final_check(self) -> Check:
        stage = self.state.stage
        stage.settle(self.system)
        return stage.check or self.system.check(stage.current())

    def _result(self, status: Status, check: Check | None) -> Result:
        working, system, stage = self.working, self.system, self.state.stage
        x = stage.current()
        estimate = stage.estimate if status.converged else stage.unfinished_estimate()
        best = None if status.converged or check is None else stage.best()
        affordable = self.passes + system.check_passes <= self.max_passes
        if best is not None and best[1] < estimate / _CLEARLY and affordable:
            (x, estimate), check = best, system.check(best[0])
        if system.atol is not None and system.reference is not None:
            estimate = system.error(x) / (norm(system.reference) or 1.0)  # type: ignore[operator]
        elif estimate:  # the answer is rounded to its own precision
            estimate = max(estimate, float(np.finfo(working.dtype).eps) / 2)
            status = (
                Status.ROUNDING_FLOOR if status.converged and estimate > system.rtol else status
            )
        # Of a streamed b there are no rows here, and `residuals.py` makes z.
        if (z := working.problem.b if system.streamed else stage.own_z()) is None:
            z = np.full_like(system.b, nan) if check is None else working.residual(x, check)
        caveats = (
            caveats_of(
                working, stage, x, check, self.passes + system.check_passes <= self.max_passes
            )
            if status.converged and check
            else ()
        )
        self.x = x
        self.status, history = status, self.state.history
        if not history or history[-1].passes != self.passes:
            self._record(check)
        history[-1] = last = replace(history[-1], error_estimate=estimate)
        if status.converged:
            working.require_representable(x, estimate)
        residuals = (
            (nan, nan) if check is None else working.residual_norms(x, system.projected(x, check))
        )
        return Result(
            x=working.x(x),
            z=z if system.streamed else working.z(z),
            converged=status.converged,
            status=status,
            iterations=stage.iterations,
            passes=last.passes,
            residual_norm=residuals[0],
            normal_residual_norm=residuals[1],
            error_estimate=estimate,
            elapsed=time.perf_counter() - self._started,
            history=tuple(history),
            plan=self.plan,
            rows_used=working.shape[0] - working.problem.dropped,
            _caveats=caveats,
            _keepsake=keepsake(working, self.options.rcond, stage, x, check),
        )
