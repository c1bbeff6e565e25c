import doctest
import json

import numpy as np
import pytest

import rebk_dask as rk
from tests.helpers import lapack, make_system
from tests.methods.transcription import beta_max, blocks

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
A, b = make_system(24, 12, 8, kappa=1.5)
X = lapack(A, b)
START = {"x_error": np.linalg.norm(X), "z_error": np.linalg.norm(A @ X)}


def runs(count, k, **settings):
    results = [rk.solve(A, b, max_iter=k, seed=seed, **settings) for seed in range(count)]
    return np.array([r.x for r in results]) - X, np.array([r.z for r in results]) - (b - A @ X)


def mean_square(errors):
    return np.mean(np.sum(errors**2, axis=1))


def test_the_numbers_match_their_definitions():
    theory, alpha = rk.theory.analyze(A, block_size=4), 1.3
    s, square = np.linalg.svd(A, compute_uv=False)[:8], np.sum(A**2)
    rows, columns = beta_max(A, blocks(24, 4), []), beta_max(A, [], blocks(12, 4))
    assert (theory.rank, theory.estimated) == (8, False)
    assert theory.betas == pytest.approx((rows, columns))
    assert theory.delta(alpha) == pytest.approx(np.abs(1 - alpha * s**2 / square).max())
    eta, rho = (1 - (2 * alpha - alpha**2 * beta) * s[-1] ** 2 / square for beta in (rows, columns))
    assert (theory.eta(alpha), theory.rho(alpha), theory.rho_hat(alpha)) == pytest.approx(
        (eta, rho, max(eta, rho))
    )
    limit, optimal = theory.expected_error_stepsizes
    assert theory.delta(limit) == pytest.approx(1)
    assert theory.delta(optimal) == pytest.approx(
        (s[0] ** 2 - s[-1] ** 2) / (s[0] ** 2 + s[-1] ** 2)
    )
    assert theory.mean_square_stepsizes == pytest.approx(np.array([2, 1]) / max(rows, columns))
    tail = sum(rho ** (9 - step) * (1.05 * eta) ** step for step in range(9))
    expected = (1.05 * eta) ** 9 * 2**2 + (1 + 1 / 0.05) * alpha**2 * rows * 3**2 / square * tail
    assert theory.mean_square_bound(9, 2, 3, alpha, epsilon=0.05) == pytest.approx(expected)
    assert theory.mean_square_bound(9, 2, 3, alpha) < expected
    with pytest.raises(rk.InputError, match="alpha must lie"):
        theory.mean_square_bound(9, 2, 3, alpha=2.1 / theory.beta_max)


@pytest.mark.parametrize("k", [6, 20])
def test_the_bounds_hold_for_the_mean_of_many_runs(k):
    theory = rk.theory.analyze(A, block_size=4)
    x_errors, z_errors = runs(200, k, method="rebk", block_size=4)
    expected = theory.expected_error_bound(k, START["x_error"], np.linalg.norm(A.T @ b))
    # The lower limits keep a bound from passing by being vast.
    assert expected / 20 < np.linalg.norm(x_errors.mean(axis=0)) <= expected
    assert (
        theory.z_bound(k, START["z_error"]) / 100
        < mean_square(z_errors)
        <= theory.z_bound(k, START["z_error"])
    )
    assert (
        theory.mean_square_bound(k, **START) / 2000
        < mean_square(x_errors)
        <= theory.mean_square_bound(k, **START)
    )


def test_the_sharper_bound_of_rek():
    theory = rk.theory.analyze(A, block_size=1)
    sharp = theory.rek_bound(30, **START)
    assert sharp / 30 < mean_square(runs(200, 30, method="rek")[0]) <= sharp
    assert sharp < theory.mean_square_bound(30, **START)


def test_predicted_iterations_suffice():
    theory = rk.theory.analyze(A, block_size=4)
    k = theory.iterations(1e-5, **START)
    assert theory.mean_square_bound(k, **START) <= 1e-10 < theory.mean_square_bound(k - 1, **START)
    assert (
        k / 4 < rk.solve(A, b, method="rebk", block_size=4, reference=X, atol=1e-5).iterations <= k
    )


@pytest.mark.parametrize("shape", [(1500, 300, 250), (300, 1500, 300)])
def test_out_of_core_the_singular_values_are_estimated_and_say_so(shape, tmp_path):
    M, _ = make_system(*shape)
    store = rk.prepare(M, tmp_path / "A.zarr", block_size=100)
    theory = rk.theory.analyze(store, memory_limit="1.5MB")
    s = np.linalg.svd(M, compute_uv=False)
    assert theory.estimated
    assert theory.beta_max == pytest.approx(
        beta_max(M, blocks(shape[0], 100), blocks(shape[1], 100))
    )
    assert (theory.sigma_max, theory.sigma_min) == pytest.approx((s[0], s[shape[2] - 1]), rel=0.01)


def test_beta_of_a_large_block():
    M = np.random.default_rng(0).standard_normal((700, 600))
    expected = (np.linalg.norm(M, 2) / np.linalg.norm(M)) ** 2
    assert rk.theory.beta_max(M, block_size=700) == pytest.approx((expected, expected))


def test_info_shows_the_safe_step_sizes(rebk):
    rk.prepare(A, "A.zarr", block_size=4)
    report = json.loads(rebk("info", "A.zarr", "--json")[1])
    assert report["safe_stepsizes_below"] == pytest.approx(
        2 / beta_max(A, blocks(24, 4), blocks(12, 4))
    )


def test_the_docstring_example():
    assert doctest.testmod(rk.theory) == (0, 2)
