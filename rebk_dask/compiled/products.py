"""Both products of a strip B while it is in cache: w += B p, then g += Bᵀ w.

They work on two real vectors at once, which is a right-hand side and the probe. Dense tiles are
passed by address, because numba would compile again for every number of tiles in a strip.
"""

from typing import Any

import numpy as np
from numba import njit

from rebk_dask.compiled.simd import (
    fma,
    lane,
    load,
    load_one,
    pack,
    prefetch,
    splat,
    store,
    total,
)
from rebk_dask.numeric import Array

_INLINE: dict[str, Any] = {"forceinline": True}
_AHEAD = 4  # lines
_ENTRIES_AHEAD = 32


@njit(**_INLINE)
def _four_lines(address: int, stride: int, first: int, count: int) -> tuple[int, int, int, int]:
    """Past the end the last line is repeated, and its coefficients are zero."""
    last = address + (count - 1) * stride
    start = address + first * stride
    return (
        start,
        min(start + stride, last),
        min(start + 2 * stride, last),
        min(start + 3 * stride, last),
    )


@njit(**_INLINE)
def _fetch(ahead: Any, at: int) -> None:
    """Prefetch along four later lines. Memory serves four streams faster than one of their sum.

    ``ahead`` is (where to start, the stride, 1 to go at half the pace of the reading or else 0).
    """
    start, stride, slowing = ahead
    for line in range(_AHEAD, _AHEAD + 4):
        prefetch(start + line * stride + (at >> slowing))


@njit(**_INLINE)
def _dots(
    lines: Any, width: int, like: Array, x: int, y: int, doubles: Array, sums: Any, ahead: Any
) -> Any:
    """Add the products of four lines with the vectors at x and y to eight running sums."""
    a0, a1, a2, a3 = lines
    s0, s1, s2, s3, t0, t1, t2, t3 = sums
    size = like.itemsize
    for j in range(0, width - 3, 4):
        at = j * size
        _fetch(ahead, at)
        u, v = load(x + 8 * j, doubles), load(y + 8 * j, doubles)
        b0, b1, b2, b3 = (
            load(a0 + at, like),
            load(a1 + at, like),
            load(a2 + at, like),
            load(a3 + at, like),
        )
        s0, s1, s2, s3 = fma(b0, u, s0), fma(b1, u, s1), fma(b2, u, s2), fma(b3, u, s3)
        t0, t1, t2, t3 = fma(b0, v, t0), fma(b1, v, t1), fma(b2, v, t2), fma(b3, v, t3)
    for j in range(width - width % 4, width):  # a quarter in each lane
        at = j * size
        u, v = splat(load_one(x + 8 * j, doubles) / 4), splat(load_one(y + 8 * j, doubles) / 4)
        b0, b1 = splat(load_one(a0 + at, like)), splat(load_one(a1 + at, like))
        b2, b3 = splat(load_one(a2 + at, like)), splat(load_one(a3 + at, like))
        s0, s1, s2, s3 = fma(b0, u, s0), fma(b1, u, s1), fma(b2, u, s2), fma(b3, u, s3)
        t0, t1, t2, t3 = fma(b0, v, t0), fma(b1, v, t1), fma(b2, v, t2), fma(b3, v, t3)
    return s0, s1, s2, s3, t0, t1, t2, t3


@njit(**_INLINE)
def _axpys(
    lines: Any, width: int, like: Array, x: int, y: int, doubles: Array, weights: Any, ahead: Any
) -> None:
    """Add two combinations of four lines to the vectors at x and y."""
    a0, a1, a2, a3 = lines
    s0, s1, s2, s3, t0, t1, t2, t3 = weights
    size = like.itemsize
    for j in range(0, width - 3, 4):
        at = j * size
        _fetch(ahead, at)
        u, v = load(x + 8 * j, doubles), load(y + 8 * j, doubles)
        b0, b1, b2, b3 = (
            load(a0 + at, like),
            load(a1 + at, like),
            load(a2 + at, like),
            load(a3 + at, like),
        )
        store(x + 8 * j, fma(b3, s3, fma(b2, s2, fma(b1, s1, fma(b0, s0, u)))))
        store(y + 8 * j, fma(b3, t3, fma(b2, t2, fma(b1, t1, fma(b0, t0, v)))))
    for j in range(width - width % 4, width):
        at = j * size
        b0, b1 = splat(load_one(a0 + at, like)), splat(load_one(a1 + at, like))
        b2, b3 = splat(load_one(a2 + at, like)), splat(load_one(a3 + at, like))
        u = fma(b3, s3, fma(b2, s2, fma(b1, s1, fma(b0, s0, splat(0.0)))))
        v = fma(b3, t3, fma(b2, t2, fma(b1, t1, fma(b0, t0, splat(0.0)))))
        store(x + 8 * j, load_one(x + 8 * j, doubles) + total(u) / 4)
        store(y + 8 * j, load_one(y + 8 * j, doubles) + total(v) / 4)


@njit(**_INLINE)
def _pair(vectors: Array, start: int) -> Any:
    first = np.int64(vectors.ctypes.data) + 8 * start
    return first, first + vectors.strides[0]


@njit(**_INLINE)
def _no_sums() -> Any:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@njit(**_INLINE)
def _add_sums(vectors: Array, start: int, count: int, sums: Any) -> None:
    totals = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
    others = total(sums[4]), total(sums[5]), total(sums[6]), total(sums[7])
    for line in range(min(4, count)):
        vectors[0, start + line] += totals[line]
        vectors[1, start + line] += others[line]


@njit(**_INLINE)
def _weights(vectors: Array, start: int, count: int) -> Any:
    s0, t0 = vectors[0, start], vectors[1, start]
    s1, t1 = (vectors[0, start + 1], vectors[1, start + 1]) if count > 1 else (0.0, 0.0)
    s2, t2 = (vectors[0, start + 2], vectors[1, start + 2]) if count > 2 else (0.0, 0.0)
    s3, t3 = (vectors[0, start + 3], vectors[1, start + 3]) if count > 3 else (0.0, 0.0)
    return splat(s0), splat(s1), splat(s2), splat(s3), splat(t0), splat(t1), splat(t2), splat(t3)


@njit(nogil=True, cache=True)
def by_rows(tiles: Array, like: Array, p: Array, w: Array, g: Array) -> None:
    """Both products, four rows at a time, for the table of tiles that `dots` takes.

    Each product prefetches half of the next rows, so that memory is never idle.
    """
    height = w.shape[1]
    for i in range(0, height, 4):
        sums = _no_sums()
        for t in range(len(tiles)):
            address, stride, start, width = tiles[t, 0], tiles[t, 1], tiles[t, 2], tiles[t, 3]
            x, y = _pair(p, start)
            lines = _four_lines(address, stride, i, height)
            sums = _dots(lines, width, like, x, y, p, sums, (lines[0], stride, 1))
        _add_sums(w, i, height - i, sums)
        weights = _weights(w, i, height - i)
        for t in range(len(tiles)):
            address, stride, start, width = tiles[t, 0], tiles[t, 1], tiles[t, 2], tiles[t, 3]
            x, y = _pair(g, start)
            lines = _four_lines(address, stride, i, height)
            middle = lines[0] + width * like.itemsize // 2
            _axpys(lines, width, like, x, y, p, weights, (middle, stride, 1))


@njit(nogil=True, cache=True)
def dots(tiles: Array, like: Array, given: Array, found: Array) -> None:
    """found += T given, for tiles T with contiguous lines.

    Each is (address, stride, its start in ``given``, its width, its start in ``found``, its lines).
    """
    for t in range(len(tiles)):
        address, stride, width, count = tiles[t, 0], tiles[t, 1], tiles[t, 3], tiles[t, 5]
        x, y = _pair(given, tiles[t, 2])
        for i in range(0, count, 4):
            lines = _four_lines(address, stride, i, count)
            sums = _dots(lines, width, like, x, y, given, _no_sums(), (lines[0], stride, 0))
            _add_sums(found, tiles[t, 4] + i, count - i, sums)


@njit(nogil=True, cache=True)
def axpys(tiles: Array, like: Array, given: Array, found: Array) -> None:
    """found += Tᵀ given, for the same table of tiles as `dots` takes, with the vectors swapped."""
    for t in range(len(tiles)):
        address, stride, width, count = tiles[t, 0], tiles[t, 1], tiles[t, 3], tiles[t, 5]
        x, y = _pair(found, tiles[t, 2])
        for i in range(0, count, 4):
            lines = _four_lines(address, stride, i, count)
            weights = _weights(given, tiles[t, 4] + i, count - i)
            _axpys(lines, width, like, x, y, given, weights, (lines[0], stride, 0))


@njit(nogil=True, cache=True)
def sparse_rows(data: Array, indices: Array, indptr: Array, slots: Array, w: Array) -> None:
    """Both products for one CSR tile.

    A column's two entries of p and two of g share a slot, so that one cache miss serves all four.
    """
    base, last = np.int64(slots.ctypes.data), np.uint64(len(indices) - 1)
    for i in range(len(indptr) - 1):
        sums = splat(0.0)
        for entry in range(indptr[i], indptr[i + 1]):
            prefetch(base + 32 * np.int64(indices[min(entry + np.uint64(_ENTRIES_AHEAD), last)]))
            sums = fma(splat(data[entry]), load(base + 32 * np.int64(indices[entry]), w), sums)
        s, t = w[i, 0] + lane(sums, 0), w[i, 1] + lane(sums, 1)
        w[i, 0], w[i, 1] = s, t
        weights = pack(0.0, 0.0, s, t)
        for entry in range(indptr[i], indptr[i + 1]):
            slot = base + 32 * np.int64(indices[entry])
            store(slot, fma(splat(data[entry]), weights, load(slot, w)))
