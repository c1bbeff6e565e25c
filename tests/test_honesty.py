"""No run may claim convergence with a wrong answer. REBK_CASES sets the number of cases."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

import rebk_dask as rk
from tests.bounds import cases as bounded
from tests.helpers import CASES, RUNGS, SPARSE_KINDS, error, sparse_case, take_route, with_spectrum
from tests.operators import Duck

pytestmark = pytest.mark.slow

EPS = np.finfo(float).eps
LONG = 150_000  # entries, from which a table is solved as it is read
ONCE_WRONG = 172, 253, 417, 428, 495, 510, 545, 558, 691, 780, 909, 940, 1005, 1348, 3759, 3930
EARLY_FLOOR, HIDDEN_BOUND, SQUARED_GAPS = 77, 541, 1286
MISSED_NULL_VECTOR = 72, 683
ROUTES = (
    "QR",
    "escalating",
    "escalating",
    "sketch",
    "diagonal",
    "accelerated",
    "accelerated",
    "rebk",
)
ONCE_WRONG_RUNGS = 317, 456, 1373, 1739, 4386, 7271


def spectrum(rng, rank):
    kappa = 10 ** rng.uniform(0, 10)
    bulk, few = rng.uniform(1, 2, rank), rng.random(rank) < 0.1
    return [
        bulk,
        np.geomspace(1, 1 / kappa, rank),
        np.append(bulk[1:], 1 / kappa),
        np.where(few, bulk / kappa, bulk),
        np.where(few, bulk, bulk / kappa),
    ][rng.integers(5)]


def rounding_floor(A, b, x, s):
    kappa = s[0] / s[-1]
    return EPS * kappa * (2 + kappa * np.linalg.norm(b - A @ x) / (s[0] * np.linalg.norm(x)))


def draw_case(rng, shape=None, real=False):
    """A, b, the solution, and the error that rounding A can cause in it."""
    while True:
        m, n = shape or rng.permutation([rng.integers(1, 40), rng.integers(1, 600)])
        rank = min(m, n) if rng.random() < 0.5 else rng.integers(1, min(m, n) + 1)
        values, dtype = spectrum(rng, rank), complex if rng.random() < 0.15 and not real else float
        A = with_spectrum(m, n, values, rng, dtype)
        A *= 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 0, 1, 3]) + rng.uniform(-6, 6))
        A *= 10 ** (rng.uniform(-1, 1, (m, 1)) * rng.choice([0, 0, 0, 2]))
        U, s, Vh = np.linalg.svd(A, full_matrices=False)
        U, s, Vh = U[:, :rank], s[:rank], Vh[:rank]
        if s[0] / s[-1] < 1e11:  # beyond that the rank itself is a matter of opinion
            break
    b = A @ rng.standard_normal(n) if rng.random() < 0.7 else U @ rng.standard_normal(rank)
    r = rng.standard_normal(m) * (rank < m)
    r = r - U @ (U.conj().T @ r)
    b = b + r * np.linalg.norm(b) / np.sqrt(m) * rng.choice([0, 1e-8, 1e-3, 1, 1e4])
    x = Vh.conj().T @ (U.conj().T @ b / s)
    return A, b, x, rounding_floor(A, b, x, s)


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(CASES), *ONCE_WRONG}))
def test_convergence_is_never_claimed_falsely(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    A, b, x, floor = draw_case(rng)
    route, rtol = ROUTES[seed % len(ROUTES)], rng.choice([1e-4, 1e-8, 1e-8, 1e-12])
    take_route(route, monkeypatch)
    chunks = tuple(int(rng.integers(size // 5 + 1, size + 2)) for size in A.shape)
    method = route if route in ("accelerated", "rebk") else "auto"
    block_size = chunks if rng.random() < 0.3 else None
    result = rk.solve(
        da.from_array(A, chunks),
        b,
        method=method,
        block_size=block_size,
        rtol=rtol,
        max_passes=2000 if method == "rebk" else 200,
    )
    if result.converged:
        assert error(result.x, x) <= 10 * max(rtol, floor), result.plan
    elif route in ("QR", "escalating", "sketch"):  # giving up must not be the way to pass
        assert floor > 1e-6, f"{result.summary()}\n{result.plan}"


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(CASES // 4))
def test_a_sampled_start_hides_no_singular_value_from_the_probe(seed, monkeypatch, tmp_path):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 30))
    m, rank = int(rng.integers(64, 120)) * n, n - int(rng.random() < 0.2)
    values, rtol = spectrum(rng, rank), rng.choice([1e-4, 1e-8])
    A = with_spectrum(m, n, values, rng, complex if seed % 5 == 0 else float)
    A *= 1 / np.linalg.norm(A, axis=0)  # even columns are those whose probe joins the sample
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    b = A @ rng.standard_normal(n) + rng.standard_normal(m) * rng.choice([0, 1e-4, 1e-2])
    x, kappa = Vh[:rank].conj().T @ (U[:, :rank].conj().T @ b / s[:rank]), s[0] / s[rank - 1]
    floor = EPS * kappa * (2 + kappa * np.linalg.norm(b - A @ x) / (s[0] * np.linalg.norm(x)))
    take_route("diagonal", monkeypatch)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(2 * n, -(-n // 2)))
    result = rk.solve(store, b, rtol=rtol, max_passes=200)
    assert "sample" in str(result.plan)
    assert result.converged or kappa > 100
    assert not result.converged or error(result.x, x) <= 10 * max(rtol, floor), result.plan


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(CASES // 2))
def test_what_a_wide_chain_hands_over_hides_nothing(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(40, 120))
    n, rank = int(m * rng.uniform(1.2, 8)), int(m * rng.uniform(0.2, 0.95))
    values = np.geomspace(1, rng.choice([0.7, 0.2, 0.02]), rank)
    values[-1] *= rng.choice([1, 1, 10 ** rng.uniform(-9, -1)])
    A = with_spectrum(m, n, values, rng, complex if rng.random() < 0.15 else float)
    if rng.random() < 0.2:  # a direction that only one short column has
        A[:, 0], rank = 10 ** rng.uniform(-9, -1) * rng.standard_normal(m), rank + 1
    A *= 10 ** rng.uniform(-6, 6) / np.linalg.norm(A, axis=1, keepdims=True) ** (rng.random() < 0.8)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    U, s, Vh = U[:, :rank], s[:rank], Vh[:rank]
    b = A @ rng.standard_normal(n)
    b = b + rng.standard_normal(m) * b.std() * rng.choice([1e-7, 1e-3, 1, 100])
    x, rtol = Vh.conj().T @ (U.conj().T @ b / s), rng.choice([1e-4, 1e-8, 1e-8, 1e-11])
    take_route("diagonal", monkeypatch)
    result = rk.solve(A, b, rtol=rtol, max_passes=1000)
    floor = rounding_floor(A, b, x, s)
    assert result.converged or s[0] / s[-1] > 100 or rtol < 1e-8, result.plan
    assert not result.converged or error(result.x, x) <= 10 * max(rtol, floor), result.plan


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(CASES // 2), *MISSED_NULL_VECTOR}))
def test_a_null_space_on_a_few_columns_hides_nothing(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n, count = int(rng.integers(35, 90)), int(rng.integers(1, 5))
    m, dtype = int(n * rng.uniform(2, 6)), complex if rng.random() < 0.15 else float
    A = with_spectrum(m, n, np.geomspace(1, rng.choice([0.5, 0.05]), n), rng, dtype)
    mix = rng.standard_normal((n, count)) * (rng.random((n, count)) < 3 / n)
    mix[rng.integers(n), :] = 1
    A, rank = np.hstack([A, A @ mix]), n
    if rng.random() < 0.4:  # one of them is only close to dependent
        A[:, -1] += 10 ** rng.uniform(-10, -3) * rng.standard_normal(m) / np.sqrt(m)
        rank += 1
    if rng.random() < 0.2:  # and one null vector is spread thinly over all the columns
        A = np.column_stack([A, A[:, 0] + 10 ** rng.uniform(-8, 0) * A[:, :n].sum(axis=1)])
    A = A * 10 ** (rng.uniform(-1, 1, A.shape[1]) * rng.choice([0, 0.5, 1, 2]))
    A = A.conj().T if rng.random() < 0.5 else A
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    U, s, Vh = U[:, :rank], s[:rank], Vh[:rank]
    b = A @ rng.standard_normal(A.shape[1])
    b = b + rng.standard_normal(len(b)) * b.std() * rng.choice([0, 1e-6, 1])
    x, rtol = Vh.conj().T @ (U.conj().T @ b / s), rng.choice([1e-4, 1e-8, 1e-8, 1e-11])
    take_route("diagonal", monkeypatch)
    result = rk.solve(A, b, rtol=rtol, max_passes=1000)
    allowed = 10 * max(rtol, rounding_floor(A, b, x, s))
    assert not result.converged or error(result.x, x) <= allowed, result.plan
    assert result.converged or s[0] / s[-1] > 30 or rtol < 1e-8, result.plan


def draw_sparse_case(rng):
    """A, b, the damping, the solution, and the error that rounding A can cause in it."""
    while True:
        A = sparse_case(rng, rng.choice(SPARSE_KINDS)).toarray()
        if rng.random() < 0.25:  # dense rows
            rows = rng.standard_normal((rng.integers(1, 4), A.shape[1])) ** rng.integers(2)
            A = np.vstack([A, rows * 10 ** rng.uniform(-2, 2)])
        if rng.random() < 0.25:  # nearly singular
            A = np.column_stack([A, A[:, :2].sum(axis=1)])
            A[rng.integers(len(A)), -1] += 10 ** rng.uniform(-10, -2)
        if rng.random() < 0.15:
            A = A * np.exp(2j * np.pi * rng.random(A.shape[1] if rng.random() < 0.5 else A.shape))
        A = A.T if rng.random() < 0.35 else A
        m, n = A.shape
        A = A * 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 0, 1, 3]) + rng.uniform(-6, 6))
        A = A * 10 ** (rng.uniform(-1, 1, (m, 1)) * rng.choice([0, 0, 1, 2]))
        U, s, Vh = np.linalg.svd(A, full_matrices=False)
        rank = int(np.sum(s > 1e-11 * s[0]))
        if rank and rank == np.sum(s > 1e-15 * s[0]) == np.linalg.matrix_rank(equilibrated(A)):
            break
    U, s, Vh = U[:, :rank], s[:rank], Vh[:rank]
    b = A @ rng.standard_normal(n)
    b = b + rng.standard_normal(m) * np.linalg.norm(b) / np.sqrt(m) * rng.choice([0, 1e-6, 1])
    damp = s[0] * 10 ** rng.uniform(-5, -1) * (rng.random() < 0.2)
    x = Vh.conj().T @ (U.conj().T @ b * s / (s**2 + damp**2))
    kappa = s[0] / (damp if damp and rank < n else np.hypot(s[-1], damp))
    floor = EPS * kappa * (2 + kappa * np.linalg.norm(b - A @ x) / (s[0] * np.linalg.norm(x)))
    return sparse.csr_array(A), b, damp, x, floor


def equilibrated(A):
    for axis in (0, 1, 0):
        A = A / np.maximum(np.linalg.norm(A, axis=axis, keepdims=True), 1e-300)
    return A


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(2 * CASES), *ONCE_WRONG_RUNGS}))
def test_no_rung_claims_convergence_falsely(seed, monkeypatch):
    rng, route = np.random.default_rng(seed), (*RUNGS, "diagonal")[seed % 5]
    if route in ("dense Gram", "low-rank") and seed % 2:
        A, b, x, floor = draw_case(rng)
        damp = 0.0
    else:
        A, b, damp, x, floor = draw_sparse_case(rng)
    rtol = rng.choice([1e-4, 1e-8, 1e-8, 1e-12])
    take_route(route, monkeypatch)
    result = rk.solve(A, b, damp=damp, rtol=rtol, max_passes=400)
    if result.converged:
        assert error(result.x, x) <= 10 * max(rtol, floor), result.plan
    elif route not in ("low-rank", "diagonal"):  # giving up must not be the way to pass
        assert floor > 1e-6, f"{result.summary()}\n{result.plan}"


OPERATOR_ROUTES = "auto", "auto", "diagonal", "diagonal", "sketch", "low-rank", "QR"


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(CASES // 2))
def test_no_operator_claims_convergence_falsely(seed, monkeypatch):
    rng, route = np.random.default_rng(seed), OPERATOR_ROUTES[seed % len(OPERATOR_ROUTES)]
    if seed % 2:
        A, b, damp, x, floor = draw_sparse_case(rng)
    else:
        (A, b, x, floor), damp = draw_case(rng), 0.0
    rtol, half = rng.choice([1e-4, 1e-8, 1e-8, 1e-12]), A.shape[0] // 2
    take_route(route, monkeypatch)
    operator = [Duck(A[:half]), Duck(A[half:])] if half and seed % 3 == 0 else Duck(A)
    result = rk.solve(operator, b, damp=damp, rtol=rtol, max_passes=400)
    if result.converged:
        assert error(result.x, x) <= 10 * max(rtol, floor), result.plan
    elif route not in ("low-rank", "diagonal"):  # giving up must not be the way to pass
        assert floor > 1e-6, f"{result.summary()}\n{result.plan}"


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(CASES // 4))
def test_inexact_products_never_pass_for_a_solution(seed, monkeypatch):
    """The operator says float64. It computes in single precision, or its adjoint is off."""
    rng = np.random.default_rng(seed)
    m, n = rng.permutation([rng.integers(2, 70), rng.integers(70, 200)])
    rank, kappa = min(m, n) - rng.integers(2), 10 ** rng.uniform(0, 4)
    A = with_spectrum(m, n, np.geomspace(1, 1 / kappa, rank), rng)
    b = A @ rng.standard_normal(n) + rng.standard_normal(m) * rng.choice([0, 1e-3, 1])
    operator, size = Duck(A), 10 ** rng.uniform(-12, -5)
    if seed % 3 == 0:
        single = A.astype(np.float32)
        operator.matvec = lambda x: (single @ x.astype(np.float32)).astype(float)
        operator.rmatvec = lambda y: (single.T @ y.astype(np.float32)).astype(float)
    else:
        U, _, Vh = np.linalg.svd(A)
        E = rng.standard_normal((n, m)) if seed % 3 == 1 else np.outer(Vh[rank - 1], U[:, -1])
        operator.adjoint = A.T + size * E / np.linalg.norm(E)
    take_route(rng.choice(["auto", "diagonal"]), monkeypatch)
    rtol, x = rng.choice([1e-3, 1e-5, 1e-8]), np.linalg.lstsq(A, b, 1e-10)[0]
    try:
        result = rk.solve(operator, b, rtol=rtol, max_passes=300)
    except rk.InputError as refusal:
        assert "not the adjoint" in str(refusal) and size > 1e-6 and seed % 3
        return
    assert not result.converged or error(result.x, x) <= max(2 * rtol, 1e3 * EPS * kappa**2)
    easy = rtol == 1e-3 and kappa < 3 and rank == min(m, n) and (size < 1e-7 or not seed % 3)
    assert result.converged or not easy, result.plan


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(CASES // 15), 45}))
def test_an_operator_too_large_to_factor_hides_no_singular_value(seed):
    rng, n = np.random.default_rng(seed), 3000
    values, extra = rng.uniform(1, rng.choice([1.05, 3, 10]), n), seed % 2
    values[: rng.integers(1, 4)] *= (tiny := 10 ** rng.uniform(-9, -2))
    damp = rng.choice([0, 0, 0, tiny, 0.1])

    def forward(x):
        return fft.dct(values * fft.dct(x, norm="ortho")[:n], norm="ortho")

    def adjoint(y):
        return fft.idct(values * fft.idct(y, norm="ortho"), n=n + extra, norm="ortho")

    c = rng.standard_normal(n)
    x = fft.idct(c * values**2 / (values**2 + damp**2), n=n + extra, norm="ortho")
    A, b = LinearOperator((n, n + extra), forward, adjoint), fft.dct(values * c, norm="ortho")
    result = rk.solve(A, b, damp=damp, memory_limit="10MB", max_passes=500)
    assert result.converged or tiny < 1e-3
    assert error(result.x, x) <= 10 * max(
        1e-8 if result.converged else result.error_estimate, EPS / tiny
    )


def solve_as_a_long_table(A, b, folder, **keywords):
    """From two Parquet files, with too little memory for a copy."""
    frame, half = pd.DataFrame(A).add_prefix("a").assign(b=b), len(A) // 2
    for k, part in enumerate([frame[:half], frame[half:]]):
        part.to_parquet(folder / f"{k}.parquet", index=False, use_dictionary=False)
    return rk.solve(folder, target="b", memory_limit="2MB", **keywords)


def repeated(A, b):
    """A long problem with the same solution, whose rows' rounding errors do not average out."""
    times = -(-LONG // A.size)
    return np.tile(A, (times, 1)), np.tile(b, times), times


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(CASES // 3))
def test_no_long_table_claims_convergence_falsely(seed, tmp_path):
    rng = np.random.default_rng(seed)
    n, rtol = int(rng.integers(3, 25)), rng.choice([1e-4, 1e-8, 1e-8, 1e-12])
    m = LONG // n if seed % 2 else int(rng.integers(n, 200))
    A, b, x, floor = draw_case(rng, (m, n), real=True)
    if seed % 2 == 0:
        A, b, _ = repeated(A, b)
    if seed % 3 == 0:  # sorted, so that the parts are unlike each other
        order = np.argsort(np.abs(A[:, 0]))
        A, b = A[order], b[order]
    if seed % 5 == 0:  # with wild rows that a gap takes out
        places = rng.integers(len(A), size=50)
        A, b = np.insert(A, places, 1e9 * A.max(), axis=0), np.insert(b, places, np.nan)
    result = solve_as_a_long_table(A, b, tmp_path, rtol=rtol, missing="drop")
    if result.converged:
        assert error(result.x, x) <= 10 * max(rtol, floor), result.plan
    else:  # giving up must not be the way to pass
        assert floor > 1e-6, f"{result.summary()}\n{result.plan}"


def draw_own_gaps(rng, n):
    """A, right-hand sides with gaps, and for each its solution and the error of rounding."""
    m = n + int(rng.integers(2, 60))
    while True:
        A, b, _, _ = draw_case(rng, (m, n))
        rank = np.linalg.matrix_rank(equilibrated(A), rtol=1e-13)
        kept = rng.random((m, 4)) < rng.choice([0.3, 0.7, 0.95], 4)
        kept[rng.integers(m)] = True
        if rng.random() < 0.3 and rank == n:  # a column that lives on one side's gaps
            A[kept[:, 0], -1] *= 10 ** rng.uniform(-9, -1)
        B = np.where(kept, b[:, None] * 10 ** rng.uniform(-4, 4, 4), np.nan)
        fits = [fit_of_rank(A[rows], B[rows, k], rank) for k, rows in enumerate(kept.T)]
        if all(fits):
            return A, B, fits


def fit_of_rank(A, b, rank):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    U, s, Vh = U[:, :rank], s[:rank], Vh[:rank]
    if s[-1] < 1e-11 * s[0] or np.linalg.norm(A - U * s @ Vh, 2) > 1e-14 * s[0]:
        return None  # the rank is a matter of opinion
    x = Vh.conj().T @ (U.conj().T @ b / s)
    return x, rounding_floor(A, b, x, s)


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(CASES // 2), SQUARED_GAPS}))
def test_own_gaps_never_claim_convergence_falsely(seed):
    """Up to 64 columns are fitted side by side, and more a pattern at a time."""
    rng = np.random.default_rng(seed)
    A, B, fits = draw_own_gaps(rng, int(rng.integers(1, 30) if seed % 4 else rng.integers(65, 70)))
    rtol = rng.choice([1e-4, 1e-8, 1e-8, 1e-12])
    result = rk.solve(A, B, missing="drop", rtol=rtol, max_passes=400)
    if result.converged:
        for found, (x, floor) in zip(result.x.T, fits, strict=True):
            assert error(found, x) <= 10 * max(rtol, floor), result.plan
    else:  # giving up must not be the way to pass
        assert max(floor for _, floor in fits) > 1e-6, f"{result.summary()}\n{result.plan}"


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(CASES // 2), EARLY_FLOOR}))
def test_bounds_never_claim_convergence_falsely(seed, monkeypatch, tmp_path):
    """Of full rank, in any scaling, with a box that cuts through the free solution."""
    rng, route = np.random.default_rng(seed), (*bounded.ROUTES, "dense Gram", "table")[seed % 5]
    n, rtol = int(rng.integers(2, 12)), rng.choice([1e-4, 1e-8, 1e-8, 1e-12])
    while True:
        A, b, free, _ = draw_case(rng, (n + int(rng.integers(40)), n), real=True)
        s = np.linalg.svd(A, compute_uv=False)
        if s[-1] > 1e-11 * s[0]:
            break
    bounds = tuple(2 * np.abs(free) * side for side in bounded.random_box(rng, n))
    if route == "table":
        result = solve_as_a_long_table(*repeated(A, b)[:2], tmp_path, bounds=bounds, rtol=rtol)
    else:
        bounded.take_route(route, monkeypatch)
        result = rk.solve(A, b, bounds=bounds, rtol=rtol, max_passes=200)
    x = bounded.exactly(A, b, bounds)
    assert np.array_equal(result.x, np.clip(result.x, *bounds))
    if not x.any():
        assert not result.converged or not result.x.any()
    elif result.converged:
        assert error(result.x, x) <= 10 * max(rtol, rounding_floor(A, b, x, s)), result.plan
    elif route in ("auto", "active set", "table"):  # giving up must not be the way to pass
        assert rounding_floor(A, b, x, s) > 1e-6, f"{result.summary()}\n{result.plan}"


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("seed", sorted({*range(CASES // 5), HIDDEN_BOUND}))
def test_awkward_bounds_are_as_honest_in_a_long_table(seed, tmp_path):
    A, b, keywords = bounded.awkward(seed)
    x, (long_A, long_b, times) = bounded.exactly(A, b, **keywords), repeated(A, b)
    keywords["damp"] = keywords.get("damp", 0) * np.sqrt(times)
    result = solve_as_a_long_table(long_A, long_b, tmp_path, max_passes=120, **keywords)
    size = max(np.linalg.norm(x), np.linalg.norm(keywords.get("x0", 0)) * (not b.any()))
    allowed = 10 * max(1e-8, result.error_estimate) * size
    assert not result.converged or np.linalg.norm(result.x - x) <= allowed, result.plan
