"""The Gram matrix and the residual of columns of doubles that lie apart, given by address."""

import numpy as np

from rebk_dask.compiled.blocked import _add, _added, _at
from rebk_dask.compiled.caching import cached_njit
from rebk_dask.compiled.simd import fma, load, load_one, prefetch, splat, store, totals
from rebk_dask.numeric import Array

_HEIGHT = 128  # rows at a time, which stay in the first-level cache
_RUN = 16  # such blocks in a plain sum


@cached_njit(nogil=True)
def _fill(columns: Array, first: int, rows: int, shift: Array, fit: Array, block: Array) -> None:
    one, (n, k) = splat(1.0), fit.shape
    if rows < _HEIGHT:
        block[:] = 0
        block[0, :rows] = 1
    for j in range(len(columns)):
        source, target = columns[j] + 8 * first, _at(block, j + 1, 0)
        less = splat(-shift[j + 1])
        for i in range(0, rows - 3, 4):
            prefetch(source + 8 * (i + _HEIGHT))
            store(target + 8 * i, fma(one, load(source + 8 * i, block), less))
        for i in range(rows & ~3, rows):
            block[j + 1, i] = load_one(source + 8 * i, block) - shift[j + 1]
    for v in range(k):
        for i in range(0, _HEIGHT, 16):
            at = _at(block, n + v, i)
            a, b = load(at, block), load(at + 32, block)
            c, d = load(at + 64, block), load(at + 96, block)
            for j in range(n):
                less, row = splat(-fit[j, v]), _at(block, j, i)
                a, b = fma(less, load(row, block), a), fma(less, load(row + 32, block), b)
                c, d = fma(less, load(row + 64, block), c), fma(less, load(row + 96, block), d)
            store(at, a)
            store(at + 32, b)
            store(at + 64, c)
            store(at + 96, d)


@cached_njit(nogil=True)
def gram(columns: Array, rows: int, shift: Array, fit: Array) -> Array:
    """The upper triangle for [C, D − C·fit], where [C D] is [1, columns − shift[1:]]."""
    width, zero = len(columns) + 1, splat(0.0)
    space = np.zeros((width + 4) * _HEIGHT + 8)
    start = -np.int64(space.ctypes.data) % 64 // 8
    block = space[start : start + (width + 4) * _HEIGHT].reshape(width + 4, _HEIGHT)
    block[0] = 1
    G, lost = np.zeros((width, width)), np.zeros((width, width))
    part = np.zeros((width + 4, width + 4))
    for run in range(0, rows, _RUN * _HEIGHT):
        for first in range(run, min(rows, run + _RUN * _HEIGHT), _HEIGHT):
            _fill(columns, first, min(_HEIGHT, rows - first), shift, fit, block)
            for v in range(0, width, 3):
                for j in range(v, width, 4):
                    r = s = t = zero, zero, zero, zero
                    x, y, step = _at(block, v, 0), _at(block, j, 0), 8 * _HEIGHT
                    for i in range(0, step, 32):
                        abc = load(x + i, G), load(x + step + i, G), load(x + 2 * step + i, G)
                        r, s, t = _added(r, s, t, abc, y + i, step, G)
                    _add(_at(part, v, j), totals(r[0], r[1], r[2], r[3]), G)
                    _add(_at(part, v + 1, j), totals(s[0], s[1], s[2], s[3]), G)
                    _add(_at(part, v + 2, j), totals(t[0], t[1], t[2], t[3]), G)
        for v in range(width):
            for j in range(v, width):  # Kahan's summation
                term = part[v, j] - lost[v, j]
                total = G[v, j] + term
                G[v, j], lost[v, j] = total, (total - G[v, j]) - term
        part[:] = 0
    return G


@cached_njit(nogil=True)
def residual(columns: Array, x: Array, constant: Array, out: Array) -> None:
    """Each row of ``out`` becomes a later column, less a constant and the first columns times x."""
    (n, k), rows = x.shape, out.shape[1]
    for first in range(0, rows, 8 * _HEIGHT):
        count = min(8 * _HEIGHT, rows - first)
        for v in range(k):
            target = out[v, first : first + count]
            for i in range(count):
                target[i] = load_one(columns[n + v] + 8 * (first + i), x) - constant[v]
            for j in range(n):
                source, at, less = columns[j] + 8 * first, _at(out, v, first), splat(-x[j, v])
                for i in range(0, 8 * (count & ~3), 32):
                    store(at + i, fma(less, load(source + i, x), load(at + i, x)))
                for i in range(count & ~3, count):
                    target[i] -= x[j, v] * load_one(source + 8 * i, x)
