"""Lazy input is evaluated on the cluster, and a solve shares the cluster with other work."""

import os
import threading

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Event, get_client
from scipy import sparse

import rebk_dask as rk
from rebk_dask.readers.arrays.persisted import PersistedTiles
from tests.helpers import assert_clean, assert_solves, error, lapack, make_system, start_cluster

pytestmark = pytest.mark.slow

A, b = make_system(300, 6)
WITH_ONES = np.c_[np.ones(300), A]


def elsewhere(values, chunks):
    """A Dask array that this process refuses to evaluate."""

    def check(chunk, client=os.getpid()):  # noqa: B008
        assert os.getpid() != client
        return chunk

    lazy = da.from_array(values, chunks)
    return lazy.map_blocks(check, meta=lazy._meta)


@pytest.mark.parametrize("intercept", [False, True])
def test_prepare_uses_the_current_client(intercept, client, tmp_path):
    lazy = elsewhere(A, (300, 1)).rechunk((50, 6), method="p2p")
    with client.as_current():
        store = rk.prepare(lazy, tmp_path / "A.zarr", intercept=intercept)
    stored = store.to_dask().compute(scheduler="sync")
    np.testing.assert_array_equal(stored, WITH_ONES if intercept else A)
    assert_clean(client)


def test_prepare_keeps_the_target_of_a_sorted_frame(client, tmp_path):
    table = pd.DataFrame(A, columns=list("pqrstu")).assign(y=b)
    with client.as_current():
        frame = dd.from_pandas(table, npartitions=3).sort_values("p", shuffle_method="p2p")
        store = rk.prepare(frame, tmp_path / "A.zarr", target="y")
    assert error(rk.solve(store).x, lapack(A, b)) < 1e-7


@pytest.mark.parametrize("kind", ["dense", "sparse", "zarr"])
def test_with_an_intercept_a_stays_on_the_workers(kind, client, tmp_path, monkeypatch):
    monkeypatch.setattr(PersistedTiles, "tile", lambda *args: pytest.fail("A left the workers"))
    lazy = elsewhere(A, (100, 4))
    if kind == "sparse":
        lazy = lazy.map_blocks(sparse.csr_array, meta=sparse.csr_array((0, 0)))
    elif kind == "zarr":
        lazy = da.from_zarr(zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(100, 4)))
    result = rk.solve(lazy, client.persist(da.from_array(b, 70)), intercept=True)
    assert_solves(result, WITH_ONES, b)
    assert result.column_names[0] == "intercept"
    assert not any("read once" in reason for reason in result.plan.reasons)


def test_lazy_vectors_beside_a_numpy_matrix(client):
    weights = np.linspace(1, 2, 300)
    result = rk.solve(A, elsewhere(b, 70), weights=elsewhere(weights, 90), client=client)
    assert error(result.x, rk.solve(A, b, weights=weights).x) < 1e-10
    assert_clean(client)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_b_and_weights_come_from_one_evaluation(on_cluster, client):
    table = da.from_array(np.c_[A, b, np.linspace(1, 9, 300)], (100, 8))
    table = table.map_blocks(lambda rows: np.random.default_rng().permutation(rows), dtype=float)
    result = rk.solve(
        table[:, :6], table[:, 6], weights=table[:, 7], client=client if on_cluster else None
    )
    assert error(result.x, rk.solve(A, b, weights=np.linspace(1, 9, 300)).x) < 1e-7


def test_a_graph_that_cannot_be_sent_is_evaluated_by_the_client(client):
    assert_solves(rk.solve(da.from_array(A, 100).map_blocks(Locked()), b, client=client), A, b)


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, chunk):
        return chunk


@pytest.mark.parametrize("kind", ["numpy", "lazy", "persisted", "midway"])
def test_a_busy_worker_is_passed_over(kind, client):
    def occupy(record=None):
        if not blockers:
            blockers.append(
                client.submit(
                    lambda: (started.set(), over.wait(60)), workers=[min(client.nthreads())]
                )
            )
            started.wait(60)

    started, over, blockers = Event(client=client), Event(client=client), []
    source = A if kind in ("numpy", "midway") else da.from_array(A, 50) + 0
    if kind == "persisted":
        client.gather(client.futures_of(source := client.persist(source)))
    try:
        if kind != "midway":
            occupy()
        result = rk.solve(source, b, method="accelerated", callback=occupy, client=client)
        assert not blockers[0].done()
    finally:
        over.set()
    blockers[0].result()
    assert_solves(result, A, b)


def test_solves_inside_tasks_that_fill_the_cluster(client):
    def inside(start):
        with get_client().as_current():
            result = start(da.from_array(A, 100), da.from_array(b, 100))
        return result if isinstance(result, rk.Result) else result.result()

    for start in (rk.solve, rk.submit):
        futures = [client.submit(inside, start, workers=[w], pure=False) for w in client.nthreads()]
        for future in futures:
            assert_solves(future.result(timeout=60), A, b)


def test_an_adaptive_cluster_grows_from_nothing_even_in_mid_solve():
    def empty(record):
        if not retired:
            retired.extend(client.nthreads())
            client.sync(client.cluster.scale_down, list(client.cluster.workers))

    retired = []
    with start_cluster(workers=0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert_solves(rk.solve(A, b, method="accelerated", callback=empty, client=client), A, b)
        assert retired
        assert client.nthreads().keys().isdisjoint(retired)
