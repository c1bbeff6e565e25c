"""Bounded solves against SciPy, and against an oracle in high precision."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import rebk_dask as rk
from rebk_dask.methods.bounds import pivoting
from tests.bounds.cases import ROUTES, awkward, bvls, exactly, random_box, take_route
from tests.helpers import error, lapack, make_system, with_spectrum

POSITIVE = 0, np.inf
pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


@pytest.fixture(params=ROUTES)
def way(request, monkeypatch):
    take_route(request.param, monkeypatch)
    return request.param


@pytest.mark.parametrize("seed", range(4))
def test_tall_systems_agree_with_scipy(way, seed):
    rng = np.random.default_rng(seed)
    A, b = make_system(90, int(rng.integers(2, 60)), seed=seed, kappa=20)
    lower, upper = random_box(rng, A.shape[1])
    result, exact = rk.solve(A, b, bounds=(lower, upper)), bvls(A, b, (lower, upper))
    assert result.converged and error(result.x, exact) < 1e-7
    for bound in (lower, upper):
        assert np.array_equal(result.x == bound, np.abs(exact - bound) < 1e-12)
    assert result.normal_residual_norm < 1e-6 * np.linalg.norm(A.T @ b)
    assert np.allclose(result.z, b - A @ result.x)
    assert error(rk.solve(A, b, bounds=POSITIVE).x, optimize.nnls(A, b)[0]) < 1e-7


@pytest.mark.parametrize("shape", [(8, 20, 8), (30, 16, 7), (12, 18, 5)])
@pytest.mark.parametrize("seed", range(2))
def test_of_several_minimisers_the_least_comes_back(way, shape, seed):
    (m, n, rank), rng = shape, np.random.default_rng(seed)
    A = 1.0 * rng.integers(-3, 4, (m, rank)) @ rng.integers(-3, 4, (rank, n))
    b, bounds = 10 * rng.standard_normal(m), random_box(rng, n)
    result = rk.solve(A, b, bounds=bounds)
    assert result.converged and error(result.x, exactly(A, b, bounds)) < 1e-7
    assert result.residual_norm <= np.linalg.norm(A @ bvls(A, b, bounds) - b) + 1e-7


def test_bounds_that_the_plain_solution_meets_change_nothing(way):
    A, b = make_system(20, 50)
    exact, x0 = lapack(A, b), np.linspace(-1, 1, 50)
    assert error(rk.solve(A, b, bounds=(exact - 0.01, exact + 3)).x, exact) < 1e-7
    assert error(rk.solve(A, b, bounds=(-9, 9), x0=x0).x, x0 + lapack(A, b - A @ x0)) < 1e-7


@pytest.mark.parametrize("route", [*ROUTES, "dense Gram"])
def test_no_wrong_answer_is_called_converged(route, monkeypatch):
    take_route(route, monkeypatch)
    converged = 0
    for seed in range(24):
        A, b, keywords = awkward(seed)
        result, exact = rk.solve(A, b, max_passes=120, **keywords), exactly(A, b, **keywords)
        assert np.array_equal(result.x, np.clip(result.x, *keywords["bounds"]))
        allowed = 1e-8 if result.status == "converged" else 3 * result.error_estimate
        size = max(np.linalg.norm(exact), np.linalg.norm(keywords.get("x0", 0)) * (not b.any()))
        assert not result.converged or np.linalg.norm(result.x - exact) <= allowed * size, seed
        converged += result.converged
    assert converged >= (24 if route in ("auto", "active set") else 15)


def test_a_small_gradient_in_a_weak_direction_is_no_convergence(way):
    rng = np.random.default_rng(0)
    A, x = with_spectrum(60, 20, [*np.ones(19), 1e-5], rng), 1 + rng.random(20)
    result = rk.solve(A, A @ x, bounds=POSITIVE, rtol=1e-4)
    assert result.converged and error(result.x, x) < 1e-4


def test_a_numerically_singular_blur_is_solved_on_its_face():
    t, rng = np.linspace(0, 1, 300), np.random.default_rng(0)
    A = np.exp(-(np.subtract.outer(t, t) ** 2) / 2e-3)
    b = A @ np.maximum(np.sin(20 * t), 0) + 1e-3 * rng.standard_normal(300)
    result = rk.solve(A, b, bounds=POSITIVE)
    assert result.converged
    assert error(result.x, optimize.nnls(A, b, maxiter=10**5)[0]) < max(result.error_estimate, 1e-8)


def test_variables_with_zero_multipliers_sit_exactly_on_their_bounds():
    A, x = make_system(80, 30)[0], np.maximum(np.arange(30) % 3 - 1.0, 0)
    assert np.array_equal(rk.solve(A, A @ x, bounds=POSITIVE).x == 0, x == 0)


def test_the_interior_guess_takes_over_from_pivoting(monkeypatch):
    take_route("dense Gram", monkeypatch)
    monkeypatch.setattr(pivoting, "_ROUNDS", 1)
    rng = np.random.default_rng(0)
    A, B = with_spectrum(90, 40, np.logspace(0, -3, 40), rng), rng.standard_normal((90, 3))
    bounds = -np.arange(40.0), np.where(np.arange(40) % 2, 9, np.inf)
    result = rk.solve(A, B, bounds=bounds)
    assert result.plan.metric == "dense Gram"
    assert error(result.x, np.transpose([bvls(A, b, bounds) for b in B.T])) < 1e-7


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(50, 20), (15, 40)])
@pytest.mark.parametrize("term", ["damp", "diagonal", "matrix"])
def test_weights_damping_and_penalties(way, form, shape, term):
    (m, n), rng = shape, np.random.default_rng(1)
    A, b, weights = rng.standard_normal(shape), rng.standard_normal(m), rng.random(m)
    diagonal, steps = (1 + rng.random(n)) * (np.arange(n) > 0), np.diff(np.eye(n), axis=0)
    L, keywords = {
        "damp": (2 * np.eye(n), {"damp": 2}),
        "diagonal": (np.diag(diagonal), {"penalty": diagonal}),
        "matrix": (3 * steps, {"penalty": form(3 * steps)}),
    }[term]
    result = rk.solve(form(A), b, bounds=(-0.02, 0.05), weights=weights, **keywords)
    roots = np.sqrt(weights)
    stack = np.vstack([A * roots[:, None], L]), np.append(roots * b, np.zeros(len(L)))
    assert result.converged and error(result.x, bvls(*stack, (-0.02, 0.05))) < 1e-7


@pytest.mark.parametrize("gaps", ["none", "shared", "own"])
def test_each_right_hand_side_has_its_own_active_set(way, gaps):
    rng = np.random.default_rng(2)
    A, B = rng.standard_normal((40, 8)), rng.standard_normal((40, 4)) * [1, 1e-30, 0, 5]
    if gaps != "none":
        B[3], B[5:9, 0] = np.nan, np.nan if gaps == "own" else 1
    X = rk.solve(A, B.reshape(40, 2, 2), bounds=POSITIVE, missing="drop").x.reshape(8, 4)
    for x, b in zip(X.T, B.T, strict=True):
        used = ~np.isnan(b)
        size = np.abs(b[used]).max() or 1
        assert np.allclose(x / size, optimize.nnls(A[used], b[used] / size)[0], 0, 1e-8)


@pytest.mark.parametrize("A_size, b_size", [(1, 0), (1e-150, 0), (1e150, 1e-100), (1e-90, 1e-90)])
def test_bounds_can_set_the_size_of_x(way, A_size, b_size):
    A, b = make_system(30, 6)
    bounds = np.array([1, -9, -9, -9, 0, -9]), np.array([2, 9, 9, -1, 9, 9])
    result = rk.solve(A * A_size, b * b_size, bounds=bounds)
    assert result.converged and error(result.x, bvls(A, b * (b_size / A_size), bounds)) < 1e-7


def test_problems_with_nothing_to_solve(way):
    A, b = make_system(9, 3)
    assert rk.solve(0 * A, b, bounds=([1, -2, -1], [2, -1, 1])).x.tolist() == [1, -1, 0]
    assert rk.solve(A, b, bounds=(0.3, 0.3)).x.tolist() == [0.3] * 3
    for right in (0 * b, -b * b):
        result = rk.solve(np.abs(A), right, bounds=POSITIVE)
        assert result.status == "converged" and not result.x.any()


@pytest.mark.parametrize("n", [2, 600])
def test_a_sparse_matrix_without_entries_leaves_the_penalty(n):
    A, lower = sparse.csr_array((1000, n)), np.resize([1, -1], n)
    result = rk.solve(A, np.ones(1000), penalty=1 + np.arange(n), bounds=(lower, 2))
    assert result.converged and error(result.x, np.maximum(lower, 0)) < 1e-8


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_start_within_the_tolerance_still_reaches_its_bounds(way, form):
    A, b = make_system(30, 6)
    exact = optimize.nnls(A, b)[0]
    result = rk.solve(form(A), b, bounds=POSITIVE, x0=exact + 1e-11)
    assert result.converged and np.array_equal(result.x == 0, exact == 0)


def test_single_precision_stays_within_the_bounds(way):
    A, b = make_system(60, 20)
    result = rk.solve(A.astype(np.float32), b, bounds=(-0.1, 0.1))
    assert result.converged and result.x.dtype == np.float32
    assert np.abs(result.x.astype(float)).max() <= 0.1
    assert error(result.x, bvls(A, b, (-0.1, 0.1))) < 1e-5


def test_a_reference_decides_when_to_stop(way):
    A, b = make_system(60, 20)
    exact = optimize.nnls(A, b)[0]
    result = rk.solve(A, b, bounds=POSITIVE, reference=exact, atol=1e-4)
    assert result.converged and np.linalg.norm(result.x - exact) <= 1e-4


@pytest.mark.parametrize(
    "budget", [{"max_iter": 0}, {"max_passes": 2}, {"callback": lambda _: True}]
)
def test_a_solve_that_stops_short_is_feasible(way, budget):
    A, b = make_system(60, 20)
    result = rk.solve(A, b, bounds=(0.1, 0.5), x0=np.linspace(-1, 1, 20), **budget)
    assert not result.converged and result.x.min() >= 0.1 and result.x.max() <= 0.5
    assert result.passes <= budget.get("max_passes", np.inf)


def chain(n):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def test_a_mesh_gets_a_sparse_factor():
    n, rng = 1500, np.random.default_rng(0)
    A = sparse.vstack([chain(n), np.ones((1, n))], format="csr")
    x = np.maximum(np.sin(np.arange(n) / 100), 0)
    pull = -1e-3 * rng.random(n) * (x == 0)
    b = A @ x + sparse.linalg.spsolve(A.T.tocsc(), pull)
    result = rk.solve(A, b, bounds=POSITIVE, memory_limit="40MB", max_passes=400)
    assert result.converged and result.plan.metric == "sparse Gram"
    assert error(result.x, x) < 1e-8


def test_graphs_with_a_null_space_get_the_least_norm_from_their_factor(monkeypatch):
    take_route("sparse Gram", monkeypatch)
    heights = np.random.default_rng(0).standard_normal((3, 400)).cumsum(axis=1)
    A = sparse.block_diag([chain(400)] * 3, format="csr")
    result = rk.solve(
        A, A @ heights.ravel(), bounds=(np.repeat([0, -999, 5], 400), None), max_passes=400
    )
    least = heights.min(axis=1)
    exact = heights - np.array([least[0], heights[1].mean(), least[2] - 5])[:, None]
    assert result.converged and error(result.x, exact.ravel()) < 1e-8
