"""The sums of squares of a tile's rows and of its columns, from one reading."""

import numpy as np
from numba import njit

from rebk_dask.compiled.simd import fma, load, prefetch, splat, store, total
from rebk_dask.numeric import Array


@njit(nogil=True, cache=True)
def dense(tile: Array, rows: Array, columns: Array) -> None:
    """For a C-ordered tile. Four rows at a time keep more reads from memory in flight."""
    (height, width), stride, size = tile.shape, tile.strides[0], tile.itemsize
    sums, whole_rows, whole_columns = np.int64(columns.ctypes.data), height & ~3, width & ~3
    for i in range(0, whole_rows, 4):
        first = np.int64(tile.ctypes.data) + i * stride
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(0, whole_columns, 4):
            at = first + j * size
            for line in range(4, 8):
                prefetch(at + line * stride)
            b0, b1 = load(at, tile), load(at + stride, tile)
            b2, b3 = load(at + 2 * stride, tile), load(at + 3 * stride, tile)
            s0, s1, s2, s3 = fma(b0, b0, s0), fma(b1, b1, s1), fma(b2, b2, s2), fma(b3, b3, s3)
            column = fma(b0, b0, load(sums + 8 * j, columns))
            store(sums + 8 * j, fma(b3, b3, fma(b2, b2, fma(b1, b1, column))))
        rows[i], rows[i + 1], rows[i + 2], rows[i + 3] = total(s0), total(s1), total(s2), total(s3)
    for i in range(height):
        for j in range(whole_columns if i < whole_rows else 0, width):
            square = np.float64(tile[i, j]) ** 2
            rows[i] += square
            columns[j] += square


@njit(nogil=True, cache=True)
def csr(data: Array, indices: Array, indptr: Array, rows: Array, columns: Array) -> bool:
    """Returns whether an entry is too small for its square to be accurate."""
    vanishing = False
    for i in range(len(indptr) - 1):
        row = 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            value = np.float64(data[entry])
            row += value * value
            columns[indices[entry]] += value * value
            vanishing |= (value * value < 1e-280) & (value != 0)
        rows[i] = row
    return vanishing
