"""Operators as A, against LAPACK on their matrices."""

import os
import threading
import time

import numpy as np
import pylops
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import rebk_dask as rk
from rebk_dask import theory
from tests.helpers import SHAPES, assert_clean, error, lapack, make_system, with_spectrum
from tests.operators import Duck, differences, stacked_solution


def assert_close(result, x, tolerance=1e-7):
    assert result.converged, f"{result.summary()}\n{result.plan}"
    assert error(result.x, x) < tolerance, result.plan


def of(A, matvec=None, rmatvec=None, **blocks):
    products = matvec or (lambda x: A @ x), rmatvec or (lambda y: A.conj().T @ y)
    return LinearOperator(A.shape, *products, dtype=A.dtype, **blocks)


@pytest.mark.parametrize("route", ["auto", "diagonal", "QR", "sketch", "low-rank"], indirect=True)
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_random_problems_on_every_route(route, seed):
    rng = np.random.default_rng([seed, len(route)])
    m, n, rank = np.multiply(list(SHAPES.values())[seed % 4], 3 if route == "sketch" else 1)
    A = make_system(m, n, rank, seed=seed, dtype=rng.choice([float, float, complex]))[0]
    b = rng.standard_normal((m, *[3][: rng.integers(2)])) * rng.choice(
        [1, 1, 1 - 2j][: rng.integers(2, 4)]
    )
    b = b.real if not b.imag.any() else b + rng.standard_normal(b.shape)
    L = [None, None, differences(n)[:10], 2 * differences(n)][rng.integers(4)]
    damp, weights = rng.choice([0, 0, 0.5]), rng.uniform(0.5, 2, m) ** rng.integers(2)
    if rng.random() < 0.3:
        b[3] = weights[7] = np.nan
    mixed = [Duck(A[:9]), A[9:20], sparse.csr_array(A[20:25]), of(A[25:])]
    given = [Duck(A), aslinearoperator(A), mixed][rng.integers(3)]
    penalty = Duck(L) if L is not None and rng.random() < 0.5 else L
    result = rk.solve(given, b, penalty=penalty, damp=damp, weights=weights, missing="drop")
    assert_close(result, x := stacked_solution(A, b, L, damp, weights))
    z = np.nan_to_num((np.sqrt(weights) * (b - A @ x).T).T)
    assert np.linalg.norm(result.z - z) < 1e-6 * np.linalg.norm(np.nan_to_num(b))


def test_pylops():
    rng, dims = np.random.default_rng(0), (14, 12)
    blur = pylops.signalprocessing.Convolve2D(dims, rng.random((3, 3)) + np.diag([0, 4, 0]), (1, 1))
    sampled = pylops.Restriction(168, rng.permutation(168)[:60], dtype=complex)
    fourier = sampled @ pylops.signalprocessing.FFT(168, dtype=complex)
    gradient = pylops.Gradient(dims, kind="forward")
    for A, L in (
        (blur, None),
        (fourier, None),
        (fourier, gradient),
        (gradient, None),
        (blur, gradient),
    ):
        b = rng.standard_normal((A.shape[0], 2))
        exact = stacked_solution(A.todense(), b, None if L is None else L.todense())
        assert_close(rk.solve(A, b, penalty=L), exact)


@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
@pytest.mark.parametrize("trouble", ["conditioning", "columns", "rank", "rows"])
def test_a_small_operator_is_solved_as_well_as_its_matrix(shape, trouble):
    rng = np.random.default_rng(0)
    values = {"conditioning": np.geomspace(1, 1e-10, 60), "rank": np.geomspace(1, 1e-6, 40)}
    A = with_spectrum(*shape, values.get(trouble, np.linspace(1, 3, 60)), rng)
    x = A.T @ rng.standard_normal(shape[0])
    if trouble == "columns" and shape[0] > 60:
        A *= (scale := np.geomspace(1e-9, 1e9, 60))
        x /= scale
    elif trouble == "rows":
        A *= np.geomspace(1e-4, 1e4, shape[0])[:, None]
    operator, b = Duck(A), A @ x
    assert_close(rk.solve(operator, b), x, max(1e-7, 10 * error(rk.solve(A, b).x, x)))
    assert operator.products < 600


@pytest.mark.parametrize("n", [12, 400])
def test_columns_of_mere_rounding_are_not_scaled_up(n):
    mask = np.arange(n) % 3 > 0
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    both = lambda v: Q.T @ (Q @ v) - v * ~mask  # noqa: E731
    b = np.arange(1.0, n + 1)
    assert_close(rk.solve(of(Q, both, both), b), b * mask)


def test_uneven_columns_are_scaled_by_estimates():
    rng, n = np.random.default_rng(0), 3000
    A = sparse.vstack([sparse.eye_array(n), sparse.random_array((n, n), density=2 / n, rng=rng)])
    scale, x = 10 ** rng.uniform(-3, 3, n), rng.standard_normal(n)
    operator = Duck(sparse.csr_array(A @ sparse.diags_array(scale)))
    assert_close(rk.solve(operator, A @ x), x / scale)
    assert operator.products < 500


def test_a_falling_spectrum_gets_a_low_rank_metric(monkeypatch):
    monkeypatch.setattr("rebk_dask.metrics.factor.forming", lambda situation: 1e9)
    rng = np.random.default_rng(0)
    A = with_spectrum(500, 400, np.maximum(0.85 ** np.arange(400), 1e-5), rng)
    b = A @ rng.standard_normal(400)
    result = rk.solve(aslinearoperator(A), b, damp=1e-4, rtol=1e-6)
    assert_close(result, stacked_solution(A, b, damp=1e-4), 1e-6)
    assert result.plan.metric == "low-rank"


@pytest.mark.parametrize(("damp", "most"), [(0, 1.9), (0.5, 1.3)])
@pytest.mark.parametrize("shape", [(900, 400), (400, 900)])
def test_products_beside_those_of_lsqr(shape, damp, most):
    A, b = make_system(*shape)
    operator, x = Duck(A), stacked_solution(A, b, damp=damp)
    reached = error(rk.solve(operator, b, damp=damp).x, x)
    iterates = (lsqr(A, b, damp, 0, 0, 0, steps)[0] for steps in range(1, 99))
    steps = next(k for k, iterate in enumerate(iterates, 1) if error(iterate, x) <= reached)
    assert reached < 1e-8 and operator.products <= most * (2 * steps + 1)


def test_dtypes():
    A, b = make_system(200, 80)
    whole = np.round(100 * A).astype(np.int32)
    assert_close(rk.solve(aslinearoperator(whole), b), lapack(whole, b))
    single = A.astype(np.float32)

    def strict(matrix):
        return lambda vector: matrix @ vector.astype(np.float32, casting="no")

    for scale in 1, 1e-30:
        for operator in aslinearoperator(single), of(single, strict(single), strict(single.T)):
            result = rk.solve(operator, b * scale)
            assert result.x.dtype == np.float32
            assert_close(result, lapack(single, b * scale), 1e-5)


@pytest.mark.parametrize("route", ["diagonal", "QR"], indirect=True)
@pytest.mark.parametrize("shape", [(60, 20), (20, 60)])
def test_unruly_operators(route, shape):
    (A, b), buffers = make_system(*shape), {20: np.empty(20), 60: np.empty(60)}

    def product(matrix, form):
        def times(vector):
            out = np.matmul(matrix, vector, out=buffers[len(matrix)])
            vector[:] = np.nan
            return out.reshape(form)

        return times

    operator, b = Duck(A), np.c_[b, b**2]
    operator.matvec, operator.rmatvec = product(A, (-1, 1)), product(A.T, (2, 5, -1))
    operator.matmat = lambda X: A @ X[::-1]  # which is not its matvec, and so is not used
    assert_close(rk.solve(operator, b, damp=0.1), stacked_solution(A, b, damp=0.1))
    same = of(np.eye(20), lambda x: x, lambda y: y[:])
    assert_close(rk.solve([same, same], np.arange(40.0)), np.arange(10.0, 30))


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
def test_block_products_are_used_only_where_they_are_real(route):
    A, b = make_system(90, 30)
    counted = Duck(A)
    blocks = {"matmat": lambda X: A @ X, "rmatmat": lambda Y: A.T @ Y}
    assert_close(rk.solve(of(A, counted.matvec, counted.rmatvec, **blocks), b), lapack(A, b))
    beside_blocks, counted.products = counted.products, 0
    assert_close(rk.solve(2 * of(A, counted.matvec, counted.rmatvec), b), lapack(2 * A, b))
    assert beside_blocks < counted.products / 2


def test_blocks_share_threads_but_one_operator_has_one_at_a_time():
    (A, b), inside, threads = make_system(40, 10), threading.Lock(), set()

    def alone(x):
        assert inside.acquire(blocking=False)
        threads.add(threading.get_ident())
        time.sleep(1e-3)
        inside.release()
        return A @ x

    assert_close(rk.solve([of(A, alone)] * 4, np.tile(b, 4)), lapack(A, b))
    assert len(threads) > 1 or os.cpu_count() == 1


@pytest.mark.parametrize("route", ["diagonal", "QR"], indirect=True)
@pytest.mark.parametrize("shape", [(80, 12), (12, 80)])
def test_on_a_cluster_the_blocks_stay_on_the_workers(client, route, shape, tmp_path):
    (A, b), L = make_system(*shape, kappa=1.1), differences(shape[1])[:3] / 2

    class Logged(Duck):
        def __setstate__(self, state):
            vars(self).update(state)
            with open(tmp_path / "arrivals", "a") as log:
                print(os.getpid(), file=log)

    blocks, weights = [Logged(part) for part in np.split(A, 4)], np.linspace(1, 2, len(b))
    result = rk.submit(blocks, b, penalty=Logged(L), weights=weights, client=client).result()
    assert_close(result, stacked_solution(A, b, L, weights=weights))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(set(arrivals)) == 2 and not any(block.products for block in blocks)
    assert len(arrivals) <= 10  # an idle worker may take over a task, and its block with it
    assert_clean(client)


def test_operators_that_cannot_reach_the_workers(client):
    A, b = make_system(30, 5)
    locked, homesick = Duck(A), Duck(A)
    locked.lock = threading.Lock()
    with pytest.warns(UserWarning, match="does not pickle.*in this process"):
        assert_close(rk.solve(locked, b, client=client), lapack(A, b))
    homesick.module = type("Absent", (), {"__reduce__": lambda _: (__import__, ("absent_",))})()
    with pytest.raises(rk.InputError, match="A worker cannot load A"):
        rk.solve(homesick, b, client=client)


@pytest.mark.parametrize("shape", [(300, 100, 90), (100, 300, 90)])
def test_starts_budgets_checkpoints_and_reuse(shape, tmp_path):
    (A, b), saving = make_system(*shape), {"checkpoint": tmp_path / "run"}
    x0, x = np.ones(shape[1]), lapack(A, b, 1e-10)
    assert_close(rk.solve(Duck(A), b, x0=x0), x0 + lapack(A, b - A @ x0, 1e-10))
    with pytest.warns(rk.ConvergenceWarning):
        assert rk.solve(Duck(A), b, max_passes=8, **saving).passes <= 8
    first = rk.solve(Duck(A), b)
    for settings in (saving, {"reuse": first}):
        with pytest.raises(rk.InputError, match="another problem: its A"):
            rk.solve(Duck(A[::-1]), b, **settings)
        assert_close(rk.solve(aslinearoperator(A), b, **settings), x)


def test_cancelling_while_the_entries_are_formed():
    (A, b), running = make_system(40, 30), []

    def cancelling(x):
        if np.count_nonzero(x) == 1:
            while not running:
                time.sleep(1e-3)
            running[0].cancel()
        return A @ x

    running.append(rk.submit(of(A, cancelling), b))
    with pytest.warns(rk.ConvergenceWarning):
        assert running[0].result(30).status == "cancelled"


def test_lstsq_and_rcond():
    A, b = make_system(50, 20, 12)
    x, _, rank, s = rk.lstsq([Duck(A[:30]), A[30:]], b)
    assert error(x.compute(), lapack(A, b, 1e-10)) < 1e-7 and rank.compute() == 12
    assert np.allclose(s.compute(), np.linalg.svdvals(A))
    assert_close(rk.solve(Duck(A), b, rcond=0.6), lapack(A, b, 0.6))


M = make_system(9, 4)[0]
Z = make_system(9, 4, dtype=complex)[0]


def duck(**changes):
    operator = Duck(M)
    vars(operator).update(changes)
    return operator


@pytest.mark.parametrize(
    ("A", "settings", "message"),
    [
        (of(M, rmatvec=lambda y: M.T @ y[::-1]), {}, "rmatvec of A is not the adjoint"),
        (of(M, rmatvec=lambda y: M.T @ y / 4), {}, "constant factor: it returns 0.25 times"),
        (of(Z, rmatvec=lambda y: 2j * Z.conj().T @ y), {}, r"constant factor: .*\+2j times"),
        (of(Z, rmatvec=lambda y: Z.T @ y), {}, "lacks the complex conjugate"),
        (of(M, rmatvec=lambda y: np.zeros(4)), {}, "not the adjoint"),
        (of(M * 1e-200, rmatvec=lambda y: -1e-200 * M.T @ y), {}, "returns -1 times"),
        ([M[:5], of(M[5:], rmatvec=lambda y: y)], {}, "rmatvec of block 1 of A is not the adj"),
        (M, {"penalty": of(M, rmatvec=lambda y: y[:4])}, "^The rmatvec of the penalty is not"),
        (of(M, lambda x: M @ x + 1), {}, "matvec of A is not linear: it is affine"),
        (of(M, lambda x: np.abs(M @ x)), {}, "matvec of A is not linear"),
        (of(Z, lambda x: Z @ x.real), {}, "not linear over the complex numbers"),
        (of(M, lambda x: M @ x * np.nan), {"missing": "drop"}, "matvec of A returned NaN"),
        (of(M, lambda x: Z @ x), {}, "returned complex values, but its dtype is real"),
        (of(M, lambda x: x), {}, "must take a vector of length 4 and return one of length 9"),
        (duck(rmatvec=lambda y: y), {}, r"rmatvec of A returned the shape \(9,\)"),
        (duck(matvec=lambda x: None), {}, "must return numbers"),
        (duck(rmatvec=None), {}, "no rmatvec for A"),
        (LinearOperator(M.shape, lambda x: M @ x), {}, "no rmatvec for A"),
        (duck(shape=(9,)), {}, "shape of A must be two integers"),
        (duck(dtype=str), {}, "must be numeric"),
        ([Duck(M), M.T], {}, "block 1 has 9 and block 0 has 4"),
        (Duck(M), {"method": "rebk"}, "method='rebk' needs the entries of A"),
        (Duck(M), {"method": "accelerated"}, "method='accelerated' needs the entries of A"),
        (Duck(M), {"block_size": 2}, "block_size needs the entries of A"),
        (Duck(M), {"intercept": True}, "intercept does not apply to an operator"),
        (Duck(M), {"columns": [1]}, "columns does not apply to an operator"),
    ],
)
def test_refusals(A, settings, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(A, np.ones(9), **settings)


def test_what_else_needs_entries_says_so(tmp_path):
    with pytest.raises(rk.InputError, match="prepare stores entries"):
        rk.prepare(Duck(M), tmp_path / "A.zarr")
    for function in theory.analyze, theory.beta_max:
        with pytest.raises(rk.InputError, match="theory need the entries"):
            function(Duck(M))
