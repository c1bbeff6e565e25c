"""The iterates of Algorithm 1 against a plain NumPy transcription of the paper."""

import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.execution import order
from tests.helpers import make_system
from tests.methods.transcription import beta_max, blocks, transcription

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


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
