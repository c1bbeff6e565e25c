"""Large problems with no small side, beside LSMR, SuperLU and within."""

import os
import pickle
import sys
from math import inf
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

import rebk_dask as rk
from benchmarks import contestants, hard_problems, peers
from benchmarks.harness import (
    ACCURACY,
    Settings,
    Timing,
    isolated,
    our_row,
    print_table,
    timed,
)
from benchmarks.workloads import Workload

CAP = 60.0  # seconds
#: Of our time over the best peer's. Any other row may take 1.5 times, and 0.1 s more.
TARGETS = {"two-way": 1.2, "random graph": 1.2, "tomography": 1, "lp_pds_20": 1.5, "three-way": 1.5}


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


def _peers(path):
    """LSMR, SuperLU and within. SuperLU is ended once it has clearly lost."""
    problem = _load(path)
    times = peers.best_of(peers.krylov, problem, lsmr, CAP), peers.by_within(problem)
    patience = min(CAP, 5 + min(times[0], times[1] or inf))
    return times[0], peers.best_of(peers.superlu, problem, patience, within=1), times[1]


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
        theirs = isolated(_peers, path)
        best = min(seconds for seconds in theirs if seconds is not None)
        targets = (target * best for start, target in TARGETS.items() if name.startswith(start))
        met = us.error <= ACCURACY and us.seconds <= next(targets, 1.5 * best + 0.1)
        gains.append(min(theirs[0], CAP) / us.seconds)
        rows.append(
            [
                *(
                    name,
                    f"{shape[0]:,}×{shape[1]:,}",
                    us.note,
                    f"{us.passes:.0f}",
                    f"{us.error:.0e}",
                ),
                *map(_shown, (us.seconds, *theirs)),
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
