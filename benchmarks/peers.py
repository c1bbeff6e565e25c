"""Peers on a problem in memory. Each gives its seconds, or infinity if it takes over ``cap``.

A peer stops at the first iterate that is accurate, which no real stopping rule could know. Where
it returns some least-squares solution, the null space is taken out for it, off the clock.
"""

import inspect
import multiprocessing
import time
from math import inf

import numpy as np
from scipy.sparse.linalg import LinearOperator

from benchmarks import hard_problems
from benchmarks.harness import ACCURACY, relative_error, timed


class _Reached(Exception):
    pass


def best_of(once, *arguments, within=3.0):
    """Of three runs, if the first took less than ``within``."""
    first = once(*arguments)
    return min(first, *(once(*arguments) for _ in range(2))) if first < within else first


def krylov(problem, solver, cap):
    """SciPy's `lsqr` or `lsmr`, spared its copy of A for the adjoint."""
    started, watching = time.perf_counter(), [0.0]

    def product(vector):
        now, frame = time.perf_counter(), inspect.currentframe()
        while frame.f_code is not solver.__code__:  # it has no callback
            frame = frame.f_back
        seconds = now - started - watching[0]
        if relative_error(frame.f_locals["x"], problem.x) <= ACCURACY or seconds > cap:
            raise _Reached(seconds if seconds <= cap else inf)
        watching[0] += time.perf_counter() - now
        return problem.A @ vector

    A = LinearOperator(problem.A.shape, product, problem.A.T.__matmul__, dtype=float)
    try:
        x = solver(A, problem.b, problem.damp, 0, 0, 0, 10**7)[0]
    except _Reached as reached:
        return reached.args[0]
    accurate = relative_error(x, problem.x) <= ACCURACY
    return time.perf_counter() - started - watching[0] if accurate else inf


def capped(cap, function, *arguments, default=inf):
    """For a call that cannot be interrupted: in a copy of this process, which can be killed."""
    fork = multiprocessing.get_context("fork")
    receiver, sender = fork.Pipe(duplex=False)

    def run():
        try:
            sender.send(function(*arguments))
        except MemoryError:  # as SuperLU says of a factor that fills in
            sender.send(default)

    process = fork.Process(target=run)
    process.start()
    try:
        return receiver.recv() if receiver.poll(cap) else default
    finally:
        process.kill()
        process.join()


def _superlu_once(problem, shift, ordering):
    started = time.perf_counter()
    try:
        step = hard_problems.normal_equations(problem, shift, ordering)
    except RuntimeError:  # exactly singular
        return inf, []
    seconds, iterates = time.perf_counter() - started, []
    for _ in range(8):
        started = time.perf_counter()
        x = step()
        seconds += time.perf_counter() - started
        iterates.append((seconds, x))
        if problem.null is None and relative_error(x, problem.x) <= ACCURACY:
            break
    return seconds, iterates


def superlu(problem, cap):
    """Of the normal equations, with refinement: the best of two orderings, with a shift or none."""
    best = inf
    for ordering in ("COLAMD", "MMD_AT_PLUS_A"):
        for shift in (1e-13, 0.0):
            patience = 2 * min(best, cap) + 0.2  # the later refinements may not count
            found = capped(patience, _superlu_once, problem, shift, ordering, default=None)
            accurate = (
                seconds
                for seconds, x in (found[1] if found else ())
                if relative_error(problem.least_norm(x), problem.x) <= ACCURACY
            )
            best = min(best, seconds := next(accurate, inf))
            if found is None or seconds < inf:
                break
    return best if best <= cap else inf


def _lapack_once(problem, driver):
    started = time.perf_counter()
    x = hard_problems.by_lapack(problem, driver)
    seconds = time.perf_counter() - started
    return seconds if relative_error(x, problem.x) <= ACCURACY else inf


def lapack(problem, cap):
    """The better of its two drivers that find the least norm."""
    long, short = max(problem.A.shape), min(problem.A.shape)
    if long * short**2 > 2e11 * cap or long * short > 2**28:  # beyond any CPU, or this memory
        return inf
    best = inf
    for driver in ("gelsd", "gelsy"):
        best = min(best, capped(min(best, cap) + 0.1, _lapack_once, problem, driver))
    return best if best <= cap else inf


def by_within(problem):
    """The best of its preconditioners. None unless the problem is a panel."""
    import within

    if problem.factors is None:
        return None
    configs = within.PreconditionerConfig
    design, best = np.asfortranarray(problem.factors, np.uint32), inf
    for preconditioner in (None, configs.Additive(), configs.Diagonal()):
        for tolerance in 10.0 ** -np.arange(6, 15):
            settings = {"options": within.LsmrOptions(tolerance), "preconditioner": preconditioner}

            def run(settings=settings):
                return problem.least_norm(within.solve(design, problem.b, **settings).x), 0

            trial = timed(run, problem.x)
            if trial.error <= ACCURACY:
                for _ in range(3):
                    started = time.perf_counter()
                    within.solve(design, problem.b, **settings)
                    best = min(best, time.perf_counter() - started)
            if trial.error <= ACCURACY or trial.seconds > 2 * best:
                break
    return best
