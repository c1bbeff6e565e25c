"""Damping, weights, several right-hand sides, and the types of data."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import SHAPES, assert_solves, error, lapack, make_system, with_spectrum

RUNS = [
    {},
    {"method": "accelerated"},
    {"method": "accelerated", "block_size": 12},
    {"method": "rebk"},
]


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("damp", "weighted"), [(0, True), (0.7, False), (2, True), (300, False)])
def test_damp_and_weights(shape, damp, weighted, run):
    A, b = make_system(*SHAPES[shape])
    (m, n), rng = A.shape, np.random.default_rng(1)
    weights = rng.uniform(0.5, 2, m) * (rng.random(m) > 0.1) if weighted else np.ones(m)
    roots = np.sqrt(weights)
    exact = lapack(
        np.vstack([roots[:, None] * A, damp * np.eye(n)]), np.append(roots * b, np.zeros(n))
    )
    x0 = rng.standard_normal(n) if damp else None
    result = rk.solve(A, b, damp=damp, weights=weights if weighted else None, x0=x0, **run)
    assert result.converged
    assert error(result.x, exact) < 1e-7
    assert result.residual_norm == pytest.approx(
        np.linalg.norm(roots * (b - A @ result.x)), abs=1e-6
    )


@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_damp_and_weights_on_a_cluster(shape, kind, client, tmp_path):
    A, b = make_system(*SHAPES[shape])
    store = rk.prepare(kind(A), tmp_path / "A.zarr", block_size=16)
    weights = np.linspace(0, 3, len(b))
    exact = np.linalg.solve(A.T * weights @ A + 4 * np.eye(A.shape[1]), A.T @ (weights * b))
    assert error(rk.solve(store, b, damp=2, weights=weights, client=client).x, exact) < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1]}, "entry 1 is -1"),
        ({"weights": [1, 1]}, "shape"),
        ({"weights": [1j] * 3}, "real"),
        ({"damp": -1}, "damp"),
    ],
)
def test_bad_weights_and_damping(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(np.eye(3), np.ones(3), **options)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_complex_data_and_several_right_hand_sides(shape, dtype, run):
    A, b = make_system(*SHAPES[shape], dtype=dtype)
    B = np.column_stack([b, 0 * b, 1e9j * b[::-1], 1e-9 * A[:, 0]])
    result, exact = rk.solve(A, B, **run), lapack(A.astype(complex), B)
    assert result.converged
    assert not result.x[:, 1].any()
    assert all(error(result.x[:, k], exact[:, k]) < 1e-7 for k in (0, 2, 3))


def test_right_hand_sides_share_their_passes():
    A, b = make_system(400, 50)
    B = np.random.default_rng(0).standard_normal((400, 16))
    assert (
        rk.solve(A, B, method="accelerated").passes
        <= rk.solve(A, b, method="accelerated").passes + 2
    )


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(shape, dtype, run, tmp_path):
    A, b = make_system(*SHAPES[shape], dtype=float if dtype is np.float32 else complex)
    store = rk.prepare(A.astype(dtype), tmp_path / "A.zarr")
    result = rk.solve(store, b.astype(dtype), **run)
    assert store.dtype == result.x.dtype == dtype
    assert_solves(result, A, b, 2e-5)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int64])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.coo_array, da.from_array])
def test_integers_and_booleans_do_not_overflow(dtype, wrap):
    rng = np.random.default_rng(0)
    A = rng.integers(2 if dtype is bool else np.iinfo(dtype).max, size=(300, 12)).astype(dtype)
    b = rng.integers(100, size=300).astype(np.uint8)
    assert_solves(rk.solve(wrap(A), b), A, b)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize("shape", [(45, 20), (20, 45)])
def test_every_sparse_format(layout, kind, shape):
    A = kind(sparse.random_array(shape, density=0.2, rng=0)).asformat(layout)
    assert_solves(rk.solve(A, np.ones(shape[0])), A, np.ones(shape[0]))


def test_duplicate_entries_add_up_and_are_left_in_the_callers_matrix():
    A = sparse.csr_array((np.array([100, 100, 1], np.int8), [0, 0, 1], [0, 2, 3]))
    np.testing.assert_allclose(rk.solve(A, [200, 1]).x, [1, 1])
    np.testing.assert_allclose(rk.solve(A.tocoo(), [200, 1]).x, [1, 1])
    assert A.nnz == 3


@pytest.mark.parametrize("kind", ["memory", "dask", "store"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_a_sparse_matrix_is_never_made_dense(kind, wide, tmp_path):
    rng = np.random.default_rng(0)
    A = sparse.random_array(
        (200_000, 20_000), density=4e-4, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()
    A, x = (
        (A.T.tocsr(), A @ rng.standard_normal(20_000)) if wide else (A, rng.standard_normal(20_000))
    )
    rk.solve(A, A @ x, memory_limit="100MB", rtol=0.1)  # the compiler's memory is not the solve's
    tracemalloc.start()
    source = da.from_array(A, chunks=50_000, asarray=False) if kind == "dask" else A
    source = rk.prepare(A, tmp_path / "A.zarr", memory_limit="100MB") if kind == "store" else source
    result = rk.solve(source, A @ x, memory_limit="100MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(result.x, x) < 1e-7
    assert peak < 150e6  # dense, it would be 32 GB


@pytest.mark.parametrize("shape", [(40, 6), (6, 40)])
@pytest.mark.parametrize(("damp", "rcond"), [(1e-9, 0.01), (0.02, 0.01), (5, 0.01), (1e9, 1e-12)])
def test_rcond_cuts_the_undamped_matrix(shape, damp, rcond):
    rng = np.random.default_rng(0)
    A = with_spectrum(*shape, np.array([1, 0.5, 0.1, 0.02, 5e-3, 1e-3]), rng)
    b = rng.standard_normal(len(A))
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    exact = Vh.T @ ((s > rcond) * s / (s**2 + damp**2) * (U.T @ b))
    assert error(rk.solve(A, b, damp=damp, rcond=rcond).x, exact) < 1e-6
