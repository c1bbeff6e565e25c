"""Dask arrays that are evaluated in the task that uses them."""

import threading
import time
import tracemalloc
from collections import Counter, namedtuple

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.storage.streams import collector_paused
from tests.helpers import (
    assert_clean,
    assert_solves,
    error,
    lapack,
    make_system,
    start_cluster,
    with_spectrum,
)

calls = Counter()
UNKEPT = "evaluated in the task"


def noted(chunk, name, seconds=0.0, block_id=None):
    calls[name, block_id] += 1
    time.sleep(seconds)
    return chunk.copy()


def counted(array, name="A", seconds=0.0):
    return array.map_blocks(noted, name, seconds, meta=array._meta)


def counts(name="A"):
    return [count for (own, _), count in calls.items() if own == name]


def kernel(rows, columns, height):
    depths = np.linspace(0, 1, columns)
    return da.linspace(0, 1, rows, chunks=height).map_blocks(
        lambda at: 1 / np.hypot((at[:, None] - depths) * columns, 1),
        new_axis=1,
        chunks=(height, columns),
        meta=np.empty((0, 0)),
    )


@pytest.fixture(autouse=True)
def _no_calls():
    calls.clear()


@pytest.fixture
def no_scratch(tmp_path):
    (tmp_path / "a file").touch()
    with dask.config.set({"temporary-directory": str(tmp_path / "a file")}):
        yield


def drawn(shape, chunks):
    return da.random.default_rng(1).standard_normal(shape, chunks=chunks)


GRAPHS = {
    "features": lambda: da.cos(drawn((300, 5), (50, 5)) @ drawn((5, 12), (5, 4))),
    "centred": lambda: (X := drawn((300, 12), (50, 6))) - X.mean(axis=0) / X.std(axis=0),
    "rechunked": lambda: drawn((300, 12), (150, 3)).rechunk((40, 12)),
    "overlap": lambda: drawn((300, 12), 60).map_overlap(lambda a: a + np.roll(a, 1, 0), depth=1),
    "cumulative": lambda: drawn((300, 12), (50, 12)).cumsum(axis=0),
    "twice over": lambda: da.concatenate([(X := drawn((150, 12), 50)), X]),
    "wide": lambda: drawn((300, 12), (50, 5)).T,
    "empty chunks": lambda: drawn((300, 12), ((100, 0, 200), (12, 0))),
    "unknown sizes": lambda: (X := drawn((300, 12), (50, 12)))[X[:, 0] > -1],
    "integers": lambda: (drawn((300, 12), 50) * 9).astype("int8"),
    "complex": lambda: da.exp(1j * drawn((300, 12), 50)),
    "sparse": lambda: drawn((300, 12), 50).map_blocks(
        lambda a: sparse.csr_array(a * (a > 0.5)), meta=sparse.csr_array((0, 0))
    ),
    "delayed": lambda: da.concatenate(
        [
            da.from_delayed(dask.delayed(np.add)(np.eye(12, k=k), ones), (12, 12), float)
            for ones in [dask.delayed(np.ones)(12)]
            for k in range(3)
        ]
    ),
}


def system_of(name):
    A = (lazy := GRAPHS[name]()).compute(scheduler="sync")
    return lazy, A, np.random.default_rng(0).standard_normal(A.shape[0])


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("room", [0.25, 0])
def test_graphs_of_every_kind(name, room, no_scratch, monkeypatch):
    monkeypatch.setattr("rebk_dask.readers.arrays.keeping._SHARED_ROOM", room)
    lazy, A, b = system_of(name)
    result = rk.solve(lazy, b, cache=False)
    assert_solves(result, A, b)
    assert UNKEPT in str(result.plan.reasons)


@pytest.mark.parametrize("name", ["centred", "unknown sizes", "sparse", "delayed"])
def test_graphs_on_a_cluster(name, client):
    lazy, A, b = system_of(name)
    result = rk.solve(lazy, b, cache=False, client=client)
    assert_solves(result, A, b)
    assert UNKEPT in str(result.plan.reasons)
    assert_clean(client)


def test_persisted_ancestors_stay_on_the_cluster(client, persist):
    lazy = da.cos(persist(drawn((300, 5), (50, 5))) @ make_system(5, 12)[0])
    A, b = lazy.compute(scheduler=client), np.arange(300.0)
    assert_solves(rk.solve(lazy, b, cache=False, client=client), A, b)


def test_a_graph_that_cannot_travel_is_solved_here(client):
    (A, b), lock = make_system(300, 12), threading.Lock()
    lazy = da.from_array(A, 50).map_blocks(lambda a: lock and a, name="locked", meta=A[:0])
    with pytest.warns(UserWarning, match="cannot evaluate A"):
        assert_solves(rk.solve(lazy, b, cache=False, client=client), A, b)


@pytest.mark.parametrize(
    "keywords",
    [
        {"damp": 2.0},
        {"weights": np.arange(300.0) % 3},
        {"intercept": True},
        {"bounds": (-0.01, 0.01)},
        {"penalty": np.arange(12.0)},
        {"method": "rebk"},
        {"missing": "drop"},
        {"x0": np.ones(12)},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_with_other_features(keywords):
    lazy, A, b = system_of("centred")
    result = rk.solve(lazy, b, cache=False, **keywords)
    assert result.converged and error(result.x, rk.solve(A, b, **keywords).x) < 1e-7


def test_a_chunk_that_scratch_has_no_room_for_is_let_go_at_once(no_scratch):
    lazy = counted(kernel(40_000, 100, 1000), seconds=0.02)
    tracemalloc.start()
    with collector_paused():
        result = rk.solve(lazy, np.sin(np.arange(40_000) / 99), memory_limit="12MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "no room to keep" in str(result.plan) and peak < 20e6


@pytest.mark.parametrize("wide", [False, True])
def test_a_short_side_takes_three_evaluations_at_most(wide, no_scratch):
    lazy = counted(kernel(40_000, 100, 1000))
    lazy, b = (lazy.T, np.ones(100)) if wide else (lazy, np.sin(np.arange(40_000) / 99))
    tracemalloc.start()
    result = rk.solve(lazy, b, memory_limit="12MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.passes <= 3 and sum(counts()) <= 3 * 40 + 2 and peak < 20e6
    assert UNKEPT in str(result.plan.reasons)
    assert_solves(result, lazy.compute(), b)


def test_a_streamed_b_and_its_lazy_z(no_scratch):
    lazy, b = kernel(100_000, 4, 2000), np.sin(np.arange(100_000) / 99)
    result = rk.solve(lazy, b, memory_limit="2MB")
    assert_solves(result, A := lazy.compute(), b)
    np.testing.assert_allclose(result.z.compute(), b - A @ result.x, atol=1e-10)


def test_shared_ancestors_are_evaluated_once_and_b_adds_one_evaluation():
    X, W = counted(drawn((600, 5), (50, 5)), "X"), counted(drawn((5, 12), (5, 12)), "W")
    lazy, x = counted(da.cos((X - X.mean(axis=0)) @ W)), np.arange(12.0)
    result = rk.solve(lazy, lazy @ x, cache=False)
    assert error(result.x, x) < 1e-8 and result.passes == 3
    assert counts("W") == [1] and sum(counts()) == 3 * 12 + 1
    assert sum(counts("X")) == sum(counts()) + 12  # and once for the mean


def test_a_large_ancestor_is_not_held_and_serves_its_neighbours(no_scratch):
    X = counted(drawn((40_000, 20), (2000, 20)), "X")
    result = rk.solve(lazy := X.rechunk((2000, 5)), b := np.ones(40_000), memory_limit="6MB")
    assert sum(counts("X")) <= 20 * result.passes + 4
    assert_solves(result, lazy.compute(), b)


@pytest.mark.parametrize("cache", ["auto", False])
def test_permuted_rows_do_not_bring_the_whole_into_memory(cache, scratch):
    lazy = drawn((16_000, 100), (1000, 100))[np.random.default_rng(0).permutation(16_000)]
    tracemalloc.start()
    result = rk.solve(lazy, b := np.ones(16_000), memory_limit="8MB", cache=cache)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6 if cache is False else "made from many others" in str(result.plan.reasons)
    assert_solves(result, lazy.compute(), b)


def test_auto_keeps_what_fits_or_is_costly_and_no_more(scratch):
    A, b = make_system(20_000, 20)
    lazy = da.from_array(A, (1000, 20))
    assert "into memory" in str(rk.solve(counted(lazy, "fits"), b).plan.reasons)
    costly = rk.solve(counted(lazy, "costly", 0.01), b, memory_limit="4MB")
    assert "keeping its 3.2 MB pays" in str(costly.plan.reasons)
    asked = rk.solve(counted(lazy, "asked"), b, memory_limit="4MB", cache=True)
    assert "scratch store" in str(asked.plan.reasons)
    assert [sum(counts(name)) for name in ("fits", "costly", "asked")] == [20, 22, 20]
    free = rk.solve(da.from_array(np.tile(A, (10, 1)), 10_000), np.tile(b, 10), memory_limit="40MB")
    assert "would not pay" in str(free.plan.reasons)
    for result in (costly, asked, free):
        assert_solves(result, A, b)


@pytest.mark.parametrize("name", ["features", "wide", "sparse", "integers"])
def test_with_room_for_only_some_chunks_those_are_kept(name, scratch, monkeypatch):
    lazy, A, b = system_of(name)
    usage = (0, 0, 6 * A.data.nbytes // 3)  # of which a quarter may be used
    monkeypatch.setattr("shutil.disk_usage", lambda path: namedtuple("Usage", "a b free")(*usage))
    monkeypatch.setattr("rebk_dask.readers.arrays.keeping._fits", lambda *_: False)
    monkeypatch.setattr("rebk_dask.readers.arrays.keeping.has_scratch_room", lambda _: False)
    monkeypatch.setattr("rebk_dask.matrix.tiles.cache._MOST_ENTRIES", 0)
    result = rk.solve(counted(lazy, seconds=0.002), b)
    assert_solves(result, A, b)
    assert "no room to keep" in str(result.plan.reasons)
    assert min(counts()) == 1 < sorted(counts())[-2] and not list(scratch.iterdir())


def changing(A, change, places):
    def evaluate(chunk, block_id=None):
        calls[block_id] += 1
        return change(chunk.copy(), calls[block_id]) if block_id in places else chunk

    return da.from_array(A, (100, 6)).map_blocks(evaluate, meta=A[:0])


def one_entry(chunk, count):
    chunk[7, 2] *= 1 + 1e-5 * count
    return chunk


@pytest.mark.parametrize("scale", [1, 1e-15])
def test_a_chunk_that_changes_is_named(scale):
    A, b = make_system(300, 12)
    A[:, 8] *= scale
    with pytest.raises(rk.InputError, match=r"Chunk \(2, 1\) of A .*cache=True"):
        rk.solve(changing(A, one_entry, {(2, 1)}), b, cache=False)


def test_a_chunk_that_changes_after_b_was_made_from_it_is_named(no_scratch):
    def evaluate(chunk, block_id=None):
        return chunk + np.random.random(chunk.shape) * (block_id == (0, 0))

    lazy = kernel(40_000, 20, 1000).map_blocks(evaluate, dtype=float)
    with pytest.raises(rk.InputError, match=r"Chunk \(0, 0\)"):  # though it is then kept
        rk.solve(lazy, lazy @ np.ones(20), memory_limit="10MB")


def test_a_chunk_that_changes_is_named_on_a_cluster(client):
    lazy = drawn((300, 12), 100).map_blocks(lambda a: a + np.random.random(a.shape))
    with pytest.raises(rk.InputError, match=r"Chunk \(\d, 0\) of A .*cache=True"):
        rk.solve(lazy, np.ones(300), cache=False, client=client)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_is_no_change(dtype):
    A, b = make_system(300, 12)
    A, towards = A.astype(dtype), np.array([-np.inf, np.inf], dtype)
    lazy = changing(A, lambda chunk, count: np.nextafter(chunk, towards[count % 2]), {(1, 0)})
    assert_solves(rk.solve(lazy, b, cache=False), A, b, 1e-5)


def test_auto_keeps_an_array_that_is_random_throughout(scratch):
    lazy = da.zeros((20_000, 20), chunks=(1000, 20)).map_blocks(lambda a: np.random.rand(*a.shape))
    result = rk.solve(lazy, lazy @ np.arange(20.0), memory_limit="4MB")
    assert error(result.x, np.arange(20.0)) < 1e-8


def test_a_shuffle_and_a_bad_value_are_refused():
    frame = dd.from_array(make_system(60, 3)[0], chunksize=20).shuffle(0, shuffle_method="disk")
    with pytest.raises(rk.InputError, match="cache=False .* shuffle"):
        rk.solve(lazy := frame.to_dask_array(), lazy[:, 0], cache=False)
    with pytest.raises(rk.InputError, match="cache must be"):
        rk.solve(np.eye(2), np.ones(2), cache="no")
    A, b = make_system(300, 12)
    A[207, 9] = np.nan
    with pytest.raises(rk.InputError, match="NaN at row 207, column 9"):
        rk.solve(da.from_array(A, (100, 6)) + 0, b, cache=False)


def test_a_checkpoint_resumes_whether_or_not_the_array_is_kept(tmp_path):
    lazy, A, b = system_of("centred")
    keywords = {"method": "rebk", "checkpoint": tmp_path / "run.ckpt"}
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(lazy, b, cache=True, max_iter=5, **keywords)
    assert error(rk.solve(lazy, b, cache=False, **keywords).x, lapack(A, b)) < 1e-7


@pytest.mark.slow
def test_a_matrix_larger_than_the_workers_and_a_named_run():
    lazy, x = kernel(300_000, 400, 2500), np.sin(np.arange(400) / 40)
    with start_cluster(memory_limit="600MB") as client:
        workers = set(client.nthreads())
        result = rk.submit(lazy, lazy @ x, client=client, name="kernel", cache=True).result(120)
        assert set(client.nthreads()) == workers and error(result.x, x) < 1e-8
        assert UNKEPT in str(result.plan.reasons)


def test_row_blocks_of_operators_get_a_gram_factor():
    class Block:
        def __init__(self, rows):
            self.rows, self.shape, self.dtype = rows, rows.shape, rows.dtype

        def made(self):
            calls["made"] += 1
            time.sleep(0.002)
            return self.rows

        def matmat(self, x):
            return self.made() @ x

        def rmatmat(self, y):
            return self.made().T @ y

        matvec, rmatvec = matmat, rmatmat

    rng = np.random.default_rng(0)
    A = with_spectrum(2000, 400, np.geomspace(1, 1e-3, 400), rng)
    result = rk.solve(list(map(Block, np.split(A, 4))), b := rng.standard_normal(2000))
    assert_solves(result, A, b)
    assert result.plan.metric in ("dense Gram", "QR") and calls["made"] < 4 * 100
