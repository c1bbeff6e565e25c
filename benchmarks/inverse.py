"""Bounds, penalties and operators, beside SciPy.

Both sides reach the same error. We have to find that out for ourselves, while a peer is stopped at
its first accurate iterate. The environment variable REBK_BENCH_SCALE multiplies the store's rows.
"""

import inspect
import multiprocessing
import os
import time
from functools import partial
from math import inf
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, lsqr
from threadpoolctl import threadpool_limits

import rebk_dask as rk
from benchmarks import contestants, inverse_problems
from benchmarks.harness import (
    Settings,
    isolated,
    our_row,
    print_table,
    relative_error,
    timed,
)
from benchmarks.long import FIGURES, SCALE, Report

CAP = 180.0  # seconds for a peer
RTOL = 1e-8
IMAGE_RTOL = 1e-6  # L-BFGS-B compares objectives, whose rounding stops it soon after


class _Ended(Exception):
    pass


class Watch:
    """Times a peer until its iterate is accurate, without the time that looking takes."""

    def __init__(self, exact, accuracy, cap=CAP):
        self.exact, self.accuracy, self.cap, self.products = exact, accuracy, cap, 0

    def see(self, x):
        now = time.perf_counter()
        if x is not None and relative_error(x, self.exact) <= self.accuracy:
            raise _Ended(now - self._started)
        if now - self._started > self.cap:
            raise _Ended(inf)
        self._started += time.perf_counter() - now

    def operator(self, A, solver):
        """A, which looks at x in the function of that name. SciPy's solvers have no callback."""
        transposed = A.T

        def forward(vector):
            frame = inspect.currentframe()
            while frame is not None and frame.f_code.co_name != solver:
                frame = frame.f_back
            self.see(None if frame is None else frame.f_locals.get("x"))
            self.products += 1
            return A @ vector

        def adjoint(vector):
            self.products += 1
            return transposed @ vector

        return LinearOperator(A.shape, forward, adjoint, dtype=float)

    def seconds(self, run):
        self._started, self.products = time.perf_counter(), 0
        try:
            self.see(run())
        except _Ended as ended:
            return ended.args[0]
        return inf


def _ours(problem, rtol, repeats, **options):
    def run():
        terms = {"damp": problem.damp, "penalty": problem.L}
        result = rk.solve(problem.A, problem.b, rtol=rtol, progress=False, **terms, **options)
        assert result.converged, result.summary()
        return result.x, result.passes

    timing = timed(run, problem.x, repeats)
    assert timing.error <= rtol, timing
    return timing


def _by_trust_region(A, b, watch):
    """The faster of two tolerances for its inner solves."""
    watched, best = watch.operator(A, "trf_linear"), inf
    for inner in "auto", watch.accuracy / 100:
        settings = {"tol": 1e-16, "lsmr_tol": inner, "max_iter": 10**4}
        seconds = watch.seconds(
            lambda settings=settings: optimize.lsq_linear(watched, b, (0, inf), **settings).x
        )
        best, watch.cap = min(best, seconds), min(watch.cap, seconds)
    return best


def _by_lbfgsb(problem, watch):
    A, b, damp, best = problem.A, problem.b, problem.damp, inf

    def objective(x):
        residual = A @ x - b
        return (residual @ residual + damp**2 * (x @ x)) / 2, A.T @ residual + damp**2 * x

    def run(memory):
        options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
        settings = {"bounds": optimize.Bounds(0, inf), "callback": watch.see, "options": options}
        start = np.zeros(A.shape[1])
        return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", **settings).x

    for memory in 3, 10:
        with threadpool_limits(1):  # idle BLAS threads would spin against its own work
            seconds = watch.seconds(lambda memory=memory: run(memory))
        best, watch.cap = min(best, seconds), min(watch.cap, seconds)
    return best


def _store_by_trust_region(work, cap):
    return _by_trust_region(contestants.load(work, True), work.b, Watch(work.x, RTOL, cap))


def _directly(work, method, loaded, seconds):
    A = contestants.load(work, True)
    loaded.set()

    def run():
        if method == "nnls":
            return optimize.nnls(A, work.b)[0]
        return optimize.lsq_linear(A, work.b, (0, inf), method).x

    seconds.value = Watch(work.x, RTOL).seconds(run)


def _store_directly(work, method, cap):
    """In a process that can be ended, since these cannot be watched."""
    spawn = multiprocessing.get_context("spawn")
    loaded, seconds = spawn.Event(), spawn.Value("d", inf)
    process = spawn.Process(target=_directly, args=(work, method, loaded, seconds))
    process.start()
    loaded.wait(CAP)
    process.join(cap)
    process.kill()
    return seconds.value


def _store(folder):
    path, rows = str(Path(folder, "mixtures.zarr")), max(2000, round(250_000 * SCALE))
    work = isolated(inverse_problems.mixtures, path, rows, 1000)
    os.sync()
    problem = f"non-negative, {rows:,}×1,000 store"
    ours = our_row(problem, contestants.ours, work, repeats=2, bounds=(0, inf))
    if not Settings.peers:
        return []
    # A peer is ended once it has taken longer than an earlier one.
    peers = {"lsq_linear, BVLS": _store_directly(work, "bvls", CAP)}
    peers["nnls"] = _store_directly(work, "nnls", min(CAP, *peers.values()))
    cap = min(CAP, *peers.values())
    peers["lsq_linear, trust region"] = isolated(_store_by_trust_region, work, cap)
    name = min(peers, key=peers.get)
    return [(problem, ours, name, peers[name], 5)]


def _race(name, make, peers, *settings, **options):
    """``peers(problem)`` gives the name, the seconds and our target for each."""
    ours = our_row(name, _made_and_run, make, partial(_ours, **options), *settings)
    theirs = isolated(_made_and_run, make, peers) if Settings.peers else []
    return [(name, ours, *peer) for peer in theirs]


def _made_and_run(make, run, *settings):
    return run(make(), *settings)


def _deblurring():
    given = "non-negative deblurring, 512²", inverse_problems.deblurring, _deblurring_peers
    return _race(*given, IMAGE_RTOL, 2, bounds=(0, inf))


def _deblurring_peers(problem):
    A, damp, n = problem.A, problem.damp, len(problem.x)
    damped = LinearOperator(
        (2 * n, n),
        lambda x: np.append(A @ x, damp * x),
        lambda y: A.T @ y[:n] + damp * y[n:],
        dtype=float,
    )
    quasi_newton = _by_lbfgsb(problem, Watch(problem.x, IMAGE_RTOL))
    with threadpool_limits(1):
        b, watch = np.append(problem.b, np.zeros(n)), Watch(problem.x, IMAGE_RTOL, CAP / 3)
        trust_region = _by_trust_region(damped, b, watch)
    return [("lsq_linear", trust_region, 3), ("L-BFGS-B", quasi_newton, 1)]


def _by_lsqr(A, b, watch):
    watched = watch.operator(A, "lsqr")
    with threadpool_limits(1):
        return watch.seconds(lambda: lsqr(watched, b, atol=0, btol=0, conlim=0)[0])


def _tomography():
    name = "tomography with a gradient penalty, 256²"
    return _race(name, inverse_problems.tomography, _tomography_peers, RTOL, 3)


def _tomography_peers(problem):
    stack = inverse_problems.stacked(problem)
    peer = min(_by_lsqr(*stack, Watch(problem.x, RTOL)) for _ in range(3))
    return [("LSQR on the stack", peer, 1)]


def _products():
    """Ours, and LSQR's to the tolerance and to our own error. Each vector counts."""
    problem, counter = inverse_problems.two_views(), Watch(None, 0)
    A, counter.see = problem.A, lambda x: None
    problem.A = counter.operator(A, "")
    error = _ours(problem, RTOL, 1).error
    watches = Watch(problem.x, RTOL), Watch(problem.x, error)
    assert all(_by_lsqr(A, problem.b, watch) < inf for watch in watches)
    return counter.products, error, [watch.products for watch in watches]


def _show(races):
    report, rows = Report(), []
    for name, ours, peer, seconds, target in races:
        figures = f"{ours.seconds:.3g}", f"{ours.passes:.0f}", f"{ours.error:.0e}"
        rows.append([name, *figures, peer, "not reached" if seconds == inf else f"{seconds:.3g}"])
        report.figure(f"{peer} over ours, {name}", seconds / ours.seconds, "×", target)
    print_table(["problem", "ours, s", "passes", "error", "peer", "peer, s"], rows)
    print_table(FIGURES, report.figures)


def products(folder):
    (ours, error, counts), report = isolated(_products), Report()
    for accuracy, theirs in zip((RTOL, error), counts, strict=True):
        name = f"our {ours} products over LSQR's {theirs} for an error of {accuracy:.0e}"
        report.figure(name, ours / theirs, "×", most=1.5)
    print_table(FIGURES, report.figures)


def main(folder):
    _show(_store(folder) + _deblurring() + _tomography())
    products(folder)


SECTIONS = {
    "inverse": main,
    "inverse-store": lambda folder: _show(_store(folder)),
    "inverse-deblurring": lambda folder: _show(_deblurring()),
    "inverse-tomography": lambda folder: _show(_tomography()),
    "inverse-products": products,
}
