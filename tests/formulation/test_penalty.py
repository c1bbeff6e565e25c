"""A diagonal penalty, against LAPACK on the stacked system."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import (
    RUNGS,
    SHAPES,
    SPARSE_KINDS,
    assert_clean,
    error,
    lapack,
    make_system,
    sparse_case,
)


def oracle(A, b, penalty, damp=0.0, weights=1.0):
    A = A.toarray() if sparse.issparse(A) else A
    roots, n = np.sqrt(weights * np.ones(len(A))), A.shape[1]
    kept = np.isfinite(A.sum(axis=1) + b + roots)
    stacked = np.vstack([(A * roots[:, None])[kept], np.diag(penalty), damp * np.eye(n)])
    return lapack(stacked, np.append((b * roots)[kept], np.zeros(2 * n)), 1e-12)


def some_free(n, seed=0, share=0.3):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.3, 3, n) * rng.choice([-1, 1], n) * (rng.random(n) > share)


def assert_close(result, x, tolerance=1e-7):
    assert result.converged, result.summary()
    assert error(result.x, x) < tolerance


@pytest.mark.parametrize(
    "route", ["auto", "diagonal", "QR", "sketch", "escalating", *RUNGS], indirect=True
)
@pytest.mark.parametrize("seed", range(8))
def test_random_problems_on_every_route(route, seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        A = sparse_case(rng, rng.choice(SPARSE_KINDS))
        A = A.T.tocsr() if seed % 4 == 1 else A
    else:
        shape = list(SHAPES.values())[seed // 2 % 4]
        A = make_system(*shape, seed=seed, dtype=complex if rng.random() < 0.3 else float)[0]
    (m, n), damp = A.shape, rng.choice([0, 0, 0.5])
    b, penalty = rng.standard_normal(m), some_free(n, seed, rng.choice([0, 0.1, 0.8]))
    weights = rng.uniform(0.5, 2, m) * (rng.random(m) > 0.1)
    result = rk.solve(A, b, penalty=penalty, damp=damp, weights=weights)
    assert_close(result, x := oracle(A, b, penalty, damp, weights))
    z = np.sqrt(weights) * (b - A @ x)
    assert np.linalg.norm(result.z - z) < 1e-6 * np.linalg.norm(b)
    assert result.residual_norm == pytest.approx(np.linalg.norm(z), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk", "rek", "rdbk"])
@pytest.mark.parametrize("shape", [(40, 12, 6), (12, 30, 6)])
def test_blocks_and_methods_keep_the_least_norm(method, shape):
    A, b = make_system(*shape)
    penalty = np.where(np.arange(shape[1]) < 3, [2.0], 0)
    size = None if method == "rek" else 5
    result = rk.solve(A, b, penalty=penalty, method=method, block_size=size, rtol=1e-7)
    assert_close(result, oracle(A, b, penalty), 1e-6)


def test_equal_entries_are_damping():
    A, b = make_system(20, 50)
    for settings in ({}, {"rcond": 1e-10}, {"method": "rbk"}):
        result = rk.solve(A, b, penalty=[3, -3j] * 25, damp=4, **settings)
        assert np.array_equal(result.x, rk.solve(A, b, damp=5, **settings).x)
    assert_close(rk.solve(A, b, penalty=np.zeros(50)), lapack(A, b))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(scale):
    (A, b), penalty = make_system(60, 9), some_free(9)
    assert_close(rk.solve(A * scale, b * scale, penalty=penalty * scale), oracle(A, b, penalty))


def test_a_huge_entry_pins_its_column():
    A, b = make_system(60, 4)
    assert_close(rk.solve(A, b, penalty=[1e30, 0, 0, 0]), np.append(0, lapack(A[:, 1:], b)))


@pytest.mark.parametrize("n", [5, 70])
def test_right_hand_sides_with_their_own_gaps(n):
    A, penalty = make_system(150, n, n - 2)[0], some_free(n)
    b = np.random.default_rng(1).standard_normal((150, 3))
    A[3, 1] = b[5, 0] = b[9:20, 2] = np.nan
    result = rk.solve(A, b, penalty=penalty, missing="drop")
    assert_close(result, np.transpose([oracle(A, column, penalty) for column in b.T]))


@pytest.mark.parametrize("route", ["auto", "diagonal"], indirect=True)
def test_a_store_with_a_streamed_b(route, tmp_path):
    (A, b), penalty = make_system(60_000, 20, 15), some_free(20)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(1500, 8))
    result = rk.solve(store, b, penalty=penalty, memory_limit="2MB")
    assert_close(result, x := oracle(A, b, penalty))
    assert isinstance(result.z, da.Array)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ x))


@pytest.mark.parametrize(("shape", "method"), [((90, 30), "auto"), ((20, 45), "accelerated")])
def test_on_a_cluster_in_the_background(client, shape, method):
    (A, b), penalty = make_system(*shape), some_free(shape[1])
    lazy = {"penalty": da.from_array(penalty, 7), "method": method, "client": client}
    result = rk.submit(da.from_array(A, (30, 16)), b, rtol=1e-6, **lazy).result()
    assert_close(result, oracle(A, b, penalty), 1e-5)
    assert_clean(client)


def test_a_table_that_could_be_reduced_as_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("rebk_dask.solving.tables.table.QUICKLY_STAGED", 0)
    (A, b), penalty, path = make_system(500, 3), [0, 1, 2], tmp_path / "table.parquet"
    pd.DataFrame(np.c_[A, b], columns=list("uvwy")).to_parquet(path)
    np.save(tmp_path / "L.npy", penalty)
    result = rk.solve(path, target="y", penalty=tmp_path / "L.npy")
    assert_close(result, oracle(A, b, penalty))
    with pytest.raises(rk.InputError, match="its penalty differs"):
        rk.solve(path, target="y", reuse=result)


@pytest.mark.parametrize("shape", [(80, 30), (30, 80)])
def test_checkpoints_and_reuse_know_their_penalty(shape, tmp_path):
    (A, b), penalty = make_system(*shape), some_free(shape[1])
    saving = {"checkpoint": tmp_path / "run", "method": "accelerated", "block_size": 20}
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(A, b, penalty=penalty, max_passes=6, **saving)
    first = rk.solve(A, b, penalty=penalty)
    for settings in (saving, {"reuse": first}):
        for other in (penalty[::-1], None):
            with pytest.raises(rk.InputError, match="another problem"):
                rk.solve(A, b, penalty=other, **settings)
        assert_close(rk.solve(A, b, penalty=penalty, **settings), oracle(A, b, penalty))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": 2.0}, "use damp"),
        ({"penalty": [1, 2]}, "2 entries, but A has 3 columns"),
        ({"penalty": [1, np.nan, 2]}, "entry 1 is nan"),
        ({"penalty": ["a", "b", "c"]}, "penalty"),
        ({"penalty": [0, 1, 2], "rcond": 1e-3}, "rcond does not go with a penalty"),
        ({"penalty": [0, 1, 2], "method": "rk"}, "'rk' needs a consistent system"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(*make_system(9, 3), **settings)


def test_lstsq_refuses_it():
    with pytest.raises(rk.InputError, match="lstsq does not take penalty"):
        rk.lstsq(*make_system(9, 3), penalty=[0, 1, 2])
