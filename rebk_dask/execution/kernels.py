"""What the tasks of a pass do with their strips."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask import numeric
from rebk_dask.execution.products import COMPILED_BYTES, BothProducts, operator_threads
from rebk_dask.execution.small_tiles import Run
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.narrow import ScaledTile
from rebk_dask.matrix.norms import Norms, tile_norms
from rebk_dask.matrix.parallel import one_ahead
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.panel import Panel, multiply
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.matrix.tiles.weighted import OwnRows
from rebk_dask.numeric import Array, Rows, Tile, adjoint, double

_DENSE_BYTES = 2**24
_SAFE_LENGTH = 1e140


def panels(
    matrix: TiledMatrix, strips: range, hold: bool, ahead: bool = False
) -> Iterator[tuple[Panel, slice]]:
    """Each strip, and its rows counted from the start of the first.

    With ``ahead``, the next strip is read while the caller works on this one.
    """
    rows = matrix.grid[0]

    def read(strip: int) -> tuple[Panel, slice]:
        span, first = rows.span(strip), rows.span(strips[0]).start
        return Panel(matrix, span, hold=hold), slice(span.start - first, span.stop - first)

    return one_ahead(read, strips) if ahead else map(read, strips)


def dense_rows(matrix: TiledMatrix, strips: range, width: int) -> Iterator[tuple[Array, slice]]:
    """A few rows at a time, so that neither a sparse nor a large strip is ever dense whole."""
    for panel, rows in panels(matrix, strips, hold=True):
        yield from dense_parts(panel, rows, width)
        del panel


def _with_entries(tile: Tile) -> Tile:
    """An operator yields whole columns, so all its rows must be held at once."""
    return tile.toarray(raise_if_stopped) if isinstance(tile, LinearMap) else tile


def dense_parts(panel: Panel, rows: slice, width: int) -> Iterator[tuple[Array, slice]]:
    if panel.matrix.matrix_free:
        panel.held = [(*place, _with_entries(tile)) for *place, tile in panel.compact_pieces()]  # type: ignore[misc]
    height = max(16, _DENSE_BYTES // (8 * width))
    for start in range(0, panel.shape[0], height):
        raise_if_stopped()
        stop = min(start + height, panel.shape[0])
        yield panel.dense(slice(start, stop)), slice(rows.start + start, rows.start + stop)


def widened(v: Rows | None, rows: slice, like: Array, order: Any = "C") -> Array:
    """A copy of these rows of v, with zero columns added to match ``like``."""
    w = np.zeros((rows.stop - rows.start, like.shape[1]), like.dtype, order)
    if v is not None:
        part = v[rows]
        w[:, : part.shape[1]] = part
    return w


#: Runs of a long vector's rows, by their first strip, so that they can be joined in any order.
Runs = dict[int, list[Array]]


def in_order(runs: Runs) -> list[Array]:
    return [part for first in sorted(runs) for part in runs[first]]


@dataclass
class NormalProduct:
    product: Array
    lengths: Array
    kept: Runs

    def __add__(self, other: "NormalProduct") -> "NormalProduct":
        lengths = np.hypot(self.lengths, other.lengths)
        return NormalProduct(self.product + other.product, lengths, self.kept | other.kept)

    @property
    def out_of_range(self) -> bool:
        """Whether a plain sum of squares may have overflowed or vanished."""
        return any(
            not 1 / _SAFE_LENGTH < length < _SAFE_LENGTH and self.product[:, k].any()
            for k, length in enumerate(self.lengths.tolist())
        )


def normal_product(
    total: NormalProduct | None,
    matrix: TiledMatrix,
    strips: range,
    v: Rows | None,
    p: Array,
    strips_held: int,
    keep: bool,
    brief: bool = False,
) -> NormalProduct:
    p = p.astype(double(p.dtype, matrix.dtype), copy=False)
    for bare in (v is None and not keep and matrix.source.sparse, False):
        products, lengths, kept = BothProducts(p), np.zeros(p.shape[1]), []
        for w in _residuals(products, matrix, strips, v, p, strips_held, bare):
            lengths = np.hypot(lengths, own := np.abs(w[0]) if len(w) == 1 else numeric.norms(w))
            if keep:
                kept.append(own[None] if brief else w)
        found = NormalProduct(products.total(), lengths, {strips.start: kept})
        if not (bare and found.out_of_range):
            break
    return found if total is None else total + found


def _residuals(
    products: BothProducts,
    matrix: TiledMatrix,
    strips: range,
    v: Rows | None,
    p: Array,
    held: int,
    bare: bool,
) -> Iterator[Array]:
    """v + Bp, a strip or a run of small strips at a time, each added to ``products``.

    With ``bare`` there is no v, and one row of lengths may stand in for a strip's.
    """
    grid, first = matrix.grid[0], matrix.grid[0].span(strips[0]).start
    # A streamed b comes a strip at a time.
    length = products.run_length(matrix) if held and not isinstance(v, OwnRows) else 0
    while length > 1 and (run := Run(matrix, strips[:length])).strips:
        span = grid.span(strips.start, run.strips.stop)
        w = widened(v, slice(span.start - first, span.stop - first), p)
        if not (done := products.add_run(run, w)):
            break
        yield w[: grid.span(strips[done - 1]).stop - span.start]
        strips = strips[done:]
    skipped = int(grid.bounds[strips.start]) - first
    order = "F" if matrix.source.matrix_free else "C"  # an operator takes a column at a time
    stored = strips[: max(0, len(matrix.body[matrix.transposed]) - strips.start)]
    for panel, rows in panels(matrix, stored, held > 0, held > 1 and matrix.waits):
        if bare and (lengths := products.add_bare(panel)) is not None:
            w = lengths
        else:
            w = widened(v, slice(rows.start + skipped, rows.stop + skipped), p, order)
            products.add(panel, w)
        del panel  # before the next strip is read
        yield w
    for i in strips[len(stored) :]:
        if bare and matrix.penalty is None:
            yield products.add_bare_damping(matrix.diagonal_in(i)[0], matrix.damp)
            continue
        w = widened(v, slice(grid.span(i).start - first, grid.span(i).stop - first), p, order)
        products.add_diagonal(*matrix.diagonal_in(i), w)
        yield w


def product(
    total: list[Array] | None, matrix: TiledMatrix, strips: range, v: None, p: Array
) -> list[Array]:
    """B p, a part for each strip."""
    parts = list(total or ())
    for panel, _ in panels(matrix, strips, hold=False):
        with operator_threads(matrix):
            products = (multiply(t, p[some]) for _, some, t in panel.compact_pieces())
            parts.append(reduce(add, products))
    return parts


def adjoint_product(total: Array | None, matrix: TiledMatrix, strips: range, v: Array) -> Array:
    """Bᴴ v."""
    total = np.zeros((matrix.shape[1], v.shape[1]), v.dtype) if total is None else total.copy()
    for panel, rows in panels(matrix, strips, hold=False):
        with operator_threads(matrix):
            for _, columns, tile in panel.compact_pieces():
                total[columns] += multiply(adjoint(tile), v[rows])
    return total


@dataclass
class SomeNorms:
    """Of some strips."""

    rows: Runs
    columns: Array

    def __add__(self, other: "SomeNorms") -> "SomeNorms":
        return SomeNorms(self.rows | other.rows, np.hypot(self.columns, other.columns))

    def whole(self) -> Norms:
        return Norms(np.concatenate(in_order(self.rows)), self.columns)


def norms(
    total: SomeNorms | None, matrix: TiledMatrix, strips: range, v: None, held: Any = None
) -> SomeNorms:
    """``held`` has the pieces of the one strip, where that has been read."""
    (row_grid, column_grid), rows = matrix.grid, []
    columns, column_squares = np.zeros((2, matrix.shape[1]))
    for i in strips:
        across = []
        for j in range(len(column_grid)):
            tile, span = held[j][2] if held else matrix.tile(i, j), column_grid.span(j)
            if matrix.wide_bytes >= COMPILED_BYTES and (squares := _squares(tile)) is not None:
                across.append(np.sqrt(squares[0]))
                column_squares[span] += squares[1]
                continue
            origin = row_grid.span(i).start, span.start
            if matrix.transposed:  # so that a NaN is placed as the user sees it
                found = tile_norms(adjoint(tile), origin[::-1]).transposed
            else:
                found = tile_norms(tile, origin)
            across.append(found.rows)
            columns[span] = np.hypot(columns[span], found.columns)
        rows.append(across[0] if len(across) == 1 else numeric.norms(np.array(across)))
    own = SomeNorms(
        {strips.start: [np.concatenate(rows)]}, np.hypot(columns, np.sqrt(column_squares))
    )
    return own if total is None else total + own


def _squares(tile: Tile) -> tuple[Array, Array] | None:
    """Their sums over each row and each column, unless a square is not safely within range."""
    if tile.dtype.kind == "c" or isinstance(tile, ScaledTile):
        return None
    from rebk_dask.emitted import machine, squares

    is_sparse = sparse.issparse(tile)
    flip = not (tile.format == "csr" if is_sparse else tile.strides[1] == tile.itemsize)
    tile = numeric.transposed(tile) if flip else tile
    rows, columns = np.zeros(tile.shape[0]), np.zeros(tile.shape[1])
    if is_sparse:
        vanished = squares.csr(tile, rows, columns)
    elif tile.strides[1] == tile.itemsize and machine.widens(tile.dtype):
        squares.dense(tile, rows, columns)
        vanished = bool(tile[rows < squares.LEAST].any() or tile[:, columns < squares.LEAST].any())
    else:
        return None
    if vanished or not rows.max() < 1e280:
        return None
    return (columns, rows) if flip else (rows, columns)
