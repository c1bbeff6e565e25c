"""A null space on a few columns costs neither a factor nor the scaling."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsmr

import rebk_dask as rk
from tests.helpers import assert_solves, error, lapack, saving_at_each_check

by_diagonal = pytest.mark.parametrize("route", ["diagonal"], indirect=True)
TAKEN_OUT = "is taken out of the diagonal metric"


def design(kind, rng, dtype=float):
    A = rng.standard_normal((1500, 150)).astype(dtype) * np.geomspace(1, 300, 150)
    A *= np.exp(2j * np.pi * rng.random(A.shape)) if dtype is complex else 1
    if kind == "dummies":
        return np.column_stack([A, np.ones(len(A)), np.eye(7)[rng.integers(7, size=len(A))]])
    return np.column_stack([A, A[:, [3, 80, 80]] * ([1, 1, 1] if kind == "copies" else [2, -5, 9])])


@by_diagonal
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["copies", "multiples", "dummies"])
def test_the_least_norm_in_few_passes(kind, wide, dtype, form, route):
    rng = np.random.default_rng(0)
    A = design(kind, rng, dtype)
    A = A.T if wide else A
    b = rng.standard_normal((len(A), 2))
    result = rk.solve(form(A), b)
    assert result.converged and error(result.x, lapack(A, b)) < 1e-8
    assert TAKEN_OUT in str(result.plan) and result.passes < 70  # unscaled, it takes over 500
    assert result.plan.rank == np.linalg.matrix_rank(A)


@by_diagonal
def test_a_start_keeps_its_part_in_the_null_space(route):
    rng = np.random.default_rng(1)
    A = design("multiples", rng)
    b, x0 = rng.standard_normal(len(A)), 1e-3 * rng.standard_normal(A.shape[1])
    result = rk.solve(A, b, x0=x0)
    assert TAKEN_OUT in str(result.plan)
    assert error(result.x, x0 + lapack(A, b - A @ x0)) < 1e-8


@by_diagonal
def test_columns_that_are_only_close_are_kept(route):
    rng = np.random.default_rng(2)
    A = design("copies", rng)[:, :-2]
    A[:, -1] += 1e-4 * rng.standard_normal(len(A))
    b = A @ rng.standard_normal(A.shape[1])
    result = rk.solve(A, b)
    assert "because they are independent" in str(result.plan)
    assert_solves(result, A, b)


@by_diagonal
@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
def test_it_is_saved_and_used_again(route, tmp_path, monkeypatch):
    saving_at_each_check(monkeypatch)
    rng = np.random.default_rng(3)
    A = design("dummies", rng)
    b, other = rng.standard_normal((2, len(A)))
    whole = rk.solve(A, b)
    cut = rk.solve(A, b, checkpoint=tmp_path / "saved", max_passes=whole.passes - 6)
    assert TAKEN_OUT in str(cut.plan) and not cut.converged
    resumed = rk.solve(A, b, checkpoint=tmp_path / "saved")
    assert_solves(resumed, A, b)
    assert resumed.passes < whole.passes + 6
    again = rk.solve(A, other, reuse=whole)
    assert_solves(again, A, other)
    assert again.passes < whole.passes


@pytest.mark.slow
def test_a_panel_is_recognised_beside_repeated_columns():
    rng = np.random.default_rng(0)
    people, rows = 30_000, np.arange(300_000)
    firms = np.where(rng.random(len(rows)) < 0.02, rng.integers(3000, size=len(rows)), rows // 100)
    effects = rows // 10, firms, rng.integers(500, size=len(rows))
    A = sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, it))) for it in effects], "csr")
    A, b = sparse.hstack([A, A[:, [7, people + 5]]], "csr"), rng.standard_normal(len(rows))
    result = rk.solve(A, b)
    assert result.plan.metric == "approximate factor"
    assert error(result.x, lsmr(A, b, 0, 1e-14, 1e-14)[0]) < 1e-8
