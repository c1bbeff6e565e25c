"""The chain's step for small blocks, compiled. A matrix is a dense array or the arrays of a CSR."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from rebk_dask.compiled.kernel import FAST, IN_ORDER, kernel
from rebk_dask.numeric import Array

_SUMS: Any = {**FAST, "_nrt": False}
_UPDATES: Any = {**IN_ORDER, "_nrt": False}


def _products(B: Any, rows: Array, v: Array, r: Array) -> None:
    """r −= B[rows] v"""


def _moves(B: Any, rows: Array, u: Array, v: Array) -> None:
    """v += B[rows]ᴴ u"""


@overload(_products, jit_options=_SUMS)
def _products_for(B: Any, rows: Array, v: Array, r: Array) -> Any:
    def dense(B: Any, rows: Array, v: Array, r: Array) -> None:
        grouped = len(rows) - len(rows) % 4
        for i in range(0, grouped, 4):  # four rows share each load of v
            B0, B1, B2, B3 = B[rows[i]], B[rows[i + 1]], B[rows[i + 2]], B[rows[i + 3]]
            r0, r1, r2, r3 = r[i], r[i + 1], r[i + 2], r[i + 3]
            for j in range(len(v)):
                r0, r1 = r0 - B0[j] * v[j], r1 - B1[j] * v[j]
                r2, r3 = r2 - B2[j] * v[j], r3 - B3[j] * v[j]
            r[i], r[i + 1], r[i + 2], r[i + 3] = r0, r1, r2, r3
        if len(rows) - grouped >= 2:
            B0, B1, r0, r1 = B[rows[grouped]], B[rows[grouped + 1]], r[grouped], r[grouped + 1]
            for j in range(len(v)):
                r0, r1 = r0 - B0[j] * v[j], r1 - B1[j] * v[j]
            r[grouped], r[grouped + 1] = r0, r1
        if len(rows) % 2:
            i = len(rows) - 1
            row, a = B[rows[i]], r[i]
            for j in range(len(v)):
                a -= row[j] * v[j]
            r[i] = a

    def sparse(B: Any, rows: Array, v: Array, r: Array) -> None:
        data, indices, indptr = B
        for i in range(len(rows)):
            a = r[i]
            for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
                a -= data[entry] * v[indices[entry]]
            r[i] = a

    return dense if isinstance(B, types.Array) else sparse


@overload(_moves, jit_options=_UPDATES)
def _moves_for(B: Any, rows: Array, u: Array, v: Array) -> Any:
    def dense(B: Any, rows: Array, u: Array, v: Array) -> None:
        # Backwards, because the rows that `_products` read last are still in the nearest cache.
        grouped = len(rows) - len(rows) % 4
        if len(rows) % 2:
            row, a = B[rows[len(rows) - 1]], u[len(rows) - 1]
            for j in range(len(v)):
                v[j] += np.conj(row[j]) * a
        if len(rows) - grouped >= 2:
            B0, B1, u0, u1 = B[rows[grouped]], B[rows[grouped + 1]], u[grouped], u[grouped + 1]
            for j in range(len(v)):
                v[j] += np.conj(B0[j]) * u0 + np.conj(B1[j]) * u1
        for i in range(grouped - 4, -1, -4):
            B0, B1, B2, B3 = B[rows[i]], B[rows[i + 1]], B[rows[i + 2]], B[rows[i + 3]]
            u0, u1, u2, u3 = u[i], u[i + 1], u[i + 2], u[i + 3]
            for j in range(len(v)):
                first = np.conj(B0[j]) * u0 + np.conj(B1[j]) * u1
                v[j] += first + np.conj(B2[j]) * u2 + np.conj(B3[j]) * u3

    def sparse(B: Any, rows: Array, u: Array, v: Array) -> None:
        data, indices, indptr = B
        for i in range(len(rows)):
            for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
                v[indices[entry]] += np.conj(data[entry]) * u[i]

    return dense if isinstance(B, types.Array) else sparse


@kernel(inline="always")
def _rows(metric: Any, block: int) -> Array:
    indices, bounds, _, _, _ = metric
    return indices[bounds[block] : bounds[block + 1]]


@kernel(**FAST)
def _apply_metric(metric: Any, block: int, r: Array, work: Array) -> None:
    """r ← M r"""
    _, _, values, offsets, factored = metric
    start, size = offsets[block], len(r)
    if not factored:
        for i in range(size):
            r[i] *= values[start + i]
        return
    work[:size] = 0
    for i in range(size):
        for j in range(size):
            work[j] += np.conj(values[start + i * size + j]) * r[i]
    for i in range(size):
        total = 0 * work[0]
        for j in range(size):
            total += values[start + i * size + j] * work[j]
        r[i] = total


@kernel(**FAST)
def iterate(
    A: Any,
    A_adjoint: Any,
    row_metric: Any,
    column_metric: Any,
    row_picks: Array,
    column_picks: Array,
    tile_scales: Array,
    b: Array,
    z: Array,
    x: Array,
    goal: Array,
    atol: float,
    scratch: Array,
) -> int:
    """Iterations in place on vectors that lie in rows. Returns how many it took to reach ``atol``.

    With no ``column_picks`` there is no z-chain; with ``tile_scales`` they are those of DSBGS.
    ``scratch`` has three rows of zeros, as long as z and as x.
    """
    buffer, work, move = scratch[0], scratch[1], scratch[2, : x.shape[1]]
    for k in range(len(row_picks)):
        rows = _rows(row_metric, row_picks[k])
        for side in range(len(x)):
            if len(column_picks) and not len(tile_scales):
                columns = _rows(column_metric, column_picks[k])
                r = buffer[: len(columns)]
                r[:] = 0
                _products(A_adjoint, columns, z[side], r)
                _apply_metric(column_metric, column_picks[k], r, work)
                _moves(A_adjoint, columns, r, z[side])
            r = buffer[: len(rows)]
            for i in range(len(rows)):
                r[i] = b[side, rows[i]] - z[side, rows[i]]
            _products(A, rows, x[side], r)
            _apply_metric(row_metric, row_picks[k], r, work)
            if len(tile_scales):
                columns = _rows(column_metric, column_picks[k])
                for j in columns:
                    move[j] = 0
                _moves(A, rows, r, move)
                for j in columns:
                    x[side, j] += tile_scales[k] * move[j]
            else:
                _moves(A, rows, r, x[side])
        if len(goal):
            square = 0.0
            for side in range(len(goal)):
                ours, theirs = x[side], goal[side]
                for j in range(len(theirs)):
                    difference = ours[j] - theirs[j]
                    square += (difference * np.conj(difference)).real
            if np.sqrt(square) <= atol:
                return k + 1
    return len(row_picks)
