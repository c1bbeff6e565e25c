"""What the tasks of a pass do with their strips."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from rebk_dask import numeric
from rebk_dask.execution.products import COMPILED_BYTES, both_products
from rebk_dask.matrix.norms import Norms, tile_norms
from rebk_dask.matrix.panel import Panel
from rebk_dask.matrix.tiled import TiledMatrix
from rebk_dask.numeric import Array, Tile, adjoint, double


def panels(
    matrix: TiledMatrix, strips: range, hold: bool, ahead: bool = False
) -> Iterator[tuple[Panel, slice]]:
    """Each strip, and its rows counted from the start of the first.

    With ``ahead``, the next strip is read while the caller works on this one.
    """
    spans = [matrix.grid[0].span(strip) for strip in strips]
    places = [slice(span.start - spans[0].start, span.stop - spans[0].start) for span in spans]
    if not ahead:
        for span, place in zip(spans, places, strict=True):
            yield Panel(matrix, span, hold=hold), place
        return
    with ThreadPoolExecutor(1) as reader:
        reading = deque([reader.submit(Panel, matrix, spans[0])])
        for number, place in enumerate(places, 1):
            reading.extend(
                reader.submit(Panel, matrix, span) for span in spans[number : number + 1]
            )
            yield reading.popleft().result(), place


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
    strips_held: int,
    keep: bool,
) -> NormalProduct:
    count, compiled = p.shape[1], matrix.nbytes >= COMPILED_BYTES
    p = np.ascontiguousarray(p, double(p.dtype, matrix.dtype))
    total = total or NormalProduct(np.zeros(p.shape, p.dtype), np.zeros(count))
    if compiled and matrix.source.sparse and p.shape[1] == 1 and p.dtype.kind == "f":
        p = np.pad(p, ((0, 0), (0, 1)))  # the sparse kernel takes a pair
    g = np.zeros_like(p)
    for panel, rows in panels(matrix, strips, strips_held > 0, strips_held > 1 and matrix.waits):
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
            found = _quick_norms(tile) if matrix.nbytes >= COMPILED_BYTES else None
            if found is None and matrix.transposed:  # so that a NaN is placed as the user sees it
                found = tile_norms(adjoint(tile), origin[::-1]).transposed
            found = found or tile_norms(tile, origin)
            across.append(found.rows)
            columns[span] = np.hypot(columns[span], found.columns)
        rows.append(across[0] if len(across) == 1 else numeric.norms(np.array(across)))
    return Norms(np.concatenate(rows), columns)


def _quick_norms(tile: Tile) -> Norms | None:
    """From one compiled reading, unless a square is not safely within range."""
    if not isinstance(tile, np.ndarray) or tile.dtype.kind != "f":
        return None
    if not tile.flags.c_contiguous:
        flipped = _quick_norms(tile.T) if tile.flags.f_contiguous else None
        return flipped and flipped.transposed
    from rebk_dask.execution.compiled.products import squares

    rows, columns = np.zeros(tile.shape[0]), np.zeros(tile.shape[1])
    squares(tile, rows, columns)
    safe = rows.max() < 1e280 and not (tile[rows < 1e-280].any() or tile[:, columns < 1e-280].any())
    return Norms(np.sqrt(rows), np.sqrt(columns)) if safe else None
