"""Each row of a dense tile times its own factor."""

import numpy as np

from rebk_dask.emitted.code import DOUBLES, Code, Value
from rebk_dask.emitted.machine import run
from rebk_dask.numeric import Array


def _scaled_rows(
    code: Code, scaled: Value, tile: Value, factors: Value, height: Value, width: Value
) -> None:
    for i in code.loop(0, height):
        factor = code.splat(code.load(factors + i * 8))
        for j, lanes in code.in_quads(width):
            at = (i * width + j) * 8
            code.store(scaled + at, factor * code.load(tile + at, lanes=lanes), lanes)


def can_read(*arrays: Array) -> bool:
    return all(array.dtype == DOUBLES and array.flags.c_contiguous for array in arrays)


def scaled_rows(tile: Array, factors: Array) -> Array:
    assert can_read(tile, factors) and factors.shape == tile.shape[:1]
    run(_scaled_rows, scaled := np.empty(tile.shape), tile, factors, *tile.shape)
    return scaled
