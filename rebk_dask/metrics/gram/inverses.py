"""Inverses of G on the columns that a factorisation did not hold back as dependent."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from scipy import linalg, sparse

from rebk_dask.execution import lapack
from rebk_dask.matrix.csr import csr_rows, even_runs
from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.metrics.interface import Unfit
from rebk_dask.numeric import EPS, Array, Tile, add_multiples, adjoint, inner, norm
from rebk_dask.result.archive import saved

_NEGLIGIBLE = 1e-13  # of a null vector's largest scaled entry: noise, which would fill it in
_MANY_ROWS = 16  # fewer dense rows are cheaper as steps
_LEFT_OVER = 1e-12  # of what they cancel, so that rounding leaves the preconditioner positive
_MOST_INNER_STEPS = 1000
_LONG_COLUMN = 20_000  # from which right-hand sides are worth a thread each
_SHARED_ENTRIES = 2**19  # the same for the parts of a product
_LOCAL_GAIN = 8

Steps = list[tuple[Any, Any]]  # the α and β of each


class Inverse:
    dtype: np.dtype

    def column(self, g: Array, tolerance: float) -> Array:
        raise NotImplementedError

    def solve(self, g: Array, tolerance: float) -> Array:
        """G⁻¹ g, to a relative ``tolerance`` at least."""
        return by_columns(lambda column: self.column(column, tolerance), g, self.dtype, True)

    def shortfall(self, tolerance: float) -> float:
        """The relative error of such a solve, measured in G."""
        return 0.0

    def traces(self, draws: Array) -> Array:
        """⟨r, G⁻¹ r⟩ for each column, roughly."""
        return inner(draws, self.solve(draws, 1.0))


def by_columns(
    solve: Callable[[Array], Array], g: Array, dtype: np.dtype, side_by_side: bool = False
) -> Array:
    if g.dtype.kind == "c" and dtype.kind != "c":
        return by_columns(solve, g.real, dtype) + 1j * by_columns(solve, g.imag, dtype)
    solved = np.empty(g.shape, dtype, order="F")

    def fill(k: int) -> None:
        solved[:, k] = solve(np.ascontiguousarray(g[:, k], dtype))

    if side_by_side and g.shape[1] > 1 and len(g) > _LONG_COLUMN:
        # One thread more than there are cores, so that an odd column does not run alone.
        in_parallel(fill, range(g.shape[1]), min(CPU_COUNT, 4) + 1)
    else:
        for k in range(g.shape[1]):
            fill(k)
    return solved


@saved("dense triangle")
@dataclass(frozen=True, eq=False)
class DenseTriangle(Inverse):
    """RᴴR is G on the columns ``order``, scaled by ``scale``. Its last ``held`` rows are I's."""

    R: Array
    order: Array
    scale: Array
    held: int

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.R.dtype

    def _back(self, y: Array) -> Array:
        x = np.empty_like(y)
        x[self.order] = lapack.solve_triangular(self.R, y)
        return x / self.scale[:, None]

    def solve(self, g: Array, tolerance: float) -> Array:
        if g.dtype.kind == "c" and self.dtype.kind != "c":
            return self.solve(g.real, tolerance) + 1j * self.solve(g.imag, tolerance)
        y = (g / self.scale[:, None])[self.order]
        y = linalg.solve_triangular(self.R, y, trans="C", check_finite=False)
        y[len(y) - self.held :] = 0
        return self._back(y)

    def null_vectors(self, live: Array) -> Array:
        (places,) = np.nonzero(live[self.order] & (np.arange(len(live)) >= len(live) - self.held))
        units = np.zeros((len(live), len(places)), self.dtype)
        units[places, np.arange(len(places))] = 1
        N = self._back(units)
        scaled = np.abs(N) * self.scale[:, None]
        N[scaled < _NEGLIGIBLE * scaled.max(axis=0, initial=0)] = 0
        return N


@saved("sparse triangle")
@dataclass(frozen=True, eq=False)
class SparseTriangle(Inverse):
    """L Lᴴ ≈ G in the order ``order``, laid out as `compiled.cholesky` says."""

    order: Array
    panels: Array
    rows: Array
    L: Array
    held: Array  # positions

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.L.dtype

    @cached_property
    def position(self) -> Array:
        position = np.empty_like(self.order)
        position[self.order] = np.arange(len(position))
        return position

    @cached_property
    def _inverse_diagonal(self) -> Array:
        squares = self.L.real**2
        squares[self.held] = 0
        return squares[self.position]

    def _forward(self, g: Array) -> Array:
        from rebk_dask.compiled import cholesky

        x = g.take(self.order)
        cholesky.forward(self.panels, self.rows, self.L, x)
        x[self.held] = 0
        return x

    def column(self, g: Array, tolerance: float) -> Array:
        from rebk_dask.compiled import cholesky

        if len(self.L) == len(g):
            return g * self._inverse_diagonal
        x = self._forward(g)
        cholesky.backward(self.panels, self.rows, self.L, x)
        return x.take(self.position)

    def traces(self, draws: Array) -> Array:
        half = by_columns(self._forward, draws, self.dtype)
        return inner(half, half)

    def null_vectors(self, scale: Array, most_entries: float, halt: Array) -> Tile:
        """One for each held column. It lives on that column's subtree of the elimination tree, so
        one solve finds all those that lie equally deep."""
        from rebk_dask.compiled import cholesky

        n, scale = len(scale), scale[self.order]
        held = self.held[scale[self.held] > 0]
        first, width, start, stop, _ = self.panels.T
        parent, below = np.arange(1, n + 1), self.rows[np.minimum(start + width, stop - 1)]
        parent[first + width - 1] = np.where(start + width < stop, below.astype(np.int64), -1)
        depth = np.zeros(n, np.int64)
        depth[held] = 1
        cholesky.inherit(parent, depth)
        parts: list[Any] = [(np.empty(0, self.dtype), held[:0], held[:0])]
        for level in range(1, depth.max() + 1):
            (numbers,) = np.nonzero(depth[held] == level)
            owner, x = np.zeros(n, np.int64), np.zeros(n, self.dtype)
            owner[held[numbers]], x[held[numbers]] = numbers, 1 / scale[held[numbers]]
            cholesky.inherit(parent, owner)
            cholesky.backward(self.panels, self.rows, self.L, x)
            (places,) = np.nonzero(np.abs(x) * scale > _NEGLIGIBLE)
            parts.append((x[places], self.order[places], owner[places]))
            most_entries -= len(places)
            if most_entries < 0 or halt[0]:
                raise Unfit("its null space would not fit")
        values, *where = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array((values, where), shape=(n, len(held)))


@saved("inner iteration")
@dataclass(frozen=True, eq=False)
class InnerIteration(Inverse):
    """Conjugate gradients on G + UᴴU − CᴴC in memory, for a triangle that is only close to it.

    These steps read nothing of B, so a store still takes only a few passes.
    """

    triangle: SparseTriangle
    G: Tile
    U: Tile  # the dense rows
    smallest: float  # of the eigenvalues of the preconditioned matrix
    W: Array | None = None  # the preconditioner is the triangle's inverse less W Wᴴ
    C: Tile | None = None  # what an elimination takes away

    def with_dense_rows(self, room: float, halt: Array) -> "InnerIteration":
        """With U in the preconditioner too, by Woodbury's identity, if it has many rows.

        In exact arithmetic each would cost one more step. Rounding makes that many more.
        """
        count, n = self.U.shape
        if not _MANY_ROWS <= count <= n / 2 or 3 * count * n * self.dtype.itemsize > room:
            return self
        U, solved = self.U.toarray(), np.empty((n, count), self.dtype, order="F")
        for k in range(count):
            if halt[0]:
                return self
            solved[:, k] = self.triangle.column(U[k].conj().astype(self.dtype), 0)
        values, vectors = np.linalg.eigh(U @ solved)
        values = values.clip(0) * (1 + _LEFT_OVER) + 1 + _LEFT_OVER * values[-1]
        return replace(self, W=solved @ (vectors / np.sqrt(values)))

    def _precondition(self, g: Array) -> Array:
        z = self.triangle.column(g, 0)
        return z if self.W is None else z - self.W @ (g.conj() @ self.W).conj()

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.triangle.dtype

    def times(self, p: Array) -> Array:
        # A graph that needs a factor has near neighbours, and so a product too quick to share.
        shared = len(self.triangle.L) == len(p) or self.G.nnz > _LOCAL_GAIN * _SHARED_ENTRIES
        product = np.concatenate(_by_rows(self.G, lambda rows: rows @ p)) if shared else self.G @ p
        if self.U.nnz:
            product += adjoint(self.U) @ (self.U @ p)
        for part in _by_rows(self.C, lambda C: adjoint(C) @ (C @ p)) if self.C is not None else ():
            product -= part
        return product

    def shortfall(self, tolerance: float) -> float:
        return tolerance

    def traces(self, draws: Array) -> Array:
        # At least one direction is magnified by as much as the least eigenvalue says.
        return self.triangle.traces(draws) * (1 + 1 / (len(draws) * max(self.smallest, EPS**2)))

    def column(self, g: Array, tolerance: float) -> Array:
        return self.iterate(g, tolerance)[0]

    def iterate(
        self, g: Array, tolerance: float, watch: Callable[[Steps], bool] = lambda _: True
    ) -> tuple[Array, Steps]:
        """The solution and the steps, which go on for as long as ``watch`` agrees."""
        t, g, energy = np.zeros_like(g), g.copy(), 0.0
        steps: Steps = []
        p = self._precondition(g)
        rho = np.vdot(g, p).real
        while rho > 0 and len(steps) < _MOST_INNER_STEPS and watch(steps):
            product = self.times(p)
            if not (curvature := np.vdot(p, product).real) > 0:
                break
            alpha = rho / curvature
            add_multiples(t[:, None], alpha, p[:, None])
            add_multiples(g[:, None], -alpha, product[:, None])
            z = self._precondition(g)
            energy, last, rho = energy + alpha * rho, rho, np.vdot(g, z).real
            steps.append((alpha, rho / last))
            if rho <= tolerance**2 * self.smallest * energy and norm(z) <= tolerance * norm(t):
                break
            p *= rho / last
            p += z
        if len(steps) == _MOST_INNER_STEPS and tolerance and rho > 1e-4 * self.smallest * energy:
            raise Unfit("it proved too rough")
        return t, steps


def _by_rows(matrix: Tile, product: Callable[[Tile], Array]) -> list[Array]:
    """Of runs of its rows, side by side."""
    if matrix.nnz < _SHARED_ENTRIES:
        return [product(matrix)]
    first, *others = (csr_rows(matrix, run) for run in even_runs(matrix))
    with ThreadPoolExecutor() as pool:
        later = pool.map(product, others)
        return [product(first), *later]


@saved("eliminated")
@dataclass(frozen=True, eq=False)
class Eliminated(Inverse):
    """For a G with a diagonal block from column ``first`` on. ``rest`` inverts what that leaves."""

    first: int
    roots: Array  # of the block's inverse
    C: Tile  # the block's rows in the other columns, times the roots
    rest: Inverse

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.rest.dtype

    def _forward(self, g: Array) -> tuple[Array, Array]:
        gone = slice(self.first, self.first + len(self.roots))
        y = (self.roots * g[gone].T).T
        return y, np.delete(g, gone, axis=0) - adjoint(self.C) @ y

    def column(self, g: Array, tolerance: float) -> Array:
        y, left = self._forward(g)
        t = self.rest.column(left, tolerance)
        return np.concatenate([t[: self.first], self.roots * (y - self.C @ t), t[self.first :]])

    def shortfall(self, tolerance: float) -> float:
        return self.rest.shortfall(tolerance)

    def traces(self, draws: Array) -> Array:
        y, left = self._forward(draws)
        return inner(y, y) + self.rest.traces(left)


@saved("in units")
@dataclass(frozen=True, eq=False)
class InUnits(Inverse):
    """For D G D, where D has the ``units`` on its diagonal and ``plain`` inverts G."""

    units: Array
    plain: Inverse

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.plain.dtype

    def column(self, g: Array, tolerance: float) -> Array:
        return self.plain.column(g / self.units, tolerance) / self.units

    def shortfall(self, tolerance: float) -> float:
        return self.plain.shortfall(tolerance)

    def traces(self, draws: Array) -> Array:
        return self.plain.traces(draws / self.units[:, None])
