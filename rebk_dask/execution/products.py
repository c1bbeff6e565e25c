"""Products with a panel, by compiled kernels where they apply and otherwise by BLAS."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rebk_dask.matrix.panel import Panel, multiply
from rebk_dask.numeric import Array

#: For a smaller matrix, loading numba takes longer than it could save.
COMPILED_BYTES = 2**24
_MOST_COMPILED_COLUMNS = 4  # beyond this, BLAS's matrix products are faster
_CACHE_BYTES = 2**22


class _Table(NamedTuple):
    """A panel's tiles as the dense kernels take them."""

    tiles: Array
    like: Array
    by_rows: bool  # whether it is the panel's rows that are contiguous


def _compiles(panel: Panel, vectors: Array) -> bool:
    # A real matrix treats real and imaginary parts as so many more columns.
    columns = vectors.shape[1] * vectors.itemsize // 8
    large = panel.matrix.nbytes >= COMPILED_BYTES
    return large and panel.dtype.kind == "f" and columns <= _MOST_COMPILED_COLUMNS


def _table(panel: Panel, vectors: Array) -> _Table | None:
    pieces = [piece for piece in panel.held or () if getattr(piece[2], "nnz", 1)]
    if not pieces or not _compiles(panel, vectors):
        return None
    first = pieces[0][2]
    if sparse.issparse(first):
        return None
    along = int(first.strides[1] == first.itemsize)
    entries = []
    for rows, columns, tile in pieces:
        plain = isinstance(tile, np.ndarray) and isinstance(rows, slice)
        if not plain or tile.dtype != first.dtype or tile.strides[along] != tile.itemsize:
            return None
        within, across = (columns, rows) if along else (rows, columns)
        extents = within.start, tile.shape[along], across.start, tile.shape[1 - along]  # type: ignore[union-attr]
        entries.append((tile.ctypes.data, tile.strides[1 - along], *extents))
    if min(stride for _, stride, *_ in entries) < 0:
        return None
    return _Table(np.array(entries), np.empty(0, first.dtype), bool(along))


def _in_rows(length: int, vectors: Array | None = None) -> Array:
    """Two columns as two rows, aligned for vector loads and off the strides that alias in cache."""
    stride = (length + 7) // 8 * 8 + 40
    space = np.zeros(2 * stride + 8)
    start = -space.ctypes.data % 64 // 8
    rows = space[start : start + 2 * stride].reshape(2, stride)[:, :length]
    if vectors is not None:
        rows[: vectors.shape[1]] = vectors.T
    return rows


def _pairs(*vectors: Array) -> Iterator[list[Array]]:
    """Views of the same two real columns of each."""
    real = [array.view(np.float64) for array in vectors]
    for first in range(0, real[0].shape[1], 2):
        yield [array[:, first : first + 2] for array in real]


def _product(table: _Table, vectors: Array, length: int, along_lines: bool) -> Array:
    from rebk_dask.execution.compiled import products

    product = np.empty((length, vectors.shape[1]), vectors.dtype)
    kernel = products.dots if along_lines else products.axpys
    for given, found in _pairs(np.ascontiguousarray(vectors), product):
        rows = _in_rows(length)
        kernel(table.tiles, table.like, _in_rows(len(given), given), rows)
        found[:] = rows[: found.shape[1]].T
    return product


def times(panel: Panel, v: Array) -> Array:
    table = _table(panel, v)
    return panel.times(v) if table is None else _product(table, v, panel.shape[0], table.by_rows)


def adjoint_times(panel: Panel, u: Array) -> Array:
    if (table := _table(panel, u)) is None:
        return panel.adjoint_times(u)
    return _product(table, u, panel.shape[1], not table.by_rows)


def both_products(panel: Panel, p: Array, w: Array, g: Array) -> None:
    """w += B p, then g += Bᴴ w, in place, for a panel B that is one strip."""
    if (table := _table(panel, p)) is not None:
        _both_dense(table, p, w, g)
    elif not _both_sparse(panel, p, w, g):
        w += panel.times(p)
        if panel.dtype.kind == "c":
            g += panel.adjoint_times(w)
            return
        for _, columns, tile in panel.pieces():
            g[columns] += multiply(tile.T, w)


def _both_dense(table: _Table, p: Array, w: Array, g: Array) -> None:
    from rebk_dask.execution.compiled import products

    for p_pair, w_pair, g_pair in _pairs(p, w, g):
        given, long, short = _in_rows(len(p), p_pair), _in_rows(len(w), w_pair), _in_rows(len(g))
        if table.by_rows:
            products.by_rows(table.tiles, table.like, given, long, short)
        else:
            span = max(256, _CACHE_BYTES // (8 * len(p)) // 8 * 8)
            for first in range(0, len(w), span):  # so that the second product finds it in cache
                part = table.tiles.copy()
                part[:, 0] += first * table.like.itemsize
                part[:, 2], part[:, 3] = first, min(span, len(w) - first)
                products.axpys(part, table.like, given, long)
                products.dots(part, table.like, long, short)
        w_pair[:] = long[: w_pair.shape[1]].T
        g_pair += short[: g_pair.shape[1]].T


def _both_sparse(panel: Panel, p: Array, w: Array, g: Array) -> bool:
    if not (panel.sparse and panel.held and _compiles(panel, p)) or p[0].nbytes != 16:
        return False
    (_, columns, tile), *others = panel.held
    if others or tile.format != "csr":
        return False
    from rebk_dask.execution.compiled import products

    # Unsigned indices spare numba its test for negative ones.
    indices, indptr = (index.view(f"u{index.itemsize}") for index in (tile.indices, tile.indptr))
    vectors = (array.view(np.float64).reshape(-1) for array in (p[columns], w, g[columns]))
    products.sparse_rows(tile.data, indices, indptr, *vectors)
    return True
