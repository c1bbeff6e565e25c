"""Long LAPACK calls, made without the GIL.

SciPy's wrappers of these routines hold it, and so would hold up signals, timers and `cancel` until
they return. These are the same routines, reached through SciPy's table for Cython. All matrices
are in double precision, real or complex.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import cython_blas, cython_lapack

from rebk_dask.numeric import Array, double

_OBJECT, _TEXT, _ADDRESS = ctypes.py_object, ctypes.c_char_p, ctypes.c_void_p
_BAND = 256  # rows


def _address(name: str, table: Any = cython_lapack) -> int:
    capsule = table.__pyx_capi__[name]
    signature = ctypes.PYFUNCTYPE(_TEXT, _OBJECT)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(_ADDRESS, _OBJECT, _TEXT)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return pointer(capsule, signature(capsule))


@cache
def _routine(name: str, arguments: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[_ADDRESS] * arguments)(_address(name))


@cache
def _integer() -> np.dtype:
    """LAPACK's integer, which SciPy can be built with in 32 bits or 64.

    It is as wide as what LAPACK overwrites when it is asked for its version.
    """
    version = np.full((3, 16), 0xFF, np.uint8)
    _routine("ilaver", 3)(*(number.ctypes.data for number in version))
    width = np.count_nonzero(version[0] != 0xFF)
    if width not in (4, 8):
        raise RuntimeError(
            f"SciPy's LAPACK has integers of {8 * width} bits, and only 32 or 64 will do. "
            "Install SciPy from PyPI or conda-forge."
        )
    return np.dtype(f"i{width}")


def _call(name: str, like: Array, *arguments: Any) -> int:
    """Returns LAPACK's ``info``, which is left out of the arguments."""
    info = np.zeros(1, _integer())
    held = [np.asarray(a, info.dtype if isinstance(a, int) else None) for a in arguments]
    routine = _routine(("z" if like.dtype.kind == "c" else "d") + name, len(held) + 1)
    routine(*(array.ctypes.data for array in (*held, info)))
    if info[0] < 0:
        raise ValueError(f"LAPACK's {name} refused its argument {-info[0]}.")
    return int(info[0])


def gemm_for(dtype: np.dtype) -> tuple[int, Array, Array, Array]:
    """For a kernel to form XᴴY: the routine, its letters, room for three sizes, and 1 and 0."""
    address = _address("zgemm" if dtype.kind == "c" else "dgemm", cython_blas)
    letters = np.array([ord("C"), ord("N")], np.uint8)
    return address, letters, np.zeros(3, _integer()), np.array([1, 0], dtype)


def _copy(matrix: Array) -> Array:
    return np.array(matrix, double(matrix.dtype), order="F")


def _own(matrix: Array) -> Array:
    """The matrix itself, where LAPACK can work in it."""
    if matrix.flags.f_contiguous or matrix.ndim != 2:
        return np.require(matrix, double(matrix.dtype), ["F", "W", "A"])
    own = np.empty(matrix.shape, double(matrix.dtype), "F")
    for first in range(0, len(own), _BAND):  # NumPy would leave the cache at every entry
        own[first : first + _BAND] = matrix[first : first + _BAND]
    return own


def pivoted_cholesky(G: Array, least: float) -> tuple[Array, Array, int]:
    """R in the upper triangle of G, the order of the columns, and the pivots above ``least``."""
    G, n = _own(G), len(G)
    order, rank = np.zeros(n, _integer()), np.zeros(1, _integer())
    _call("pstrf", G, b"U", n, G, max(n, 1), order, rank, float(least), np.empty(2 * n))
    return G, order - 1, int(rank[0])


def triangular_inverse(R: Array) -> tuple[Array, bool]:
    """The inverse of an upper triangle, and whether a zero on its diagonal has prevented that."""
    P = _copy(R)
    return P, bool(_call("trtri", P, b"U", b"N", len(P), P, max(len(P), 1)))


def solve_triangular(R: Array, rhs: Array, adjoint: bool = False) -> Array:
    """R⁻¹ rhs, or R⁻ᴴ rhs, for an upper triangle."""
    dtype, n = double(np.result_type(R, rhs)), len(R)
    R, x = np.require(R, dtype, ["F", "A"]), np.array(rhs, dtype, order="F")
    how = b"C" if adjoint else b"N"
    if x.size and _call("trtrs", x, b"U", how, b"N", n, x.size // n, R, n, x, n):
        raise linalg.LinAlgError("The triangle is singular.")
    return x


def qr_triangle(tall: Array) -> Array:
    """R of a tall matrix, which is overwritten."""
    tall, (m, n) = _own(tall), tall.shape
    if n:
        block = min(128, n)
        T, work = np.empty((2, block * n), tall.dtype)
        _call("geqrt", tall, m, n, block, tall, m, T, block, work)
    return np.tril(tall[:n].T).T  # in LAPACK's order


def qr_update(R: Array, rows: Array, triangular: bool = False) -> Array:
    """The triangle of R stacked on ``rows``, which may be a triangle too. Both are overwritten."""
    R, rows, (m, n) = _own(R), _own(rows.astype(R.dtype, copy=False)), rows.shape
    if m and n:
        block = min(32, n)
        T, work = np.empty((2, block * n), R.dtype)
        _call("tpqrt", R, m, n, m * triangular, block, R, n, rows, m, T, block, work)
    return R


def svd(R: Array) -> tuple[Array, Array, Array]:
    """U, s and Vᴴ of a square matrix."""
    n, dtype = len(R), double(R.dtype)
    U, s, Vh = np.empty((n, n), dtype, order="F"), np.empty(n), np.empty((n, n), dtype, order="F")

    def attempt(name: str, jobs: list[bytes], reals: int, *integers: Array) -> bool:
        given = *jobs, n, n, _copy(R), n, s, U, n, Vh, n
        more = [np.empty(reals), *integers] if dtype.kind == "c" else integers
        size = np.zeros(1, dtype)
        _call(name, U, *given, size, -1, *more)
        work = np.empty(int(size[0].real), dtype)
        return not _call(name, U, *given, work, len(work), *more)

    countable = 4 * n * (n + 2) <= np.iinfo(_integer()).max  # the quicker routine's workspace
    if (
        not n
        or (countable and attempt("gesdd", [b"A"], 5 * n * (n + 1), np.empty(8 * n, _integer())))
        or attempt("gesvd", [b"A", b"A"], 5 * n)
    ):
        return U, s, Vh
    raise linalg.LinAlgError("The SVD did not converge.")
