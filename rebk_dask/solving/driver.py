"""The one loop. It owns the budgets, cancellation, reports, the checkpoint and the `Result`."""

import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from rebk_dask.errors import Stopped
from rebk_dask.execution.graph import Runner
from rebk_dask.formulation.options import Options
from rebk_dask.methods.system import Allowance
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import Array, norm
from rebk_dask.result import Plan, Progress, Result, Status
from rebk_dask.solving.checkpoint import TABLE_VERSION, Checkpoint, Fingerprint
from rebk_dask.solving.signals import Interrupts
from rebk_dask.solving.solution import Answer, Outline, Solution
from rebk_dask.solving.solver import Measures, Solver, State
from rebk_dask.storage.watch import Watch

Observer = Callable[["Driver"], None]

_LONGEST_HISTORY = 2000
_QUICK_SECONDS = 1.0  # a cancelled solve still gets its final check if a pass takes less
#: These end a whole call, and not just the group of right-hand sides that met them.
_ENDS_ALL = Status.CANCELLED, Status.CALLBACK, Status.TIME_LIMIT, Status.MAX_PASSES


class Latest:
    """An observer that keeps the last check, for other threads to look at."""

    def __init__(self) -> None:
        self.progress: Progress | None = None
        self.x: Callable[[], Array | None] = lambda: None

    def __call__(self, driver: "Driver") -> None:
        self.x, self.progress = driver.iterate(), driver.history[-1]


class Driver:
    """Drives the solvers of one call, one after another. Nearly always there is only one."""

    outline: Outline
    solution: Solution
    title: str

    def __init__(
        self,
        options: Options,
        interrupts: Interrupts,
        watchers: Watchers,
        observers: Sequence[Observer],
        spent: float,
        checkpoint: Checkpoint | None,
        copy: Checkpoint | None = None,
    ) -> None:
        """The call has ``spent`` so many seconds. A driver on a worker keeps a ``copy`` of its
        state on another, from which it goes on if it is run again."""
        self.options, self.observers = options, list(observers)
        self._interrupts, self.stop, self._watchers = interrupts, interrupts.stop, watchers
        self._started = time.perf_counter() - spent
        self.deadline = self._started + (inf if options.time_limit is None else options.time_limit)
        self.checkpoint, self._copy = checkpoint, copy
        self._files = [file for file in (checkpoint, copy) if file is not None]
        #: The checkpoint, once the state has come from it.
        self.resumed: Checkpoint | None = None
        self.state, self._reasons = State(), list[str]()
        self.status: Status | None = None  # once the call has ended
        self._solver: Solver | None = None
        self._runner: Runner | None = None
        self._worst = Status.CONVERGED  # of the solvers' own ends
        self._halt: Status | None = None
        self._passes_before, self._max_passes, self._iterations = 0.0, inf, 0
        self._reusable: Any = None
        self.cleanup, self._shown, self._from_copy = ExitStack(), False, False

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if isinstance(error, Stopped | KeyboardInterrupt):
            self.status = Status.CANCELLED
        self.cleanup.close()
        # They refer back to this, and would keep scratch data and futures until a collection.
        self._solver, self.observers = None, []

    @property
    def passes(self) -> float:
        return round(self._passes_before + (self._runner.passes if self._runner else 0), 12)

    @property
    def pass_bytes(self) -> float:
        return self._runner.pass_bytes if self._runner else 0.0

    @property
    def history(self) -> list[Progress]:
        return self.state.history

    @property
    def plan(self) -> Plan:
        plan = self._no_plan if self._solver is None else self._solver.plan
        rank = plan.rank if self.state.columns is None else None
        return replace(plan, reasons=(*self._reasons, *plan.reasons), rank=rank)

    @property
    def saved(self) -> dict[str, Any]:
        """The header of what there is to resume from."""
        return next((file.header for file in self._files if file.header), {})

    def run(self, job: Any, watch: Watch) -> bool:
        """`Job.solve`, or an error if one of the files in ``watch`` changes."""
        self.observers.insert(0, watch.check_now_and_then)
        with watch.guarding():
            return job.solve(self)

    def open(
        self,
        title: str,
        outline: Outline,
        runner: Runner | None,
        memory_limit: int,
        passes: int = 0,
        table: bool = False,
    ) -> None:
        """After ``passes`` to stage A, there is an x to return. Those of ``runner`` count too."""
        self._passes_before, self._runner, self.title = self.passes + passes, runner, title
        self.outline, self.solution = outline, Solution.blank(outline)
        shape, why = (outline.rows, len(outline.x0)), ("No method was started in this call.",)
        where = memory_limit, str(runner or "a cluster")
        self._no_plan = Plan(
            self.options.method, "unchosen", (1, 1), shape, *where, why, rtol=outline.rtol
        )
        layout = {"table": TABLE_VERSION} if table else {}
        if self._copy and (state := self._copy.resume(Fingerprint({}, layout), outline.rtol)):
            self._from_copy, self._passes_before = True, 0.0
            self._started = min(self._started, time.perf_counter() - state.elapsed)
            self.adopt(state)

    def resume(self, fingerprint: Callable[[], Fingerprint]) -> None:
        """Go on from the checkpoint, if there is one. It must be of this very problem."""
        state = self.checkpoint and self.checkpoint.resume(fingerprint(), self.outline.rtol)
        if state and not self._from_copy:
            self.resumed, self._started = self.checkpoint, self._started - state.elapsed
            self.adopt(state)
        elif state and state.passes > self.state.passes:
            self.resumed, self._passes_before = self.checkpoint, 0.0
            self.adopt(state)

    def adopt(self, state: State) -> None:
        self.state, self.solution = state, state.solution or self.solution
        self._passes_before += state.passes
        self._iterations = state.history[-1].iterations if state.history else 0

    def affords(self, passes: float) -> bool:
        """Whether the call may go on, for so many passes. If not, it is over."""
        if self.stop.is_set():
            self.halt(Status.CANCELLED)
        elif time.perf_counter() >= self.deadline:
            self.halt(Status.TIME_LIMIT)
        elif self.passes + passes > (self.options.max_passes or inf):
            self.halt(Status.MAX_PASSES)
        return self._halt is None

    def begin(self, columns: Array | None, passes: float = 0.0) -> bool:
        """Turn to these right-hand sides, if the call `affords` them. None stands for all."""
        if columns is None:
            return True
        if self.affords(passes):
            if self.state.columns is None or not np.array_equal(self.state.columns, columns):
                self.state.stage = None
            self.state.columns, self.state.solution = columns, self.solution
        return self._halt is None

    def say(self, reason: str) -> None:
        """For the plan, before the reasons of the last solver."""
        if reason not in self._reasons:
            self._reasons.append(reason)

    def halt(self, status: Status) -> None:
        self._halt = self._halt or status

    def drive(self, solver: Solver, keep_z: bool = True) -> bool:
        """Advance it until it ends, and keep its answer. False if it has withdrawn."""
        self._solver, self._interrupts.deferring = solver, True
        own_budget = inf if self.options.max_iter is not None else solver.default_passes()
        self._max_passes = self.options.max_passes or self.passes + own_budget
        self._show()
        try:
            status = self._iterate_in_time(solver)
            if solver.withdrawn:
                self.state.stage, self._solver, self._interrupts.deferring = None, None, False
                self._from_copy = False
                for file in self._files:
                    file.discard()
                return False
            answer = solver.answer(status, self._max_passes - self.passes)
        except Stopped:
            answer = self._cancelled(solver)
        if not self.history or self.history[-1].passes != self.passes:
            self._record(solver)
        self.solution.add(answer if keep_z else replace(answer, z=None), self.state.columns)
        self._reusable = None if self.options.only_x else answer.reusable
        if answer.status in _ENDS_ALL:
            self.halt(answer.status)
        elif self._worst.converged and answer.status is not Status.CONVERGED:
            self._worst = answer.status
        return True

    def _show(self) -> None:
        if not self._shown:
            client, self._shown = getattr(self._runner, "client", None), True
            self.observers += self.cleanup.enter_context(self._watchers.attached(self, client))

    def _iterate_in_time(self, solver: Solver) -> Status:
        """A graph can be long, so the time limit stops one as a cancellation would."""
        left = self.deadline - time.perf_counter()
        if not 0 < left < threading.TIMEOUT_MAX:
            return self._iterate(solver)
        timer = threading.Timer(left, self.stop.set)
        timer.start()
        try:
            return self._iterate(solver)
        except Stopped:
            if not timer.finished.wait(0.05):
                raise
            return Status.TIME_LIMIT
        finally:
            timer.cancel()
            timer.join()
            if time.perf_counter() >= self.deadline:
                self.stop.clear()

    def _iterate(self, solver: Solver) -> Status:
        while (status := solver.status or self._exhausted(solver)) is None:
            solver.advance(self._allowance(solver))
            if solver.withdrawn:
                return Status.STALLED
            progress = self._record(solver)
            for observe in self.observers:
                observe(self)
            self._save(now=False)
            if self._calls_off(progress):
                self.halt(Status.CALLBACK)
                return solver.status or Status.CALLBACK
        return status

    def _calls_off(self, progress: Progress) -> bool:
        try:
            return self.options.calls_off(progress)
        except KeyboardInterrupt:  # between graphs, so the state is whole
            self._interrupts.received = signal.SIGINT
            raise Stopped from None

    def _allowance(self, solver: Solver) -> Allowance:
        most = inf if self.options.max_iter is None else self.options.max_iter
        passes = self._max_passes - self.passes - solver.closing_passes()
        return Allowance(most - solver.stage.iterations, passes)

    def _exhausted(self, solver: Solver) -> Status | None:
        allowance = self._allowance(solver)
        if self.stop.is_set():
            raise Stopped
        if allowance.iterations <= 0:
            return Status.MAX_ITER
        if allowance.passes + 1e-9 < solver.least_passes():
            return Status.MAX_PASSES
        return Status.TIME_LIMIT if time.perf_counter() >= self.deadline else None

    def _cancelled(self, solver: Solver) -> Answer:
        quick = time.perf_counter() - self._started < _QUICK_SECONDS * self.passes
        self.stop.clear()
        try:
            if quick and self._runner is not None and self._runner.ready:
                with suppress(Stopped, TimeoutError):
                    return solver.answer(Status.CANCELLED, self._max_passes - self.passes)
            return solver.answer(Status.CANCELLED, None)
        finally:
            self.stop.set()

    def _record(self, solver: Solver) -> Progress:
        stage = solver.stage
        self._iterations = max(self._iterations, stage.iterations)
        return self._append(stage.phase, stage.estimate, solver.measures(), stage.passes_remaining)

    def _append(
        self, phase: str, estimate: float, measures: Measures, left: float | None
    ) -> Progress:
        state = self.state
        state.passes, state.elapsed = self.passes, time.perf_counter() - self._started
        if len(state.history) >= _LONGEST_HISTORY:
            del state.history[1 : _LONGEST_HISTORY // 2 : 2]
        when = self._iterations, state.passes, state.elapsed
        state.history.append(Progress(phase, *when, estimate, *measures, left))
        return state.history[-1]

    @property
    def may_save(self) -> bool:
        return self._solver is None or self._solver.may_save

    def _save(self, now: bool) -> None:
        for file in self._files if self.may_save else ():
            file.save(self.state, now)

    def iterate(self) -> Callable[[], Array]:
        """The x of this moment. Many right-hand sides make it costly, so it is made on demand."""
        assert self._solver is not None
        outline, others = self.outline, self.solution.x
        own, columns = self._solver.x().copy(), self.state.columns

        def whole() -> Array:
            (x := others.copy())[:, slice(None) if columns is None else columns] = own
            return outline.as_given(x)

        return whole

    def _close_history(self, estimate: float, lengths: tuple[float, float]) -> None:
        """Its last record is of the whole answer."""
        history, reference = self.history, self.outline.reference
        if not history or history[-1].passes != self.passes:
            phase, known = (
                (history[-1].phase, history[-1].residual_norm) if history else ("start", None)
            )
            self._append(phase, inf, (known, None, None), None)
        residual, gradient = (None if np.isnan(length) else length for length in lengths)
        history[-1] = replace(
            history[-1],
            error_estimate=estimate,
            residual_norm=history[-1].residual_norm if residual is None else residual,
            normal_residual_norm=gradient,
            error=None if reference is None else norm(self.solution.x - reference),
        )

    def result(self) -> Result:
        outline, solution = self.outline, self.solution
        estimate, status = float(solution.errors.max()), self._worst
        unfinished = self._halt is not Status.CALLBACK or not solution.solved.all()
        if self._halt is not None and unfinished and status.converged:
            status = self._halt
        if self.options.atol is None and estimate:  # x is rounded to its own precision
            estimate = max(estimate, float(np.finfo(outline.dtype).eps) / 2)
            stops_early = self.options.noise is not None and self.options.path is None
            if status.converged and estimate > outline.rtol and not stops_early:
                status = Status.ROUNDING_FLOOR
        x, lengths = (
            outline.as_given(solution.x),
            (norm(solution.residuals), norm(solution.gradients)),
        )
        self._close_history(estimate, lengths)
        used, told = solution.rows_used, status.converged or self.options.noise is not None
        result = Result(
            x=x,
            z=solution.whole_z(outline),
            converged=status.converged,
            status=status,
            iterations=self._iterations,
            passes=self.passes,
            residual_norm=lengths[0],
            normal_residual_norm=lengths[1],
            error_estimate=estimate,
            elapsed=time.perf_counter() - self._started,
            history=tuple(self.history),
            plan=self.plan,
            column_names=outline.column_names,
            target_names=outline.target_names,
            rows_used=int(used[0]) if (used == used[0]).all() else used.reshape(outline.trailing),
            _caveats=tuple(solution.caveats) if told else (),
            _reusable=self._reusable,
            _axes=outline.axes,
            _each=(solution.residuals, solution.determined),
            _pieces=tuple(solution.pieces),
        )
        self._save(now=True)
        self.status = status
        return result
