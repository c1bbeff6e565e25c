"""Each rung with each other feature, against LAPACK."""

import pickle
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import rebk_dask as rk
from tests.helpers import (
    RUNGS,
    SPARSE_KINDS,
    assert_solves,
    error,
    lapack,
    read_with_scipy,
    sparse_case,
    take_route,
    with_spectrum,
)

stops_short = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
each_rung = pytest.mark.parametrize("route", RUNGS, indirect=True)


def grid(height, width):
    steps = [sparse.csr_array(np.diff(np.eye(side), axis=0)) for side in (height, width)]
    parts = sparse.kron(steps[0], np.eye(width)), sparse.kron(np.eye(height), steps[1])
    A = sparse.csr_array(sparse.vstack(parts))
    A.eliminate_zeros()
    return A


def panel(people, firms, rng, reach):
    start = np.repeat(rng.integers(firms, size=people), 4)
    firm = (
        start + rng.integers(-reach, reach + 1, len(start)) * (rng.random(len(start)) < 0.2)
    ) % firms
    places = np.tile(np.arange(len(firm)), 2), np.append(np.arange(len(firm)) // 4, people + firm)
    return sparse.csr_array((np.ones(2 * len(firm)), places))


def suited_to(route, rng, dtype=float):
    """A tall matrix with a null space."""
    if route in ("dense Gram", "low-rank"):
        return with_spectrum(
            600, 200, np.append(np.geomspace(300, 2, 20), np.ones(170)), rng, dtype
        )
    A = sparse.csr_array(sparse.block_diag([grid(12, 9), grid(5, 8), panel(60, 9, rng, 2)]))
    return sparse.csr_array(A * np.exp(1j * rng.random(A.shape[1]))) if dtype is complex else A


@each_rung
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "feature", ["plain", "complex", "complex b", "several b", "damp", "weights", "x0", "single"]
)
def test_with_every_feature(route, wide, feature):
    rng = np.random.default_rng(0)
    A = suited_to(route, rng, complex if feature == "complex" else float)
    A = A.T if wide else A
    dense, (m, n) = A.toarray() if sparse.issparse(A) else A, A.shape
    b = rng.standard_normal((m, 3) if feature == "several b" else m)
    b = b + 1j * rng.standard_normal(m) if feature == "complex b" else b
    keywords, exact = {}, lapack(dense, b)
    if feature == "damp":
        keywords["damp"] = 0.05
        exact = lapack(np.vstack([dense, 0.05 * np.eye(n)]), np.append(b, np.zeros(n)))
    elif feature == "weights":
        keywords["weights"] = w = rng.uniform(0.5, 2, m) * (rng.random(m) < 0.97)
        exact = lapack(np.sqrt(w)[:, None] * dense, np.sqrt(w) * b)
    elif feature == "x0":
        keywords["x0"] = x0 = rng.standard_normal(n)
        exact = x0 + lapack(dense, b - dense @ x0)
    elif feature == "single":
        A = A.astype(np.float32)
    result = rk.solve(A, b, max_passes=400, **keywords)
    assert result.converged, result.plan
    assert error(result.x, exact) <= (1e-4 if feature == "single" else 1e-7)
    assert result.plan.metric == route or feature == "single", result.plan


@each_rung
@pytest.mark.parametrize("wide", [False, True])
def test_from_a_store_on_a_cluster_with_a_checkpoint(route, wide, client, tmp_path):
    rng = np.random.default_rng(1)
    A = suited_to(route, rng).T if wide else suited_to(route, rng)
    b, store = rng.standard_normal(A.shape[0]), rk.prepare(A, tmp_path / "A.zarr", block_size=70)
    settings = {"client": client, "checkpoint": tmp_path / "run.ckpt"}
    with pytest.warns(rk.ConvergenceWarning):
        first = rk.solve(
            store, b, callback=lambda at: at.phase in ("factor", "low rank"), **settings
        )
    seen = []
    second = rk.solve(store, b, callback=seen.append, **settings)
    assert_solves(second, A, b)
    assert first.plan.metric == second.plan.metric == route
    assert "factor" not in {record.phase for record in seen}


@pytest.mark.parametrize("route", RUNGS[:2], indirect=True)
@pytest.mark.parametrize("kind", SPARSE_KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_rank_is_lapacks(route, kind, seed):
    rng = np.random.default_rng(seed)
    A = sparse_case(rng, kind)
    b = rng.standard_normal(A.shape[0])
    result = rk.solve(A, b)
    assert_solves(result, A, b)
    assert result.plan.rank == np.linalg.matrix_rank(A.toarray())


@pytest.mark.parametrize("route", RUNGS[:2], indirect=True)
def test_a_dense_row_stays_out_of_the_gram_matrix_and_removes_a_null_vector(route):
    A = sparse.csr_array(sparse.vstack([grid(70, 60), np.ones((1, 4200))]))
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    result = rk.solve(A, b, memory_limit="30MB")  # the row alone would put 200 MB into G
    assert (result.converged, result.plan.metric, result.plan.rank) == (True, route, 4200)
    D = sparse.csc_array(A[:-1, 1:])
    x = np.append(0, splu(sparse.csc_array(D.T @ D)).solve(D.T @ b[:-1]))
    assert error(result.x, x - x.mean() + b[-1] / 4200) < 1e-7


@pytest.mark.parametrize("name", ["lp_pds_06", "lp_cre_d", "lp_stocfor3", "lp_ken_11"])
def test_linear_programmes_take_few_passes(name):
    A, b = read_with_scipy(f"sparse/{name}.mat")
    G, u = sparse.csc_array(A @ A.T), np.zeros(len(b))
    shifted = G + sparse.diags_array(1e-13 * np.maximum(G.diagonal(), 1))
    factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    for _ in range(5):
        u += factor.solve(b - A @ (A.T @ u))
    result = rk.solve(A, b.astype(float))
    assert result.converged
    assert error(result.x, A.T @ u) < 1e-7
    assert result.passes <= 40


def test_a_factor_that_would_fill_in_is_given_up_and_the_chain_goes_on(monkeypatch):
    take_route("sparse Gram", monkeypatch)
    rng = np.random.default_rng(0)
    A = sparse.random_array((12000, 3000), density=0.002, rng=rng, format="csr")
    x = rng.standard_normal(3000)
    result = rk.solve(A, A @ x, memory_limit="30MB")
    assert "given up" in str(result.plan)
    assert (result.converged, result.plan.metric) == (True, "diagonal")
    assert error(result.x, x) < 1e-7


@pytest.mark.parametrize("route", [*RUNGS, "QR", "sketch"], indirect=True)
@pytest.mark.parametrize("wide", [False, True])
def test_reuse_skips_the_set_up(route, wide, tmp_path):
    rng = np.random.default_rng(2)
    A = suited_to(route if route in RUNGS else "dense Gram", rng)[
        :, : 60 if route == "sketch" else None
    ]
    A = A.T if wide else A
    b, other = rng.standard_normal((2, A.shape[0]))
    first = pickle.loads(pickle.dumps(rk.solve(A, b)))
    second = rk.solve(rk.prepare(A, tmp_path / "A.zarr"), other + 1j * b, reuse=first)
    assert_solves(second, A, other + 1j * b)
    assert second.plan.metric == first.plan.metric == route
    assert not {"factor", "sketch", "low rank"} & {record.phase for record in second.history}
    assert_solves(rk.solve(A, other, reuse=second), A, other)


@pytest.mark.parametrize("change", ["entry", "sign", "rows", "shape", "weights", "damp", "method"])
def test_reuse_refuses_another_problem(change):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((300, 10)), rng.standard_normal(300)
    first, other = rk.solve(A, b), A.copy()
    other[5, 5] *= -1 if change == "sign" else 1 + 1e-6
    changes = {
        "rows": {"A": A[::-1]},
        "shape": {"A": A[:, 1:]},
        "weights": {"weights": np.full(300, 2)},
        "damp": {"damp": 0.1},
        "method": {"method": "rebk"},
    }
    with pytest.raises(rk.InputError, match="reuse"):
        rk.solve(**{"A": A, "b": b} | changes.get(change, {"A": other}), reuse=first)


@stops_short
@pytest.mark.parametrize(
    ("route", "slow"),
    [
        ("QR", "rank.scaled"),
        ("sketch", "sketch._by_cholesky"),
        ("dense Gram", "dense_gram._factor"),
        ("sparse Gram", "sparse_gram._analyse"),
        ("approximate factor", "approximate._sampled_factor"),
        ("low-rank", "low_rank._eigenpairs"),
    ],
    indirect=["route"],
)
def test_a_cancellation_does_not_wait_for_a_factorisation(route, slow, monkeypatch):
    begun, released = threading.Event(), threading.Event()
    monkeypatch.setattr(f"rebk_dask.metrics.{slow}", lambda *_: begun.set() or released.wait())
    A = suited_to(route if route in RUNGS else "dense Gram", np.random.default_rng(0))
    A = A[:, :60] if route == "sketch" else A
    run = rk.submit(A, np.ones(A.shape[0]) + A @ np.arange(A.shape[1]))
    assert begun.wait(60)
    run.cancel()
    assert run.result(60).status is rk.Status.CANCELLED
    released.set()


@stops_short
def test_a_rung_that_cannot_finish_in_time_is_not_started(monkeypatch):
    monkeypatch.setattr("rebk_dask.execution.costs._FLOP_RATE", 1.0)
    monkeypatch.setattr("rebk_dask.metrics.diagonal._NEGLIGIBLE_SECONDS", 1e30)
    A = with_spectrum(200, 30, np.geomspace(1, 1e-3, 30), np.random.default_rng(0))
    assert rk.solve(A, np.ones(200)).plan.metric != "diagonal"
    assert rk.solve(A, np.ones(200), time_limit=100).plan.metric == "diagonal"


@stops_short
@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("rtol", [1e-8, 1e-14])
@pytest.mark.slow
def test_more_passes_never_spoil_a_good_iterate(route, wide, rtol):
    rng = np.random.default_rng(0)
    A = panel(500, 60, rng, 2).T if wide else panel(500, 60, rng, 2)
    b = rng.standard_normal(A.shape[0])
    exact, least = lapack(A, b), np.inf
    for passes in 100 * 1.7 ** np.arange(5):
        result = rk.solve(A, b, rtol=rtol, max_passes=passes)
        now = error(result.x, exact)
        assert now <= max(30 * least, 1e-9)
        assert result.status is not rk.Status.STALLED or now > rtol
        least = min(least, now)
    assert least < 1e-8


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_a_loose_rtol_saves_passes_where_damping_bounds_the_error(route):
    A = grid(60, 50)
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    exact = splu(sparse.csc_array(A.T @ A + 0.01 * sparse.eye_array(3000))).solve(A.T @ b)
    result = rk.solve(A, b, damp=0.1, rtol=1e-3, reference=exact)
    enough = next(at.passes for at in result.history if at.error < 1e-3 * np.linalg.norm(exact))
    assert result.converged
    assert result.passes <= 1.35 * enough


@pytest.mark.parametrize("route", RUNGS[:2], indirect=True)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("wide", [False, True])
def test_full_columns_beside_indicators(route, dtype, wide, tmp_path):
    rng = np.random.default_rng(0)
    covariates = with_spectrum(1200, 9, np.arange(1.0, 10), rng, dtype)
    covariates[:500, 0] = 0  # full in some strips only
    A = sparse.hstack([covariates[:, :3], panel(300, 30, rng, 3), covariates[:, 3:]], "csr")
    A = A.T if wide else A
    b = rng.standard_normal(A.shape[0])
    result = rk.solve(rk.prepare(A, tmp_path / "A.zarr", block_size=400), b)
    assert_solves(result, A, b)
    assert result.plan.metric == route


def test_frequent_columns_of_a_wide_ridge_problem_are_scaled(tmp_path):
    rng, (m, n) = np.random.default_rng(0), (3000, 9000)
    frequency = 1 / np.arange(1, n + 1)
    places = np.repeat(np.arange(m), 30), rng.choice(n, 30 * m, p=frequency / frequency.sum())
    A, b = sparse.csr_array((np.ones(30 * m), places), (m, n)), rng.standard_normal(m)
    settings = {"damp": 1.0, "checkpoint": tmp_path / "run.ckpt"}
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(A, b, max_passes=10, **settings)
    result = rk.solve(A, b, **settings)
    assert result.converged
    assert result.passes < 130
    assert error(result.x, A.T @ np.linalg.solve((A @ A.T).toarray() + np.eye(m), b)) < 1e-7
