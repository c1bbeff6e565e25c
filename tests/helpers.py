"""Systems and oracles that the tests share. The oracle is LAPACK, through NumPy."""

import os
import signal
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from distributed import Client, WorkerPlugin
from scipy import sparse

from rebk_dask.matrix.tiles import cache
from rebk_dask.planning import planner

ROOT = Path(__file__).parent.parent
SECRET = "dummy-secret-that-must-not-leak"

#: Windows ends a process at once, whatever signal os.kill is given.
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX's signals or links")

#: rows, columns, rank
SHAPES = {
    "tall": (130, 37, 37),
    "wide": (37, 130, 37),
    "tall-deficient": (130, 45, 20),
    "wide-deficient": (45, 130, 20),
}


def with_spectrum(m, n, values, rng, dtype=float):
    def basis(rows):
        draws = rng.standard_normal((rows, len(values)))
        if dtype is complex:
            draws = draws + 1j * rng.standard_normal(draws.shape)
        return np.linalg.qr(draws)[0]

    return (basis(m) * values) @ basis(n).conj().T


def make_system(m, n, rank=None, consistent=False, seed=0, kappa=3, dtype=float):
    rng = np.random.default_rng(seed)
    A = with_spectrum(m, n, rng.uniform(1, kappa, rank or min(m, n)), rng, dtype)
    return A, A @ rng.standard_normal(n) + (0 if consistent else rng.standard_normal(m))


def lapack(A, b, rcond=None):
    A = A.toarray() if sparse.issparse(A) else np.asarray(A)
    return np.linalg.lstsq(A.astype(np.result_type(A, float)), b, rcond=rcond)[0]


def error(x, exact):
    scale = np.abs(exact).max()
    return np.linalg.norm((x - exact) / scale) / np.linalg.norm(exact / scale)


def assert_solves(result, A, b, tolerance=1e-7):
    assert result.converged, result.summary()
    assert error(result.x, lapack(A, b)) <= tolerance


def data_file(name):
    if not os.environ.get("REBK_DATA"):
        pytest.skip("REBK_DATA does not name the folder of public test data")
    return Path(os.environ["REBK_DATA"], name)


def read_with_scipy(name):
    """A SuiteSparse matrix and its right-hand side, if it has one."""
    path = data_file(name)
    if path.suffix != ".mat":
        rhs = path.with_name(path.name.replace(".mtx", "_rhs1.mtx"))
        return sparse.csr_array(scipy.io.mmread(path)), scipy.io.mmread(
            rhs
        ).ravel() if rhs.exists() else None
    problem = scipy.io.loadmat(path, simplify_cells=True)["Problem"]
    return sparse.csr_array(problem["A"]).astype(float), problem.get("b")


def start_cluster(workers=2, **settings):
    defaults = {
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
        "set_as_default": False,
    }
    return Client(
        n_workers=workers,
        host="127.0.0.1",
        worker_dashboard_address="127.0.0.1:0",
        **defaults | settings,
    )


class _Patch(WorkerPlugin):
    name = "patch"

    def __init__(self, patch):
        self.patch = patch

    def setup(self, worker):
        self.patch(monkeypatch := pytest.MonkeyPatch())
        self.undo = monkeypatch.undo

    def teardown(self, worker):
        self.undo()


@contextmanager
def patched_workers(client, patch):
    """``patch(monkeypatch)`` holds on every worker, as the driver runs on one."""
    client.register_plugin(_Patch(patch))
    try:
        yield
    finally:
        with suppress(OSError):  # a worker is being restarted, and so will not have it
            client.unregister_worker_plugin(_Patch.name)


def saving_at_each_check(monkeypatch):
    monkeypatch.setattr("rebk_dask.solving.checkpoint._SHARE", 1e9)


RUNGS = "sparse Gram", "approximate factor", "dense Gram", "low-rank"


def take_route(name, monkeypatch):
    """Change the planner's prices and the rungs on offer, and nothing else."""
    price, kept = planner.Planner._price, {"diagonal"}

    def repriced(self, offer, passes):
        metric, one_pass = offer.rung.name, self.costs.one_pass
        if not offer.sentence:  # staying put
            return price(self, offer, passes)
        if name == "escalating" and metric in ("QR", "sketch"):
            return price(self, offer._replace(passes=4, set_up=one_pass * 26, step=0), passes)
        if name == "escalating" and not passes:
            return 0, 0
        if name == metric and (name in RUNGS or not passes):
            return 0, 0
        return price(self, offer, passes)

    monkeypatch.setattr(planner.Planner, "_price", repriced)
    if name in ("diagonal", "QR", "sketch", "escalating", *RUNGS):
        kept |= {name} if name in ("diagonal", "low-rank") else {name, "sketch", "QR"}
        kept |= set() if name in RUNGS else {"block factor"}
        ladder = [rung for rung in planner.LADDER if rung.name in kept]
        monkeypatch.setattr(planner, "LADDER", ladder)
    if name in RUNGS:
        monkeypatch.setattr("rebk_dask.metrics.gram.metric._QUICK_QR", 0)
    if name == "low-rank":
        monkeypatch.setattr("rebk_dask.metrics.low_rank._LEAST_RANK", 2)


def sparse_case(rng, kind):
    """A sparse matrix of one of the kinds that the sparse rungs are for, with its troubles."""
    n = int(rng.integers(6, 160))
    m = int(n * rng.uniform(1, 4))
    if kind == "graph":  # often in several parts, with signs
        ends, signs = rng.integers(n, size=(2, m)), rng.choice([-1, rng.choice([-1, 1])], m)
        places = np.tile(np.arange(m), 2), ends.ravel()
        return sparse.csr_array((np.append(np.ones(m), signs), places), shape=(m, n))
    if kind == "chain":
        return sparse.csr_array(np.diff(np.eye(n), int(rng.integers(1, 4)), axis=0))
    if kind == "panel":
        levels = [n, n // 4 + 2, 4][: rng.integers(2, 4)]
        effects = [np.eye(count)[rng.integers(count, size=m)] for count in levels]
        return sparse.csr_array(np.hstack([*effects, rng.standard_normal((m, rng.integers(3)))]))
    A = sparse.random_array((m, n), density=min(1, rng.uniform(1, 5) / n), rng=rng, format="csr")
    if kind == "dependent":
        mix = sparse.random_array((n, n // 3), density=2 / n, rng=rng)
        return sparse.csr_array(sparse.hstack([A, A @ mix]))
    return sparse.csr_array(sparse.block_diag([A, A[: m // 2]])) if kind == "parts" else A


CASES = int(os.environ.get("REBK_CASES", 32))  # of the honesty tests
SPARSE_KINDS = "graph", "chain", "panel", "dependent", "parts", "random"


#: For a matrix of 60 columns.
ENDLESS = {"method": "rebk", "reference": np.ones(60), "atol": 0, "max_iter": 10**12}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_clean(client):
    deadline = time.monotonic() + 10
    while tasks := client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)):
        assert time.monotonic() < deadline, f"tasks were left on the scheduler: {tasks[:5]}"
        time.sleep(0.02)
    assert not any(client.run(cache.open_solves).values())
    assert not client.list_datasets()
