"""The transpose of a CSR matrix as CSR, a run of its rows at a time.

Each entry lands far from the last, so its place is prefetched. SciPy waits for every one.
"""

import numpy as np

from rebk_dask.emitted.code import Code, Value
from rebk_dask.emitted.csr import Entries, run_on
from rebk_dask.numeric import Array, Tile

_AHEAD = 24  # entries


def _count(code: Code, counts: Value, *tile: Value, dtypes: tuple[np.dtype, ...]) -> None:
    entries = Entries(code, tile, dtypes)
    for entry in code.loop(0, entries.total()):
        at = counts + entries.column(entry) * 4
        code.store_integer(at, code.load_integer(at, 4) + 1, 4)


def _place(
    code: Code,
    ends: Value,
    data: Value,
    indices: Value,
    first_row: Value,
    *tile: Value,
    dtypes: tuple[np.dtype, ...],
) -> None:
    entries, size = Entries(code, tile, dtypes), dtypes[0].itemsize
    last, word = entries.total() - 1, min(size, 8)

    def end(entry: Value) -> Value:
        return ends + entries.column(entry.at_most(last)) * 4

    for i, start, stop in entries.rows():
        for entry in code.loop(start, stop):
            code.prefetch(end(entry + 2 * _AHEAD))
            later = code.load_integer(end(entry + _AHEAD), 4)
            code.prefetch(data + later * size)
            code.prefetch(indices + later * 4)
            at = code.load_integer(end(entry), 4)
            code.store_integer(end(entry), at + 1, 4)
            code.store_integer(indices + at * 4, first_row + i, 4)
            for offset in range(0, size, word):
                value = code.load_integer(tile[0] + entry * size + offset, word)
                code.store_integer(data + at * size + offset, value, word)


def count(rows: Tile, counts: Array) -> None:
    """Add the entries of each column to its 32-bit count."""
    run_on(_count, rows, counts)


def place(rows: Tile, first_row: int, ends: Array, data: Array, indices: Array) -> None:
    """Put each entry at the end of its column so far."""
    run_on(_place, rows, ends, data, indices, first_row)
