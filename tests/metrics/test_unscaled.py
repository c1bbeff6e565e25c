"""A wide, inconsistent system, whose chain hands over to the unscaled one."""

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import error, lapack, take_route, with_spectrum


def dependent_rows(rng, dtype=float):
    A = with_spectrum(120, 900, np.geomspace(1, 0.5, 80), rng, dtype)
    return A / np.linalg.norm(A, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("dtype", "form"), [(float, np.asarray), (complex, np.asarray), (float, sparse.csr_array)]
)
def test_an_inconsistent_b_adds_hardly_a_pass(dtype, form, monkeypatch):
    rng = np.random.default_rng(0)
    A, x0 = dependent_rows(rng, dtype), rng.standard_normal((900, 2))
    consistent = A @ rng.standard_normal((900, 2))
    b = consistent + [0, 1] * rng.standard_normal((120, 2))
    take_route("diagonal", monkeypatch)
    result = rk.solve(form(A), b, x0=x0)
    assert result.converged
    assert error(result.x, x0 + lapack(A, b - A @ x0)) < 1e-8
    assert result.passes <= rk.solve(form(A), consistent, x0=x0).passes + 3


def test_the_growing_errors_of_its_chain_call_for_no_factor():
    rng = np.random.default_rng(0)
    Q, C = np.linalg.qr(rng.standard_normal((1500, 750)))[0], rng.standard_normal((750, 12_000))
    A, b = Q @ C, rng.standard_normal(1500)
    result = rk.solve(A, b)
    assert result.converged and result.plan.metric == "diagonal"
    assert error(result.x, C.T @ np.linalg.solve(C @ C.T, Q.T @ b)) < 1e-8


@pytest.mark.parametrize("noise", [1e-3, 1, 100])
def test_single_precision_leaves_nothing_in_the_null_space(noise, monkeypatch):
    rng = np.random.default_rng(1)
    A = dependent_rows(rng)
    b = A @ rng.standard_normal(900) + noise * rng.standard_normal(120)
    take_route("diagonal", monkeypatch)
    result = rk.solve(A.astype(np.float32), b)
    assert result.converged
    assert error(result.x, lapack(A, b)) < 1e-5
