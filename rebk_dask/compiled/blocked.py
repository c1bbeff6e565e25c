"""Products of a strip B with many real vectors, and with itself, a few rows at a time.

BLAS repacks B for each product, which for so thin a result costs as much as the arithmetic. Here
the rows are copied once, as doubles, into a ``block`` that stays in cache. Its rows, and those of
p and g, are followed by at least 16 zeros, and the vectors come in threes. So no loop has a
remainder. Tiles are given as a table of `emitted.dense`, from left to right.
"""

from typing import Any

import numpy as np
from numba import njit

from rebk_dask.compiled.caching import cached_njit
from rebk_dask.compiled.simd import fma, load, load_one, prefetch, splat, store, totals
from rebk_dask.numeric import Array

_INLINE: dict[str, Any] = {"forceinline": True}
_SPAN = 512  # columns, four rows of which stay in the first-level cache


@njit(**_INLINE)
def _at(array: Array, row: int, column: int) -> Any:
    return np.int64(array.ctypes.data) + row * array.strides[0] + 8 * column


@njit(**_INLINE)
def _copy_row(source: int, like: Array, width: int, target: int) -> None:
    for j in range(0, width - 3, 4):
        store(target + 8 * j, load(source + j * like.itemsize, like))
    for j in range(width & ~3, width):
        store(target + 8 * j, load_one(source + j * like.itemsize, like))


@njit(**_INLINE)
def _added(r: Any, s: Any, t: Any, factors: Any, address: int, step: int, doubles: Array) -> Any:
    """Three factors times four quads. Those are loaded in turn, to fit in sixteen registers."""
    a, b, c = factors
    x = load(address, doubles)
    r0, s0, t0 = fma(a, x, r[0]), fma(b, x, s[0]), fma(c, x, t[0])
    x = load(address + step, doubles)
    r1, s1, t1 = fma(a, x, r[1]), fma(b, x, s[1]), fma(c, x, t[1])
    x = load(address + 2 * step, doubles)
    r2, s2, t2 = fma(a, x, r[2]), fma(b, x, s[2]), fma(c, x, t[2])
    x = load(address + 3 * step, doubles)
    r3, s3, t3 = fma(a, x, r[3]), fma(b, x, s[3]), fma(c, x, t[3])
    return (r0, r1, r2, r3), (s0, s1, s2, s3), (t0, t1, t2, t3)


@njit(**_INLINE)
def _add(address: int, value: Any, doubles: Array) -> None:
    store(address, fma(splat(1.0), value, load(address, doubles)))


@njit(**_INLINE)
def _dots(block: Array, i: int, start: int, width: int, p: Array, w: Array, ahead: Any) -> None:
    """Add to w[:, i:i + 4] the products of these columns of four rows with each row of p.

    ``ahead`` is where to start prefetching, and by how many bytes to advance for each quad.
    """
    rows, zero, (later, pace) = _at(block, i, start), splat(0.0), ahead
    # Told that this is 32, LLVM would unroll the loop and run out of registers.
    quad = 4 * block.strides[1]
    for v in range(0, len(p), 3):
        x, step, at = _at(p, v, start), p.strides[0], 0
        r = s = t = zero, zero, zero, zero
        while at < 8 * width:
            prefetch(later)
            factors = load(x + at, p), load(x + step + at, p), load(x + 2 * step + at, p)
            r, s, t = _added(r, s, t, factors, rows + at, block.strides[0], p)
            at, later = at + quad, later + pace
        _add(_at(w, v, i), totals(r[0], r[1], r[2], r[3]), p)
        _add(_at(w, v + 1, i), totals(s[0], s[1], s[2], s[3]), p)
        _add(_at(w, v + 2, i), totals(t[0], t[1], t[2], t[3]), p)


@njit(**_INLINE)
def _update(g: Array, v: int, j: int, block: Array, height: int, factors: Any, later: int) -> None:
    """Add three combinations of the block's rows to g[v:v + 3, j:j + 16].

    ``factors`` is their address, and their strides from one combination and one row to the next.
    """
    zero = splat(0.0)
    r = s = t = zero, zero, zero, zero  # summed apart from g, so that rounding grows more slowly
    (at, across, down), row = factors, _at(block, 0, j)
    for i in range(height):
        prefetch(later + 16 * i)
        a, b = splat(load_one(at, g)), splat(load_one(at + across, g))
        c = splat(load_one(at + 2 * across, g))
        r, s, t = _added(r, s, t, (a, b, c), row, 32, g)
        at, row = at + down, row + block.strides[0]
    for quad in range(4):
        _add(_at(g, v, j + 4 * quad), r[quad], g)
        _add(_at(g, v + 1, j + 4 * quad), s[quad], g)
        _add(_at(g, v + 2, j + 4 * quad), t[quad], g)


@cached_njit(nogil=True)
def both(tiles: Array, like: Array, p: Array, w: Array, g: Array, block: Array) -> None:
    """w += B p, then g += Bᵀ w. The vectors are the rows of p and g, and the columns of w."""
    (height, count), size = w.shape, like.itemsize
    part, pace = np.zeros((len(p), len(block))), 48 * size // len(p) + 1
    for first in range(0, height, len(block)):
        rows = min(len(block), height - first)
        for i in range(rows):
            for v in range(count):
                part[v, i] = w[first + i, v]
        for t in range(len(tiles)):
            stride, following = tiles[t, 1], tiles[(t + 1) % len(tiles)]
            for done in range(0, tiles[t, 3], _SPAN):
                start, width = tiles[t, 2] + done, min(_SPAN, tiles[t, 3] - done)
                address = tiles[t, 0] + first * stride + done * size
                for i in range(0, rows, 4):
                    for line in range(i, min(i + 4, rows)):
                        target = _at(block, line, start)
                        _copy_row(address + line * stride, like, width, target)
                        store(target + 8 * width, splat(0.0))
                    later = address + (i + 4) * stride
                    if i + 4 >= rows and t + 1 < len(tiles):
                        later = following[0] + first * following[1]
                    _dots(block, i, start, width, p, part, (later, pace))
        for i in range(rows):
            for v in range(count):
                w[first + i, v] = part[v, i]
        t, later = -1, 0  # meanwhile the next rows of each tile are prefetched
        for j in range(0, g.shape[1], 16):
            while t + 1 < len(tiles) and tiles[t + 1, 2] <= j:
                t += 1
                later = tiles[t, 0] + (first + rows) * tiles[t, 1]
            for v in range(0, len(g), 3):
                factors = _at(part, v, 0), part.strides[0], 8
                _update(g, v, j, block, rows, factors, later)
                later += 16 * rows


@cached_njit(nogil=True)
def gram(tiles: Array, like: Array, w: Array, G: Array, block: Array) -> None:
    """Add the upper triangle of [B w]ᵀ[B w] to G, and some entries below it."""
    (height, count), n = w.shape, tiles[-1, 2] + tiles[-1, 3]
    for first in range(0, height, len(block)):
        rows = min(len(block), height - first)
        for t in range(len(tiles)):
            for i in range(rows):
                source = tiles[t, 0] + (first + i) * tiles[t, 1]
                _copy_row(source, like, tiles[t, 3], _at(block, i, tiles[t, 2]))
        for i in range(rows):
            for v in range(count):
                block[i, n + v] = w[first + i, v]
        later = tiles[0, 0] + (first + rows) * tiles[0, 1]
        end = later + rows * tiles[0, 1]
        for v in range(0, n, 3):
            for j in range(v & ~3, n + count, 16):
                _update(G, v, j, block, rows, (_at(block, 0, v), 8, block.strides[0]), later)
                later = min(later + 16 * rows, end)
