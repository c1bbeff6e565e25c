"""`time_limit` does not wait for the compiled steps to get ready."""

import threading

import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.execution import small_steps
from rebk_dask.solving import driver
from tests.helpers import make_system

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
PATIENCE = 30


@pytest.fixture
def run_out(monkeypatch):
    """Calling it makes the time of the latest solve run out, as if it had passed."""
    drivers, timers, begin = [], [], driver.Driver.__enter__

    class Timer(threading.Timer):
        def start(self):
            timers.append(self)
            super().start()

    def now():
        drivers[-1].deadline = 0
        for timer in timers[-1:]:
            timer.finished.set()
            timer.function()

    monkeypatch.setattr(threading, "Timer", Timer)
    monkeypatch.setattr(driver.Driver, "__enter__", lambda it: drivers.append(it) or begin(it))
    return now


def solve(tmp_path, **budgets):
    A, b = make_system(60, 22)
    store = tmp_path / "A.zarr"
    store.exists() or rk.prepare(A, store, block_size=10)
    return rk.solve(store, b, method="rebk", checkpoint=tmp_path / "run.ckpt", **budgets)


def assert_goes_on(tmp_path):
    resumed = solve(tmp_path, max_iter=50)
    (tmp_path / "run.ckpt").unlink()
    np.testing.assert_array_equal(resumed.x, solve(tmp_path, max_iter=50).x)


@pytest.mark.parametrize("before", [0, 20], ids=["afresh", "resumed"])
def test_compiling_is_left_behind(before, run_out, tmp_path, monkeypatch):
    released, ended = threading.Event(), threading.Event()

    def compile_for_ever(*arguments):
        run_out()
        released.wait(PATIENCE)
        ended.set()

    if before:
        solve(tmp_path, max_iter=before)
    with monkeypatch.context() as patch:
        patch.setattr("rebk_dask.compiled.steps.iterate", compile_for_ever)
        result = solve(tmp_path, time_limit=1e4)
    assert not ended.is_set()
    released.set()
    assert (result.status, result.iterations) == ("time_limit", before)
    assert_goes_on(tmp_path)


def test_a_resumed_solve_stops_while_it_copies_the_matrix(run_out, tmp_path, monkeypatch):
    solve(tmp_path, max_iter=20)
    copied = []
    with monkeypatch.context() as patch:
        patch.setattr(small_steps, "adjoint", lambda tile: run_out() or copied.append(0) or tile.T)
        result = solve(tmp_path, time_limit=1e4)
    assert (result.status, result.iterations, len(copied)) == ("time_limit", 20, 1)
    assert_goes_on(tmp_path)


def test_reading_the_checkpoint_counts_towards_the_limit(run_out, tmp_path, monkeypatch):
    first, resume = solve(tmp_path, max_iter=20), driver.Checkpoint.resume
    with monkeypatch.context() as patch:
        patch.setattr(driver.Checkpoint, "resume", lambda *args: run_out() or resume(*args))
        patch.setattr(small_steps, "_steps", None)
        result = solve(tmp_path, time_limit=1e4)
    assert (result.status, result.iterations) == ("time_limit", 20)
    np.testing.assert_array_equal(result.x, first.x)
    assert_goes_on(tmp_path)
