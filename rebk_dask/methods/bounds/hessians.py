"""G = AᵀA in memory, with A's columns scaled, and solves with it on a set of free variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from rebk_dask.methods.bounds.model import Singular
from rebk_dask.numeric import Array
from rebk_dask.result.archive import saved

Solve = Callable[[Array], Array]

_SHIFT = 1e-13  # above the rounding of a G of up to 100 columns, so that every face has a factor
_BATCHED_ORDER, _BATCH_ENTRIES = 64, 2**20  # up to which NumPy's stacked solves beat a loop


class Hessian:
    @property
    def shift(self) -> float:
        """What is added to the diagonal before factoring."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The right-hand sides that it takes at a time."""
        return 1

    def times(self, v: Array) -> Array:
        raise NotImplementedError

    def solver(self, free: Array, diagonal: Array, halt: Array) -> Solve:
        """For each column, the inverse of G + diag on its free variables, with zero elsewhere.

        A factor for one column takes any number of vectors.
        """
        (chosen,) = np.nonzero(free[:, 0])
        if not len(chosen):
            return np.zeros_like
        solve = self.factor(chosen, diagonal[chosen, 0] + self.shift, halt)

        def padded(g: Array) -> Array:
            step = np.zeros_like(g)
            step[chosen] = solve(g[chosen])
            return step

        return padded

    def factor(self, chosen: Array, diagonal: Array, halt: Array) -> Solve:
        raise NotImplementedError


def cholesky(G: Array, diagonal: Array | float) -> Solve:
    """Of G + diag, which takes G's place."""
    G[np.diag_indices(len(G))] += diagonal
    try:
        R = np.linalg.cholesky(G).T
    except np.linalg.LinAlgError:
        raise Singular from None
    return partial(linalg.cho_solve, (R, False), check_finite=False)


@dataclass(frozen=True, eq=False)
class Shifted(Hessian):
    """G + diag, for one right-hand side."""

    G: Hessian
    diagonal: Array

    def times(self, v: Array) -> Array:
        return self.G.times(v) + self.diagonal * v

    def solver(self, free: Array, diagonal: Array, halt: Array) -> Solve:
        return self.G.solver(free, diagonal + self.diagonal, halt)


@saved("dense hessian")
@dataclass(frozen=True, eq=False)
class Dense(Hessian):
    G: Array

    @property
    def shift(self) -> float:
        return _SHIFT * max(1, len(self.G) / 100)

    @property
    def width(self) -> int:
        return _BATCH_ENTRIES // max(self.G.size, 64) if len(self.G) <= _BATCHED_ORDER else 1

    def times(self, v: Array) -> Array:
        return self.G @ v

    def solver(self, free: Array, diagonal: Array, halt: Array) -> Solve:
        if free.shape[1] == 1:
            return super().solver(free, diagonal, halt)
        faces, each = self.G * (free.T[:, :, None] & free.T[:, None, :]), np.arange(len(free))
        faces[:, each, each] += np.where(free, diagonal + self.shift, 1).T
        inverses = np.linalg.inv(faces)  # since each serves several solves, which are refined
        return lambda g: np.einsum("kij,jk->ik", inverses, g * free)

    def factor(self, chosen: Array, diagonal: Array, halt: Array) -> Solve:
        return cholesky(self.G.take(chosen, 0).take(chosen, 1), diagonal)


@saved("damped rows")
@dataclass(frozen=True, eq=False)
class DampedRows(Hessian):
    """G = CᵀC + diag(squares) for a wide C. A large face is inverted by Woodbury's identity."""

    C: Array
    squares: Array

    @property
    def shift(self) -> float:
        return _SHIFT * max(1, len(self.C) / 100)

    def times(self, v: Array) -> Array:
        return self.C.T @ (self.C @ v) + self.squares[:, None] * v

    def factor(self, chosen: Array, diagonal: Array, halt: Array) -> Solve:
        C, diagonal = self.C.take(chosen, 1), diagonal + self.squares[chosen]
        if len(chosen) <= len(C):
            return cholesky(C.T @ C, diagonal)
        roots = 1 / np.sqrt(diagonal[:, None])
        C *= roots.T
        solve = cholesky(C @ C.T, 1.0)
        return lambda g: roots * (roots * g - C.T @ solve(C @ (roots * g)))
