"""The basis of a second read, against LAPACK's SVD."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rebk_dask.metrics.second_look import SingularBasis
from rebk_dask.numeric import ratio


@pytest.mark.parametrize("zero_columns", [[], [0, 3]])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_singular_values_become_lengths_and_the_matrix_is_restored(zero_columns, imaginary):
    real, other = np.random.default_rng(0).standard_normal((2, 50, 7))
    B, r = np.hsplit((real + imaginary * other) * np.geomspace(1e-9, 1e9, 7), [6])
    B[:, zero_columns] = 0
    scale = np.linalg.norm(B, axis=0)
    scaled = ratio(B, scale)
    basis = SingularBasis.of(np.linalg.qr(scaled, mode="r"), scale)
    values = np.linalg.svd(scaled, compute_uv=False)[: np.count_nonzero(scale)]
    assert_allclose(basis.values, values, 1e-13)
    assert_allclose(np.linalg.norm(B @ basis.V, axis=0)[scale > 0], values, 1e-13)
    Q, R = np.linalg.qr(np.hstack([B @ basis.V, r]))
    rows = basis.restored(R)
    assert_allclose(Q @ rows, np.hstack([scaled, r]), 1e-12, 1e-14)
    assert not rows[:, zero_columns].any()
