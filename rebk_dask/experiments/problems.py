"""Test problems whose minimum-norm least-squares solution is known.

They follow Du, Si and Sun: b = Ax + r, with x standard normal and r in the null space of Aᵀ.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.system import CPU_COUNT
from scipy import linalg, sparse

from rebk_dask.errors import InputError
from rebk_dask.formulation.options import number, whole_number
from rebk_dask.numeric import EPS, Array

_LARGEST_IN_MEMORY = 2**30
_STRIP_BYTES = 2**24
_FEWEST_STRIPS = 64  # so that a small matrix, too, streams through a fraction of its size
_THREADS = min(CPU_COUNT, 4)


class Problem(NamedTuple):
    """A system with its solution. It unpacks as ``A, b, x``.

    Attributes
    ----------
    A : array
        A NumPy or SciPy array, or a Dask array if it is generated tile by tile.
    b : numpy.ndarray
        Ax + r, where r is in the null space of Aᵀ.
    x : numpy.ndarray
        A†b, the minimum-norm least-squares solution.
    """

    A: Any
    b: Array
    x: Array


def for_matrix(A: Any, *, seed: int = 0) -> Problem:
    """An inconsistent system for a matrix in memory. Its solution comes from LAPACK's SVD."""
    U, s, Vh = linalg.svd(A.toarray() if sparse.issparse(A) else A, full_matrices=False)
    rank = int(np.sum(s > EPS * max(A.shape) * s[0]))
    return _with_bases(A, U[:, :rank], Vh[:rank].conj().T, np.random.default_rng(seed))


def _with_bases(A: Any, U: Array, V: Array, rng: np.random.Generator) -> Problem:
    x = V @ (V.conj().T @ rng.standard_normal(len(V)))
    return Problem(A, A @ x + _outside(U, rng), x)


def _outside(U: Array, rng: np.random.Generator) -> Array:
    r = rng.standard_normal(len(U))
    for _ in range(2):
        r = r - U @ (U.conj().T @ r)
    return r * (U.shape[1] < len(U))


def _orthonormal(rows: int, columns: int, rng: np.random.Generator) -> Array:
    return linalg.qr(rng.standard_normal((rows, columns)), mode="economic", overwrite_a=True)[0]


def type1(
    m: int, n: int, rank: int, kappa: float, *, seed: int = 0, lazy: bool | None = None
) -> Problem:
    """A = U D Vᵀ, with random orthonormal U and V and singular values uniform in (1, kappa).

    Parameters
    ----------
    m
        The rows of A.
    n
        Its columns.
    rank
        The number of singular values that are not zero.
    kappa
        An upper bound on the condition number.
    seed
        The same seed gives the same problem.
    lazy
        Makes A a Dask array that is generated tile by tile, as it is by default above 1 GB. That
        keeps only matrices of ``rank`` × min(m, n) in memory.
    """
    if whole_number("rank", rank) > min(whole_number("m", m), whole_number("n", n)):
        raise InputError(f"rank must be at most {min(m, n)}, not {rank}.")
    if number("kappa", kappa) < 1:
        raise InputError(f"kappa must be at least 1, not {kappa}.")
    rng = np.random.default_rng(seed)
    return with_singular_values(m, n, rng.uniform(1, kappa, rank), rng, lazy)


def with_singular_values(
    m: int, n: int, values: Array, rng: np.random.Generator, lazy: bool | None
) -> Problem:
    rank = len(values)
    if not _is_lazy(m, n, lazy):
        U, V = _orthonormal(m, rank, rng), _orthonormal(n, rank, rng)
        return _with_bases((U * values) @ V.T, U, V, rng)
    G = _Gaussian(max(m, n), rank, min(m, n), rng, spare_direction=m >= n and m > rank)
    V = _orthonormal(min(m, n), rank, rng)
    # G times the inverse Cholesky factor of GᵀG is the Q of its QR factorisation.
    triangle = linalg.cholesky(G.total(lambda strip, rows: strip.T @ strip))
    mix = linalg.solve_triangular(triangle, (V * values).T)
    if m >= n:
        x = V @ (V.T @ rng.standard_normal(n))
        return Problem(G.lazy(mix), G.times(mix @ x) + G.r, x)
    x = G.times(linalg.solve_triangular(triangle, rng.standard_normal(rank)))
    return Problem(G.lazy(mix).T, mix.T @ G.adjoint_times(x) + _outside(V, rng), x)


def type2(m: int, n: int, *, seed: int = 0, lazy: bool | None = None) -> Problem:
    """A with standard normal entries. Unless m > n it has full row rank, and r is zero.

    The arguments are those of `type1`.
    """
    m, n, rng = whole_number("m", m), whole_number("n", n), np.random.default_rng(seed)
    if not _is_lazy(m, n, lazy):
        A = rng.standard_normal((m, n))
        Q = linalg.qr(A if m >= n else A.T, mode="economic")[0]
        return _with_bases(A, Q, np.eye(n), rng) if m >= n else _with_bases(A, np.eye(m), Q, rng)
    G = _Gaussian(max(m, n), min(m, n), min(m, n), rng, spare_direction=m > n)
    if m >= n:
        x = rng.standard_normal(n)
        return Problem(G.lazy(), G.times(x) + G.r, x)
    x = G.times(rng.standard_normal(m) / np.sqrt(n))
    return Problem(G.lazy().T, G.adjoint_times(x), x)


def _is_lazy(m: int, n: int, lazy: bool | None) -> bool:
    return 8 * m * n > _LARGEST_IN_MEMORY if lazy is None else lazy


class _Gaussian:
    """A tall Gaussian matrix that is drawn again, a strip at a time, whenever it is needed.

    Drawing r first and projecting it out of the columns gives the same joint distribution as
    drawing the matrix and then r from its left null space, and needs no solve.
    """

    def __init__(
        self, rows: int, columns: int, width: int, rng: np.random.Generator, spare_direction: bool
    ) -> None:
        self.shape, self.seed = (rows, columns), int(rng.integers(2**63))
        self.height = max(1, min(_STRIP_BYTES // (8 * width), rows // _FEWEST_STRIPS))
        self.starts = range(0, rows, self.height)
        self.r, self.along_r = np.zeros(rows), None
        if spare_direction:
            self.r = rng.standard_normal(rows)
            self.along_r = self.adjoint_times(self.r) / (self.r @ self.r)

    def _rows(self, start: int) -> slice:
        return slice(start, min(start + self.height, self.shape[0]))

    def strip(self, start: int) -> Array:
        r = self.r[self._rows(start)]
        strip = np.random.default_rng([self.seed, start]).standard_normal((len(r), self.shape[1]))
        if self.along_r is not None:
            linalg.blas.dger(-1.0, self.along_r, r, a=strip.T, overwrite_a=True)
        return strip

    def _each(self, term: Callable[[Array, slice], Array]) -> Iterator[Array]:
        """In order. A few strips are drawn at a time, since drawing is the slow part."""
        with ThreadPoolExecutor(_THREADS) as pool:
            for first in range(0, len(self.starts), 2 * _THREADS):
                some = self.starts[first : first + 2 * _THREADS]
                yield from pool.map(lambda start: term(self.strip(start), self._rows(start)), some)

    def total(self, term: Callable[[Array, slice], Array]) -> Array:
        return reduce(np.add, self._each(term))

    def times(self, x: Array) -> Array:
        return np.concatenate(list(self._each(lambda strip, rows: strip @ x)))

    def adjoint_times(self, y: Array) -> Array:
        return self.total(lambda strip, rows: y[rows] @ strip)

    def lazy(self, mix: Array | None = None) -> da.Array:
        def chunk(block_id: Any = None) -> Array:
            strip = self.strip(block_id[0] * self.height)
            return strip if mix is None else strip @ mix

        heights = tuple(len(self.r[self._rows(start)]) for start in self.starts)
        width = self.shape[1] if mix is None else mix.shape[1]
        name = f"problem-{tokenize(self.seed, self.shape, mix, self.along_r)}"
        return da.map_blocks(
            chunk, name=name, chunks=(heights, (width,)), meta=np.empty((0, 0)), dtype=float
        )
