"""The pass that compresses a tall matrix to a few random sums of its rows."""

import numpy as np
from scipy import sparse

from rebk_dask.execution.kernels import panels, widened
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Rows


def sketch(
    B: Operator, scale: Array, b: Rows | None, y: Array, rows: int, spread: int, seed: list[int]
) -> Array:
    """S·[B·diag(scale), b − By], where S has ``spread`` random signs in each column. One pass."""
    (sketched,) = B.fold("sketch", _sketch, y, rows, spread, seed, v=b, merge=_add)
    sketched = np.require(sketched, requirements="W")
    sketched *= np.append(scale, np.ones(y.shape[1])) / np.sqrt(spread)
    return sketched


def _add(total: Array, other: Array) -> Array:
    return np.add(total, other, out=total if total.flags.writeable else None)


def _sketch(
    total: Array | None,
    matrix: TiledMatrix,
    strips: range,
    b: Rows | None,
    y: Array,
    rows: int,
    spread: int,
    seed: list[int],
) -> Array:
    from rebk_dask.compiled import scatter

    n, k = y.shape
    total = (
        np.zeros((rows, n + k), y.dtype) if total is None else np.require(total, None, ["C", "W"])
    )
    band = rows // spread
    panel: Panel
    for strip, (panel, span) in zip(strips, panels(matrix, strips, hold=False), strict=True):
        generator = np.random.default_rng([*seed, strip])
        draws = generator.integers(2 * band, size=(panel.shape[0], spread))
        # One entry in each band of rows, so that a column's entries never collide.
        targets, signs = draws // 2 + band * np.arange(spread), 1.0 - 2 * (draws % 2)
        residual = widened(b, span, y)
        for _, columns, tile in panel.pieces():
            if sparse.issparse(tile):
                entries = tile.tocoo(copy=False)
                scatter.entries(
                    total, columns.start, entries.row, entries.col, entries.data, targets, signs
                )
            elif isinstance(tile, LinearMap):
                for some, block in tile.column_blocks():
                    raise_if_stopped()
                    first = columns.start + some.start
                    scatter.rows(total, first, np.ascontiguousarray(block), targets, signs)
            else:
                scatter.rows(total, columns.start, np.ascontiguousarray(tile), targets, signs)
            if y.any():
                residual -= tile @ y[columns]
        scatter.rows(total, n, residual, targets, signs)
    return total
