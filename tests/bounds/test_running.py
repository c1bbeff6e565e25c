"""Bounds with stores, tables, clusters and checkpoints."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import rebk_dask as rk
from tests.bounds.cases import ROUTES, bvls, take_route
from tests.helpers import assert_clean, error, make_system, with_spectrum

POSITIVE = 0, np.inf
pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


def test_a_store_takes_one_pass_and_a_check(tmp_path):
    A, b = make_system(3000, 60)
    rk.prepare(A, tmp_path / "A.zarr")
    result = rk.solve(tmp_path / "A.zarr", b, bounds=POSITIVE)
    assert result.passes == 2 and error(result.x, optimize.nnls(A, b)[0]) < 1e-12


@pytest.mark.parametrize("route", ROUTES)
def test_a_streamed_b(route, monkeypatch, tmp_path):
    take_route(route, monkeypatch)
    A, b = make_system(200_000, 4)
    np.save(tmp_path / "A.npy", A)
    result = rk.solve(tmp_path / "A.npy", b, bounds=(-0.5, 0.5), memory_limit="6MB")
    assert not isinstance(result.z, np.ndarray)
    assert result.converged and error(result.x, bvls(A, b, (-0.5, 0.5))) < 1e-8
    assert np.allclose(result.z, b - A @ result.x)


@pytest.mark.parametrize("route", ROUTES)
def test_on_a_cluster(route, monkeypatch, client, tmp_path):
    take_route(route, monkeypatch)
    A, b = make_system(2000, 30, kappa=1.5)
    rk.prepare(A, tmp_path / "A.zarr")
    result = rk.solve(tmp_path / "A.zarr", b, bounds=POSITIVE, client=client)
    assert result.converged and error(result.x, optimize.nnls(A, b)[0]) < 1e-8
    assert_clean(client)


@pytest.mark.parametrize(
    "route, shape, damp, stride",
    [
        ("dense Gram", (60, 20, 20), 0, 1),
        ("dense Gram", (60, 20, 5), 0, 1),
        ("QR", (60, 20, 5), 0, 1),
        ("dense rows", (10, 30, 10), 0, 1),
        ("dense rows", (10, 30, 10), 0.1, 1),
        ("sparse Gram", (600, 600, 600), 0.01, 1),
        ("iteration", (60, 20, 20), 0, 3),
        ("iteration", (10, 30, 10), 0, 7),
    ],
)
def test_a_checkpoint_resumes_at_any_step(route, shape, damp, stride, monkeypatch, tmp_path):
    take_route(route, monkeypatch)
    A, b = make_system(*shape)
    A = sparse.csr_array(np.diff(np.eye(601), axis=0)) if route == "sparse Gram" else A
    keywords = {"bounds": (-0.4, 2), "damp": damp}
    whole, runs = rk.solve(A, b, **keywords), 0
    while True:
        countdown = iter(range(stride - 1, -9, -1))
        keywords["callback"] = lambda _, countdown=countdown: next(countdown) <= 0
        result, runs = rk.solve(A, b, checkpoint=tmp_path / "state", **keywords), runs + 1
        if result.status != "callback":
            break
    assert runs > 1 and result.converged and error(result.x, whole.x) < 1e-8
    with pytest.raises(rk.InputError, match="its bounds differ"):
        rk.solve(A, b, checkpoint=tmp_path / "state", bounds=(-0.4, 3), damp=damp)


@pytest.mark.parametrize("route", ROUTES)
def test_a_finished_checkpoint_goes_on_to_a_tighter_tolerance(route, monkeypatch, tmp_path):
    take_route(route, monkeypatch)
    A, b = make_system(90, 40)
    for rtol in (1e-2, 1e-11):
        result = rk.solve(A, b, bounds=POSITIVE, rtol=rtol, checkpoint=tmp_path / "state")
        assert result.converged and error(result.x, optimize.nnls(A, b)[0]) < rtol


def test_a_slow_iteration_climbs_to_a_reduction(monkeypatch):
    monkeypatch.setattr("rebk_dask.planning.bounded._NEGLIGIBLE_SECONDS", 0)
    monkeypatch.setattr("rebk_dask.planning.bounded._HOPED_PASSES", 0)
    rng = np.random.default_rng(0)
    A, x = with_spectrum(400, 200, np.logspace(0, -4, 200), rng), rng.random(200)
    result = rk.solve(A, A @ x, bounds=POSITIVE)
    assert "proved slow" in str(result.plan) and result.passes < 40 and error(result.x, x) < 1e-8


@pytest.mark.parametrize("kind", ["plain", "damped", "twins", "ill"])
def test_a_tall_table_is_finished_from_its_triangle(kind, monkeypatch, tmp_path):
    monkeypatch.setattr("rebk_dask.solving.tables.table.QUICKLY_STAGED", 0)
    monkeypatch.setattr("rebk_dask.solving.opening.stage", None)
    rng, bounds, damp = np.random.default_rng(0), (-0.3, 0.8), 20 * (kind == "damped")
    A = 50 * with_spectrum(5000, 6, np.logspace(0, -7 if kind == "ill" else -1, 6), rng)
    x = np.array([0.5, 2, -1, 0.1, 0, 0.3])
    b = A @ x + rng.standard_normal(5000) * (kind != "ill")
    bounds = (-1, 2) if kind == "ill" else bounds
    stack = np.vstack([A, damp * np.eye(6)]), np.append(b, np.zeros(6))
    exact = x if kind == "ill" else bvls(*stack, bounds)
    if kind == "twins":
        A, exact, bounds = np.hstack([A, A]), np.tile(exact, 2) / 2, (-0.15, 0.4)
    pd.DataFrame(A).rename(columns=str).assign(y=b).to_parquet(tmp_path / "table.parquet")
    result = rk.solve(tmp_path / "table.parquet", target="y", bounds=bounds, damp=damp)
    assert result.converged and error(result.x, exact) < 1e-8 and result.passes <= 3
    assert result.normal_residual_norm < 1e-8 and np.allclose(result.z, b - A @ result.x)
