"""One call as solves: a batch of right-hand sides, or a pattern of their gaps, at a time."""

import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, nan
from typing import Any

import numpy as np

from rebk_dask.execution.graph import Stopped
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation import gaps
from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.formulation.working import Formulation
from rebk_dask.matrix.tiles.long_side import GapsDiffer
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.planning import streaming
from rebk_dask.planning.bounded import BoundedPlanner
from rebk_dask.planning.planner import Planner
from rebk_dask.result import Plan, Result, Status
from rebk_dask.solving import residuals
from rebk_dask.solving.batches import ENDS_ALL, joined
from rebk_dask.solving.checkpoint import Checkpoint
from rebk_dask.solving.loop import Driver, State
from rebk_dask.solving.opening import Session
from rebk_dask.solving.own_gaps import OwnGaps, refuse_single_solve_options
from rebk_dask.solving.reuse import reused
from rebk_dask.solving.signals import Interrupts


@dataclass
class Call:
    session: Session
    options: Options
    checkpoint: Checkpoint | None
    interrupts: Interrupts
    watchers: Watchers
    observers: Sequence[Callable[[Driver], None]]
    started: float
    bounds: Bounds | None = None
    solves: int = 0

    def run(self, problem: Problem) -> Result:
        session, k, itemsize = self.session, problem.b.shape[1], problem.dtype.itemsize
        width, streamed = streaming.batch(problem.tiles, k, itemsize, session.limits, self.options)
        if self.checkpoint is not None and self.checkpoint.streamed is not None:
            streamed = self.checkpoint.streamed and streaming.can_stream(
                problem.tiles.shape, self.options
            )
        lazy = (streamed or width < k) and not streaming.holds_z(
            problem.tiles.shape, k, itemsize, session.limits
        )
        self.inputs = residuals.Inputs(session.inputs) if lazy else None
        copied = problem.gaps or self.options.weights is not None
        A, self.memory = session.operator(width, itemsize, copied, streamed)
        A.runner.fetched += A.matrix.nbytes * bool(session.staged)

        batches, parts = np.array_split(np.arange(k), -(-k // width)), list[Result]()
        while batches:
            columns = batches.pop(0)
            part = problem if len(columns) == k else problem.right_hand_sides(columns)
            try:
                parts.append(self._batch(A, part, streamed, parts))
            except GapsDiffer:
                refuse_single_solve_options(self.options)
                batches[:0] = columns[:, None]
                continue
            A.runner.fetched = 0
        return joined(parts, problem.trailing)

    def _batch(self, A: Operator, given: Problem, streamed: bool, earlier: list[Result]) -> Result:
        """With x and z in two dimensions."""
        options, (m, n), k = self.options, A.shape, given.b.shape[1]
        left = (options.max_passes or inf) - sum(part.passes for part in earlier)
        if earlier and (earlier[-1].status in ENDS_ALL or left <= 0):
            result = self._never_began(
                given, Status.MAX_PASSES if left <= 0 else earlier[-1].status
            )
        else:
            options = replace(options, max_passes=options.max_passes and left)
            try:
                result = (
                    self._solve(A, given, options)
                    if streamed
                    else self._solve_held(A, given.held(), options)
                )
            except Stopped:
                result = self._never_began(given, Status.CANCELLED)
        x, passes = result.x.reshape(n, k), result.passes
        x = x if self.bounds is None else self.bounds.enclose(x)
        z: Any = result.z
        if self.inputs is not None:
            z = residuals.lazy_z(A, given, x.astype(given.dtype), self.inputs)
        elif (
            not len(z)
            and result.status is not Status.CANCELLED
            and not np.isnan(result.residual_norm)
        ):
            with suppress(Stopped):
                z, passes = residuals.computed_z(A, given, self.x), passes + 1
        z = z if len(z) else np.full((m, k), nan, x.dtype)
        used = np.ravel(result.rows_used) if np.ndim(result.rows_used) else result.rows_used
        return replace(result, x=x, z=z.reshape(m, k), passes=passes, rows_used=used)

    def _solve_held(self, A: Operator, problem: Problem, options: Options) -> Result:
        if not problem.gaps:
            return self._solve(A, problem, options)
        if gaps.gaps_differ(problem.b, shared := gaps.shared_gaps(A, problem)):
            return OwnGaps(A, self.memory, problem, shared, options).run(self._solve, self.started)
        return self._solve(A, gaps.masked(problem, shared), options)

    def _solve(self, A: Operator, problem: Problem, options: Options) -> Result:
        checkpoint, staged = self.checkpoint, self.session.staged
        self.solves += 1
        A = replace(A, matrix=replace(A.matrix, variant=self.solves * problem.gaps))
        widen = False if self.bounds else checkpoint.widened if checkpoint else None
        working = Formulation.of(A, problem, options, self.memory.spare, widen)
        given = working, options, self.memory, self.started
        planner = Planner(*given) if self.bounds is None else BoundedPlanner(*given, self.bounds)
        working = planner.working
        planner.decisions.reasons += [staged] if staged else []
        state = checkpoint.resume(planner, bool(staged)) if checkpoint else None
        made = None if options.reuse is None else reused(options.reuse, working, options.rcond)
        driver = Driver(
            planner, state or State(planner.first(made), planner.decisions), self.started
        )
        self.interrupts.deferring = True
        watchers, self.watchers = self.watchers, Watchers(False)  # one display for the call
        with watchers.attached(driver, self.session.client) as watching:
            watch, saving = self.session.watch, [checkpoint] if checkpoint else []
            with watch.guarding():
                result = driver.run([watch.check_now_and_then, *self.observers, *watching, *saving])
        if checkpoint:
            checkpoint.save(driver)
        if driver.interrupted:
            self.interrupts.received = signal.SIGINT
        if problem.streamed is not None:
            self.x = driver.x * (working.A_scale / working.b_scale)  # before it is rounded
        return result

    def _never_began(self, problem: Problem, status: Status) -> Result:
        """Of a solve that ended before or during its first pass."""
        shape, limit = problem.tiles.shape, self.session.limits.each
        x = np.zeros((shape[1], problem.b.shape[1]), problem.answer_dtype)
        x[:] = 0 if problem.x0 is None else problem.x0
        reasons = ("The solve ended before a plan was made.",)
        plan = Plan(self.options.method, "unchosen", (1, 1), shape, limit, "no scheduler", reasons)
        elapsed = time.perf_counter() - self.started
        return Result(
            x, x[:0], False, status, 0, 0.0, nan, nan, inf, elapsed, (), plan, rows_used=shape[0]
        )
