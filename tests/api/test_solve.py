"""Every kind of system and source, against LAPACK."""

import dask.array as da
import numpy as np
import pytest
import zarr

import rebk_dask as rk
from tests.helpers import SHAPES, assert_solves, error, lapack, make_system, read_with_scipy

METHODS = ["auto", "accelerated", "rebk"]


def as_source(kind, A, folder, chunks=(16, 10)):
    if kind == "dask":
        return da.from_array(A, chunks) * 1
    if kind in ("zarr", "raw-zarr"):
        compressors = "auto" if kind == "zarr" else None
        return zarr.create_array(
            folder / "own.zarr", data=A, chunks=chunks, compressors=compressors
        )
    if kind in ("store", "store-path"):
        store = rk.prepare(A, folder / "A.zarr", block_size=chunks)
        return store if kind == "store" else folder / "A.zarr"
    if kind == "npy":
        np.save(folder / "A.npy", A)
        return str(folder / "A.npy")
    return A


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("kind", "consistent"),
    [
        *((kind, True) for kind in ("numpy", "zarr", "store-path")),
        *((kind, False) for kind in ("numpy", "dask", "raw-zarr", "store", "npy")),
    ],
)
def test_every_system_from_every_source(kind, shape, consistent, method, tmp_path):
    A, b = make_system(*SHAPES[shape], consistent)
    result = rk.solve(as_source(kind, A, tmp_path), b, method=method)
    assert_solves(result, A, b)
    residual = b - A @ result.x
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual), abs=1e-12)
    assert result.normal_residual_norm == pytest.approx(np.linalg.norm(A.T @ residual), abs=1e-12)
    np.testing.assert_allclose(result.z, b - A @ lapack(A, b), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", SHAPES)
def test_zero_rows_columns_and_blocks(shape, method):
    A, b = make_system(*SHAPES[shape])
    A[8:16], A[:, 16:24], A[3], A[:, 30] = 0, 0, 0, 0
    assert_solves(rk.solve(A, b, method=method, block_size=8), A, b)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(25))
def test_random_shapes_ranks_and_chunkings(seed, method):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 70, 2)
    A, b = make_system(m, n, rng.integers(1, min(m, n) + 1), seed % 3 == 0, seed, kappa=6)
    chunks = int(rng.integers(1, m + 1)), int(rng.integers(1, n + 1))
    assert_solves(rk.solve(da.from_array(A, chunks), b, method=method, seed=seed), A, b)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(6000, 100, 100), (100, 6000, 75)])
@pytest.mark.slow
def test_a_matrix_several_times_the_memory_limit(shape, method, tmp_path):
    A, b = make_system(*shape, kappa=1.5)
    store = rk.prepare(A, tmp_path / "A.zarr", memory_limit="1.5MB")
    assert_solves(rk.solve(store, b, method=method, memory_limit="1.5MB"), A, b)


@pytest.mark.parametrize("name", ["paper/abtaha1.mtx", "paper/substitutes/rel7.mat"])
@pytest.mark.slow
def test_real_matrices_as_dense_stores(name, tmp_path):
    A = read_with_scipy(name)[0].toarray().astype(float)
    b = np.random.default_rng(0).standard_normal(len(A))
    assert_solves(rk.solve(rk.prepare(A, tmp_path / "A.zarr"), b), A, b)


def test_accelerated_sweeps_take_few_passes():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((4000, 1000)), rng.standard_normal(4000)
    result = rk.solve(A, b, method="accelerated", block_size=125)
    assert_solves(result, A, b)
    assert result.passes <= 36
    assert result.plan.blocks == (32, 8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("block_size", [8, 200])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_warm_start_keeps_its_null_space_part(shape, block_size, method):
    A, b = make_system(*SHAPES[shape])
    x0 = np.random.default_rng(1).standard_normal(A.shape[1])
    result = rk.solve(A, b, x0=x0, method=method, block_size=block_size)
    assert error(result.x, x0 + lapack(A, b - A @ x0)) < 1e-7


def test_a_warm_start_saves_passes():
    A, b = make_system(400, 60)
    cold = rk.solve(A, b, method="accelerated", block_size=10)
    assert rk.solve(A, b, method="accelerated", block_size=10, x0=cold.x).passes < cold.passes


@pytest.mark.parametrize("method", METHODS)
def test_the_callers_arrays_are_left_alone(method):
    A, b = make_system(60, 20)
    x0 = np.ones(20)
    for array in (A, b, x0):
        array.flags.writeable = False
    result = rk.solve(A, b, x0=x0, method=method, block_size=7)
    assert_solves(result, A, b)
    assert not np.shares_memory(result.x, x0)
    assert not np.shares_memory(result.z, b)


def test_the_seed_decides_the_run():
    A, b = make_system(60, 20)

    def run(seed):
        return rk.solve(A, b, method="rebk", seed=seed).x

    assert np.array_equal(run(1), run(1))
    assert not np.array_equal(run(1), run(2))
    assert np.array_equal(run(np.random.default_rng(5)), run(np.random.default_rng(5)))


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_sample_of_rows_saves_passes_and_costs_little_when_it_cannot(
    route, on_cluster, tmp_path, request
):
    rng = np.random.default_rng(0)
    A, noise = rng.standard_normal((12800, 100)), rng.standard_normal(12800)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(200, 50))
    client = request.getfixturevalue("client") if on_cluster else None
    for b, saving in ((A @ np.ones(100) + 1e-2 * noise, 1), (noise, -0.1)):
        sampled, plain = (
            rk.solve(store, b, client=client, block_size=size) for size in (None, 200)
        )
        assert_solves(sampled, A, b)
        assert "sample" in str(sampled.plan)
        assert sampled.passes <= plain.passes - saving


@pytest.mark.parametrize("method", ["auto", "accelerated"])
@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_a_store_larger_than_the_page_cache(route, method, tmp_path, monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.tiles.weighted.page_cache_bytes", lambda: 2e6)
    A, b = make_system(5000, 150)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(333, 75))
    assert_solves(rk.solve(store, b, method=method, memory_limit="5MB"), A, b)
