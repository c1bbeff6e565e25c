"""Workers that die, join, or cannot do the job."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, Status, WorkerPlugin

import rebk_dask as rk
from rebk_dask.cli.common import cluster
from rebk_dask.matrix.tiles import cache
from tests.helpers import KILL, assert_clean, assert_solves, make_system, start_cluster

pytestmark = pytest.mark.slow

A, b = make_system(2000, 40, 30, kappa=2)
LOST_WORKER_TIMEOUT = "distributed.deploy.lost-worker-timeout"


@pytest.fixture(scope="module")
def mortal():
    """Its nannies start a killed worker again, and the cluster waits for them."""
    with dask.config.set({LOST_WORKER_TIMEOUT: "1h"}), start_cluster() as client:
        yield client


class DieIn(WorkerPlugin):
    """SIGKILL the first worker that starts a task of this name once the flag file exists."""

    name = "die"

    def __init__(self, task, flag):
        self.task, self.flag = task, str(flag)

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key_split(key) == self.task:
            try:
                os.remove(self.flag)
            except FileNotFoundError:
                return
            os.kill(os.getpid(), KILL)


@pytest.mark.parametrize(
    ("task", "route", "kind"),
    [
        ("norms", "QR", "numpy"),
        ("factor", "QR", "dask"),
        ("sketch", "sketch", "store"),
        ("z-step", "diagonal", "numpy"),
        ("x-step", "sweeps", "store"),
        ("final check", "diagonal", "store"),
    ],
    indirect=["route"],
)
def test_a_worker_killed_in_any_phase(task, route, kind, mortal, tmp_path):
    source = {
        "numpy": A,
        "dask": da.from_array(A, 250) + 0,
        "store": rk.prepare(A, tmp_path / "A.zarr", block_size=(250, 10)),
    }[kind]
    settings = {"method": "accelerated"} if route == "sweeps" else {}
    calm, flag = rk.solve(source, b, **settings), tmp_path / "flag"
    mortal.wait_for_workers(2, timeout=90)
    mortal.register_plugin(DieIn("residual" if task == "final check" else task, flag))
    if task == "final check":
        due = {calm.history[-2].passes}  # once, though a new driver may get there again

        def arm(record):
            if record.passes in due:
                due.clear()
                flag.touch()

        settings["callback"] = arm
    else:
        flag.touch()
    before = set(mortal.nthreads())
    result = rk.solve(source, b, client=mortal, **settings)
    assert not flag.exists()
    assert len(before & set(mortal.nthreads())) == 1
    assert_solves(result, A, b)
    assert result.passes <= calm.passes + 1
    assert_clean(mortal)


def test_the_commands_cluster_gets_back_a_worker_that_is_slow_to_restart(tmp_path):
    flag = tmp_path / "flag"
    flag.touch()
    patience = {LOST_WORKER_TIMEOUT: "1ms", "rebk.worker-timeout": "60s"}
    with dask.config.set(patience), cluster(1, None) as client:
        client.register_plugin(DieIn("norms", flag))
        assert_solves(rk.solve(A, b, client=client), A, b)
    assert not flag.exists()


def test_a_worker_that_joins_takes_its_share_and_tiles_stay_put(tmp_path):
    store, held = rk.prepare(A, tmp_path / "A.zarr", block_size=(250, 40)), []

    def watch(record):
        held.append(
            client.run(
                lambda: sorted(key[0] for kept in cache._solves.values() for key in kept.values)
            )
        )
        if len(held) == 3:
            client.cluster.scale(2)
            client.wait_for_workers(2, timeout=90)

    with start_cluster(workers=1) as client:
        assert_solves(rk.solve(store, b, method="accelerated", client=client, callback=watch), A, b)
    (newcomer,) = held[-1].keys() - held[0].keys()
    assert len(held[-1][newcomer]) == 4
    assert held[4] == held[-1]


def test_with_no_workers_it_waits_and_then_fails_clearly():
    patience = dask.config.set({"rebk.worker-timeout": "300ms"})
    with (
        start_cluster(workers=0) as client,
        patience,
        pytest.raises(TimeoutError, match="for 0.3 s"),
    ):
        rk.solve(A, b, client=client)


def test_the_schedulers_task_count_stays_flat(client):
    counts = []

    def count(record):
        counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    with pytest.warns(rk.ConvergenceWarning):
        hard = np.vander(np.linspace(0, 1, 400), 60)
        rk.solve(
            hard,
            np.ones(400) + hard[:, 0],
            method="accelerated",
            max_passes=100,
            client=client,
            callback=count,
        )
    assert len(counts) > 30
    assert max(counts) <= 16


@pytest.mark.parametrize(
    ("sabotage", "remedy"),
    [
        ("import rebk_dask; rebk_dask.__version__ = '0.0.1'", "has rebk-dask 0.0.1. Install"),
        ("import sys; sys.modules['rebk_dask'] = None", "does not have rebk-dask. Install"),
    ],
)
def test_a_worker_with_another_version_or_none(sabotage, remedy):
    with start_cluster(workers=1) as client:
        client.run(exec, sabotage, {})
        with pytest.raises(rk.InputError, match=remedy):
            rk.solve(da.from_array(A), b, client=client)


def test_a_persisted_array_is_used_and_left_to_its_owner(client):
    persisted = client.persist(da.from_array(A, 300) + 0)
    assert_solves(rk.solve(persisted, b), A, b)
    np.testing.assert_array_equal(client.compute(persisted).result(), A)


def test_separate_commands_reading_from_an_object_store(bucket, s3, rebk, tmp_path):
    rk.prepare(A, f"{bucket}/A.zarr", block_size=(500, 40), storage_options=s3)
    np.save("b.npy", b)
    common = (
        "--scheduler-file",
        "scheduler.json",
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    with ExitStack() as processes:
        for role in (
            ["scheduler", "--port", "0"],
            ["worker", "--no-nanny"],
            ["worker", "--no-nanny"],
        ):
            process = processes.enter_context(
                subprocess.Popen([sys.executable, "-m", "dask", *role, *common])
            )
            processes.callback(process.kill)
        with Client(scheduler_file="scheduler.json", set_as_default=False, timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
            flags = "--scheduler", client.scheduler.address, "--storage-options", json.dumps(s3)
            status, out, _ = rebk("solve", f"{bucket}/A.zarr", "b.npy", "-o", "x.npy", *flags)
    assert status == 0
    assert "2 workers" in out
    np.testing.assert_allclose(np.load("x.npy"), np.linalg.lstsq(A, b)[0], atol=1e-8)


def test_a_paused_worker_is_passed_over(mortal):
    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume itself
        dask_worker.status = Status[name]

    mortal.wait_for_workers(2, timeout=90)
    paused = [min(mortal.nthreads())]
    mortal.run(partial(set_status, "paused"), workers=paused)
    try:
        assert_solves(rk.solve(A, b, client=mortal), A, b)
    finally:
        mortal.run(partial(set_status, "running"), workers=paused)
