"""Passes that reduce a tall matrix B to a small triangle R with RᴴR ≈ BᴴB: QR, and sketching.

Both scale B's columns first, and can carry the residual b − By along as further columns.
"""

import numpy as np
from scipy import sparse

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.kernels import dense_rows, panels, widened
from rebk_dask.execution.lapack import qr_update
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Rows


def streamed_qr(B: Operator, scale: Array, b: Rows | None, y: Array) -> Array:
    """R of [B·diag(scale), b − By], by Householder reflections. Costs one pass.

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
        merge=_stack,
        per_worker=True,
        flops=2.0 * B.shape[0] * B.shape[1] ** 2,
    )[0]


def _stack(upper: Array, lower: Array) -> Array:
    return qr_update(np.array(upper, order="F"), np.array(lower, order="F"), triangular=True)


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
    if R is None:
        R = np.zeros((n + k, n + k), y.dtype, order="F")
    with blas_threads(threads):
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
            R = qr_update(R, block)
    return R


def sketch(
    B: Operator, scale: Array, b: Rows | None, y: Array, rows: int, spread: int, seed: list[int]
) -> Array:
    """S·[B·diag(scale), b − By], where S has ``spread`` random signs in each column. One pass."""
    (sketched,) = B.fold("sketch", _sketch, y, rows, spread, seed, v=b, merge=_add)
    sketched = np.require(sketched, requirements="W")
    sketched *= np.append(scale, np.ones(y.shape[1])) / np.sqrt(spread)
    return sketched


def _add(total: Array, other: Array) -> Array:
    return np.add(total, other, out=total if total.flags.writeable else None)


def _sketch(
    total: Array | None,
    matrix: TiledMatrix,
    strips: range,
    b: Rows | None,
    y: Array,
    rows: int,
    spread: int,
    seed: list[int],
) -> Array:
    from rebk_dask.compiled import scatter

    n, k = y.shape
    total = (
        np.zeros((rows, n + k), y.dtype) if total is None else np.require(total, None, ["C", "W"])
    )
    band = rows // spread
    panel: Panel
    for strip, (panel, span) in zip(strips, panels(matrix, strips, hold=False), strict=True):
        generator = np.random.default_rng([*seed, strip])
        draws = generator.integers(2 * band, size=(panel.shape[0], spread))
        # One entry in each band of rows, so that a column's entries never collide.
        targets, signs = draws // 2 + band * np.arange(spread), 1.0 - 2 * (draws % 2)
        residual = widened(b, span, y)
        for _, columns, tile in panel.pieces():
            if sparse.issparse(tile):
                entries = tile.tocoo(copy=False)
                scatter.entries(
                    total, columns.start, entries.row, entries.col, entries.data, targets, signs
                )
            elif isinstance(tile, LinearMap):
                for some, block in tile.column_blocks():
                    raise_if_stopped()
                    first = columns.start + some.start
                    scatter.rows(total, first, np.ascontiguousarray(block), targets, signs)
            else:
                scatter.rows(total, columns.start, np.ascontiguousarray(tile), targets, signs)
            if y.any():
                residual -= tile @ y[columns]
        scatter.rows(total, n, residual, targets, signs)
    return total
