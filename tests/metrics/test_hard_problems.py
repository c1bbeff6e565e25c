"""Ill-conditioned, rank-deficient and badly scaled problems, with default settings."""

import re

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.execution import sketches
from rebk_dask.metrics import factor
from tests.helpers import (
    assert_solves,
    data_file,
    error,
    lapack,
    make_system,
    read_with_scipy,
    with_spectrum,
)

pytestmark = pytest.mark.slow

LSQ = "well1850.mtx.gz illc1033.mtx.gz illc1033.mat Maragal_1.mat Maragal_3.mat"
LSQ += " lp_ship04s.mat ash219.mtx lp_afiro.mtx"
PAPER = "abtaha1.mtx flower_5_1.mat football.mat Sandi_authors.mtx WorldCities.mat"
NIST = "Filip Longley NoInt1 NoInt2 Norris Pontius Wampler1 Wampler2 Wampler3 Wampler4 Wampler5"


@pytest.mark.parametrize(
    "name", [f"lsq/{n}" for n in LSQ.split()] + [f"paper/{n}" for n in PAPER.split()]
)
def test_real_matrices(name):
    A, b = read_with_scipy(name)
    b = np.random.default_rng(0).standard_normal(A.shape[0]) if b is None else b
    result = rk.solve(A, b)
    assert_solves(result, A, b, 1e-6)
    assert result.passes <= (12 if name.startswith("lsq") else 40)


@pytest.mark.parametrize("name", NIST.split())
@pytest.mark.parametrize("streamed", [False, True])
def test_nists_certified_values(name, streamed, tmp_path):
    text = data_file(f"nist/{name}.dat").read_text()
    powers, certified = np.array(re.findall(r"^\s+B(\d+)\s+(\S+)\s+\S+\s*$", text, re.M), float).T
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], ndmin=2)
    A = (
        np.column_stack([np.ones(len(data)), data[:, 1:]])
        if name == "Longley"
        else data[:, 1:] ** powers
    )
    source = rk.prepare(A, tmp_path / "A.zarr", block_size=(len(A) // 5 + 1, 4)) if streamed else A
    result = rk.solve(source, data[:, 0])
    assert result.converged
    assert result.plan.rank == len(certified)
    np.testing.assert_allclose(result.x, certified, rtol=1e-5 if name == "Wampler5" else 1e-6)


@pytest.fixture(scope="module")
def bases():
    rng = np.random.default_rng(0)
    return [np.linalg.qr(rng.standard_normal((rows, 600)))[0] for rows in (12000, 600)]


@pytest.mark.parametrize(
    ("kappa", "wide"), [(1e2, False), (1e6, True), (1e10, False), (1e10, True)]
)
def test_large_ill_conditioned_matrices(kappa, wide, bases):
    rng = np.random.default_rng(1)
    U, V = bases[::-1] if wide else bases
    A = (U * np.geomspace(1, 1 / kappa, 600)) @ V.T
    x, r = V @ rng.standard_normal(600), rng.standard_normal(len(A))
    for _ in range(2):
        r -= U @ (U.T @ r)
    b = A @ x + r / kappa / np.sqrt(len(A))
    result = rk.solve(A, b)
    assert result.converged
    assert result.passes <= 40
    assert error(result.x, x) <= 1e-8 or error(result.x, x) <= 10 * error(lapack(A, b), x)


@pytest.mark.parametrize("name", ["kappa 2", "kappa 10", "gaussian", "uniform", "30 large", "rel7"])
def test_matrices_on_which_sweeps_are_slow_take_few_passes(name):
    rng = np.random.default_rng(0)
    A = {
        "kappa 2": lambda: with_spectrum(2400, 600, rng.uniform(1, 2, 540), rng),
        "kappa 10": lambda: with_spectrum(2400, 600, rng.uniform(1, 10, 540), rng),
        "gaussian": lambda: rng.standard_normal((2400, 600)),
        "uniform": lambda: rng.random((2400, 600)),
        "30 large": lambda: with_spectrum(
            2400, 600, np.append(np.geomspace(1e4, 10, 30), rng.uniform(1, 2, 570)), rng
        ),
        "rel7": lambda: read_with_scipy("paper/substitutes/rel7.mat")[0],
    }[name]()
    b = rng.standard_normal(A.shape[0])
    result = rk.solve(A, b)
    assert_solves(result, A, b)
    assert result.passes <= 40


@pytest.mark.parametrize("route", ["QR", "sketch", "diagonal"], indirect=True)
@pytest.mark.parametrize("wide", [False, True])
def test_duplicate_constant_zero_and_dummy_columns(route, wide):
    rng = np.random.default_rng(0)
    values, dummies = (
        rng.standard_normal((900, 4)) * [1, 10, 0.1, 3],
        np.eye(5)[rng.integers(5, size=900)],
    )
    A = np.column_stack(
        [values, 7 * values[:, 1], np.ones(900), np.full(900, 3), np.zeros(900), dummies]
    )
    A = A.T if wide else A
    b = rng.standard_normal(len(A))
    result = rk.solve(A, b)
    assert_solves(result, A, b)
    assert (result.plan.metric, result.plan.rank) == (route, 9)


@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-100, 1e100])
def test_the_null_space_is_removed_in_the_users_scale(scale):
    u, v, w, b = np.random.default_rng(0).standard_normal((4, 50))
    p, q, r = lapack(np.column_stack([u, v, w]), b)
    result = rk.solve(np.column_stack([u, u, scale * v, w, scale * w]), b)
    expected = [p / 2, p / 2, q / scale, r / (1 + scale**2), r / (scale + 1 / scale)]
    assert result.converged
    assert result.plan.rank == 3
    np.testing.assert_allclose(result.x[:3], expected[:3], rtol=1e-9)
    assert error(result.x[3:], np.array(expected[3:])) < 1e-9


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
@pytest.mark.parametrize("shape", [(50, 12, 8), (12, 50, 12)])
@pytest.mark.parametrize(
    ("A_scale", "b_scale"),
    [(1e150, 1), (1e-150, 1), (1e155, 1e155), (1e-160, 1e-160), (1e-150, 1e150)],
)
def test_extreme_entries(shape, A_scale, b_scale, method):
    A, b = make_system(*shape)
    result = rk.solve(A * A_scale, b * b_scale, method=method)
    assert result.converged
    assert error(result.x * (A_scale / b_scale), lapack(A, b)) < 1e-7


def test_columns_of_opposite_extremes():
    A, b = make_system(50, 4)
    scales = np.array([1e150, 1, 1e-150, 1e-3])
    result = rk.solve(A * scales, b)
    assert result.converged
    np.testing.assert_allclose(result.x * scales, lapack(A, b), rtol=1e-9)


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
def test_degenerate_systems(method):
    A, b = make_system(20, 6)
    for matrix, vector in ((A, 0 * b), (0 * A, b), (A, b - A @ lapack(A, b))):
        result = rk.solve(matrix, vector, method=method)
        assert result.converged
        assert np.linalg.norm(result.x) < 1e-13
        assert result.residual_norm == pytest.approx(np.linalg.norm(vector))
    for matrix, vector in ((A[:1], b[:1]), (A[:, :1], b), (A[:1, :1], b[:1])):
        assert_solves(rk.solve(matrix, vector, method=method), matrix, vector)


@pytest.mark.parametrize("shape", [(200, 30), (30, 200)])
@pytest.mark.parametrize(("rcond", "rank"), [(1e-2, 10), (1e-5, 20), (1e-12, 30)])
def test_rcond_is_numpys(shape, rcond, rank):
    rng = np.random.default_rng(0)
    A, b = with_spectrum(*shape, np.repeat([1, 1e-3, 1e-6], 10), rng), rng.standard_normal(shape[0])
    result = rk.solve(A, b, rcond=rcond)
    assert result.converged
    assert result.plan.rank == rank
    assert error(result.x, lapack(A, b, rcond)) < 1e-7


@pytest.mark.parametrize("route", ["escalating"], indirect=True)
@pytest.mark.parametrize("block_size", [None, 10])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("tiny", [1e-4, 1e-7, 1e-10])
def test_a_tiny_singular_value_below_a_tight_bulk_is_found(route, tiny, wide, block_size):
    rng = np.random.default_rng(0)
    A = with_spectrum(
        *((60, 900) if wide else (900, 60)), np.append(rng.uniform(1, 1.1, 59), tiny), rng
    )
    b = A @ rng.standard_normal(A.shape[1])
    assert_solves(rk.solve(A, b, block_size=block_size), A, b, max(1e-7, 1e-14 / tiny))


@pytest.mark.parametrize("route", ["escalating"], indirect=True)
@pytest.mark.parametrize(("block_size", "on_cluster"), [(None, False), (20, False), (None, True)])
@pytest.mark.parametrize("shape", [(3000, 100), (100, 3000)])
def test_escalation_explains_itself_and_keeps_a_warm_start(
    route, shape, on_cluster, block_size, tmp_path, request
):
    rng = np.random.default_rng(0)
    A = with_spectrum(*shape, np.geomspace(1, 1e-3, 90), rng)
    b, x0 = rng.standard_normal(shape[0]), rng.standard_normal(shape[1])
    client = request.getfixturevalue("client") if on_cluster else None
    store = rk.prepare(
        A, tmp_path / "A.zarr", block_size=(500, 50) if shape[0] > 100 else (50, 500)
    )
    result = rk.solve(store, b, x0=x0, block_size=block_size, client=client, memory_limit="2MB")
    assert result.converged
    assert error(result.x, x0 + lapack(A, b - A @ x0)) < 1e-7
    # A wide matrix's z-chain does not give the x of least norm, so it is no start for a factor.
    start = "x starts again" if block_size and shape[0] < shape[1] else "the progress is kept"
    assert re.search(rf"After \d+ passes .* {start}.*factored by", str(result.plan), re.S)


@pytest.mark.parametrize("route", ["sketch"], indirect=True)
@pytest.mark.parametrize("damage", ["loses a column", "distorts"])
def test_a_poor_sketch_is_redone(route, damage, monkeypatch):
    sketch = sketches.sketch

    def poor_at_first(*arguments):
        rows = sketch(*arguments)
        if arguments[-1][-1] == 0:
            rows[:, :60] *= (
                np.arange(60) > 0 if damage == "loses a column" else np.geomspace(1, 1e-4, 60)
            )
        return rows

    monkeypatch.setattr(sketches, "sketch", poor_at_first)
    A, b = make_system(3000, 60)
    result = rk.solve(A, b)
    assert_solves(result, A, b)
    assert "proved poor" in str(result.plan)


def test_block_factors_serve_where_the_whole_factor_does_not_fit():
    rng = np.random.default_rng(0)
    groups = [with_spectrum(2000, 25, np.geomspace(1, 1e-4, 25), rng) for _ in range(16)]
    A, b = np.hstack(groups), rng.standard_normal(2000)
    result = rk.solve(da.from_array(A, (500, 25)), b, memory_limit="4MB")
    assert_solves(result, A, b)
    assert result.plan.metric == "block factor"


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_one_diagonal_block_takes_over_when_nothing_else_fits(route):
    n = 1500
    A = sparse.diags_array([np.ones(n), -np.ones(n)], offsets=[0, -1], shape=(n + 1, n))
    b = np.random.default_rng(0).standard_normal(n + 1)
    result = rk.solve(A, b, block_size=(500, 750), memory_limit="2MB")
    assert result.converged
    assert error(result.x, np.cumsum(b - b.mean())[:-1]) < 1e-7
    assert "diagonal metric takes over" in str(result.plan)


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
@pytest.mark.parametrize("block_size", [5, 100])
def test_an_rtol_below_rounding_reports_what_was_reached(method, block_size):
    A, b = make_system(80, 20)
    result = rk.solve(A, b, method=method, block_size=block_size, rtol=1e-20)
    assert result.status is rk.Status.ROUNDING_FLOOR
    assert 1e-17 < result.error_estimate < 1e-12
    assert error(result.x, lapack(A, b)) < 1e-12


def test_an_answer_without_a_certain_digit_is_not_called_converged():
    rng = np.random.default_rng(0)
    A = with_spectrum(200, 20, np.geomspace(1, 1e-11, 20), rng)
    r = np.linalg.qr(A, mode="complete")[0][:, -1]
    with pytest.warns(rk.ConvergenceWarning, match="no digit"):
        rk.solve(A, A @ np.ones(20) + r)


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
def test_b_zero_from_a_warm_start(method):
    result = rk.solve(make_system(100, 10)[0], np.zeros(100), x0=np.ones(10), method=method)
    assert result.converged
    assert np.linalg.norm(result.x) < 1e-7


def test_a_solution_that_overflows_is_refused():
    with pytest.raises(rk.InputError, match="too large for float32"):
        rk.solve(1e-30 * np.eye(3, dtype=np.float32), np.full(3, 1e10))


def test_a_solution_that_underflows_is_refused():
    with pytest.raises(rk.InputError, match="too small for float32"):
        rk.solve(np.eye(3, dtype=np.float32), np.full(3, 1e-50))


def test_the_summary_says_when_the_rank_was_cut():
    years = np.arange(2019.0, 2022)
    A, b = np.vander(years, 3).astype(np.float32), (years - 2020) ** 2
    assert "rank 2, not 3; rcond" in rk.solve(A, b).summary()
    result = rk.solve(A, b, rcond=0)
    assert "rank" not in result.summary()
    np.testing.assert_allclose(result.x, [1, -4040, 2020**2], rtol=1e-6)


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
@pytest.mark.parametrize("block_size", [None, 80])
def test_a_short_run_owns_up_to_what_it_has_left_in_the_null_space(route, block_size):
    A, b = make_system(400, 150, 100, kappa=3)
    A = A * np.logspace(0, 1.5, 150)
    with pytest.warns(rk.ConvergenceWarning):
        result = rk.solve(A, b, max_passes=25, block_size=block_size)
    assert result.error_estimate > error(result.x, lapack(A, b)) / 10


def test_qr_is_not_used_on_strips_that_do_not_fit(tmp_path):
    A, b = make_system(20000, 40, kappa=1e3)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(20000, 1))
    result = rk.solve(store, b, memory_limit="3MB")
    assert_solves(result, A, b)
    assert result.plan.metric == "sketch"


@pytest.mark.parametrize("route", ["sketch"], indirect=True)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("kappa", "by_qr"), [(1e5, False), (1e8, True), (np.inf, True)])
def test_a_sketch_is_squared_only_where_that_is_safe(route, dtype, kappa, by_qr, monkeypatch):
    calls, split = [], factor.split
    monkeypatch.setattr(factor, "split", lambda *given: calls.append(1) or split(*given))
    rng = np.random.default_rng(0)
    A = with_spectrum(3000, 60, np.append(np.geomspace(1, 1e-3, 59), 1 / kappa), rng, dtype)
    b = A @ rng.standard_normal(60)
    result = rk.solve(A, b)
    assert_solves(result, A, b, 1e-6)
    assert bool(calls) == by_qr
    assert by_qr or result.passes <= 3  # a consistent system is solved by the sketch alone


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_short_rays_are_not_scaled_to_full_length(route, monkeypatch):
    side, angles = 48, np.linspace(0, np.pi, 24, endpoint=False)
    down, across = np.divmod(np.arange(side**2), side)
    offsets = np.outer(np.cos(angles), down - side / 2) + np.outer(
        np.sin(angles), across - side / 2
    )
    rays = np.unique(offsets.round() + 2 * side * np.arange(24)[:, None], return_inverse=True)[1]
    A = sparse.csr_array((np.ones(rays.size), (rays.ravel(), np.tile(np.arange(side**2), 24))))
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    result = rk.solve(A, b, damp=1.0)
    expected = A.T @ np.linalg.solve((A @ A.T).toarray() + np.eye(len(b)), b)
    assert result.converged and error(result.x, expected) < 1e-8
    monkeypatch.setattr("rebk_dask.metrics.diagonal._EDGE_SLACK", 1.0)
    assert result.passes < 0.9 * rk.solve(A, b, damp=1.0).passes


@pytest.mark.slow
def test_a_damped_matrix_of_low_rank_needs_no_factor():
    """Its one small eigenvalue makes the first steps look slow."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60_000, 500)) @ np.linalg.qr(rng.standard_normal((800, 500)))[0].T
    b = rng.standard_normal(len(A))
    result = rk.solve(A, b, damp=20.0)
    assert result.plan.metric == "diagonal" and result.passes < 20
    assert error(result.x, np.linalg.solve(A.T @ A + 400 * np.eye(800), A.T @ b)) < 1e-8
