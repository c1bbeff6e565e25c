"""The same call gives the same bits, wherever its arrays happen to lie."""

import numpy as np
import pytest

import rebk_dask as rk
from tests.helpers import make_system


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", ["rbk", "rebk"])
@pytest.mark.parametrize("shape", [(20, 50), (50, 20)])
def test_small_steps_do_not_depend_on_addresses(shape, method, dtype):
    A, b = make_system(*shape, consistent=True, dtype=dtype)
    damp = 5 if shape[0] < shape[1] else 0
    ballast, answers = [], set()
    for size in range(1, 30):
        ballast.append(np.empty(size))
        answers.add(rk.solve(A, b, damp=damp, method=method).x.tobytes())
    assert len(answers) == 1
