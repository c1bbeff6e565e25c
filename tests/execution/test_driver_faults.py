"""Killing the driver's worker, the client and the scheduler. All are real processes."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from time import sleep

import dask
import numpy as np
import pytest
from distributed import Client

import rebk_dask as rk
from rebk_dask.execution import datasets
from rebk_dask.monitoring import registry
from rebk_dask.solving.checkpoint_files import Held
from rebk_dask.solving.hosted import copies, link
from rebk_dask.storage.location import Location
from tests.helpers import (
    ENDLESS,
    KILL,
    ROOT,
    assert_clean,
    assert_solves,
    make_system,
    patched_workers,
    saving_at_each_check,
    start_cluster,
    wait_until,
)

A, b = make_system(3000, 60, kappa=8)
#: So little memory that A is sent as tiles, and no factor ends the solve early.
SLOW = {"method": "accelerated", "memory_limit": "3MB"}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")]


@pytest.fixture(scope="module")
def mortal():
    """Its nannies start a killed worker again."""
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        start_cluster() as client,
    ):
        yield client


def newest(client):
    return list(client.get_metadata([registry.TOPIC]).values())[-1]


def kill(client, driver):
    client.wait_for_workers(2, timeout=90)
    host = newest(client)["worker"]
    victim = host if driver else next(worker for worker in client.nthreads() if worker != host)
    os.kill(client.run(os.getpid, workers=[victim])[victim], KILL)
    wait_until(lambda: victim not in client.nthreads())


@pytest.mark.parametrize("driver", [True, False])
def test_a_run_with_no_name_goes_on_from_the_copy(driver, mortal, tmp_path):
    seen, killed = [], []

    def watch(record):
        seen.append(record.iterations)
        copy = datasets.of_run(newest(mortal)["solve"], "copy")
        if not killed and len(seen) > 12 and copy in mortal.list_datasets():
            killed.append(len(seen))
            kill(mortal, driver)

    mortal.wait_for_workers(2, timeout=90)
    with patched_workers(mortal, saving_at_each_check):
        result = rk.solve(A, b, **SLOW, client=mortal, callback=watch, checkpoint=tmp_path / "run")
    assert_solves(result, A, b)
    assert seen[killed[0]] >= seen[killed[0] - 1] - 4
    assert abs(result.iterations - rk.solve(A, b, **SLOW).iterations) <= 2  # sums round otherwise
    assert newest(mortal)["status"] == "converged"
    assert_clean(mortal)


def test_a_named_run_outlives_its_client_and_then_every_worker(mortal):
    mortal.wait_for_workers(2, timeout=90)
    with Client(mortal.scheduler.address, set_as_default=False) as first:
        rk.submit(A, b, **ENDLESS, memory_limit="20MB", name="tough", client=first)
    run = rk.attach("tough", client=mortal)

    def is_safe():
        solve = newest(mortal)["solve"]
        name = min(n for n in mortal.list_datasets() if n.startswith(datasets.of_run(solve, "in")))
        inputs, copy = (datasets.get(mortal, n) for n in (name, datasets.of_run(solve, "copy")))
        if not (inputs and copy and copy["future"] is not None):
            return False
        held = [mortal.who_has(copies).values() for copies in inputs["copies"]]
        twice = held and all(len({at for each in found for at in each}) == 2 for found in held)
        return twice and any(mortal.who_has([copy["future"]]).values())

    for _ in range(2):  # the second time, it is the worker that had held the copies
        wait_until(lambda: mortal.wait_for_workers(2) or (run.progress and is_safe()))
        before = run.progress
        kill(mortal, driver=True)
        wait_until(lambda: newest(mortal)["worker"] in mortal.nthreads() or run.done())
        wait_until(
            lambda past=before.iterations: "running" in repr(run) and run.progress.iterations > past
        )
    run.cancel()
    result = run.result()
    assert result.status == "cancelled" and result.iterations >= before.iterations
    assert result.history[0].elapsed == newest(mortal)["records"][0]["elapsed"]
    calm = rk.solve(A, b, **ENDLESS | {"max_iter": result.iterations})
    np.testing.assert_allclose(result.x, calm.x, atol=1e-10)
    run.forget()
    assert_clean(mortal)


def test_a_result_outlives_its_worker_and_leaves_a_later_checkpoint_alone(mortal, tmp_path):
    mortal.wait_for_workers(2, timeout=90)
    settings = {"method": "accelerated", "checkpoint": (path := tmp_path / "run")}
    first = rk.submit(A, b, **settings, max_passes=6, name="early", client=mortal).result()
    rk.solve(A, b, **settings)
    later = path.read_bytes()
    kill(mortal, driver=True)
    with Client(mortal.scheduler.address, set_as_default=False) as other:
        run = rk.attach("early", client=other)
        assert run.result().elapsed == first.elapsed and np.array_equal(run.x, first.x)
        run.forget()
    assert path.read_bytes() == later


def test_cancelling_with_no_worker_left_keeps_the_iterate():
    with start_cluster(workers=1) as client:
        run = rk.submit(
            A, b, **SLOW | {"rtol": 1e-14}, client=client, callback=lambda _: sleep(0.1)
        )
        wait_until(lambda: run.progress and run.progress.iterations > 3)
        wait_until(
            lambda: getattr(copies.fetch(client, newest(client)["solve"]), "x", A[0] * 0).any()
        )
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        run.cancel()
        result = run.result()
    assert result.status == "cancelled" and result.iterations > 0
    assert np.linalg.norm(b - A @ result.x) < np.linalg.norm(b)


CLIENT = """
import os, sys, time, numpy as np, rebk_dask as rk
from distributed import Client
from tests.helpers import ENDLESS, KILL, make_system

client, system = Client(sys.argv[1]), make_system(3000, 60)
runs = [rk.submit(*system, **ENDLESS, memory_limit="20MB", name=name) for name in ("kept", None)]
while not all(run.progress and run.progress.iterations for run in runs):
    time.sleep(0.02)
os.kill(os.getpid(), KILL)
"""


def test_a_killed_client_takes_only_its_unnamed_run_along(mortal):
    mortal.wait_for_workers(2, timeout=90)
    command = [sys.executable, "-c", CLIENT, mortal.scheduler.address]
    assert subprocess.run(command, cwd=ROOT).returncode == -KILL
    wait_until(lambda: newest(mortal)["status"] == "ended with its client")
    (run,) = rk.runs(mortal)
    passes = run.progress.passes
    wait_until(lambda: run.progress.passes > passes)
    run.forget()
    assert_clean(mortal)
    wait_until(lambda: not any(mortal.run(lambda: list(link._links)).values()))


@contextmanager
def cluster_by_hand(folder):
    """One worker with one thread. Yields a client, and the processes of scheduler and worker."""
    flags = "--scheduler-file", str(file := folder / "scheduler.json"), "--host", "127.0.0.1"
    file.unlink(missing_ok=True)
    processes = []
    with ExitStack() as stack:
        for role in ["scheduler", "--port", "0"], ["worker", "--no-nanny", "--nthreads", "1"]:
            command = [sys.executable, "-m", "dask", *role, *flags, "--no-dashboard"]
            command += ["--dashboard-address", "127.0.0.1:0"]
            processes.append(stack.enter_context(subprocess.Popen(command)))
            stack.callback(processes[-1].kill)
        client = Client(scheduler_file=str(file), set_as_default=False, timeout=90)
        stack.callback(client.close, timeout=2)
        client.wait_for_workers(1, timeout=90)
        yield client, *processes


def is_free(checkpoint):
    with suppress(rk.InputError):
        Held(Location.of(checkpoint), "another run").close()
        return True
    return False


def test_a_named_run_resumes_on_a_new_cluster_once_the_scheduler_is_lost(tmp_path):
    path = tmp_path / "run"
    settings = ENDLESS | {"name": "night", "checkpoint": path}
    with cluster_by_hand(tmp_path) as (client, scheduler, _):
        run = rk.submit(A, b, **settings, client=client)
        wait_until(lambda: path.exists() and run.progress and run.progress.iterations > 100)
        first = client.get_metadata([registry.TOPIC]).popitem()[1]["records"][0]
        scheduler.kill()
        wait_until(lambda: is_free(path), seconds=20)
    with cluster_by_hand(tmp_path) as (client, *_):
        result = rk.submit(A, b, **settings | {"max_iter": 200}, client=client).result()
    assert result.history[0].elapsed == first["elapsed"]
    calm = rk.solve(A, b, **ENDLESS | {"max_iter": result.iterations})
    np.testing.assert_allclose(result.x, calm.x, atol=1e-10)
