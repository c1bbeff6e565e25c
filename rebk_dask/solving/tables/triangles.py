"""A table's rows as a triangle, by the quicker way of their Gram matrix wherever that is safe."""

from typing import Any

import numpy as np

from rebk_dask.execution.triangles import LEAF_ROWS, TriangleTree, reduce_rows, triangle_of
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.readers.tables.parts import Columns

_SAMPLE_ROWS = 512
_LEAST_EIGENVALUE = 1e-5  # of a Gram matrix with a unit diagonal, for it to be trusted
_SAFE_SQUARES = 1e-250, 1e250
_LONGEST_PAUSE = 8


def _column(values: Any, k: Any) -> Array:
    apart = isinstance(values, Columns)
    return np.frombuffer(values.buffers[k], float, len(values)) if apart else values[:, k]


class Reducer:
    """The triangle of [1 A b], with each row multiplied by the root of its weight.

    Typical values are taken from the columns, and a rough fit from b. If what is left is well
    conditioned, the Cholesky factor of its Gram matrix changes every ‖[1 A b] v‖² by no more than
    the share ``distortion``, so it cannot touch the rank. Other rows go through Householder's QR.
    """

    def __init__(self, columns: int, targets: int) -> None:
        self._n, self._width = 1 + columns, 1 + columns + targets
        self._tree, self.distortion = TriangleTree(), 0.0
        self._block = np.empty((LEAF_ROWS, self._width), order="F")
        self._shift, self._fit = np.zeros(self._width), np.zeros((self._n, targets))
        self._failures = self._pause = 0
        self._guessed = False

    def triangle(self) -> Array:
        return self._tree.merged(self._width)

    def add(self, values: Any, roots: Array | None) -> None:
        if not len(values):
            return
        self._pause -= 1
        if self._pause < 0 and len(values) > 4 * self._width:
            if (R := self._by_gram(values, roots)) is not None:
                self._failures = 0
                return self._tree.add(R)
            self._guessed, self._failures = False, self._failures + 1
            self._pause = min(2**self._failures - 1, _LONGEST_PAUSE)
        values, starts = np.asarray(values), range(0, len(values), LEAF_ROWS)
        blocks = (self._filled(values, roots, start, shifted=False) for start in starts)
        empty = np.zeros((self._width, self._width), order="F")
        self._tree.add(reduce_rows(empty, blocks, LEAF_ROWS))

    def _filled(self, values: Array, roots: Array | None, start: int, shifted: bool) -> Array:
        rows = slice(start, start + LEAF_ROWS)
        block = self._block[: len(values[rows])]
        block[:, 0] = 1
        if shifted:
            np.subtract(values[rows].T, self._shift[1:, None], out=block.T[1:])
        else:
            block[:, 1:] = values[rows]
        if roots is not None:
            block *= roots[rows, None]
        return block

    def _guess(self, values: Any, roots: Array | None) -> None:
        """Any shift and fit would be right. Good ones leave the columns far from parallel."""
        n, step = self._n, max(1, len(values) // max(_SAMPLE_ROWS, 2 * self._n))
        values, roots = values[::step], None if roots is None else roots[::step]
        # The median leaves nothing at all of a constant column.
        self._shift[1:] = np.partition(values, len(values) // 2, axis=0)[len(values) // 2]
        R = triangle_of(self._filled(values, roots, 0, shifted=True))
        lengths = norms(R[:n, :n])
        lengths[lengths == 0] = 1
        if np.isfinite(R).all():
            self._fit[:] = (
                np.linalg.lstsq(R[:n, :n] / lengths, R[:n, n:], 1e-6)[0] / lengths[:, None]
            )
        self._guessed = True

    def _gram(self, values: Any, roots: Array | None) -> Array:
        if isinstance(values, Columns):  # which have no weights
            from rebk_dask.emitted.column_gram import gram

            upper = gram(values.addresses, len(values), self._shift, self._fit)
            return upper + np.triu(upper, 1).T
        n, starts = self._n, range(0, len(values), LEAF_ROWS)
        G, lost = np.zeros((2, self._width, self._width))
        for start in starts:
            block = self._filled(values, roots, start, shifted=True)
            block[:, n:] -= block[:, :n] @ self._fit
            term = block.T @ block - lost  # Kahan's summation
            total = G + term
            G, lost = total, (total - G) - term
        return G

    def _by_gram(self, values: Any, roots: Array | None) -> Array | None:
        if not self._guessed:
            self._guess(values, roots)
        n, G = self._n, self._gram(values, roots)
        squares = np.diag(G)
        live = squares != 0
        safe = (squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])
        if not live[0] or (safe != live).any():
            return None
        if any((_column(values, k - 1) != self._shift[k]).any() for k in np.flatnonzero(~live)):
            return None  # the squares may have vanished
        lengths = np.sqrt(squares[live])
        unit = G[np.ix_(live, live)] / lengths / lengths[:, None]
        eigenvalues = np.linalg.eigvalsh(unit)
        if not eigenvalues[0] > _LEAST_EIGENVALUE:
            return None
        self.distortion = max(self.distortion, 8 * EPS * float(eigenvalues[-1] / eigenvalues[0]))
        R = np.zeros_like(G)
        R[np.ix_(live, live)] = np.linalg.cholesky(unit).T * lengths
        R[:, n:] += R[:, :n] @ self._fit
        R[0] += R[0, 0] * self._shift
        return R
