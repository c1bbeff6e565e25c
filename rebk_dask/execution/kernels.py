"""What the tasks of a pass do with their strips."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rebk_dask import numeric
from rebk_dask.execution.products import COMPILED_BYTES, both_products
from rebk_dask.matrix.norms import Norms, tile_norms
from rebk_dask.matrix.panel import Panel
from rebk_dask.matrix.tiled import TiledMatrix
from rebk_dask.numeric import Array, adjoint, double


def panels(matrix: TiledMatrix, strips: range, hold: bool) -> Iterator[tuple[Panel, slice]]:
    """Each strip, and its rows counted from the start of the first."""
    rows = matrix.grid[0]
    offset = int(rows.bounds[strips.start])
    for strip in strips:
        span = rows.span(strip)
        yield Panel(matrix, span, hold=hold), slice(span.start - offset, span.stop - offset)


def widened(v: Array | None, rows: slice, like: Array) -> Array:
    """A copy of these rows of v, with zero columns added to match ``like``."""
    w = np.zeros((rows.stop - rows.start, like.shape[1]), like.dtype)
    if v is not None:
        w[:, : v.shape[1]] = v[rows]
    return w


@dataclass
class NormalProduct:
    product: Array
    lengths: Array
    kept: list[Array] = field(default_factory=list)


def normal_product(
    total: NormalProduct | None,
    matrix: TiledMatrix,
    strips: range,
    v: Array | None,
    p: Array,
    hold: bool,
    keep: bool,
) -> NormalProduct:
    count, compiled = p.shape[1], matrix.nbytes >= COMPILED_BYTES
    p = np.ascontiguousarray(p, double(p.dtype, matrix.dtype))
    total = total or NormalProduct(np.zeros(p.shape, p.dtype), np.zeros(count))
    if compiled and matrix.source.sparse and p.shape[1] == 1 and p.dtype.kind == "f":
        p = np.pad(p, ((0, 0), (0, 1)))  # the sparse kernel takes a pair
    g = np.zeros_like(p)
    for panel, rows in panels(matrix, strips, hold):
        w = widened(v, rows, p)
        both_products(panel, p, w, g)
        total.lengths = np.hypot(total.lengths, numeric.norms(w)[:count])
        if keep:
            total.kept.append(w[:, :count])
        del panel  # before the next strip is read
    total.product = total.product + g[:, :count]
    return total


def norms(total: Norms | None, matrix: TiledMatrix, strips: range, v: None) -> Norms:
    row_grid, column_grid = matrix.grid
    rows = [] if total is None else [total.rows]
    columns = np.zeros(matrix.shape[1]) if total is None else total.columns
    for i in strips:
        across = []
        for j in range(len(column_grid)):
            tile, span = matrix.tile(i, j), column_grid.span(j)
            origin = row_grid.span(i).start, span.start
            if matrix.transposed:  # so that a NaN is reported where the user has it
                flipped = tile_norms(adjoint(tile), origin[::-1])
                found = Norms(flipped.columns, flipped.rows)
            else:
                found = tile_norms(tile, origin)
            across.append(found.rows)
            columns[span] = np.hypot(columns[span], found.columns)
        rows.append(across[0] if len(across) == 1 else numeric.norms(np.array(across)))
    return Norms(np.concatenate(rows), columns)
