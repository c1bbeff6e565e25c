"""The iterates of Algorithm 1 against a plain NumPy transcription of the paper."""

import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.methods import order
from tests.helpers import make_system

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


def blocks(length, size):
    return [np.arange(start, min(start + size, length)) for start in range(0, length, size)]


def picks(pieces, purpose, count, seed):
    weights = np.array([np.linalg.norm(piece) ** 2 for piece in pieces])
    return order.sample(weights, order.uniforms(seed, purpose, 0, count))


def transcription(A, b, rows, columns, alpha, count, seed, z0=None):
    """With ``alpha=None``, the projections of RDBK."""
    z, x = b if z0 is None else z0, np.zeros(A.shape[1])
    js = picks([A[:, J] for J in columns], order.COLUMNS, count, seed)
    for j, i in zip(
        js, picks([A[rows_i] for rows_i in rows], order.ROWS, count, seed), strict=True
    ):
        A_J, A_I = A[:, columns[j]], A[rows[i]]
        if alpha is None:
            z = z - A_J @ np.linalg.pinv(A_J, 1e-10) @ z
            x = x - np.linalg.pinv(A_I, 1e-10) @ (A_I @ x - b[rows[i]] + z[rows[i]])
        else:
            z = z - alpha / np.linalg.norm(A_J) ** 2 * A_J @ (A_J.conj().T @ z)
            x = x - alpha / np.linalg.norm(A_I) ** 2 * A_I.conj().T @ (
                A_I @ x - b[rows[i]] + z[rows[i]]
            )
    return z, x


def beta_max(A, rows, columns):
    pieces = [A[index] for index in rows] + [A[:, index] for index in columns]
    return max((np.linalg.norm(piece, 2) / np.linalg.norm(piece)) ** 2 for piece in pieces)


@pytest.fixture(params=["compiled", "in one task", "a graph of tasks"])
def path(request, monkeypatch):
    if request.param != "compiled":
        monkeypatch.setattr("rebk_dask.plan.PARALLEL_BYTES", 0)
    if request.param == "a graph of tasks":
        monkeypatch.setattr("rebk_dask.execution.lanes.PARALLEL_BYTES", 0)
        monkeypatch.setattr("rebk_dask.execution.operator.PARALLEL_BYTES", 0)
    return request.param


@pytest.mark.parametrize("shape", [(50, 23, 23), (23, 50, 11)])
@pytest.mark.parametrize("block_size", [None, (4, 3)])
def test_algorithm_1(shape, block_size, path, tmp_path):
    A, b = make_system(*shape)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(9, 7))
    rows, columns = map(blocks, A.shape, block_size or (9, 7))
    result = rk.solve(store, b, method="rebk", block_size=block_size, max_iter=40, seed=3)
    assert ("compiled" in str(result.plan)) == (path == "compiled")
    assert result.plan.stepsize == pytest.approx(1 / beta_max(A, rows, columns))
    z, x = transcription(A, b, rows, columns, result.plan.stepsize, 40, seed=3)
    assert result.iterations == 40
    np.testing.assert_allclose(result.x, x, atol=1e-13)
    np.testing.assert_allclose(result.z, z, atol=1e-13)


def test_blocks_are_sampled_by_their_weights():
    weights = np.array([0.0, 1, 0, 3, 6, 0])
    chosen = order.sample(weights, order.uniforms(0, order.ROWS, 0, 100_000))
    np.testing.assert_allclose(np.bincount(chosen, minlength=6) / 1e5, weights / 10, rtol=0.03)


def test_batches_do_not_change_the_order():
    assert np.array_equal(order.uniforms(1, 0, 0, 50)[20:], order.uniforms(1, 0, 20, 30))
