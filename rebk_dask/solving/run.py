"""One solve from start to end: open the input, plan, resume, watch, drive and clean up."""

import signal
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, repeat
from math import inf, nan
from typing import Any

import numpy as np

from rebk_dask.execution.graph import Stopped
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation import gaps
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.formulation.working import Formulation
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.planning.planner import Planner
from rebk_dask.readers.alignment import aligned, names_of
from rebk_dask.result import Plan, Result, Status
from rebk_dask.solving.checkpoint import Checkpoint
from rebk_dask.solving.loop import Driver, State
from rebk_dask.solving.opening import Opening, Session
from rebk_dask.solving.own_gaps import OwnGaps
from rebk_dask.solving.reuse import reused
from rebk_dask.solving.signals import Interrupts, interrupt_with
from rebk_dask.solving.tables import solve_table


def run(A: Any, b: Any, options: Options) -> Result:
    with Interrupts() as interrupts:
        result = run_with(A, b, options, interrupts, Watchers(options.progress))
    if interrupts.received == signal.SIGINT:
        raise interrupt_with(result)
    return result


def run_with(
    A: Any,
    b: Any,
    options: Options,
    interrupts: Interrupts,
    watchers: Watchers,
    observers: Sequence[Callable[[Driver], None]] = (),
) -> Result:
    started = time.perf_counter()
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
    names = names_of(b)
    A, b, weights = aligned(A, b, options.weights)
    options = replace(options, weights=weights)
    with ExitStack() as cleanup:
        opening = Opening.of(A, b, options, cleanup, interrupts.stop)
        if (reduced := solve_table(opening, interrupts, watchers, observers, started)) is not None:
            return reduced
        session, options = opening.session(), opening.options
        problem = Problem.of(session.found, session.b, options)
        copied = problem.weights is not None or problem.gaps
        # Right-hand sides with gaps of their own are never all in one pass.
        width = 1 if problem.gaps else problem.b.shape[1]
        operator, memory = session.operator(width, problem.dtype.itemsize, copied)
        if session.staged:
            operator.runner.fetched += operator.matrix.nbytes

        def solve(A: Operator, problem: Problem, options: Options) -> Result:
            widen = checkpoint.widened if checkpoint else None
            working = Formulation.of(A, problem, options, memory.spare, widen)
            planner = Planner(working, options, memory, started)
            planner.decisions.reasons += [session.staged] if session.staged else []
            state = checkpoint.resume(planner, bool(session.staged)) if checkpoint else None
            made = None if options.reuse is None else reused(options.reuse, working, options.rcond)
            driver = Driver(
                planner, state or State(planner.first(made), planner.decisions), started
            )
            interrupts.deferring = True
            with next(watching).attached(driver, session.client) as watching_it:
                result = driver.run(
                    [*observers, *watching_it, *([checkpoint] if checkpoint else [])]
                )
            if checkpoint:
                checkpoint.save(driver)
            if driver.interrupted:
                interrupts.received = signal.SIGINT
            return result

        watching = chain([watchers], repeat(Watchers(False)))  # one display, however many solves
        try:
            if not problem.gaps:
                result = solve(operator, problem, options)
            elif gaps.gaps_differ(problem.b, shared := gaps.shared_gaps(operator, problem)):
                result = OwnGaps(operator, memory, problem, shared, options).run(solve, started)
            else:
                result = solve(operator, gaps.masked(problem, shared), options)
        except Stopped:
            return _never_began(session, problem, options, started)
        targets = session.found.target_names if b is None else names
        if b is None and isinstance(problem.tiles, StoreTiles):
            targets = targets or problem.tiles.store.target_names
        return replace(result, column_names=problem.column_names, target_names=targets)


def _never_began(session: Session, problem: Problem, options: Options, started: float) -> Result:
    """The result of a solve that was cancelled during its first pass."""
    shape, status = problem.tiles.shape, Status.CANCELLED
    x = (
        np.zeros((shape[1], problem.b.shape[1]), problem.dtype)
        if problem.x0 is None
        else problem.x0.copy()
    )
    z = np.full_like(problem.b, nan)
    x, z = (vectors.reshape(-1, *problem.trailing) for vectors in (x, z))
    reasons = ("The solve was cancelled before a plan was made.",)
    plan = Plan(
        options.method, "unchosen", (1, 1), shape, session.limits.each, "no scheduler", reasons
    )
    return Result(
        x, z, False, status, 0, 0.0, nan, nan, inf, time.perf_counter() - started, (), plan
    )
