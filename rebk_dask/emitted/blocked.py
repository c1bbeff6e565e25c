"""Products of a strip B with many real vectors, and with itself, a few rows at a time.

BLAS repacks B for each product, which for so thin a result costs as much as the arithmetic. Here
the rows are copied once, as doubles, into a ``block`` that stays in cache. Its rows, and those of
p and g, are followed by at least 16 zeros, and the vectors come in threes. So no loop has a
remainder. Tiles are given as a table of `emitted.dense`, from left to right.
"""

from collections.abc import Iterator

import numpy as np

from rebk_dask.emitted.code import Code, Value
from rebk_dask.emitted.dense import TableEntry
from rebk_dask.emitted.machine import run
from rebk_dask.emitted.microkernels import Rows, add_combinations, add_dots
from rebk_dask.numeric import Array, aligned_zeros

BLOCK_ROWS = 64
_SPAN = 512  # columns, four rows of which stay in the first-level cache


class _Strip:
    """Writes what both kernels do with B, w and the block. Its arguments are `_described`."""

    def __init__(self, code: Code, arguments: tuple[Value, ...], dtype: np.dtype) -> None:
        self._code, self._dtype = code, dtype
        self._table, self._tiles, self._height, self.vectors, *rest = arguments
        self._w, self._w_step, self.block = Rows(*rest[:2]), rest[2], Rows(*rest[3:])

    def blocks(self) -> Iterator[tuple[Value, Value]]:
        """The first row of each, and the number of its rows."""
        for first in self._code.loop(0, self._height, BLOCK_ROWS):
            yield first, (self._height - first).at_most(BLOCK_ROWS)

    def tile(self, t: Value | int) -> TableEntry:
        return TableEntry.read(self._code, self._table, t)

    def tiles(self) -> Iterator[tuple[TableEntry, TableEntry]]:
        """Each with the next. The last comes with itself."""
        for t in self._code.loop(0, self._tiles):
            yield self.tile(t), self.tile((t + 1).at_most(self._tiles - 1))

    def entries_of_w(self, first: Value, rows: Value) -> Iterator[tuple[Value, Value, Value]]:
        """The row in the block, the vector, and the address."""
        for i in self._code.loop(0, rows):
            for v in self._code.loop(0, self.vectors):
                yield i, v, self._w.at(first + i) + v * self._w_step

    def copy(self, source: Value, width: Value, target: Value) -> None:
        code, size = self._code, self._dtype.itemsize
        for j, lanes in code.in_quads(width, unrolled=True):
            code.store(target + j * 8, code.load(source + j * size, self._dtype, lanes), lanes)


def _described(table: Array, w: Array, block: Array) -> tuple[Array | int, ...]:
    assert len(block) == BLOCK_ROWS and w.dtype == np.float64
    return table, len(table), *w.shape, w, *w.strides, block, block.strides[0]


def _both(
    code: Code,
    p: Value,
    g: Value,
    stride: Value,
    count: Value,
    pace: Value,
    scratch: Value,
    *described: Value,
    dtype: np.dtype,
) -> None:
    strip, part = _Strip(code, described, dtype), Rows(scratch, code.integer(8 * BLOCK_ROWS))

    def copy_and_multiply(tile: TableEntry, following: Value, first: Value, rows: Value) -> None:
        for done in code.loop(0, tile.length, _SPAN):
            start, width = tile.along + done, (tile.length - done).at_most(_SPAN)
            source = Rows(tile.address + first * tile.stride + done * dtype.itemsize, tile.stride)
            for i in code.loop(0, rows, 4):
                for line in code.loop(i, (i + 4).at_most(rows)):
                    strip.copy(source.at(line), width, strip.block.at(line, start))
                    code.store(strip.block.at(line, start + width), code.quad())
                ahead = [source.at(i + 4).where((i + 4).compared("<", rows), following)]
                four = strip.block.starting(i, start)
                for v in code.loop(0, count, 3, ahead):
                    three = Rows(p, stride).starting(v, start)
                    add_dots(code, part.starting(v, i), three, four, width, (ahead[0], pace))
                    ahead[0] += (width + 3) // 4 * pace

    def add_to_g(tile: TableEntry, first: Value, rows: Value) -> None:
        ahead = [tile.address + (first + rows) * tile.stride]  # the tile's next rows
        for j in code.loop((tile.along + 15) // 16 * 16, tile.along + tile.length, 16, ahead):
            for v in code.loop(0, count, 3, ahead):
                found, columns = Rows(g, stride).starting(v, j), strip.block.starting(0, j)
                add_combinations(code, found, part.starting(v), 8, columns, rows, ahead[0])
                ahead[0] += rows * 16

    for first, rows in strip.blocks():
        for i, v, entry in strip.entries_of_w(first, rows):
            code.store(part.at(v, i), code.load(entry))
        for tile, following in strip.tiles():
            top = first.where(following.along.compared(">", tile.along), first + rows)
            copy_and_multiply(tile, following.address + top * following.stride, first, rows)
        for i, v, entry in strip.entries_of_w(first, rows):
            code.store(entry, code.load(part.at(v, i)))
        for tile, _ in strip.tiles():
            add_to_g(tile, first, rows)


def _gram(
    code: Code, G: Value, stride: Value, n: Value, *described: Value, dtype: np.dtype
) -> None:
    strip = _Strip(code, described, dtype)
    block, leftmost = strip.block, strip.tile(0)
    for first, rows in strip.blocks():
        for tile, _ in strip.tiles():
            for i in code.loop(0, rows):
                source = tile.address + (first + i) * tile.stride
                strip.copy(source, tile.length, block.at(i, tile.along))
        for i, v, entry in strip.entries_of_w(first, rows):
            code.store(block.at(i, n + v), code.load(entry))
        ahead = [leftmost.address + (first + rows) * leftmost.stride]
        end = ahead[0] + rows * leftmost.stride
        for v in code.loop(0, n, 3, ahead):
            columns = Rows(block.at(0, v), code.integer(8))
            for j in code.loop(v // 4 * 4, n + strip.vectors, 16, ahead):
                found, others = Rows(G, stride).starting(v, j), block.starting(0, j)
                add_combinations(code, found, columns, block.stride, others, rows, ahead[0])
                ahead[0] = (ahead[0] + rows * 16).at_most(end)


def both(table: Array, dtype: np.dtype, p: Array, w: Array, g: Array, block: Array) -> None:
    """w += B p, then g += Bᵀ w. The vectors are the rows of p and g, and the columns of w."""
    assert p.strides == g.strides
    pace, scratch = 48 * dtype.itemsize // len(p) + 1, aligned_zeros(len(p) * BLOCK_ROWS)
    run(_both, p, g, p.strides[0], len(p), pace, scratch, *_described(table, w, block), dtype=dtype)


def gram(table: Array, dtype: np.dtype, w: Array, G: Array, block: Array) -> None:
    """Add the upper triangle of [B w]ᵀ[B w] to G, and some entries below it."""
    n = G.shape[1] - w.shape[1]
    run(_gram, G, G.strides[0], n, *_described(table, w, block), dtype=dtype)
