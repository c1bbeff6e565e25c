"""The first solve in a process, beside SciPy's first, for matrices in memory.

Each side has its imports and its matrix before the clock starts. Our "first ever" also has an
empty cache of compiled kernels.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr, lsqr

import rebk_dask as rk
from benchmarks import workloads
from benchmarks.harness import ACCURACY, Settings, isolated, our_row, print_table, timed

DENSE = (10_000, 500), (40_000, 1000), (100_000, 1000), (1_000_000, 50)
SPARSE = (20_000, 2000, 10), (200_000, 20_000, 15), (1_500_000, 150_000, 15)
TURNS = 5
ALLOWANCE = 0.1  # seconds, by which our first solve may be slower than SciPy's


def _dense(path, shape):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    b = A @ rng.standard_normal(shape[1]) + rng.standard_normal(shape[0])
    np.save(path, A)
    return workloads.Workload(path, b, np.linalg.solve(A.T @ A, A.T @ b))


def _load(work):
    return (sparse.load_npz if work.path.endswith(".npz") else np.load)(work.path)


def _ours(work, repeats=1):
    A = _load(work)
    timing = timed(lambda: (rk.solve(A, work.b).x, 0), work.x, repeats)
    assert timing.error <= ACCURACY
    return timing.seconds


def _scipy(work):
    """The call that a user would make for our default tolerance."""
    A = _load(work)
    solver = lsmr if sparse.issparse(A) else lsqr
    return timed(lambda: (solver(A, work.b, atol=1e-8, btol=1e-8)[0], 0), work.x).seconds


def _first_ever(work):
    from rebk_dask.emitted import kept

    with tempfile.TemporaryDirectory() as cache:
        kept.FOLDER = Path(cache)
        return _ours(work)


def _row(name, work):
    later = our_row(f"{name}, later solves", _ours, work, repeats=12, seconds=float)
    turns = [
        (our_row(f"{name}, first solve", _ours, work, seconds=float), isolated(_scipy, work))
        for _ in range(TURNS if Settings.peers else 1)
    ]
    first, peer = np.median(turns, axis=0)
    seconds = isolated(_first_ever, work), first, later, peer
    missed = ", **missed**" if first > peer + ALLOWANCE else ""
    return [name, *(f"{figure:.3g}" for figure in seconds), f"{peer / first:.2f}×{missed}"]


def main(folder):
    rows = [
        _row(f"{m:,}×{n:,}", isolated(_dense, str(Path(folder, "A.npy")), (m, n))) for m, n in DENSE
    ]
    for m, n, per_row in SPARSE:
        rows.append(_row(f"sparse {m:,}×{n:,}", workloads.random_sparse(folder, m, n, per_row)))
    heading = "matrix", "first ever, s", "first in a process, s", "later, s", "SciPy, s"
    print_table([*heading, "SciPy over our first"], rows)
