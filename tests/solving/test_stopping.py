"""Stopping in the middle of a factorisation. No test times anything: the work never ends unless
the solve has returned first."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.execution import triangles
from tests.helpers import ROOT, assert_solves, make_system

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
PATIENCE = 60  # seconds, which only a failing test waits

LONG_CALLS = [
    ("dense Gram", "dense_gram._factor"),
    ("sparse Gram", "sparse_gram._analyse"),
    ("sparse Gram", "sparse_gram._factor"),
    ("approximate factor", "approximate._sampled_factor"),
    ("low-rank", "low_rank._eigenpairs"),
    ("QR", "rank.scaled"),
    ("sketch", "sketch._by_cholesky"),
]


@pytest.mark.parametrize(("route", "call"), LONG_CALLS, indirect=["route"])
@pytest.mark.parametrize("status", ["cancelled", "time_limit"])
def test_a_solve_leaves_its_factorisation_and_resumes(route, call, status, monkeypatch, tmp_path):
    A, b = make_system(600, 100, kappa=100)
    if route in ("sparse Gram", "approximate factor"):
        A, b = sparse.csr_array(np.diff(np.eye(101), axis=1)), b[:101]
    entered, released, ended = (threading.Event() for _ in range(3))
    path = tmp_path / "run.ckpt"

    def endless(*arguments):
        entered.set()
        released.wait(PATIENCE)
        ended.set()

    class Timer(threading.Timer):
        def run(self):  # the time is up once the factorisation has begun
            entered.wait(PATIENCE)
            self.interval = 0
            super().run()

    with monkeypatch.context() as patch:
        patch.setattr(f"rebk_dask.metrics.{call}", endless)
        patch.setattr(threading, "Timer", Timer)
        if status == "time_limit":
            iterate = rk.solving.driver.Driver._iterate

            def past_the_deadline(driver, solver):
                try:
                    return iterate(driver, solver)
                finally:
                    driver.deadline = 0

            patch.setattr(rk.solving.driver.Driver, "_iterate", past_the_deadline)
        run = rk.submit(A, b, checkpoint=path, time_limit=1e4 if status == "time_limit" else None)
        assert entered.wait(PATIENCE)
        if status == "cancelled":
            run.cancel()
        result = run.result()
    assert not ended.is_set()
    released.set()
    assert result.status == status
    assert np.isfinite(result.x).all()
    assert_solves(rk.solve(A, b, checkpoint=path), A, b)


@pytest.mark.parametrize("route", ["QR"], indirect=True)
@pytest.mark.parametrize("task_flops", [1e3, 1e30], ids=["several tasks", "one task"])
def test_a_factoring_pass_stops_within_a_strip(route, task_flops, monkeypatch):
    update, updates, runs, known = triangles.qr_update, [], [], threading.Event()

    def cancelling(R, rows):
        known.wait(PATIENCE)
        runs[0].cancel()
        updates.append(len(rows))
        return update(R, rows)

    monkeypatch.setattr("rebk_dask.execution.kernels._DENSE_BYTES", 1)
    monkeypatch.setattr("rebk_dask.execution.operator._TASK_FLOPS", task_flops)
    monkeypatch.setattr(triangles, "qr_update", cancelling)
    runs.append(rk.submit(*make_system(600, 40), block_size=(200, 40)))
    known.set()
    assert runs[0].result().status == "cancelled"
    assert updates == [16]


SCRIPT = """
import atexit, os, sys, numpy as np, pytest
import rebk_dask as rk
from rebk_dask.execution import lapack
from tests.helpers import make_system, take_route

def endless(*arguments):
    square, call = np.random.default_rng(0).random((1200, 1200)), lapack._call
    def signalling(*arguments):
        lapack._call = call
        os.kill(os.getpid(), int(sys.argv[1]))
        return call(*arguments)
    lapack._call = signalling
    while True:
        lapack.svd(square)

take_route("QR", pytest.MonkeyPatch())
rk.metrics.rank.scaled = endless
try:
    rk.solve(*make_system(60, 20))
except KeyboardInterrupt as interrupt:
    atexit.register(print, interrupt.result.status)
    sys.exit(7)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere an exit waits for LAPACK")
@pytest.mark.parametrize(
    ("number", "code", "output"),
    [(signal.SIGINT, 7, "cancelled\n"), (signal.SIGTERM, -signal.SIGTERM, "")],
)
@pytest.mark.slow
def test_a_process_ends_while_lapack_is_at_work(number, code, output, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    command = [sys.executable, "-c", SCRIPT, str(int(number))]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout) == (code, output), done.stderr
