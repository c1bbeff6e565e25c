import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import SHAPES, error, lapack, make_system


@pytest.mark.parametrize("columns", [(), (3,)])
def test_it_returns_what_dask_does(columns):
    a = da.from_array(make_system(80, 10)[0], (20, 10))
    b = da.from_array(np.random.default_rng(0).standard_normal((80, *columns)), 20)
    for ours, theirs in zip(rk.lstsq(a, b), da.linalg.lstsq(a, b), strict=True):
        assert isinstance(ours, da.Array)
        assert ours.shape == theirs.compute().shape
        np.testing.assert_allclose(ours.compute(), theirs.compute())


@pytest.mark.parametrize("route", ["QR", "diagonal"], indirect=True)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "wrap", [np.asarray, sparse.coo_array, lambda A: da.from_array(A, (17, 9))]
)
def test_any_chunking_and_rank(shape, wrap, route):
    A, b = make_system(*SHAPES[shape])
    x, residuals, rank, s = dask.compute(*rk.lstsq(wrap(A), b))
    assert error(x, lapack(A, b)) < 1e-7
    assert rank == SHAPES[shape][2]
    np.testing.assert_allclose(residuals, [np.sum((b - A @ x) ** 2)], atol=1e-12)
    np.testing.assert_allclose(s, np.linalg.svd(A, compute_uv=False), atol=1e-12)


def test_x_works_where_the_singular_values_do_not_fit():
    A, b = make_system(1200, 300)
    x, _, rank, s = rk.lstsq(da.from_array(A, 100), b, memory_limit="1.5MB")
    assert error(x.compute(), lapack(A, b)) < 1e-7
    assert rank.compute() == 300
    with pytest.raises(rk.InputError, match="singular values need"):
        s.compute()


def test_a_negative_rcond_is_the_precision_as_in_numpy():
    A, b = make_system(80, 10)
    assert error(rk.lstsq(A, b, rcond=-1)[0].compute(), lapack(A, b, -1)) < 1e-7
