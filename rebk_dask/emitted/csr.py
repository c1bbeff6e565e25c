"""Both products of a CSR tile B with one or two real vectors: w += B p, then g += Bᵀ w.

With two, a column's entries of p and of g share a *slot*, so that one cache miss serves all four.

Short rows over many columns prefetch their slots. A long row, as a ray through an image is, keeps
enough loads in flight by itself, but must stay in cache from the first product to the second. Down
an image whose width is a power of two, all its slots would fall into a few sets of the cache. So a
gap of one cache line may follow each run of slots.

A step of a chain starts from w = 0 and wants only its length. A *bare* kernel keeps no w, and adds
the sums of its squares to a single row instead.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rebk_dask.emitted.code import Code, Value
from rebk_dask.emitted.machine import Writer, run
from rebk_dask.numeric import Array, Tile, aligned_empty

#: Slots, of four doubles each.
_RUN, _GAP = 128, 2
_ALIASING = 1024  # a number of columns that this divides suggests strides that alias in cache
_ENTRIES_AHEAD, _STREAM_AHEAD = 32, 256


class Entries(NamedTuple):
    """A tile, as a kernel reads it."""

    code: Code
    arguments: tuple[Value, ...]  # data, indices, indptr and the height
    dtypes: tuple[np.dtype, ...]

    def _integer(self, array: int, place: Value) -> Value:
        size = self.dtypes[array].itemsize
        return self.code.load_integer(self.arguments[array] + place * size, size)

    def value(self, entry: Value) -> Value:
        return self.code.load(self.arguments[0] + entry * self.dtypes[0].itemsize, self.dtypes[0])

    def column(self, entry: Value) -> Value:
        return self._integer(1, entry)

    def prefetch(self, entry: Value) -> None:
        """The entries well after this one, so that memory is not idle in a second product."""
        for array, dtype in zip(self.arguments, self.dtypes[:2], strict=False):
            self.code.prefetch(array + (entry + _STREAM_AHEAD) * dtype.itemsize)

    def total(self) -> Value:
        return self._integer(2, self.arguments[3])

    def rows(self, carried: list[Value] | None = None) -> Iterator[tuple[Value, Value, Value]]:
        """Each row, with the start and the end of its entries."""
        for i in self.code.loop(0, self.arguments[3], 1, carried):
            yield i, self._integer(2, i), self._integer(2, i + 1)


def run_on(write: Writer, tile: Tile, *arguments: Array | int, **variant: int) -> int:
    """The tile's own arguments come last, and its ``dtypes`` join the variant."""
    arrays = [np.ascontiguousarray(array) for array in (tile.data, tile.indices, tile.indptr)]
    dtypes = tuple(array.dtype for array in arrays)
    return run(write, *arguments, *arrays, tile.shape[0], dtypes=dtypes, **variant)


def _slot(slots: Value, column: Value, gap: int) -> Value:
    return slots + (column + column // _RUN * gap if gap else column) * 32


def _fill(
    code: Code, slots: Value, p: Value, n: Value, *strides: Value, count: int, gap: int
) -> None:
    for j in code.loop(0, n):
        entries = (code.load(p + j * strides[0] + strides[1] * k) for k in range(count))
        code.store(_slot(slots, j, gap), code.quad(*entries))


def _add_to(
    code: Code, slots: Value, g: Value, n: Value, *strides: Value, count: int, gap: int
) -> None:
    for j in code.loop(0, n):
        for k in range(count):
            found = code.load(_slot(slots, j, gap) + 8 * (2 + k))
            code.add_to(g + j * strides[0] + strides[1] * k, found)


def _both(
    code: Code,
    slots: Value,
    w: Value,
    *tile: Value,
    dtypes: tuple[np.dtype, ...],
    long: bool,
    scattered: bool,
    gap: int,
    bare: bool,
) -> None:
    entries = Entries(code, tile, dtypes)
    last, squares = entries.total() - 1, [code.quad()]

    def slot(entry: Value) -> Value:
        return _slot(slots, entries.column(entry), gap)

    def term(entry: Value) -> Value:
        return code.splat(entries.value(entry)) * code.load(slot(entry), lanes=4)

    for i, start, stop in entries.rows(squares):
        sums, rest = [code.quad()] * (1 + long), start
        if long:  # two sums, so that neither waits for the other
            rest = start + (stop - start) // 2 * 2
            for entry in code.loop(start, rest, 2, sums):
                sums[:] = term(entry) + sums[0], term(entry + 1) + sums[1]
            sums = [sums[0] + sums[1]]
        for entry in code.loop(rest, stop, 1, sums):
            if scattered:
                code.prefetch(slot((entry + _ENTRIES_AHEAD).at_most(last)))
            sums[0] = term(entry) + sums[0]
        row = [sums[0][k] if bare else code.load(w + i * 16 + 8 * k) + sums[0][k] for k in range(2)]
        for k, value in enumerate(() if bare else row):
            code.store(w + i * 16 + 8 * k, value)
        weights = code.quad(code.double(0), code.double(0), *row)
        if bare:
            squares[0] = weights * weights + squares[0]
        for entry in _each(entries, start, stop, long):
            at = slot(entry)
            code.store(at, code.splat(entries.value(entry)) * weights + code.load(at, lanes=4))
    for k in range(2 * bare):
        code.add_to(w + 8 * k, squares[0][2 + k])


def _each(entries: Entries, start: Value, stop: Value, long: bool) -> Iterator[Value]:
    rest = start + (stop - start) // 4 * 4 if long else start
    for entry in entries.code.loop(start, rest, 4) if long else ():
        entries.prefetch(entry)
        yield from (entry + k for k in range(4))
    yield from entries.code.loop(rest, stop)


def _both_of_one(
    code: Code,
    p: Value,
    w: Value,
    g: Value,
    *tile: Value,
    dtypes: tuple[np.dtype, ...],
    long: bool,
    scattered: bool,
    bare: bool,
) -> None:
    entries = Entries(code, tile, dtypes)
    last, squares = entries.total() - 1, [code.double(0)]

    def term(entry: Value) -> Value:
        return entries.value(entry) * code.load(p + entries.column(entry) * 8)

    for i, start, stop in entries.rows(squares):
        first = code.double(0) if bare else code.load(w + i * 8)
        sums, rest = [first, *[code.double(0)] * 3 * long], start
        if long:
            rest = start + (stop - start) // 4 * 4
            for entry in code.loop(start, rest, 4, sums):
                sums[:] = (term(entry + k) + so_far for k, so_far in enumerate(sums))
            sums = [sums[0] + sums[1] + (sums[2] + sums[3])]
        for entry in code.loop(rest, stop, 1, sums):
            for vector in (p, g) if scattered else ():
                code.prefetch(vector + entries.column((entry + _ENTRIES_AHEAD).at_most(last)) * 8)
            sums[0] = term(entry) + sums[0]
        if bare:
            squares[0] = sums[0] * sums[0] + squares[0]
        else:
            code.store(w + i * 8, sums[0])
        for entry in _each(entries, start, stop, long):
            code.add_to(g + entries.column(entry) * 8, entries.value(entry) * sums[0])
    if bare:
        code.add_to(w, squares[0])


def both_of_one(tile: Tile, p: Array, w: Array, g: Array, bare: bool, **rows: bool) -> None:
    height, width = tile.shape
    for vector, length in ((p, width), (w, 1 if bare else height), (g, width)):
        assert vector.size == length and vector.dtype == np.float64 and vector.flags.c_contiguous
    run_on(_both_of_one, tile, p, w, g, bare=bare, **rows)


class Slots:
    """Up to two columns of p beside two of g, in rows that never straddle a cache line."""

    def __init__(self, p: Array, long: bool) -> None:
        self._shape, self._gap = p.shape, _GAP * (long and len(p) % _ALIASING == 0)
        self._space = aligned_empty((len(p) + len(p) // _RUN * self._gap) * 4)
        self._exchange(_fill, p)

    def add(self, tile: Tile, w: Array, bare: bool, **rows: bool) -> None:
        assert tile.shape[1] == self._shape[0] and _are_pairs(w, 1 if bare else tile.shape[0])
        run_on(_both, tile, self._space, w, bare=bare, gap=self._gap, **rows)

    def add_to(self, g: Array) -> None:
        self._exchange(_add_to, g)

    def _exchange(self, write: Writer, v: Array) -> None:
        assert v.shape == self._shape and v.shape[1] <= 2 and v.dtype == np.float64
        run(write, self._space, v, len(v), *v.strides, count=v.shape[1], gap=self._gap)


def _dots(
    code: Code, given: Value, found: Value, *tile: Value, dtypes: tuple[np.dtype, ...]
) -> None:
    entries = Entries(code, tile, dtypes)
    for i, start, stop in entries.rows():
        sums = [code.load(found + i * 16, lanes=2)]
        for entry in code.loop(start, stop, 1, sums):
            pair = code.load(given + entries.column(entry) * 16, lanes=2)
            sums[0] = code.splat(entries.value(entry), 2) * pair + sums[0]
        code.store(found + i * 16, sums[0])


def _axpys(
    code: Code, given: Value, found: Value, *tile: Value, dtypes: tuple[np.dtype, ...]
) -> None:
    entries = Entries(code, tile, dtypes)
    for i, start, stop in entries.rows():
        weights = code.load(given + i * 16, lanes=2)
        for entry in code.loop(start, stop):
            at = found + entries.column(entry) * 16
            code.store(at, code.splat(entries.value(entry), 2) * weights + code.load(at, lanes=2))


def _are_pairs(vectors: Array, length: int) -> bool:
    plain = vectors.dtype == np.float64 and vectors.flags.c_contiguous
    return plain and vectors.shape == (length, 2)


def dots(tile: Tile, given: Array, found: Array) -> None:
    """found += B given, where the second product cannot follow at once."""
    assert _are_pairs(given, tile.shape[1]) and _are_pairs(found, tile.shape[0])
    run_on(_dots, tile, given, found)


def axpys(tile: Tile, given: Array, found: Array) -> None:
    """found += Bᵀ given."""
    assert _are_pairs(given, tile.shape[0]) and _are_pairs(found, tile.shape[1])
    run_on(_axpys, tile, given, found)
