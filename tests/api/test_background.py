import os
import signal
import threading

import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.api import run as background
from tests.helpers import ENDLESS, assert_clean, assert_solves, make_system, posix_only, wait_until

A, b = make_system(300, 60)


def test_submit_returns_before_the_solve_ends():
    gate = threading.Event()
    run = rk.submit(A, b, callback=lambda record: gate.wait() and None)
    with pytest.raises(TimeoutError):
        run.result(timeout=0.05)
    assert not run.done()
    gate.set()
    assert_solves(run.result(), A, b)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_cancel_keeps_the_best_iterate(on_cluster, request):
    client = request.getfixturevalue("client") if on_cluster else None
    run = rk.submit(A, b, client=client, **ENDLESS)
    wait_until(lambda: run.progress and run.progress.passes > 50)
    assert np.linalg.norm(b - A @ run.x) < np.linalg.norm(b)
    run.cancel()
    with pytest.warns(rk.ConvergenceWarning, match="cancelled"):
        result = run.result()
    assert result.status is rk.Status.CANCELLED
    assert np.linalg.norm(b - A @ result.x) < np.linalg.norm(b)
    if client:
        assert_clean(client)


def test_cancelling_at_once_still_gives_a_result():
    run = rk.submit(A, b, **ENDLESS)
    run.cancel()
    with pytest.warns(rk.ConvergenceWarning):
        assert run.result().x.shape == (60,)


def test_errors_reach_the_caller():
    with pytest.raises(rk.InputError, match="Did you mean 'rtol'"):
        rk.submit(A, b, rtoll=1e-3)
    with pytest.raises(rk.InputError, match="rows"):
        rk.submit(A, b[1:]).result()


@posix_only
def test_ctrl_c_keeps_the_best_iterate_and_leaves_the_cluster_clean(client):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))

    def arm(record):
        if record.passes > 50 and not timer.ident:
            timer.start()

    with pytest.raises(KeyboardInterrupt) as interrupt:
        rk.solve(A, b, client=client, callback=arm, **ENDLESS)
    assert np.linalg.norm(b - A @ interrupt.value.result.x) < np.linalg.norm(b)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_clean(client)


def test_two_solves_share_a_cluster(client, tmp_path):
    systems = [make_system(400, 40, seed=seed) for seed in (1, 2)]
    stores = [
        rk.prepare(M, tmp_path / f"{k}.zarr", block_size=50) for k, (M, _) in enumerate(systems)
    ]
    runs = [
        rk.submit(store, v, method="accelerated", client=client)
        for store, (_, v) in zip(stores, systems, strict=True)
    ]
    for run, system in zip(runs, systems, strict=True):
        assert_solves(run.result(), *system)
    assert_clean(client)


def test_submit_keeps_the_vectors_as_they_were(monkeypatch):
    gate, run_with = threading.Event(), background.run_with
    monkeypatch.setattr(background, "run_with", lambda *given: gate.wait() and run_with(*given))
    buffer, weights = b.copy(), np.ones(len(b))
    run = rk.submit(A, buffer, weights=weights)
    buffer[:], weights[::2] = 1, 0
    gate.set()
    assert_solves(run.result(), A, b)


def test_submit_keeps_bounds_and_a_diagonal_penalty_as_they_were(monkeypatch):
    gate, run_with = threading.Event(), background.run_with
    monkeypatch.setattr(background, "run_with", lambda *given: gate.wait() and run_with(*given))
    n = A.shape[1]
    lower, penalty = np.full(n, -1e6), np.linspace(1, 2, n)
    stacked = np.vstack([A, np.diag(penalty)]), np.append(b, np.zeros(n))
    run = rk.submit(A, b, bounds=(lower, None), penalty=penalty)
    lower[:], penalty[:] = 5, 100
    gate.set()
    assert_solves(run.result(), *stacked)
