"""The reduction of rows to a triangle, against LAPACK's QR of them all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rebk_dask.execution.triangles import TriangleTree, reduce_rows, triangle_of
from rebk_dask.numeric import EPS


@pytest.mark.parametrize("leaf_rows", [None, 1, 40])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_blocks_of_any_height(leaf_rows, imaginary):
    real, other = np.random.default_rng(0).standard_normal((2, 300, 7))
    A = real + imaginary * other
    first, *blocks = np.split(A.copy(), [3, 3, 4, 50, 55, 120, 200, 299])
    R = reduce_rows(triangle_of(first), blocks, leaf_rows)
    assert_allclose(np.abs(R), np.abs(np.linalg.qr(A, mode="r")), atol=1e-13)


def test_rounding_does_not_grow_with_the_rows():
    row, count = np.array([[0.1, 0.7]]), 4000
    R = reduce_rows(np.zeros((2, 2)), (row.copy() for _ in range(count)), leaf_rows=1)
    assert_allclose(np.abs(R[:1]), row * np.sqrt(count), 4 * EPS)
    assert abs(R[1, 1]) < 4 * EPS * abs(R[0, 1])


def test_a_pile_leaves_its_triangles_unchanged():
    given = np.triu(np.random.default_rng(0).standard_normal((7, 4, 4)))
    tree, copies = TriangleTree(), [np.asfortranarray(R) for R in given]
    assert_array_equal(tree.merged(4), np.zeros((4, 4)))
    for R in copies:
        tree.add(R)
        merged = tree.merged(4)
    assert_array_equal(copies, given)
    assert_allclose(np.abs(merged), np.abs(np.linalg.qr(np.vstack(given), mode="r")), atol=1e-14)
