"""Stopping at the noise, and what a solve that stops short is worth."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

import rebk_dask as rk
from tests.helpers import CASES, RUNGS, error, lapack, take_route, with_spectrum
from tests.operators import Duck, differences
from tests.regularization.oracle import blur, graded

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
norm = np.linalg.norm


def lsqr_iterate(A, b, steps, **keywords):
    return lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps, **keywords)[0]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, Duck])
@pytest.mark.parametrize("shape", [(90, 50), (50, 90)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_it_is_lsqrs_first_iterate_within_the_noise(form, shape, dtype):
    A, b, _, noise = graded(*shape, np.random.default_rng(0), dtype, decades=2)
    result = rk.solve(form(A), b, noise=noise)
    assert (result.converged, result.status) == (True, "converged")
    assert error(result.x, lsqr_iterate(A, b, result.iterations)) < 1e-6
    before = lsqr_iterate(A, b, result.iterations - 1)
    assert result.residual_norm <= 1.01 * noise < norm(b - A @ before)
    assert result.passes <= result.iterations + 4 and "within the noise" in result.summary()


def test_each_right_hand_side_stops_by_its_own_weighted_noise():
    rng = np.random.default_rng(0)
    A, B, _, noise = graded(80, 40, rng, decades=2, targets=(3,))
    weights, noise = rng.uniform(0.5, 1, 80), noise * [1, 5, 1e9]
    result, roots = rk.solve(A, B, noise=noise, weights=weights), np.sqrt(weights)
    for k in range(2):
        alone = rk.solve(roots[:, None] * A, roots * B[:, k], noise=noise[k])
        assert error(result.x[:, k], alone.x) < 1e-6
    assert result.converged and not result.x[:, 2].any()


@pytest.mark.parametrize("shape", [(90, 50), (50, 90)])
@pytest.mark.parametrize("term", ["damp", "diagonal", "matrix"])
def test_with_a_penalty_it_is_the_datas_residual_that_counts(shape, term):
    A, b, _, noise = graded(*shape, np.random.default_rng(0), decades=2)
    n = shape[1]
    L = {
        "damp": np.eye(n),
        "diagonal": np.diag(np.linspace(1, 2, n)),
        "matrix": differences(n).toarray(),
    }[term] / 30
    given = (
        {"damp": 1 / 30} if term == "damp" else {"penalty": np.diag(L) if term == "diagonal" else L}
    )
    result = rk.solve(A, b, noise=3 * noise, **given)
    stacked = np.vstack([A, L]), np.pad(b, (0, len(L)))
    assert result.converged and error(result.x, lsqr_iterate(*stacked, result.iterations)) < 1e-6
    before = lsqr_iterate(*stacked, result.iterations - 1)
    assert norm(b - A @ result.x) <= 3.03 * noise < norm(b - A @ before)


@pytest.mark.parametrize("decades", [0.3, 5])
@pytest.mark.parametrize(("shape", "rank"), [((200, 40), 40), ((60, 100), 20)])
def test_where_no_x_fits_it_is_the_least_squares_solution(shape, rank, decades):
    A, B, _, noise = graded(*shape, np.random.default_rng(0), float, decades, (2,), rank)
    with pytest.warns(UserWarning, match="No x fits 1 of the 2"):
        result = rk.solve(A, B, noise=noise * [0.3, 1.5])
    assert result.converged and error(result.x[:, 0], lapack(A, B[:, 0], 1e-12)) < 1e-6
    assert error(result.x[:, 1], rk.solve(A, B[:, 1], noise=1.5 * noise[1]).x) < 1e-6


def test_a_hopeless_solution_says_that_the_noise_was_too_small():
    rng = np.random.default_rng(0)
    A, b = with_spectrum(60, 6, [1, 1, 1, 1, 1, 1e-11], rng), rng.standard_normal(60)
    b += A @ (np.ones(6) - lapack(A, b, 1e-15))  # a small x, beside a large residual
    with pytest.warns(UserWarning, match="No x fits b to within the noise"):
        assert not rk.solve(A, b, noise=0.1).converged


def test_lstsq_refuses_it():
    with pytest.raises(rk.InputError, match="noise"):
        rk.lstsq(np.eye(3), np.ones(3), noise=0.1)


def test_slow_steps_go_on_where_some_x_fits():
    rng = np.random.default_rng(0)
    A = with_spectrum(80, 80, np.append(np.geomspace(1, 0.03, 60), np.full(20, 1e-5)), rng)
    b = rng.standard_normal(80)
    result = rk.solve(A, b, noise=0.2 * norm(b))
    assert result.converged and "was slow" in str(result.plan)
    assert 0.05 * norm(b) < result.residual_norm <= 0.202 * norm(b)


@pytest.mark.parametrize(
    "keywords",
    [{"bounds": (0, 1)}, {"rcond": 0.1}, {"method": "rebk"}, {"block_size": 2}],
    ids=lambda keywords: next(iter(keywords)),
)
def test_what_spoils_it_is_refused_by_name(keywords):
    with pytest.raises(rk.InputError, match=f"noise does not go with {next(iter(keywords))}"):
        rk.solve(np.eye(3), np.ones(3), noise=0.1, **keywords)


@pytest.mark.parametrize("noise", [-1, np.nan, "1", True, [1, 2]])
def test_a_bad_noise_is_named(noise):
    with pytest.raises(rk.InputError, match="noise"):
        rk.solve(np.eye(3), np.ones(3), noise=noise)


@pytest.mark.parametrize("steps", [3, 8, 30])
@pytest.mark.parametrize("damp", [0, 0.003])
def test_a_wide_solve_cut_short_fits_as_lsqr_does(steps, damp, monkeypatch):
    A, b, *_ = blur(200, 400, width=0.03)
    take_route("diagonal", monkeypatch)
    result, theirs = rk.solve(A, b, max_iter=steps, damp=damp), lsqr_iterate(A, b, steps, damp=damp)
    assert norm(b - A @ result.x) <= 1.15 * norm(b - A @ theirs)


@pytest.mark.parametrize("shape", [(300, 150), (150, 300)])
@pytest.mark.parametrize("term", ["none", "damp", "penalty", "bounds"])
def test_a_callback_can_stop_at_the_noise(shape, term, monkeypatch):
    A, b, x, noise = blur(*shape, width=0.03)
    terms = {"damp": 1e-3, "penalty": 0.1 * differences(shape[1]), "bounds": (0, None)}
    given = {term: terms[term]} if term in terms else {}
    take_route("diagonal", monkeypatch)
    monkeypatch.setattr("rebk_dask.planning.bounded.BoundedPlanner._best", lambda *_: None)
    result = rk.solve(A, b, callback=lambda it: it.residual_norm < 1.3 * noise, **given)
    assert result.status == "callback" and error(result.x, x) < 0.25
    stopped = next(it for it in result.history if it.residual_norm < 1.3 * noise)
    assert stopped.residual_norm == pytest.approx(norm(b - A @ result.x), rel=1e-4)


@pytest.mark.parametrize("decades", [9, 11, 12.5])
def test_a_wide_residual_is_as_small_as_lapacks(decades):
    rng = np.random.default_rng(0)
    A, b = with_spectrum(40, 90, np.geomspace(1, 10**-decades, 40), rng), rng.standard_normal(40)
    result, theirs = rk.solve(A, b), lapack(A, b, 1e-15)
    assert norm(b - A @ result.x) <= 10 * norm(b - A @ theirs) + 1e-5 * norm(b)
    assert error(result.x, theirs) < 10.0 ** (decades - 14)


@pytest.mark.parametrize("seed", range(CASES))
def test_no_stop_is_worse_than_the_start(seed, monkeypatch):
    """Wide, noisy and numerically singular, in any metric and after any budget."""
    rng, routes = (
        np.random.default_rng(seed),
        ("auto", "diagonal", "QR", "sketch", "escalating", *RUNGS),
    )
    m, n = np.sort(rng.integers(20, [80, 400]))[:: -1 if seed % 4 == 0 else 1]
    A, b, x, _ = blur(m, n, 10 ** rng.uniform(-2, -0.7), 10 ** rng.uniform(-6, 0), seed)
    A = A * 10 ** (rng.uniform(-1, 1, (m, 1)) * rng.choice([0, 0, 1]))
    damp, x0 = rng.choice([0, 0, 1e-7, 1e-2]), x if rng.random() < 0.25 else 0 * x
    x0 = x0 * (not damp)
    take_route(route := routes[seed % len(routes)], monkeypatch)
    A = sparse.csr_array(A * (1e-3 * A.max() < A)) if route in RUNGS else A
    result = rk.solve(A, b, damp=damp, x0=x0, max_passes=int(rng.choice([6, 12, 30, 100])))
    residual = norm(b - A @ result.x)
    assert np.hypot(residual, damp * norm(result.x)) <= 1.001 * norm(b - A @ x0), result.plan
    assert all(np.isfinite(check.residual_norm) for check in result.history)
    rounding = 1e-15 * norm(abs(A) @ abs(result.x))
    assert result.residual_norm == pytest.approx(residual, rel=1e-3, abs=10 * rounding)
    if result.converged and not damp:
        dense = A.toarray() if sparse.issparse(A) else A
        least = norm(b - A @ lapack(dense, b, 1e-9))
        assert residual <= 2 * least + 1e-5 * norm(b) + 100 * rounding, result.plan
