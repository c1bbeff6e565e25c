"""Each of the paper's methods, its freedoms, and the identities between them."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.execution import order
from tests.helpers import SHAPES, assert_solves, error, lapack, make_system
from tests.methods.transcription import blocks, picks, transcription

EXTENDED, CONSISTENT = ["rebk", "rek", "rdbk"], ["rabk", "rk", "rbk", "dsbgs"]
stops_short = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


@pytest.mark.parametrize("method", EXTENDED + CONSISTENT)
@pytest.mark.parametrize("kind", ["sparse", "dask", "store", "sparse store", "complex", "cluster"])
def test_every_method_on_every_source(kind, method, tmp_path, request):
    dtype = complex if kind == "complex" else float
    A, b = make_system(60, 22, consistent=method in CONSISTENT, dtype=dtype)
    source = (
        sparse.csc_matrix(A) if "sparse" in kind else da.from_array(A, 9) if kind == "dask" else A
    )
    if kind in ("store", "sparse store", "cluster"):
        source = rk.prepare(source, tmp_path / "A.zarr", block_size=9)
    client = request.getfixturevalue("client") if kind == "cluster" else None
    assert_solves(rk.solve(source, b, method=method, client=client), A, b)


@pytest.mark.parametrize("method", [*EXTENDED, "rabk", "rk", "rbk"])
@pytest.mark.parametrize("shape", SHAPES)
def test_minimum_norm_with_rank_deficient_blocks(shape, method):
    A, b = make_system(*SHAPES[shape])
    A[1], A[:, 4] = A[0], 2 * A[:, 3]
    b = b if method in EXTENDED else A @ np.arange(A.shape[1])
    assert_solves(rk.solve(A, b, method=method), A, b)


@pytest.mark.parametrize("method", CONSISTENT)
@pytest.mark.parametrize("block_size", [None, 1000])
def test_an_inconsistent_system_is_named_with_the_method_to_use(method, block_size):
    with pytest.warns(rk.ConvergenceWarning, match="inconsistent.*method='rebk'"):
        result = rk.solve(
            *make_system(60, 22), method=method, block_size=None if method == "rk" else block_size
        )
    assert result.status is rk.Status.INCONSISTENT


def test_dsbgs_does_not_claim_the_minimum_norm():
    A, b = make_system(20, 40)
    with pytest.warns(rk.ConvergenceWarning, match="least norm"):
        result = rk.solve(A, b, method="dsbgs")
    assert result.residual_norm < 1e-7
    assert error(result.x, lapack(A, b)) > 1e-3


@stops_short
@pytest.mark.parametrize("method", ["rebk", "rdbk"])
@pytest.mark.parametrize("kind", ["store", "sparse", "complex"])
def test_any_partition_and_z0(kind, method, path, tmp_path):
    A, b = make_system(40, 21, 6, dtype=complex if kind == "complex" else float)
    rng = np.random.default_rng(1)
    rows, columns = (
        np.split(rng.permutation(40), [3, 12, 30]),
        np.split(rng.permutation(21), [1, 9]),
    )
    z0 = b + A @ rng.standard_normal(21)
    source = sparse.csr_array(A) if kind == "sparse" else A
    store = rk.prepare(source, tmp_path / "A.zarr", block_size=(9, 7))
    result = rk.solve(store, b, method=method, partition=(rows, columns), z0=z0, max_iter=15)
    z, x = transcription(A, b, rows, columns, result.plan.stepsize, 15, 0, z0)
    np.testing.assert_allclose(result.x, x, atol=1e-10)
    np.testing.assert_allclose(result.z, z, atol=1e-10)


@stops_short
def test_dsbgs_and_weighted_rabk_follow_their_formulas(path):
    A, b = make_system(30, 12, consistent=True)
    rows, columns = blocks(30, 5), blocks(12, 5)
    chosen = picks([A[index] for index in rows], order.ROWS, 25, 0)
    omega = np.random.default_rng(0).random(30)
    x, y = np.zeros(12), np.zeros(12)
    for i, draw in zip(chosen, order.uniforms(0, order.COLUMNS, 0, 25), strict=True):
        A_I, b_I, share = A[rows[i]], b[rows[i]], omega[rows[i]] / omega[rows[i]].sum()
        x -= 1.5 * A_I.T @ (share * (A_I @ x - b_I) / np.sum(A_I**2, axis=1))
        J = columns[order.sample([np.sum(A_I[:, index] ** 2) for index in columns], draw)]
        y[J] -= 0.5 * A_I[:, J].T @ (A_I @ y - b_I) / np.sum(A_I[:, J] ** 2)
    settings = {"block_size": 5, "max_iter": 25}
    np.testing.assert_allclose(
        rk.solve(A, b, method="rabk", stepsize=1.5, averaging_weights=omega, **settings).x, x
    )
    np.testing.assert_allclose(rk.solve(A, b, method="dsbgs", stepsize=0.5, **settings).x, y)


@stops_short
@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"method": "rebk", "block_size": 1, "stepsize": 1}, {"method": "rek"}),
        ({"method": "rebk", "stepsize": 2, "z0": np.zeros(40)}, {"method": "rabk", "stepsize": 2}),
        ({"method": "dsbgs", "block_size": (7, 15)}, {"method": "rabk", "block_size": 7}),
        ({"method": "rbk", "block_size": 1}, {"method": "rk"}),
    ],
)
def test_identities(one, other):
    A, b = make_system(40, 15)
    first, second = (rk.solve(A, b, max_iter=60, seed=4, **keywords).x for keywords in (one, other))
    assert first.any()
    np.testing.assert_allclose(first, second, atol=1e-13)


@stops_short
def test_iterations_is_the_first_that_met_atol(path):
    A, b = make_system(40, 15, kappa=1.5)
    exact, settings = lapack(A, b), {"method": "rebk", "block_size": 5}
    result = rk.solve(A, b, reference=exact, atol=1e-2, **settings)
    alpha = result.plan.stepsize
    iterates = (
        transcription(A, b, blocks(40, 5), blocks(15, 5), alpha, k, 0)[1] for k in range(1, 999)
    )
    assert result.iterations == next(
        k for k, x in enumerate(iterates, 1) if np.linalg.norm(x - exact) <= 1e-2
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 1], [3]], "row 2 is in no set"),
        ([[0, 1], [1, 2, 3]], "row 1 appears more than once"),
        ([[0, 1], [2, 3, 4]], "row 4 is out of range"),
        ([[0, 1], [2, -1]], "row -1 is out of range"),
        ([[0, 1, 2, 3], []], "empty"),
        ([[0.0, 1, 2, 3]], "integers"),
        ([0, 1, 2, 3], "lists of indices"),
    ],
)
def test_what_is_not_a_partition_is_refused(rows, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(np.eye(4), np.ones(4), method="rebk", partition=(rows, [range(4)]))


def test_importing_does_not_load_numba():
    code = (
        "import sys, rebk_dask.cli; assert not {'numba', 'matplotlib', 'bokeh'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@stops_short
def test_a_slow_z_chain_is_not_taken_for_a_finished_one():
    A = np.random.default_rng(0).standard_normal((1000, 20)) * np.repeat([1, 1e-4], 10)
    assert not rk.solve(
        A, A @ np.ones(20), method="rdbk", block_size=(100, 10), max_iter=5000
    ).converged


def test_inconsistency_is_named_under_a_reference_too():
    A, b = make_system(60, 22)
    with pytest.warns(rk.ConvergenceWarning):
        assert (
            rk.solve(A, b, method="rk", reference=lapack(A, b), atol=1e-5).status == "inconsistent"
        )


def test_z0_is_weighted_like_b():
    (A, b), weights = make_system(60, 22), np.linspace(1, 4, 60)
    result = rk.solve(A, b, method="rebk", weights=weights, z0=b)
    assert_solves(result, np.sqrt(weights)[:, None] * A, np.sqrt(weights) * b)


@stops_short
def test_damping_is_never_made_dense():
    A, b = make_system(3000, 4)
    assert "compiled" not in str(
        rk.solve(A, b, method="rk", damp=1, max_iter=5, memory_limit="20MB").plan
    )
