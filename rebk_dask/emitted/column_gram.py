"""The Gram matrix and the residual of columns of doubles that lie apart, given by address."""

import numpy as np

from rebk_dask.emitted.code import Code, Value
from rebk_dask.emitted.machine import run
from rebk_dask.emitted.microkernels import Rows, add_dots
from rebk_dask.numeric import Array, aligned_zeros

_HEIGHT = 128  # rows at a time, which stay in the first-level cache
_RUN = 16 * _HEIGHT  # rows in a plain sum
_RESIDUAL_HEIGHT = 8 * _HEIGHT


def _copy_shifted(
    code: Code, block: Rows, columns: Value, width: Value, shift: Value, first: Value, rows: Value
) -> None:
    """Each column becomes a row of the block, after its row of ones. Zeros fill up the rows."""
    for j in code.loop(1, width):
        source, target = code.load_integer(columns + (j - 1) * 8) + first * 8, block.at(j)
        less = code.splat(code.load(shift + j * 8))
        for i, lanes in code.in_quads(rows, unrolled=True):
            code.prefetch(source + (i + _HEIGHT) * 8)
            code.store(target + i * 8, code.load(source + i * 8, lanes=lanes) - less, lanes)
    for i in code.loop(rows, _HEIGHT):
        for j in code.loop(0, width):
            code.store(block.at(j, i), code.double(0))


def _subtract_fit(code: Code, block: Rows, fit: Rows, n: Value, width: Value) -> None:
    for v in code.loop(n, width):
        for i in code.loop(0, _HEIGHT, 16):
            places = [i + 4 * k for k in range(4)]
            left = [code.load(block.at(v, place), lanes=4) for place in places]
            for j in code.loop(0, n, 1, left):
                factor = code.splat(code.load(fit.at(j, v - n)))
                for k, place in enumerate(places):
                    left[k] -= factor * code.load(block.at(j, place), lanes=4)
            for quad, place in zip(left, places, strict=True):
                code.store(block.at(v, place), quad)


def _move_sums(code: Code, part: Rows, G: Rows, lost: Rows, width: Value) -> None:
    """Kahan's summation of the upper triangle of ``part`` into G, which leaves it zero."""
    for v in code.loop(0, width):
        for j in code.loop(v, width):
            term, before = (
                code.load(part.at(v, j)) - code.load(lost.at(v, j)),
                code.load(G.at(v, j)),
            )
            code.store(G.at(v, j), total := before + term)
            code.store(lost.at(v, j), (total - before) - term)
            code.store(part.at(v, j), code.double(0))


def _gram(
    code: Code,
    columns: Value,
    height: Value,
    width: Value,
    n: Value,
    shift: Value,
    fit: Value,
    scratch: Value,
    *sums: Value,
) -> None:
    block = Rows(scratch, code.integer(8 * _HEIGHT))
    part, G, lost = (Rows(address, (width + 4) * 8) for address in sums)
    for start in code.loop(0, height, _RUN):
        for first in code.loop(start, (start + _RUN).at_most(height), _HEIGHT):
            rows = (height - first).at_most(_HEIGHT)
            _copy_shifted(code, block, columns, width, shift, first, rows)
            _subtract_fit(code, block, Rows(fit, (width - n) * 8), n, width)
            for v in code.loop(0, width, 3):
                for j in code.loop(v, width, 4):
                    three, four = block.starting(v), block.starting(j)
                    add_dots(code, part.starting(v, j), three, four, _HEIGHT)
        _move_sums(code, part, G, lost, width)


def _residual(
    code: Code,
    columns: Value,
    height: Value,
    n: Value,
    k: Value,
    x: Value,
    constant: Value,
    out: Value,
) -> None:
    for first in code.loop(0, height, _RESIDUAL_HEIGHT):
        rows = (height - first).at_most(_RESIDUAL_HEIGHT)
        for v in code.loop(0, k):
            target = Rows(out, height * 8).at(v, first)
            source = code.load_integer(columns + (n + v) * 8) + first * 8
            less = code.splat(code.load(constant + v * 8))
            for i, lanes in code.in_quads(rows, unrolled=True):
                code.store(target + i * 8, code.load(source + i * 8, lanes=lanes) - less, lanes)
            for j in code.loop(0, n):
                source = code.load_integer(columns + j * 8) + first * 8
                factor = code.splat(code.load(Rows(x, k * 8).at(j, v)))
                for i, lanes in code.in_quads(rows, unrolled=True):
                    term = factor * code.load(source + i * 8, lanes=lanes)
                    code.store(target + i * 8, code.load(target + i * 8, lanes=lanes) - term, lanes)


def _doubles(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(array, np.float64) for array in arrays]


def gram(columns: Array, rows: int, shift: Array, fit: Array) -> Array:
    """The upper triangle for [C, D − C·fit], where [C D] is [1, columns − shift[1:]]."""
    width = len(columns) + 1
    block = aligned_zeros((width + 4) * _HEIGHT)
    block[:_HEIGHT] = 1
    part, G, lost = np.zeros((3, width + 4, width + 4))
    run(_gram, columns, rows, width, len(fit), *_doubles(shift, fit), block, part, G, lost)
    return G[:width, :width]


def residual(columns: Array, x: Array, constant: Array, out: Array) -> None:
    """Each row of ``out`` becomes a later column, less a constant and the first columns times x."""
    assert out.flags.c_contiguous and out.dtype == np.float64
    run(_residual, columns, out.shape[1], *x.shape, *_doubles(x, constant), out)
