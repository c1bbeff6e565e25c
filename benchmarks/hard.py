"""Large problems with no small side, beside LSMR, SuperLU and within.

A peer stops at the first iterate that is accurate, which no real stopping rule could know. Where
it returns some least-squares solution, the null space is taken out for it, off the clock.
"""

import inspect
import multiprocessing
import os
import pickle
import sys
import time
from math import inf
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

import rebk_dask as rk
from benchmarks import contestants, hard_problems
from benchmarks.harness import (
    ACCURACY,
    Settings,
    Timing,
    isolated,
    our_row,
    print_table,
    relative_error,
    timed,
)
from benchmarks.workloads import Workload

CAP = 60.0  # seconds


def _write(name, path):
    make, *arguments = hard_problems.PROBLEMS[name]
    problem = make(*arguments)
    problem.x = hard_problems.solution(problem)
    path.write_bytes(pickle.dumps(problem))
    return problem.A.shape


def _load(path):
    return pickle.loads(Path(path).read_bytes())


def ours(path):
    problem = _load(path)

    def run():
        result = rk.solve(
            problem.A, problem.b, damp=problem.damp, memory_limit=problem.memory_limit
        )
        assert result.converged, result.summary()
        metrics.append(result.plan.metric)
        return result.x, result.passes

    metrics = []
    timing = timed(run, problem.x, 2 if problem.memory_limit else 4)
    timing.note = metrics[-1]
    return timing


class _Reached(Exception):
    pass


def _lsmr_once(problem):
    started, watching, steps = time.perf_counter(), [0.0], [0]

    def product(vector):
        now, steps[0] = time.perf_counter(), steps[0] + 1
        frame = inspect.currentframe()
        while frame.f_code.co_name != "lsmr":  # it has no callback
            frame = frame.f_back
        seconds = now - started - watching[0]
        if relative_error(frame.f_locals["x"], problem.x) <= ACCURACY or seconds > CAP:
            raise _Reached(seconds if seconds <= CAP else inf)
        watching[0] += time.perf_counter() - now
        return problem.A @ vector

    A = LinearOperator(problem.A.shape, product, problem.A.T.__matmul__, dtype=float)
    try:
        x = lsmr(A, problem.b, problem.damp, atol=0, btol=0, conlim=0, maxiter=10**7)[0]
    except _Reached as reached:
        return reached.args[0]
    accurate = relative_error(x, problem.x) <= ACCURACY
    return time.perf_counter() - started - watching[0] if accurate else inf


def _best(once, *arguments):
    first = once(*arguments)
    return min(first, *(once(*arguments) for _ in range(2))) if first < 3 else first


def by_lsmr(path):
    return _best(_lsmr_once, _load(path))


def _superlu_once(problem, shift, ordering):
    started = time.perf_counter()
    try:
        step = hard_problems.normal_equations(problem, shift, ordering)
    except RuntimeError:  # exactly singular
        return inf
    seconds = time.perf_counter() - started
    for _ in range(20):
        started = time.perf_counter()
        x = step()
        seconds += time.perf_counter() - started
        if relative_error(problem.least_norm(x), problem.x) <= ACCURACY:
            return seconds
    return inf


def _superlu(path, ordering, best):
    problem = _load(path)
    best.value = CAP  # the clock starts
    for shift in (1e-13, 0.0):
        best.value = min(best.value, _best(_superlu_once, problem, shift, ordering))
        if best.value < CAP:
            return


def by_superlu(path, patience):
    """The better of two orderings. Each is ended once it has taken over ``patience`` seconds."""
    spawn, times = multiprocessing.get_context("spawn"), []
    for ordering in ("COLAMD", "MMD_AT_PLUS_A"):
        best = spawn.Value("d", inf)
        process = spawn.Process(target=_superlu, args=(path, ordering, best))
        process.start()
        while best.value == inf and process.is_alive():
            time.sleep(0.1)
        process.join(min([patience, *times]) + 10)
        process.kill()
        times.append(best.value if best.value < CAP else inf)
    return min(times)


def by_within(path):
    import within

    problem, configs = _load(path), within.PreconditionerConfig
    if problem.factors is None:
        return None
    design, best = np.asfortranarray(problem.factors, np.uint32), inf
    for preconditioner in (None, configs.Diagonal(), configs.Additive()):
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


def _shown(seconds):
    return "" if seconds is None else "not reached" if seconds == inf else f"{seconds:.3g}"


def main(folder):
    rows, gains = [], []
    for name in hard_problems.PROBLEMS:
        path = Path(folder, "problem")
        shape = isolated(_write, name, path)
        us: Timing = our_row(name, ours, path)
        if not Settings.peers:
            continue
        peers = [isolated(by_lsmr, path), None, isolated(by_within, path)]
        peers[1] = by_superlu(path, min(CAP, peers[0], peers[2] or inf))
        best = min(seconds for seconds in peers if seconds is not None)
        met = us.error <= ACCURACY and us.seconds <= 1.5 * best + 0.1
        gains.append(min(peers[0], CAP) / us.seconds)
        rows.append(
            [
                *(
                    name,
                    f"{shape[0]:,}×{shape[1]:,}",
                    us.note,
                    f"{us.passes:.0f}",
                    f"{us.error:.0e}",
                ),
                *map(_shown, (us.seconds, *peers)),
                f"{us.seconds / best:.2f}{'' if met else ', **missed**'}",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    panel_store(folder)
    if not Settings.peers:
        return
    heading = "problem, shape, metric, passes, error, ours s, LSMR s, SuperLU s, within s"
    print_table([*heading.split(", "), "ours over the best peer"], rows)
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(gains))):.1f}× as fast as LSMR (target 5×).")


def _panel_store(folder):
    """People and firms with local moves, and covariates that bring it to 2 GB."""
    rng, path, covariates = np.random.default_rng(0), Path(folder, "panel.zarr"), 28
    problem = hard_problems.panel(True, people=50_000, firms=5_000, periods=110)
    effects, (m, n) = problem.A, problem.A.shape
    X = rng.standard_normal((m, covariates))
    b = problem.b + X @ rng.standard_normal(covariates)
    # By Frisch and Waugh: the covariates are fitted to what the effects leave of them.
    G = sparse.csc_array(effects.T @ effects)
    factor = sparse.linalg.splu(G + sparse.diags_array(1e-13 * G.diagonal()), "MMD_AT_PLUS_A")
    Y, fitted = np.column_stack([X, b]), np.zeros((n, covariates + 1))
    for _ in range(3):
        step = factor.solve(effects.T @ Y)
        fitted, Y = fitted + step, Y - effects @ step
    slopes = np.linalg.solve(Y[:, :-1].T @ Y[:, :-1], Y[:, :-1].T @ Y[:, -1])
    x = np.append(problem.least_norm(fitted[:, -1] - fitted[:, :-1] @ slopes), slopes)
    del Y
    rk.prepare(sparse.hstack([effects, sparse.csr_array(X)], "csr"), path, memory_limit="500MB")
    return Workload(str(path), b, x)


def panel_store(folder):
    work = isolated(_panel_store, folder)
    os.sync()
    size = sum(file.stat().st_size for file in Path(work.path, "A").rglob("*") if file.is_file())
    rows = []
    for workers in (0, 2):
        name, options = f"panel store, {workers} workers", {"repeats": 1, "memory_limit": "500MB"}
        run = our_row(name, contestants.ours, work, workers=workers, **options)
        figures = f"{run.seconds:.3g}", f"{run.passes:.0f}", f"{run.error:.0e}"
        rows.append(["two workers" if workers else "threads", *figures, f"{run.peak / 1e6:.0f}"])
    store = f"{size / 1e9:.1f} GB panel store within 500 MB"
    print_table([store, "seconds", "passes (target 15)", "error", "peak, MB"], rows)
