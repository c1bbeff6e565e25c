"""Stopping, budgets and what is reported."""

import dataclasses
from collections import Counter

import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.matrix.store import StoreTiles
from tests.helpers import error, lapack, make_system

RUNS = [
    {"method": "rebk", "block_size": 10},
    {"method": "accelerated", "block_size": 10},
    {"method": "accelerated", "block_size": 500},
]


@pytest.fixture(params=[(300, 60), (60, 300)], ids=["tall", "wide"])
def system(request):
    return make_system(*request.param, kappa=6)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("budget", [{"max_iter": 5}, {"max_passes": 9}, {"time_limit": 0}])
def test_a_budget_stops_the_run_with_a_warning(system, run, budget):
    A, b = system
    (name,) = budget
    with pytest.warns(rk.ConvergenceWarning, match=name):
        result = rk.solve(A, b, **run, **budget)
    assert (result.converged, result.status) == (False, name)
    assert result.iterations <= budget.get("max_iter", np.inf)
    assert result.passes <= budget.get("max_passes", np.inf)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert result.residual_norm <= np.linalg.norm(b) * (1 + 1e-12)


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("run", RUNS[1:])
@pytest.mark.parametrize("damp", [0, 7])
def test_the_residual_between_checks_is_that_of_the_iterate(run, damp):
    A, b = make_system(300, 60)
    records = rk.solve(A, b, damp=damp, **run).history
    for record in records[2:5]:
        x = rk.solve(A, b, damp=damp, max_iter=record.iterations, **run).x
        assert record.phase == "z-chain"
        assert record.residual_norm == pytest.approx(np.linalg.norm(b - A @ x))


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-11])
def test_rtol_bounds_the_error(system, run, rtol):
    result = rk.solve(*system, rtol=rtol, **run)
    assert result.status is rk.Status.CONVERGED
    assert result.error_estimate <= rtol
    assert error(result.x, lapack(*system)) <= 2 * rtol


@pytest.mark.parametrize("run", RUNS)
def test_a_reference_replaces_rtol(system, run):
    exact = lapack(*system)
    result = rk.solve(*system, reference=exact, atol=1e-4, **run)
    assert result.converged
    assert 1e-9 < np.linalg.norm(result.x - exact) <= 1e-4
    assert result.history[-1].error == pytest.approx(np.linalg.norm(result.x - exact))
    assert all(record.error is not None for record in result.history)


@pytest.mark.parametrize("run", RUNS)
def test_a_wrong_reference_is_never_reached(system, run):
    with pytest.warns(rk.ConvergenceWarning):
        result = rk.solve(*system, reference=lapack(*system) + 1, atol=1e-6, max_passes=500, **run)
    assert not result.converged


@pytest.mark.parametrize("run", RUNS)
def test_the_callback_sees_each_check_and_can_stop(system, run):
    seen = []
    with pytest.warns(rk.ConvergenceWarning, match="callback"):
        result = rk.solve(
            *system, callback=lambda record: seen.append(record) or len(seen) == 4, **run
        )
    assert result.status is rk.Status.CALLBACK
    assert [record.passes for record in seen] == [record.passes for record in result.history[:4]]


@pytest.mark.parametrize("memory_limit", [None, "250kB"])
@pytest.mark.parametrize("relative_stepsize", [6, 1e6])
def test_a_diverging_step_size_is_reported(system, relative_stepsize, memory_limit):
    with pytest.warns(rk.ConvergenceWarning, match="smaller step size"):
        result = rk.solve(
            *system, method="rebk", relative_stepsize=relative_stepsize, memory_limit=memory_limit
        )
    assert result.status is rk.Status.DIVERGED
    assert np.isfinite(result.x).all()


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
@pytest.mark.parametrize("shape", [(1200, 96, 96), (96, 1200, 70)])
@pytest.mark.parametrize("memory_limit", ["200kB", "700kB"])
@pytest.mark.slow
def test_passes_are_the_tiles_really_read(shape, method, memory_limit, tmp_path, monkeypatch):
    A, b = make_system(*shape, kappa=1.5)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=24)
    reads, read = Counter(), StoreTiles.tile
    monkeypatch.setattr(StoreTiles, "tile", lambda *args: reads.update([args[1:3]]) or read(*args))
    monkeypatch.setattr("rebk_dask.matrix.tiles.cache._MOST_ENTRIES", 0)
    result = rk.solve(store, b, method=method, memory_limit=memory_limit, max_passes=16)
    assert result.passes == pytest.approx(reads.total() / len(reads))


def test_the_result_is_frozen(system):
    with pytest.raises(dataclasses.FrozenInstanceError):
        rk.solve(*system).converged = False


def test_progress_goes_to_standard_error_when_asked(system, capsys):
    rk.solve(*system)
    assert capsys.readouterr() == ("", "")
    rk.solve(*system, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "100%" in err
