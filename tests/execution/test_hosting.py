"""Where the driver runs, what the client then moves, and the shape of the trees."""

import threading
from collections import Counter
from contextlib import suppress
from operator import add

import dask
import numpy as np
import pytest
from distributed import Client
from tornado.iostream import IOStream

import rebk_dask as rk
from rebk_dask.execution.local import LocalRunner
from rebk_dask.execution.scattering import ScatteringGraph
from rebk_dask.monitoring import registry
from rebk_dask.planning import memory
from tests.contract.cases import LONGER, parquet_folder, store
from tests.contract.trial import Place
from tests.helpers import assert_clean, assert_solves, make_system, start_cluster


@pytest.mark.parametrize("workers", [1, 2, 3, 5, 16, 100])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("quick", [True, False])
def test_no_worker_moves_more_than_five_vectors_in_a_pass(workers, threads, quick):
    runner = LocalRunner("0" * 15, threading.Event(), 1)
    runner.slots = [f"worker {k}" for k in range(workers) for _ in range(threads)]
    runner.own_worker = root = runner.slots[len(runner.slots) // 2]
    graph, p = ScatteringGraph(runner), np.ones(100_000)
    totals = [
        (graph.task("step", np.multiply, p, k, home=at), at) for k, at in enumerate(runner.slots)
    ]
    ends = (
        graph.gathered("sum", add, totals, p.nbytes)
        if quick
        else [graph.reduced("sum", add, totals)]
    )
    graph.finish()
    runner.close()
    (scattered,), homes = graph.scattered[root], graph.homes
    values = dask.get(graph.tasks | {scattered: p}, [end.key for end in ends])
    np.testing.assert_array_equal(sum(values), p * sum(range(len(runner.slots))))
    moves = {(key, homes[user]) for user, task in graph.tasks.items() for key in task.dependencies}
    moves |= {(end.key, root) for end in ends}
    edges = [(homes.get(key, root), to) for key, to in moves]
    counts = Counter(at for edge in edges if edge[0] != edge[1] for at in edge)
    assert max(counts.values(), default=0) <= 5 and counts[root] <= 4


def test_the_client_moves_no_more_for_more_passes(client, tmp_path, monkeypatch):
    A, b = make_system(60, 30_000, kappa=8)
    path, moved, totals = rk.prepare(A, tmp_path / "A.zarr", block_size=(60, 5000)), [], []
    with Client(client.scheduler.address, set_as_default=False) as own:
        for name in "read_from_fd", "write_to_fd":
            monkeypatch.setattr(IOStream, name, counting(getattr(IOStream, name), own, moved))
        for passes in 8, 24:
            moved.clear()
            with pytest.warns(rk.ConvergenceWarning):
                rk.solve(path, b, method="accelerated", max_passes=passes, client=own)
            totals.append(sum(moved) / A[0].nbytes)
    assert 1 < totals[0] < 6 and totals[1] < totals[0] + 0.2


def counting(transfer, client, moved):
    def counted(stream, data):
        nbytes = transfer(stream, data)
        moved.append((nbytes or 0) * (stream.io_loop is client.loop))
        return nbytes

    return counted


@pytest.mark.parametrize("named", [False, True])
def test_vectors_that_fit_only_in_the_client(named, client, monkeypatch):
    monkeypatch.setattr(memory, "_WORKER_SHARE", 0)
    monkeypatch.setattr(memory, "_LEAST_WORKER_SHARE", 2e6 / smallest_worker(client))
    A, b = make_system(4, 100_000)
    if named:
        with pytest.raises(rk.InputError, match="cannot do without its client. Its vectors"):
            rk.submit(A, b, name="wide", client=client)
    else:
        assert_solves(result := rk.solve(A, b, client=client), A, b)
        assert "The client drives the solve" in str(result.plan)
    assert_clean(client)


def smallest_worker(client):
    return min(w["memory_limit"] for w in client.scheduler_info()["workers"].values())


@pytest.mark.parametrize("form", ["store", "table"])
def test_a_z_that_fits_only_in_the_client_is_still_an_array(form, client, monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "_WORKER_SHARE", 0)
    monkeypatch.setattr(memory, "_LEAST_WORKER_SHARE", 2e6 / smallest_worker(client))
    A, b = make_system(*LONGER)
    given = {"store": store, "table": parquet_folder}[form](A, b, Place(tmp_path, ""))
    result = rk.solve(**given, client=client)
    assert_solves(result, A, b)
    assert isinstance(result.z, np.ndarray) and "client drives" not in str(result.plan)
    np.testing.assert_allclose(result.z, b - A @ result.x, atol=1e-10)


def test_a_callback_that_fails_ends_the_run_with_its_own_error(client):
    class Own(Exception):
        pass

    def fail(record):
        raise Own

    with pytest.raises(Own):
        rk.solve(*make_system(300, 60), client=client, callback=fail)
    assert list(client.get_metadata([registry.TOPIC]).values())[-1]["status"] == "failed"
    assert_clean(client)


def test_the_workers_own_tasks_get_no_client(client):
    def default():
        with suppress(ValueError):
            return Client.current().id

    before = client.run(default)
    rk.solve(*make_system(30, 6), client=client)
    assert client.run(default) == before


@pytest.mark.slow
def test_workers_in_the_clients_own_process():
    A, b = make_system(6000, 40)
    with start_cluster(processes=False, protocol="tcp://") as client:
        given = {"memory_limit": "8MB", "client": client}
        assert_solves(rk.solve(A, b, callback=lambda _: None, **given), A, b)
        assert_solves(rk.submit(A, b, name="here", **given).result(), A, b)
