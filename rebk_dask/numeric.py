"""Array types and small numerical helpers that every layer uses."""

from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import daxpy

from rebk_dask.errors import data_error

Array: TypeAlias = NDArray[Any]
Tile: TypeAlias = Any  # a two-dimensional NumPy or SciPy sparse array
Index: TypeAlias = slice | NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
_TRANSPOSES = {sparse.csr_array: sparse.csc_array, sparse.csc_array: sparse.csr_array}


class Rows(Protocol):
    """Values that go with A's rows, such as b. A pass asks only for a strip's worth at a time."""

    def __getitem__(self, rows: slice, /) -> Array: ...


def storage_dtype(dtype: Any, name: str = "A") -> np.dtype:
    """The floating type that values of ``dtype`` count as, which sets their precision."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    raise data_error(f"{{name}} must be numeric, but its dtype is {dtype}.", name)


def narrow_dtype(dtype: Any) -> np.dtype | None:
    """``dtype`` in this machine's byte order, if it is smaller than the type that it counts as."""
    dtype = np.dtype(dtype)
    return np.dtype(dtype.name) if is_narrow(dtype) else None


def is_narrow(dtype: np.dtype) -> bool:
    return dtype.itemsize < 8 if dtype.kind in "biu" else dtype.char == "e"


def common_dtype(dtypes: list[np.dtype]) -> np.dtype:
    """For matrices that are stacked: a narrow type only if all of them can be kept in it."""
    wide, joint = np.result_type(*map(storage_dtype, dtypes)), np.result_type(*dtypes)
    return joint if is_narrow(joint) and storage_dtype(joint) == wide else wide


def double(*dtypes: Any) -> np.dtype:
    """The type of the arithmetic, which is double precision whatever is stored."""
    return np.result_type(np.float64, *dtypes)


def rank_cutoff(shape: tuple[int, int], dtype: Any) -> float:
    """The share of the largest singular value below which one counts as zero.

    Rounding the data moves the singular values of a matrix with unit columns by an amount that
    does not grow with its length, so NumPy's ε·max(m, n) holds only for small matrices.
    """
    level = EPS * min(max(shape), max(64, 4 * min(shape)))
    return max(level, 8 * float(np.finfo(dtype).eps) * (np.finfo(dtype).bits == 32))


def unscaled_cutoff(shape: tuple[int, int], dtype: Any) -> float:
    """The same for singular values from a single pass, whose own rounding grows with its length."""
    return max(EPS * max(shape), rank_cutoff(shape, dtype))


def aligned_zeros(count: int, dtype: Any = np.float64) -> Array:
    return _from_a_cache_line(np.zeros(count + 8, dtype), count)


def aligned_empty(count: int) -> Array:
    return _from_a_cache_line(np.empty(count + 8), count)


def _from_a_cache_line(space: Array, count: int) -> Array:
    start = -space.ctypes.data % 64 // space.itemsize
    return space[start : start + count]


@lru_cache(256)
def _attributes(kind: Any, height: int, width: int) -> dict[str, Any]:
    """Of an empty matrix, since making one takes as long as a product with a small strip."""
    return vars(kind((height, width))) | dict.fromkeys(("data", "indices", "indptr"))


def sparse_view(kind: Any, data: Array, indices: Array, indptr: Array, shape: Any) -> Tile:
    """CSR or CSC over these very arrays. SciPy's constructor would copy a slice of a large one."""
    view = object.__new__(kind)
    vars(view).update(_attributes(kind, *shape))
    view.data, view.indices, view.indptr = data, indices, indptr
    return view


def transposed(tile: Tile) -> Tile:
    """A view, also of a strip that shares the arrays of a larger sparse matrix."""
    other = _TRANSPOSES.get(type(tile))
    if other is None:
        return tile.T
    return sparse_view(other, tile.data, tile.indices, tile.indptr, tile.shape[::-1])


def adjoint(tile: Tile) -> Tile:
    return tile.conj().T if tile.dtype.kind == "c" else transposed(tile)


def _has_long_columns(vectors: Array) -> bool:
    """And so few that einsum would crawl along their rows."""
    return vectors.ndim == 2 and 0 < vectors.shape[1] <= 4 and len(vectors) > 1000


def inner(left: Array, right: Array) -> Array:
    """The real inner product of each column of ``left`` with that of ``right``."""
    if _has_long_columns(left):
        return np.array([np.vdot(left[:, k], right[:, k]).real for k in range(left.shape[1])])
    return np.einsum("i...,i...->...", left.conj(), right).real


def add_multiples(total: Array, factors: Array | float, vectors: Array) -> None:
    """``total += factors * vectors``, without a long temporary where each column has one factor."""
    # BLAS would work on a copy of any other array.
    plain = (
        it.dtype == np.float64 and it.flags.f_contiguous and it.flags.aligned
        for it in (total, vectors)
    )
    if _has_long_columns(total) and np.ndim(factors) < 2 and all(plain):
        for k, factor in enumerate(np.full(total.shape[1], factors)):
            daxpy(vectors[:, k], total[:, k], a=factor)
    else:
        total += factors * vectors


def norms(vectors: Array) -> Array:
    """The length of each column, also where its square would overflow or vanish."""
    squares = inner(vectors, vectors)  # neither of its ways warns
    extremes = squares.flat if squares.size <= 4 else (squares.min(), squares.max())
    if all(1e-280 < it < 1e280 for it in extremes) or not vectors.any():
        return np.sqrt(squares)
    with np.errstate(all="ignore"):
        largest = np.abs(vectors).max(axis=0, initial=1e-300)
        scaled = vectors / largest
        return largest * np.sqrt(inner(scaled, scaled))


def norm(values: Array) -> float:
    return float(norms(np.ravel(values)))


def ratio(top: Any, bottom: Any) -> Array:
    """``top / bottom``, and zero where ``bottom`` is zero."""
    nonzero = np.asarray(bottom) != 0
    with np.errstate(over="ignore"):
        if nonzero.all():
            return np.asarray(np.divide(top, bottom))
        return np.where(nonzero, top / np.where(nonzero, bottom, 1.0), 0.0)
