"""b and the weights, read with A's strips because they would not fit."""

import gc
import pickle
import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import (
    assert_clean,
    error,
    lapack,
    make_system,
    patched_workers,
    sparse_case,
    start_cluster,
    take_route,
)

pytestmark = pytest.mark.slow

M, LIMIT = 60_000, "2MB"  # the vectors would take 2.4 MB


def system(n=6, rank=None, kappa=3, k=None, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    A = make_system(M, n, rank, kappa=kappa, dtype=dtype, seed=seed)[0]
    return A, rng.standard_normal((M,) if k is None else (M, *k)) / 100, rng.uniform(0, 2, M)


def oracle(A, b, weights, damp=0.0):
    A, roots = A.toarray() if sparse.issparse(A) else A, np.sqrt(weights)
    kept = np.isfinite(A.sum(axis=1) + b + roots)
    stacked = np.vstack([(A * roots[:, None])[kept], damp * np.eye(A.shape[1])])
    x = lapack(stacked, np.append((b * roots)[kept], np.zeros(A.shape[1])), 1e-12)
    return x, np.where(kept, roots * (b - A @ x), 0)


def assert_streamed(result, x, z, tolerance=1e-7):
    assert result.converged
    assert isinstance(result.z, da.Array)
    assert error(result.x, x) < tolerance
    assert error(result.z.compute(), z) < tolerance
    assert result.residual_norm == pytest.approx(np.linalg.norm(z))


@pytest.mark.parametrize("route", ["auto", "QR", "sketch", "diagonal"], indirect=True)
@pytest.mark.parametrize(("rank", "damp", "dtype"), [(6, 0, float), (4, 0, complex), (4, 1, float)])
@pytest.mark.parametrize("gaps", [False, True])
def test_every_metric_and_feature(route, rank, damp, dtype, gaps, tmp_path):
    A, b, weights = system(rank=rank, dtype=dtype)
    settings = {"missing": "drop"} if gaps else {}
    if gaps:
        A[::101, 4], b[::103], weights[::107] = np.nan, np.nan, np.nan
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(1500, 3), **settings)
    result = rk.solve(store, b, weights=weights, damp=damp, memory_limit=LIMIT, **settings)
    assert_streamed(result, *oracle(A, b, weights, damp))
    assert result.rows_used == np.isfinite(A.sum(axis=1) + b + weights).sum()
    assert route != "auto" or result.passes <= (2 if rank == 6 or damp else 3)


@pytest.mark.parametrize("name", ["sparse Gram", "approximate factor"])
def test_a_sparse_panel(name, monkeypatch):
    rng = np.random.default_rng(0)
    part = sparse_case(rng, "panel")
    A = sparse.vstack([part] * (M // part.shape[0] + 1), "csr")
    b, weights = rng.standard_normal(A.shape[0]), rng.random(A.shape[0])
    take_route(name, monkeypatch)
    result = rk.solve(A, b, weights=weights, memory_limit=LIMIT)
    assert_streamed(result, *oracle(A, b, weights))
    assert result.plan.metric == name


@pytest.mark.parametrize(("A_scale", "b_scale"), [(1e-150, 1), (1e150, 1e160)])
def test_extreme_scales(A_scale, b_scale):
    A, b, weights = system()
    result = rk.solve(A * A_scale, b * b_scale, weights=weights, memory_limit=LIMIT)
    assert error(result.x * (A_scale / b_scale), oracle(A, b, weights)[0]) < 1e-7


def test_z_is_an_array_wherever_it_fits():
    A, b, weights = system()
    result = rk.solve(A, b, weights=weights, memory_limit="3MB")
    assert result.passes == 3  # the last is for z
    assert isinstance(result.z, np.ndarray)
    assert error(result.z, oracle(A, b, weights)[1]) < 1e-9


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_many_right_hand_sides_go_in_batches(missing):
    A, b, weights = system(k=(3, 4))
    if missing == "drop":
        b[::7, 1, 2] = np.nan
    result = rk.solve(A, b, weights=weights, memory_limit=LIMIT, missing=missing)
    x, z = zip(*(oracle(A, y, weights) for y in b.reshape(M, -1).T), strict=True)
    assert_streamed(result, np.transpose(x).reshape(6, 3, 4), np.transpose(z).reshape(b.shape))
    assert "batches" in str(result.plan)
    assert np.all(result.rows_used == np.isfinite(b).sum(axis=0))


def test_more_right_hand_sides_than_rows():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((50, 3)), rng.standard_normal((50, 4000))
    b[rng.random(b.shape) < 0.1] = np.nan
    x, z = zip(*(oracle(A, y, np.ones(50)) for y in b.T), strict=True)
    result = rk.solve(A, b, missing="drop", memory_limit=LIMIT)
    assert_streamed(result, np.transpose(x), np.transpose(z))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("b", np.nan, "b holds NaN at row 51234"),
        ("b", np.inf, "b holds infinity at row 51234"),
        ("weights", -1, "entry 51234 is -1"),
        ("A", np.nan, "A holds NaN at row 51234, column 0"),
    ],
)
def test_bad_values_are_placed(name, value, message):
    given = dict(zip(("A", "b", "weights"), system(), strict=True))
    given[name][51234] = value
    with pytest.raises(rk.InputError, match=message):
        rk.solve(**given, memory_limit=LIMIT)


@pytest.mark.parametrize("form", ["array", "store", "dask"])
def test_on_a_cluster(form, client, tmp_path):
    A, b, weights = system()
    given = {
        "array": lambda: (A, b, weights),
        "store": lambda: (rk.prepare(A, tmp_path / "A.zarr", block_size=(1500, 6)), b, weights),
        "dask": lambda: [da.from_array(part, 1500) for part in (A, b, weights)],
    }[form]()
    with client.as_current():
        result = rk.solve(*given[:2], weights=given[2], memory_limit=LIMIT, client=client)
        x, z = oracle(A, b, weights)
        assert error(result.x, x) < 1e-9
        assert error(client.compute(result.z).result(), z) < 1e-9
    del result
    gc.collect()
    assert_clean(client)


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_a_checkpoint_resumes_under_any_memory_and_knows_its_problem(route, tmp_path):
    A, b, weights = system(n=20)
    settings, seen = {"weights": weights, "checkpoint": tmp_path / "run"}, []
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(A, b, max_passes=8, memory_limit=LIMIT, **settings)
    assert (tmp_path / "run").stat().st_size < 50_000
    with pytest.raises(rk.InputError, match="another problem"):
        rk.solve(A, np.roll(b, 1), memory_limit=LIMIT, **settings)
    result = rk.solve(A, b, callback=seen.append, **settings)
    assert seen[0].passes > 7
    assert error(result.x, oracle(A, b, weights)[0]) < 1e-7


def test_reuse():
    A, b, weights = system()
    first = rk.solve(A, b, weights=weights, memory_limit=LIMIT)
    second = rk.solve(A, b**2, weights=weights, memory_limit=LIMIT, reuse=first)
    assert_streamed(second, *oracle(A, b**2, weights))
    with pytest.raises(rk.InputError, match="another problem"):
        rk.solve(A * [1, -1, 1, 1, 1, 1], b, weights=weights, memory_limit=LIMIT, reuse=first)


def test_a_lazy_z_keeps_its_scratch_store_for_as_long_as_it_lives(scratch):
    A, b, weights = system()
    result = rk.solve(da.from_array(A, 1500), b, weights=weights, memory_limit=LIMIT)
    assert_streamed(pickle.loads(pickle.dumps(result)), *oracle(A, b, weights))
    del result
    gc.collect()
    assert not list(scratch.iterdir())


def test_lstsq_streams_too():
    A, b, _ = system()
    x, squares, *_ = rk.lstsq(A, b, memory_limit=LIMIT)
    exact = np.linalg.lstsq(A, b)
    assert error(x.compute(), exact[0]) < 1e-9
    assert error(squares.compute(), exact[1]) < 1e-9


def test_memory_does_not_grow_with_the_rows(tmp_path):
    rng, peaks = np.random.default_rng(0), []
    for m in (400_000, 4_000_000):  # the first loads what it needs
        for name, shape in (("A", (m, 2)), ("b", m), ("w", m)):
            np.save(tmp_path / f"{name}.npy", rng.random(shape))
        tracemalloc.start()
        rk.solve(
            tmp_path / "A.npy", tmp_path / "b.npy", weights=tmp_path / "w.npy", memory_limit="12MB"
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 18e6  # b alone has 32 MB


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize(
    ("wide", "settings"),
    [(True, {}), (False, {"method": "accelerated"}), (False, {"method": "rebk"})],
)
def test_what_needs_long_vectors_is_refused_unread_with_a_figure_that_is_enough(wide, settings):
    A, b, _ = system()
    A, b, reads = A.T if wide else A, b[: 6 if wide else M], []
    lazy = da.from_array(A, 6000).map_blocks(lambda chunk: reads.append(1) or chunk, meta=A[:0, :0])
    with pytest.raises(rk.InputError, match="needs at least") as refusal:
        rk.solve(lazy, b, memory_limit=LIMIT, **settings)
    assert not reads
    figure = str(refusal.value).partition("at least ")[2].partition(". ")[0]
    assert rk.solve(lazy, b, memory_limit=figure, max_passes=10, **settings).passes > 1


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_a_lost_worker_is_sent_its_vectors_again(route):
    A, b, weights = system()
    with start_cluster(silence_logs=50) as own, patched_workers(own, partial(take_route, route)):

        def kill(record):
            if record.iterations == 2:
                own.restart_workers([min(own.nthreads())])

        result = rk.solve(A, b, weights=weights, memory_limit=LIMIT, client=own, callback=kill)
    assert result.iterations > 2
    assert error(result.x, oracle(A, b, weights)[0]) < 1e-7
