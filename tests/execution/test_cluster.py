"""Real worker processes against local threads."""

import gc
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split
from scipy import sparse

import rebk_dask as rk
from rebk_dask.matrix.store import StoreTiles
from tests.helpers import SHAPES, assert_clean, assert_solves, error, make_system


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        *((kind, "tall") for kind in ("store", "numpy", "sparse")),
        *((kind, "wide-deficient") for kind in ("store", "dask")),
    ],
)
def test_a_cluster_agrees_with_threads(kind, shape, method, client, tmp_path):
    A, b = make_system(*SHAPES[shape])
    source = {
        "store": lambda: rk.prepare(A, tmp_path / "A.zarr", block_size=(32, 16)),
        "numpy": lambda: A,
        "dask": lambda: da.from_array(A, (32, 16)) + 0,
        "sparse": lambda: sparse.csr_array(A),
    }[kind]()
    there = rk.solve(source, b, method=method, block_size=(32, 16), client=client)
    here = rk.solve(source, b, method=method, block_size=(32, 16))
    assert_solves(there, A, b)
    assert "2 workers" in there.plan.scheduler
    assert error(there.x, here.x) < 1e-11
    assert_clean(client)


@pytest.mark.parametrize("method", ["accelerated", "rebk"])
@pytest.mark.parametrize("shape", [(16000, 80, 70), (80, 16000, 80)])
def test_large_steps_are_spread_over_the_workers(shape, method, client, tmp_path, monkeypatch):
    A, b = make_system(*shape, kappa=1.2)
    store = rk.prepare(
        A, tmp_path / "A.zarr", block_size=(8000, 40) if shape[0] > 80 else (40, 8000)
    )
    here = rk.solve(store, b, method=method, rtol=1e-5)
    monkeypatch.setattr(StoreTiles, "tile", lambda *args: pytest.fail("the client read a tile"))
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    there = rk.solve(store, b, method=method, rtol=1e-5, client=client)
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert_solves(there, A, b, 1e-5)
    assert error(there.x, here.x) < 1e-11
    assert all(after[worker] - before[worker] > 50 for worker in before)
    assert_clean(client)


def test_a_long_run_leaves_no_trail_of_vectors_or_task_groups(client):
    def remembered(dask_scheduler):
        spans = dask_scheduler.extensions["spans"].spans.values()
        return sum(len(span.groups) for span in spans)

    def sample(record):
        if record.iterations in (10, 50):
            gc.collect()
            samples.append(
                (tracemalloc.get_traced_memory()[0], client.run_on_scheduler(remembered))
            )

    n, samples = 100_000, []
    A = sparse.diags_array([np.ones(n), -np.ones(n)], offsets=[0, -1], shape=(n + 1, n))
    settings = {"method": "accelerated", "block_size": n, "max_iter": 50, "callback": sample}
    tracemalloc.start()
    try:
        with pytest.warns(rk.ConvergenceWarning):
            rk.solve(A, np.arange(n + 1), client=client, **settings)
    finally:
        tracemalloc.stop()
    (early_bytes, early_groups), (late_bytes, late_groups) = samples
    assert late_bytes - early_bytes < 40 * 8 * n / 2  # under half a vector a sweep
    assert late_groups == early_groups
    assert_clean(client)


def test_the_current_client_is_used(client):
    with client.as_current():
        assert "cluster" in rk.solve(*make_system(40, 10)).plan.scheduler


def test_updates_are_dask_tasks_with_readable_names():
    names = set()
    with Callback(pretask=lambda key, graph, state: names.add(key_split(key))):
        rk.solve(*make_system(*SHAPES["tall-deficient"]), method="accelerated", block_size=10)
    assert names == {"norms", "residual", "z-step", "x-step"}


def test_the_task_count_does_not_follow_the_tiles(tmp_path):
    A, b = make_system(2048, 32)

    def tasks_per_pass(height):
        store, tasks = rk.prepare(A, tmp_path / f"{height}.zarr", block_size=(height, 32)), []
        with Callback(pretask=lambda key, graph, state: tasks.append(key)):
            passes = rk.solve(store, b, method="accelerated").passes
        return len(tasks) / passes

    assert tasks_per_pass(8) == tasks_per_pass(512)
