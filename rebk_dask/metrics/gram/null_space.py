"""The orthogonal projection onto a null space, in the user's scale, where x is to be least."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rebk_dask.metrics.gram.inverses import by_columns
from rebk_dask.metrics.interface import Unfit
from rebk_dask.numeric import Array, Tile, adjoint, norms
from rebk_dask.result.archive import saved

_DENSE_SHARE = 0.15  # a basis this full is quicker to use as a dense one
_LEAST_PIVOT = 1e-11  # below it the vectors are too nearly parallel to project with


@saved("null space")
@dataclass(frozen=True, eq=False)
class NullSpace:
    """The span of ``basis``, less that of ``excluded``."""

    basis: Tile  # orthonormal if dense; sparse columns have unit length
    excluded: Array  # orthonormal

    @classmethod
    def of(cls, N: Tile) -> "NullSpace":
        n, k = N.shape
        if sparse.issparse(N) and N.nnz < _DENSE_SHARE * n * k:
            lengths = np.sqrt((abs(N) ** 2).sum(axis=0))
            space = cls(sparse.csc_array(N @ sparse.diags_array(1 / lengths)), np.zeros((n, 0)))
            factor = space._overlaps
            if factor is not None and np.abs(factor.U.diagonal()).min() < _LEAST_PIVOT:
                raise Unfit("its null space is too badly scaled")
            return space
        N = N.toarray() if sparse.issparse(N) else N
        N = N / norms(N)
        if k > 1:  # Householder keeps small rows accurate if the large ones come first
            order = np.argsort(-np.abs(N).max(axis=1))
            N[order] = linalg.qr(N[order], mode="economic", pivoting=True, check_finite=False)[0]
        return cls(N, np.zeros((n, 0)))

    @property
    def dimension(self) -> int:
        return self.basis.shape[1] - self.excluded.shape[1]

    @cached_property
    def _overlaps(self) -> Any:
        """A factor of NᴴN, unless that is I."""
        if not sparse.issparse(self.basis):
            return None
        K = sparse.csc_array(adjoint(self.basis) @ self.basis)
        try:
            return None if K.nnz == K.shape[0] else splu(K, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except RuntimeError:
            raise Unfit("its null space is too badly scaled") from None

    def __getstate__(self) -> dict[str, Any]:
        return {"basis": self.basis, "excluded": self.excluded}  # SuperLU does not pickle

    def spanned(self, products: Array) -> Array:
        """The vectors within the span of the basis that have these products with it."""
        if self._overlaps is not None:
            products = by_columns(self._overlaps.solve, products, self.basis.dtype)
        return self.basis @ products

    def part(self, v: Array) -> Array:
        part = self.spanned(adjoint(self.basis) @ v)
        for _ in range(0 if self._overlaps is None else 2):  # NᴴN has squared the condition number
            part += self.spanned(adjoint(self.basis) @ (v - part))
        return part - self.excluded @ (adjoint(self.excluded) @ v) if self.excluded.size else part
