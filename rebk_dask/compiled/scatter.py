"""Adding a tile's rows, with signs, to the rows of a sketch."""

from rebk_dask.compiled.kernel import IN_ORDER, kernel
from rebk_dask.numeric import Array


@kernel(**IN_ORDER)
def rows(sketch: Array, offset: int, tile: Array, targets: Array, signs: Array) -> None:
    width = tile.shape[1]
    for i in range(tile.shape[0]):
        row = tile[i]
        for copy in range(targets.shape[1]):
            target, sign = sketch[targets[i, copy], offset : offset + width], signs[i, copy]
            for j in range(width):
                target[j] += sign * row[j]


@kernel()
def entries(
    sketch: Array,
    offset: int,
    row: Array,
    column: Array,
    values: Array,
    targets: Array,
    signs: Array,
) -> None:
    for entry in range(len(values)):
        i, j = row[entry], offset + column[entry]
        for copy in range(targets.shape[1]):
            sketch[targets[i, copy], j] += signs[i, copy] * values[entry]
