"""The LAPACK calls that release the GIL, against NumPy."""

import ctypes
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

from rebk_dask.execution import lapack
from tests.helpers import with_spectrum


@pytest.fixture
def use_lapack(monkeypatch):
    """Puts another LAPACK in the place of SciPy's, given the address of each routine."""

    def use(address):
        monkeypatch.setattr(lapack, "_address", address)
        for name in "_routine", "_integer":
            monkeypatch.setattr(lapack, name, cache(getattr(lapack, name).__wrapped__))

    return use


@cache
def lapack_of_64_bits():
    paths = [pool["filepath"] for pool in threadpool_info() if "openblas64_" in pool["filepath"]]
    return ctypes.CDLL(paths[0]) if paths else pytest.skip("NumPy is not from a wheel of OpenBLAS")


@pytest.fixture(params=["SciPy's", "64 bits"])
def library(request, use_lapack):
    if request.param == "64 bits":
        numpys = lapack_of_64_bits()
        use_lapack(lambda name: ctypes.cast(numpys[f"scipy_{name}_64_"], ctypes.c_void_p).value)
        assert lapack._integer() == np.int64


@pytest.fixture(params=[(1, float), (150, float), (1, complex), (150, complex)], ids=str)
def A(request, library):
    n, dtype = request.param
    return with_spectrum(2 * n, n, np.linspace(1, 3, n), np.random.default_rng(0), dtype)


def gram(A):
    return A.conj().T @ A


def test_they_are_called_without_the_gil():
    assert not lapack._routine("dtrtri", 6)._flags_ & ctypes._FUNCFLAG_PYTHONAPI


def test_integers_of_another_width_are_refused(use_lapack):
    @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int16)] * 3)
    def ilaver(major, minor, patch):
        major[0], minor[0], patch[0] = 3, 12, 0

    use_lapack({"ilaver": ctypes.cast(ilaver, ctypes.c_void_p).value}.__getitem__)
    with pytest.raises(RuntimeError, match="integers of 16 bits"):
        lapack.triangular_inverse(np.eye(2))


def test_pivoted_cholesky_finds_the_rank(A):
    G = gram(np.hstack([A, A[:, :1]]))
    R, order, rank = lapack.pivoted_cholesky(G.copy(), 1e-10)
    assert rank == A.shape[1]
    assert_allclose(gram(np.triu(R)[:rank]), G[np.ix_(order, order)], atol=1e-12)


def test_qr_whole_and_by_parts(A):
    n = A.shape[1]
    upper, lower = lapack.qr_triangle(A[:n].copy()), lapack.qr_triangle(A[n:].copy())
    for R in (
        lapack.qr_triangle(A.copy()),
        lapack.qr_update(upper.copy(), A[n:].copy()),
        lapack.qr_update(upper, lower, triangular=True),
    ):
        assert_allclose(gram(R), gram(A), atol=1e-12)


def test_triangles_are_inverted_and_left_unchanged(A):
    R = np.linalg.qr(A)[1]
    P, singular = lapack.triangular_inverse(R)
    assert not singular
    assert_allclose(P @ R, np.eye(len(R)), atol=1e-12)
    assert_allclose(R @ lapack.solve_triangular(R, A.T), A.T, atol=1e-12)
    assert_allclose(R.conj().T @ lapack.solve_triangular(R, A.T, adjoint=True), A.T, atol=1e-12)
    assert lapack.triangular_inverse(0 * R)[1]
    with pytest.raises(np.linalg.LinAlgError):
        lapack.solve_triangular(0 * R, A.T)


@pytest.mark.parametrize("failing", [None, "gesdd"])
def test_svd(A, failing, monkeypatch):
    call = lapack._call
    monkeypatch.setattr(lapack, "_call", lambda name, *rest: call(name, *rest) or name == failing)
    square = A[: A.shape[1]]
    U, s, Vh = lapack.svd(square)
    assert_allclose(s, np.linalg.svd(square, compute_uv=False), atol=1e-12)
    assert_allclose(U * s @ Vh, square, atol=1e-12)
