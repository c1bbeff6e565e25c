"""Inconsistent systems with known solutions, written to a scratch folder."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr
from threadpoolctl import threadpool_limits

import rebk_dask as rk
from benchmarks.harness import Timing, isolated, peak_memory
from rebk_dask.experiments import problems

SHAPE = 131072, 2048


@dataclass
class Workload:
    path: str
    b: np.ndarray | str | None
    x: np.ndarray
    prepared: Timing | None = None
    cold: bool = False  # each contestant starts with none of it in the page cache


def _dense(path, shape, kappa, options):
    with threadpool_limits(1 if kappa is None else None):
        if kappa is None:
            problem = problems.type2(*shape, lazy=True)
        else:
            values = np.geomspace(1, 1 / kappa, shape[1]) * np.sqrt(shape[0])
            problem = problems.with_singular_values(*shape, values, np.random.default_rng(0), True)
    b = problem.b
    if kappa is not None:
        # The paper's residual would put 1e-7 below what rounding allows any solver at this κ.
        fitted = (problem.A @ problem.x).compute()
        b = fitted + 1e-3 * (b - fitted)
    started = time.perf_counter()
    rk.prepare(problem.A, path, **options)
    return Workload(
        path, b, problem.x, Timing(time.perf_counter() - started, 0, peak=peak_memory())
    )


def dense(folder, name, shape=SHAPE, kappa=None, **options):
    """A Gaussian store, or one with singular values spread geometrically over ``kappa``."""
    return isolated(_dense, str(Path(folder, f"{name}.zarr")), shape, kappa, options)


def _sparse(path, m, n, per_row):
    rng = np.random.default_rng(0)
    entries = rng.standard_normal(m * per_row), rng.integers(n, size=m * per_row, dtype=np.int32)
    A = sparse.csr_array((*entries, np.arange(m + 1, dtype=np.int32) * per_row), shape=(m, n))
    A.sum_duplicates()
    r = rng.standard_normal(m)
    for _ in range(2):  # take the range of A out of r, to rounding
        r -= A @ lsmr(A, r, atol=1e-15, btol=1e-15)[0]
    x = rng.standard_normal(n)
    sparse.save_npz(path, A, compressed=False)
    return Workload(path, A @ x + r, x)


def random_sparse(folder, m, n, per_row):
    return isolated(_sparse, str(Path(folder, "sparse.npz")), m, n, per_row)
