"""Both products of a CSR tile whose rows are long, as rays through an image are.

A long row keeps enough loads in flight without prefetching, but must stay in cache from the first
product to the second. Down an image whose width is a power of two, all its slots would fall into a
few sets of the cache. So a gap of one cache line may follow each run of slots.
"""

from typing import Any

import numpy as np
from numba import njit

from rebk_dask.compiled.simd import fma, lane, load, pack, splat, store
from rebk_dask.numeric import Array

_INLINE: dict[str, Any] = {"forceinline": True}
#: Slots, of four doubles each.
RUN, GAP = 128, 2


@njit(**_INLINE)
def _slot(base: int, column: Any, gap: int) -> Any:
    return base + 32 * np.int64(column) + 32 * gap * np.int64(column // np.uint64(RUN))


@njit(**_INLINE)
def _rows(data: Array, indices: Array, indptr: Array, base: int, w: Array, gap: int) -> None:
    one = np.uint64(1)
    for i in range(len(indptr) - 1):
        entry, stop, even, odd = (
            np.uint64(indptr[i]),
            np.uint64(indptr[i + 1]),
            splat(0.0),
            splat(0.0),
        )
        while entry + one < stop:  # two sums, so that neither waits for the other
            even = fma(splat(data[entry]), load(_slot(base, indices[entry], gap), w), even)
            entry += one
            odd = fma(splat(data[entry]), load(_slot(base, indices[entry], gap), w), odd)
            entry += one
        if entry < stop:
            even = fma(splat(data[entry]), load(_slot(base, indices[entry], gap), w), even)
        s, t = w[i, 0] + lane(even, 0) + lane(odd, 0), w[i, 1] + lane(even, 1) + lane(odd, 1)
        w[i, 0], w[i, 1] = s, t
        weights = pack(0.0, 0.0, s, t)
        for place in range(indptr[i], indptr[i + 1]):
            slot = _slot(base, indices[place], gap)
            store(slot, fma(splat(data[place]), weights, load(slot, w)))


@njit(nogil=True, cache=True)
def both(data: Array, indices: Array, indptr: Array, slots: Array, w: Array, gaps: bool) -> None:
    """As `products.sparse_rows` does."""
    if gaps:
        _rows(data, indices, indptr, np.int64(slots.ctypes.data), w, GAP)
    else:
        _rows(data, indices, indptr, np.int64(slots.ctypes.data), w, 0)
