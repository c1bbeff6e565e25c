"""Products of dense tiles with two real vectors at once: a right-hand side and the probe.

A *line* is a row or a column, whichever is contiguous. A *table* has six integers for each tile:
its address, the stride of its lines, where they start in the vectors along them, their length,
where the tile starts in the vectors across them, and their number. Vectors are an array's rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rebk_dask.emitted.code import DOUBLES, Code, Value
from rebk_dask.emitted.machine import run, widens, widest_lanes
from rebk_dask.numeric import Array

TABLE_ENTRY = 6 * 8  # bytes
_LINES = 4  # at a time. Memory serves four streams faster than one of their sum.
_PIECE_BYTES = 2048  # of a line; memory serves shorter pieces slowly
_NEAR_CACHE, _FAR_CACHE = 2**20, 2**23
Pair = list[Value]  # the addresses of two vectors


class TableEntry(NamedTuple):
    address: Value
    stride: Value
    along: Value
    length: Value
    across: Value
    lines: Value

    @classmethod
    def read(cls, code: Code, table: Value, tile: Value | int) -> "TableEntry":
        return cls(*(code.load_integer(table + tile * TABLE_ENTRY + 8 * k) for k in range(6)))


def addresses(*pairs: Array) -> Iterator[int]:
    for pair in pairs:
        assert pair.dtype == DOUBLES and len(pair) == 2 and pair.strides[1] == 8
        start = pair.ctypes.data
        yield from (start, start + pair.strides[0])


class Products:
    """Writes products with the tiles of a table."""

    def __init__(self, code: Code, table: Value, tiles: Value, dtype: np.dtype) -> None:
        self._code, self._table, self._count, self._dtype = code, table, tiles, dtype
        self._onwards = False  # the next piece is prefetched, and not the next lines
        self._piece: tuple[Value, Value] | None = None  # of each line: its start and length
        if dtype.itemsize < 4:
            code.lanes = widest_lanes()

    def by_rows(self, height: Value, p: Pair, w: Pair, g: Pair) -> None:
        """Each product prefetches half of the next rows, so that memory is never idle."""
        for i in self._code.loop(0, height, _LINES):
            sums = self._no_sums()
            for tile in self._tiles(sums):
                self._dots(tile, i, p, sums, half=0)
            self._add_sums(w, i, height - i, sums)
            weights = self._weights(w, i, height - i)
            for tile in self._tiles():
                self._axpys(tile, i, g, weights, half=1)

    def by_columns(self, height: Value, span: Value, onwards: bool, *v: Pair) -> None:
        """The same for ``span`` rows at a time, which are a piece of each line."""
        (p, w, g), self._onwards = v, onwards
        for k in self._code.loop(0, (height + span - 1) // span):
            self._piece = k * span, span.at_most(height - k * span)
            self.axpys(p, w, 0 if onwards else None)
            self.dots(w, g, 1 if onwards else None)

    def dots(self, given: Pair, found: Pair, half: int | None = None) -> None:
        for tile in self._tiles():
            for i in self._code.loop(0, tile.lines, _LINES):
                self._dots(tile, i, given, sums := self._no_sums(), half)
                self._add_sums(found, tile.across + i, tile.lines - i, sums)

    def axpys(self, given: Pair, found: Pair, half: int | None = None) -> None:
        for tile in self._tiles():
            for i in self._code.loop(0, tile.lines, _LINES):
                weights = self._weights(given, tile.across + i, tile.lines - i)
                self._axpys(tile, i, found, weights, half)

    def _tiles(self, carried: list[Value] | None = None) -> Iterator[TableEntry]:
        for t in self._code.loop(0, self._count, 1, carried):
            tile = TableEntry.read(self._code, self._table, t)
            if self._piece is not None:
                first, length = self._piece
                address = tile.address + first * self._dtype.itemsize
                tile = tile._replace(address=address, along=first, length=length)
            yield tile

    def _no_sums(self) -> list[Value]:
        return [self._code.quad()] * (2 * _LINES)

    def _entries(
        self, tile: TableEntry, first: Value, half: int | None, carried: list[Value] | None = None
    ) -> Iterator[tuple[Value, int, list[Value]]]:
        """Along four lines: the offset in the vectors, the lanes, and each line's entries.

        Past the last line that one is repeated, and its weights are zero. The next four, or
        the next piece of these, are prefetched: whole, or one ``half`` of each.
        """
        code, size = self._code, self._dtype.itemsize
        lines = [
            tile.address + (first + k).at_most(tile.lines - 1) * tile.stride for k in range(_LINES)
        ]
        start = lines[0] + tile.length * (size // 2 * (half or 0))
        start = start + (tile.length * size if self._onwards else tile.stride * _LINES)
        ahead = [start + tile.stride * k for k in range(_LINES)]
        level = 1 if self._piece and not self._onwards else 2  # four pieces fit the first cache
        for j, lanes in code.in_quads(tile.length, carried):
            for line in ahead if lanes == 4 and size >= 4 else ():  # others wait for arithmetic
                code.prefetch(line + j * (size if half is None else size // 2), level)
            entries = [code.load(line + j * size, self._dtype, lanes) for line in lines]
            yield j * 8, lanes, entries

    def _dots(
        self,
        tile: TableEntry,
        first: Value,
        given: Pair,
        sums: list[Value],
        half: int | None = None,
    ) -> None:
        starts = [vector + tile.along * 8 for vector in given]
        for at, lanes, entries in self._entries(tile, first, half, sums):
            values = [self._code.load(start + at, lanes=lanes) for start in starts]
            terms = [entry * value for value in values for entry in entries]
            sums[:] = [term + so_far for term, so_far in zip(terms, sums, strict=True)]

    def _axpys(
        self,
        tile: TableEntry,
        first: Value,
        found: Pair,
        weights: list[Pair],
        half: int | None = None,
    ) -> None:
        starts = [vector + tile.along * 8 for vector in found]
        for at, lanes, entries in self._entries(tile, first, half):
            for start, own in zip(starts, weights, strict=True):
                terms = (entry * weight for entry, weight in zip(entries, own, strict=True))
                value = sum(terms, self._code.load(start + at, lanes=lanes))
                self._code.store(start + at, value, lanes)

    def _add_sums(self, found: Pair, first: Value, left: Value, sums: list[Value]) -> None:
        for k in range(_LINES):
            with self._code.when(left.compared(">", k)):
                for vector, quad in zip(found, sums[k::_LINES], strict=True):
                    self._code.add_to(vector + (first + k) * 8, quad.total())

    def _weights(self, given: Pair, first: Value, left: Value) -> list[Pair]:
        def weight(vector: Value, k: int) -> Value:
            value = self._code.load(vector + (first + k).at_most(first + left - 1) * 8)
            return self._code.splat(value.where(left.compared(">", k), 0.0))

        return [[weight(vector, k) for k in range(_LINES)] for vector in given]


def _by_rows(
    code: Code, table: Value, tiles: Value, height: Value, *v: Value, dtype: np.dtype
) -> None:
    Products(code, table, tiles, dtype).by_rows(height, [*v[:2]], [*v[2:4]], [*v[4:]])


def _by_columns(
    code: Code,
    table: Value,
    tiles: Value,
    height: Value,
    span: Value,
    *v: Value,
    dtype: np.dtype,
    onwards: bool,
) -> None:
    Products(code, table, tiles, dtype).by_columns(
        height, span, onwards, [*v[:2]], [*v[2:4]], [*v[4:]]
    )


def _dots(code: Code, table: Value, tiles: Value, *v: Value, dtype: np.dtype) -> None:
    Products(code, table, tiles, dtype).dots([*v[:2]], [*v[2:]])


def _axpys(code: Code, table: Value, tiles: Value, *v: Value, dtype: np.dtype) -> None:
    Products(code, table, tiles, dtype).axpys([*v[:2]], [*v[2:]])


def by_rows(table: Array, dtype: np.dtype, p: Array, w: Array, g: Array) -> None:
    """w += B p and then g += Bᵀ w, while a few rows of the strip B are in cache."""
    run(_by_rows, table, len(table), w.shape[1], *addresses(p, w, g), dtype=dtype)


def by_columns(table: Array, dtype: np.dtype, p: Array, w: Array, g: Array) -> None:
    """The same where the lines are B's columns, while a piece of each is in cache."""
    onwards = (n := p.shape[1]) * _PIECE_BYTES <= _NEAR_CACHE  # two pieces of each have room there
    span = _NEAR_CACHE // 2 // n if onwards else min(_FAR_CACHE // n, 2 * _PIECE_BYTES)
    line = w.shape[1] * dtype.itemsize
    pieces = max(1, round(line / max(_PIECE_BYTES, span)))  # a short last one would be slow
    extents = w.shape[1], -(-line // (64 * pieces)) * 64 // dtype.itemsize
    run(_by_columns, table, len(table), *extents, *addresses(p, w, g), dtype=dtype, onwards=onwards)


def dots(table: Array, dtype: np.dtype, given: Array, found: Array) -> None:
    """found += T given, where the lines are the rows of T."""
    run(_dots, table, len(table), *addresses(given, found), dtype=dtype)


def axpys(table: Array, dtype: np.dtype, given: Array, found: Array) -> None:
    """found += Tᵀ given."""
    run(_axpys, table, len(table), *addresses(given, found), dtype=dtype)


def can_read(tile: Array) -> bool:
    """With its rows for lines."""
    return tile.strides[1] == tile.itemsize and tile.strides[0] >= 0 and widens(tile.dtype)


def product(tile: Array, vectors: Array, transposed: bool) -> Array:
    """Of one tile that `can_read`, or of its transpose, with vectors that are columns."""
    (height, width), count = tile.shape, vectors.shape[1]
    table = np.array([[tile.ctypes.data, tile.strides[0], 0, width, 0, height]], np.int64)
    given, found = (
        np.zeros((count + count % 2, n)) for n in (len(vectors), tile.shape[transposed])
    )
    given[:count] = vectors.T
    for k in range(0, count, 2):
        (axpys if transposed else dots)(table, tile.dtype, given[k : k + 2], found[k : k + 2])
    return found[:count].T
