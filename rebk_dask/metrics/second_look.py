"""A second read of B, for when the rounding of the first may have set a singular value.

B is read in the basis of its right singular vectors. There the small singular values are the
lengths of columns, which QR's sums disturb only in proportion. So what is left is the rounding of
one row, however many rows there are.
"""

from typing import NamedTuple

import numpy as np

from rebk_dask.execution.lapack import svd
from rebk_dask.execution.triangles import triangle_of
from rebk_dask.numeric import Array, adjoint


class SingularBasis(NamedTuple):
    V: Array  # the second read is of B V, so the columns' scale is divided out here
    Vh: Array  # unitary
    values: Array  # the singular values of the scaled B without its zero columns

    @classmethod
    def of(cls, R: Array, scale: Array) -> "SingularBasis":
        """R is the first read's triangle of B / scale."""
        live = R.any(axis=0)
        if live.all():
            values, Vh = svd(R)[1:]
        else:  # zero columns stay apart, or rounding would fill them
            Vh = np.eye(len(R), dtype=R.dtype)
            values, Vh[np.ix_(live, live)] = svd(triangle_of(R[:, live]))[1:]
        return cls(adjoint(Vh) / np.where(scale > 0, scale, 1.0)[:, None], Vh, values)

    def restored(self, R: Array) -> Array:
        """From the triangle of [B V, r], rows that stand for [B / scale, r]."""
        n = len(self.Vh)
        return np.hstack([R[:, :n] @ self.Vh, R[:, n:]])
