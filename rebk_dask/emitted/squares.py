"""The sums of squares of a tile's rows and of its columns, from one reading."""

import numpy as np

from rebk_dask.emitted.code import Code, Value
from rebk_dask.emitted.csr import Entries, run_on
from rebk_dask.emitted.machine import run
from rebk_dask.numeric import Array, Tile

#: A smaller square may have lost digits.
LEAST = 1e-280


def _dense(
    code: Code,
    rows: Value,
    columns: Value,
    tile: Value,
    height: Value,
    width: Value,
    stride: Value,
    dtype: np.dtype,
) -> None:
    for i, count in code.in_quads(height):  # four rows keep more reads from memory in flight
        lines, sums = [tile + (i + k) * stride for k in range(count)], [code.quad()] * count
        for j, lanes in code.in_quads(width, sums):
            column = code.load(columns + j * 8, lanes=lanes)
            for k, line in enumerate(lines):
                if lanes == count == 4 and dtype.itemsize >= 4:
                    code.prefetch(line + stride * 4 + j * dtype.itemsize)
                entry = code.load(line + j * dtype.itemsize, dtype, lanes)
                square = entry * entry
                sums[k], column = square + sums[k], square + column
            code.store(columns + j * 8, column, lanes)
        for k, quad in enumerate(sums):
            code.store(rows + (i + k) * 8, quad.total())


def _csr(
    code: Code, rows: Value, columns: Value, *tile: Value, dtypes: tuple[np.dtype, ...]
) -> Value:
    entries, vanished = Entries(code, tile, dtypes), [code.integer(0)]
    for i, start, stop in entries.rows(vanished):
        found = [code.double(0), *vanished]
        for entry in code.loop(start, stop, 1, found):
            value = entries.value(entry)
            square = value * value
            code.add_to(columns + entries.column(entry) * 8, square)
            nonzero = code.integer(1).where(value.compared("!=", 0.0), 0)
            found[:] = found[0] + square, found[1] + nonzero.where(square.compared("<", LEAST), 0)
        code.store(rows + i * 8, found[0])
        vanished[0] = found[1]
    return vanished[0]


def dense(tile: Array, rows: Array, columns: Array) -> None:
    """For a tile whose rows are contiguous."""
    run(_dense, rows, columns, tile, *tile.shape, tile.strides[0], dtype=tile.dtype)


def csr(tile: Tile, rows: Array, columns: Array) -> bool:
    """Returns whether an entry is too small for its square to be accurate."""
    return bool(run_on(_csr, tile, rows, columns))
