"""The reduction of many rows B to a small triangle R with RᴴR = BᴴB, by Householder's QR."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.kernels import dense_rows, widened
from rebk_dask.execution.lapack import qr_triangle, qr_update
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Rows, double
from rebk_dask.result.archive import saved

LEAF_ROWS = 2048  # so many rows of a thin matrix stay in the cache


def triangle_of(*stacked: Array) -> Array:
    """Of rows that are all at hand. It is square, however few they are."""
    rows, width = sum(map(len, stacked)), stacked[0].shape[1]
    tall = np.zeros((max(rows, width), width), double(*stacked), order="F")
    np.concatenate(stacked, out=tall[:rows])
    return qr_triangle(tall)


def _merge(upper: Array, lower: Array) -> Array:
    return qr_update(np.array(upper, order="F"), np.array(lower, order="F"), triangular=True)


@saved("pile")
@dataclass(eq=False)
class TriangleTree:
    """Triangles merged in pairs of equal weight, as in pairwise summation."""

    count: int = 0
    triangles: list[Array] = field(default_factory=list)

    def add(self, R: Array) -> None:
        self.count += 1
        for _ in range((self.count & -self.count).bit_length() - 1):
            R = _merge(self.triangles.pop(), R)
        self.triangles.append(R)

    def merged(self, width: int) -> Array:
        return reduce(_merge, self.triangles or [np.zeros((width, width))])


def reduce_rows(R: Array, blocks: Iterable[Array], leaf_rows: int | None = None) -> Array:
    """The triangle of R with the blocks below it. All of them may be overwritten.

    Blocks are reflected into one triangle until it has taken ``leaf_rows``, and those triangles
    are merged in pairs. So rounding grows with the rows of a leaf, and hardly with all the rows.
    By default a leaf is so long that the merges cost next to no time or memory.
    """
    tree, taken, leaf_rows = TriangleTree(), 0, leaf_rows or max(LEAF_ROWS, R.size)
    for block in blocks:
        if taken >= leaf_rows:
            tree.add(R)
            R, taken = np.zeros_like(R), 0
        R, taken = qr_update(R, block), taken + len(block)
    tree.add(R)
    return tree.merged(len(R))


def streamed_qr(B: Operator, scale: Array, b: Rows | None, y: Array) -> Array:
    """R of [B·diag(scale), b − By], in one pass.

    ``scale`` may also be a square matrix.
    """
    # One task at a time on each worker: LAPACK brings its own threads.
    return B.fold(
        "factor",
        _qr,
        scale,
        y,
        B.blas_threads,
        v=b,
        merge=_merge,
        per_worker=True,
        flops=2.0 * B.shape[0] * B.shape[1] ** 2,
    )[0]


def _qr(
    R: Array | None,
    matrix: TiledMatrix,
    strips: range,
    b: Rows | None,
    scale: Array,
    y: Array,
    threads: int | None,
) -> Array:
    n, k = y.shape

    def blocks() -> Iterator[Array]:
        for dense, rows in dense_rows(matrix, strips, n + k):
            block = np.empty((len(dense), n + k), y.dtype, order="F")
            if scale.ndim == 2:
                block[:, :n] = dense @ scale
            else:
                np.multiply(dense, scale, out=block[:, :n])
            if k:
                # Not BLAS: NumPy's idle threads would spin against those of SciPy's LAPACK.
                block[:, n:] = widened(b, rows, y) - (
                    np.einsum("ij,jk", dense, y) if y.any() else 0
                )
            yield block

    if R is None:
        R = np.zeros((n + k, n + k), y.dtype, order="F")
    with blas_threads(threads):
        return reduce_rows(R, blocks())
