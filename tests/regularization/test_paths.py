"""Paths against dense algebra, on every route. REBK_CASES sets the number of cases."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import CASES, error
from tests.operators import Duck, differences
from tests.regularization.oracle import assert_is_exact, blur, exact_path, graded, take

ROUTES = "QR", "Gram", "iteration"
undecided = pytest.mark.filterwarnings("ignore:The rule .* has no clear optimum")


def draw_penalty(rng, n):
    return [
        None,
        None,
        np.full(n, 3.0),
        2.0 * (np.arange(n) >= rng.integers(1, 3)),
        rng.uniform(0.3, 3, n) * (rng.random(n) < 0.9),
        differences(n, int(rng.integers(1, 3))),
        rng.standard_normal((n + 3, n)) / np.sqrt(n),
    ][rng.integers(7)]


@undecided
@pytest.mark.parametrize("seed", range(CASES // 2))
def test_random_paths_agree_with_dense_algebra(seed, monkeypatch):
    rng, route = np.random.default_rng(seed), ROUTES[seed % 3]
    m, n = rng.permutation([rng.integers(15, 40), rng.integers(40, 90)])
    dtype, targets = complex if rng.random() < 0.25 else float, (2,) * (rng.random() < 0.3)
    rank = min(m, n) - 3 * (rng.random() < 0.25)
    A, b, _, noise = graded(m, n, rng, dtype, rng.uniform(1, 3), targets, rank)
    L, size = draw_penalty(rng, n), 10 ** rng.uniform(-4, 4)
    weights = rng.uniform(0.5, 2, m) * (rng.random(m) < 0.9) if rng.random() < 0.3 else None
    named = size * np.geomspace(0.003, 3, 7) if rng.random() < 0.5 else None
    rule = {"rule": "discrepancy", "noise": noise} if seed % 4 == 3 else {}
    form = rng.choice([np.asarray, np.asarray, sparse.csr_array, Duck])
    take(route, monkeypatch)
    path = rk.regularize(form(A := size * A), b, named, penalty=L, weights=weights, **rule)
    assert path.converged, path.summary()
    for column in np.ndindex(targets):
        exact = exact_path(A, b[(..., *column)], path.strengths, L, weights)
        assert_is_exact(path, exact, column, 2.5 if route == "iteration" else 1e-6)
        (at,) = np.flatnonzero(path.strengths == np.asarray(path.strength)[column])
        estimates = path.error_estimates[(..., *column)]
        needed = estimates[at] if named is None else estimates.max()
        assert needed <= max(1e-8, path.result.error_estimate) and (needed < 1e-5 or named is None)
        assert np.array_equal(path.x[(..., *column)], path.solutions[(at, ..., *column)])
        assert error(path.x[(..., *column)], exact.solutions[at]) <= 3 * max(1e-8, needed)
        if rule:
            fitting = exact.residual_norms <= 1.01 * np.asarray(noise)[column]
            few = path.degrees_of_freedom[(..., *column)][fitting].min(initial=m) < 0.05 * m
            assert at == np.flatnonzero(fitting).max(initial=0) or (few and fitting[at])
        elif route != "iteration" and not (targets and named is None):
            sound = path._rows[0] - exact.degrees_of_freedom > 1e-4  # or the oracle is rounding
            assert not sound[at] or exact.gcv[at] <= (1 + 1e-6) * exact.gcv[sound].min()


@pytest.mark.parametrize("route", ["QR", "iteration"])
@pytest.mark.parametrize("shape", [(300, 150), (150, 300)])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_each_rule_comes_near_the_best_strength(route, shape, smooth, monkeypatch):
    A, b, x, noise = blur(*shape, width=0.03)
    L = differences(shape[1]) if smooth else None
    best = min(
        error(it, x) for it in rk.regularize(A, b, np.geomspace(1e-3, 10, 33), penalty=L).solutions
    )
    take(route, monkeypatch)
    for rule in ("gcv", "discrepancy", "lcurve"):
        given = {"noise": noise} if rule == "discrepancy" else {}
        path = rk.regularize(A, b, rule=rule, penalty=L, rtol=1e-5, **given)
        assert path.converged and path.strengths[1] < path.strength < path.strengths[-2]
        assert error(path.x, x) <= 1.4 * best, path.summary()


@pytest.mark.parametrize("route", ["QR", "iteration"])
@pytest.mark.parametrize("shape", [(400, 60), (150, 400)])
def test_one_huge_singular_value_does_not_end_the_search(route, shape, monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape) * np.geomspace(1, 0.01, shape[1]) + 300
    b = A @ rng.standard_normal(shape[1]) + 0.5 * rng.standard_normal(shape[0])
    take(route, monkeypatch)
    assert rk.regularize(A, b).strength < 3


@pytest.mark.parametrize("guess", [1, 0.997])
def test_the_margin_over_the_noise_does_not_bias_a_very_tall_fit(guess):
    A, b, x, noise = graded(20_000, 60, np.random.default_rng(0), decades=3)
    path = rk.regularize(A, b, rule="discrepancy", noise=guess * noise)
    errors = np.linalg.norm((path.solutions - x) @ A.T, axis=1)
    assert np.linalg.norm(A @ (path.x - x)) <= 1.5 * errors.min()


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_extreme_sizes_scale_the_path(size):
    A, b, *_ = graded(40, 20, np.random.default_rng(0))
    strengths = np.geomspace(1e-3, 1, 7)
    plain, scaled = (rk.regularize(c * A, b / c**0.5, c * strengths) for c in (1, size))
    assert scaled.strength == pytest.approx(size * plain.strength)
    assert error(scaled.solutions * size**1.5, plain.solutions) < 1e-10
    assert error(scaled.penalty_norms * size**1.5, plain.penalty_norms) < 1e-10


def test_columns_of_very_different_sizes_keep_their_digits():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 40)) * np.geomspace(1e5, 1, 40)
    b = A @ (1 / np.geomspace(1e5, 1, 40)) + 3 * rng.standard_normal(500)
    path = rk.regularize(A, b)
    assert path.converged and error(path.x, exact_path(A, b, [path.strength]).solutions[0]) < 1e-8


@pytest.mark.parametrize("route", ["QR", "iteration"])
def test_an_unclear_optimum_is_warned_of(route, monkeypatch):
    A, b, _, noise = blur(120, 40, width=0.05)
    rng, easy = np.random.default_rng(0), np.random.default_rng(1).standard_normal((200, 10))
    take(route, monkeypatch)
    for given, words in (
        ((A, b, [1, 2, 4]), "weakest"),
        ((A, b, [1e-5, 2e-5, 4e-5]), "strongest"),
        ((easy, rng.standard_normal(200)), "nothing but noise"),
    ):
        with pytest.warns(UserWarning, match=f"no clear optimum.*{words}"):
            assert words in rk.regularize(*given).summary()
    with pytest.warns(UserWarning, match="no strength fits b to within the noise"):
        rk.regularize(easy, rng.standard_normal(200), rule="discrepancy", noise=noise)
    with pytest.warns(UserWarning, match="no corner"):
        rk.regularize(easy, easy @ np.ones(10), rule="lcurve")


@undecided
@pytest.mark.parametrize("route", ROUTES)
def test_zeros_are_solved(route, monkeypatch):
    A, b, *_ = graded(30, 12, np.random.default_rng(0), decades=2)
    take(route, monkeypatch)
    for given in (0 * A, b), (A, 0 * b), (A.T, np.zeros(12)):
        path = rk.regularize(*given)
        assert path.converged and not path.x.any() and path.summary()
    path = rk.regularize(A, np.column_stack([b, 0 * b]))
    assert path.converged and not path.x[:, 1].any()
    assert error(path.x[:, 0], exact_path(A, b, path.strength[:1]).solutions[0]) < 1e-7


def test_a_path_that_is_cut_short_says_so(monkeypatch):
    A, b, *_ = blur(200, 300)
    take("iteration", monkeypatch)
    with pytest.warns(rk.ConvergenceWarning), warnings.catch_warnings(record=False):
        path = rk.regularize(A, b, max_passes=20)
    assert not path.converged and path.passes <= 20
    assert np.linalg.norm(b - A @ path.x) == pytest.approx(path.result.residual_norm)
    assert path.result.residual_norm < 0.1 * np.linalg.norm(b)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": (0, 1)}, "regularize does not go with bounds"),
        ({"damp": 1}, "damp"),
        ({"x0": np.zeros(3)}, "x0"),
        ({"method": "rebk"}, "method"),
        ({"rule": "gvc"}, "gcv"),
        ({"rule": "discrepancy"}, "needs noise"),
        ({"noise": 1.0}, "makes no use of noise"),
        ({"rule": "discrepancy", "noise": np.ones(5)}, "one for each right-hand side"),
        ({"strengths": [1, 0]}, "positive"),
        ({"strengths": [1, np.nan]}, "positive"),
        ({"strengths": []}, "positive"),
        ({"strengths": "1"}, "positive"),
        ({"strengths": [[1, 2]]}, "list"),
        ({"penalty": np.zeros(3)}, "penalty is zero"),
        ({"path": 1}, "Unknown keyword"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(rk.InputError, match=words):
        rk.regularize(np.eye(5, 3), np.ones(5), **keywords)


@pytest.mark.parametrize("rule", ["gcv", "discrepancy", "lcurve"])
def test_the_plot_marks_the_choice(rule):
    from matplotlib.figure import Figure

    A, b, _, noise = blur(100, 80, width=0.04)
    path = rk.regularize(A, b, rule=rule, noise=noise if rule == "discrepancy" else None)
    own, l_curve = path.plot(Figure().subplots(1, 2))
    assert own.lines[1].get_xdata() == [path.strength]
    assert l_curve.lines[1].get_xdata() == pytest.approx([path.result.residual_norm])
    assert f"{path.strength:.4g}" in path._repr_html_()
