"""Products with a panel, by compiled kernels where they apply and otherwise by BLAS."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rebk_dask.execution import small_tiles
from rebk_dask.execution.blas import blas_threads
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.panel import Panel, Piece, multiply
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import (
    Array,
    Tile,
    add_multiples,
    adjoint,
    aligned_zeros,
    double,
    norms,
    transposed,
)

#: For a smaller matrix, making the kernels takes longer than they could save.
COMPILED_BYTES = 2**24
_SPARSE_GAIN = 6  # a sparse one may be so many times smaller
BLOCKED_BYTES = 2**27  # the same for the blocked kernels, which gain less over BLAS
_PAIRED_VECTORS = range(5)  # for more, matrix products are faster than two vectors at a time
_BARE_VECTORS, _SLOTTED_BYTES = range(33), 2**24  # the same without w, while the slots are small
# Where the blocked kernels beat BLAS: the vectors, the columns of a strip, and those of a G.
_BLOCKED_VECTORS, _BLOCKED_WIDTHS, _GRAM_WIDTHS = range(5, 49), range(16, 8193), range(16, 129)
_CACHED_COLUMNS = 200_000  # up to which prefetching a sparse row's columns only costs time
_LONG_ROWS = (8, _CACHED_COLUMNS), (64, 2**19)  # their least mean entries, with the most columns


class _Table(NamedTuple):
    """A panel's tiles as the dense kernels take them."""

    tiles: Array
    dtype: np.dtype
    by_rows: bool  # whether it is the panel's rows that are contiguous


def _real(vectors: Array) -> Array:
    """A real matrix treats real and imaginary parts as so many more columns."""
    return vectors.view(np.float64) if vectors.dtype.kind == "c" else vectors


def _compiles(matrix: TiledMatrix, vectors: Array, counts: range = _PAIRED_VECTORS) -> bool:
    columns = vectors.shape[1] * vectors.itemsize // 8
    least = COMPILED_BYTES / (_SPARSE_GAIN if matrix.source.sparse else 1)
    large = matrix.wide_bytes >= least and not matrix.source.matrix_free
    return large and matrix.dtype.kind == "f" and columns in counts


def operator_threads(matrix: TiledMatrix) -> AbstractContextManager[None]:
    """An operator that is all of A has the cores to itself, as it would under any other solver."""
    alone = matrix.source.matrix_free and len(matrix.source.grid[0]) == 1
    return blas_threads(None) if alone else nullcontext()


def _is_operator(panel: Panel) -> bool:
    return isinstance(next(iter(panel.compact_pieces()))[2], LinearMap)


def _table(panel: Panel, vectors: Array, counts: range = _PAIRED_VECTORS) -> _Table | None:
    return _table_of(panel.held or ()) if _compiles(panel.matrix, vectors, counts) else None


def _table_of(held: Iterable[Piece]) -> _Table | None:
    if not (pieces := [piece for piece in held if getattr(piece[2], "nnz", 1)]):
        return None
    from rebk_dask.emitted.machine import widens

    first = pieces[0][2]
    if not (isinstance(first, np.ndarray) and widens(first.dtype)):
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
    return _Table(np.array(entries, np.int64), first.dtype, bool(along))


def _whole_rows(panel: Panel, vectors: Array, counts: range, widths: range) -> _Table | None:
    """The table for the blocked kernels, which copy each row from the tiles side by side."""
    pays = panel.shape[1] in widths and panel.matrix.wide_bytes >= BLOCKED_BYTES
    table = _table(panel, vectors, counts) if pays else None
    if table is None or not table.by_rows or table.tiles[:, 3].sum() != panel.shape[1]:
        return None
    return table if (table.tiles[:, 5] == panel.shape[0]).all() else None


def _in_rows(length: int, vectors: Array | None = None, count: int = 2) -> Array:
    """Columns as rows, aligned for vector loads and off the strides that alias in cache."""
    stride = (length + 15) // 16 * 16 + 40
    rows = aligned_zeros(count * stride).reshape(count, stride)[:, :length]
    if vectors is not None:
        rows[: vectors.shape[1]] = vectors.T
    return rows


def _pairs(*vectors: Array) -> Iterator[list[Array]]:
    """Views of the same two real columns of each."""
    real = list(map(_real, vectors))
    for first in range(0, real[0].shape[1], 2):
        yield [array[:, first : first + 2] for array in real]


def in_best_order(matrix: TiledMatrix, vectors: Array) -> Array:
    """So that a `Product` need not rearrange them."""
    by_columns = _compiles(matrix, vectors) and not matrix.sparse and vectors.dtype.kind == "f"
    return np.asfortranarray(vectors) if by_columns else vectors


class Product:
    """B v, or with ``adjoint`` Bᴴ v, summed over the pieces of a panel B as they come.

    Each kind of kernel has v and its part of the sum in its own layout, which is made once.
    """

    def __init__(self, panel: Panel, v: Array, adjoint: bool = False) -> None:
        self._compiles, self._adjoint = _compiles(panel.matrix, v), adjoint
        self._v = v if v.dtype.kind == "f" else np.ascontiguousarray(v)
        self._shape, self._dtype = (panel.shape[adjoint], v.shape[1]), double(panel.dtype, v.dtype)
        self._plain: Array | None = None
        self._dense: list[tuple[Array, Array]] = []
        self._sparse: list[tuple[Array, Array]] = []

    def add(self, pieces: list[Piece]) -> None:
        if self._compiles and (table := _table_of(pieces)) is not None:
            return self._add_dense(table)
        # SciPy is as fast on one vector, but takes several times as long on two.
        pairs = self._compiles and _real(self._v).shape[1] > 1
        for rows, columns, tile in pieces:
            given, found = (rows, columns) if self._adjoint else (columns, rows)
            if pairs and isinstance(rows, slice) and getattr(tile, "format", "") in ("csr", "csc"):
                self._add_sparse(tile, given, found)
            elif not self._adjoint:
                self._sum()[found] += multiply(tile, self._v[given])
            elif tile.dtype.kind == "c":
                self._sum()[found] += multiply(transposed(tile), self._v[given].conj()).conj()
            else:
                self._sum()[found] += multiply(transposed(tile), self._v[given])

    def total(self) -> Array:
        """Call it once, at the end."""
        parts = [(k, rows.T) for k, (_, rows) in enumerate(self._dense)]
        parts += [(k, found) for k, (_, found) in enumerate(self._sparse)]
        if len(parts) == 1 and self._plain is None and self._dtype.kind == "f":
            return parts[0][1][:, : self._shape[1]]
        for k, part in parts:
            pair = _real(self._sum())[:, 2 * k : 2 * k + 2]
            pair += part[:, : pair.shape[1]]
        return self._sum()

    def _sum(self) -> Array:
        if self._plain is None:
            self._plain = np.zeros(self._shape, self._dtype)
        return self._plain

    def _add_dense(self, table: _Table) -> None:
        from rebk_dask.emitted import dense

        for (pair,) in () if self._dense else _pairs(self._v):
            fits = pair.shape[1] == 2 and pair.strides[0] == 8 and pair.dtype == np.float64
            given = pair.T if fits else _in_rows(len(pair), pair)
            self._dense.append((given, _in_rows(self._shape[0])))
        kernel = dense.dots if table.by_rows != self._adjoint else dense.axpys
        for given, found in self._dense:
            kernel(table.tiles, table.dtype, given, found)

    def _add_sparse(self, tile: Tile, given: Any, found: Any) -> None:
        from rebk_dask.emitted import csr

        for (pair,) in () if self._sparse else _pairs(self._v):
            whole = pair if pair.shape[1] == 2 else np.pad(pair, ((0, 0), (0, 1)))
            self._sparse.append((np.ascontiguousarray(whole, float), np.zeros((self._shape[0], 2))))
        by_rows = tile.format == "csr"
        kernel = csr.dots if by_rows != self._adjoint else csr.axpys
        for v, total in self._sparse if tile.nnz else ():
            kernel(tile if by_rows else transposed(tile), v[given], total[found])


def times(panel: Panel, v: Array, adjoint: bool = False) -> Array:
    product = Product(panel, v, adjoint)
    product.add(list(panel.compact_pieces()))
    return product.total()


def adjoint_times(panel: Panel, u: Array) -> Array:
    return times(panel, u, adjoint=True)


def thin_gram(panel: Panel, w: Array) -> Array | None:
    """Bᵀ[B w] for a thin and real strip B, with only the upper triangle of BᵀB. Else None."""
    table = _whole_rows(panel, w, range(_BLOCKED_VECTORS.stop), _GRAM_WIDTHS)
    if table is None or w.dtype.kind != "f":
        return None
    from rebk_dask.emitted import blocked

    n, width = panel.shape[1], panel.shape[1] + w.shape[1]
    G, block = _in_rows(width, count=n + 2), _in_rows(width, count=blocked.BLOCK_ROWS)
    blocked.gram(table.tiles, table.dtype, w, G, block)
    return np.triu(G[:n])


class BothProducts:
    """For one strip B after another: w += B p, and then g += Bᴴ w.

    Each kind of kernel has p and its part of g in its own layout, which is made once.
    """

    def __init__(self, p: Array) -> None:
        self._p = p if p.dtype.kind == "f" else np.ascontiguousarray(p)
        self._g = np.zeros_like(self._p)
        self._dense: list[tuple[Array, Array]] = []
        self._slots: list[Any] = []
        self._blocked: list[Array] = []
        self._rows: dict[str, bool] = {}

    def add(self, panel: Panel, w: Array) -> None:
        if panel.matrix.matrix_free and _is_operator(panel):
            with operator_threads(panel.matrix):
                for _, columns, tile in panel.pieces():  # the others are those of the damping
                    w += tile @ self._p[columns]
                for _, columns, tile in panel.pieces():
                    self._g[columns] += adjoint(tile) @ w
        elif (table := _table(panel, self._p)) is not None:
            self._add_dense(table, w)
        elif (table := _whole_rows(panel, self._p, _BLOCKED_VECTORS, _BLOCKED_WIDTHS)) is not None:
            self._add_blocked(table, w)
        elif not self._add_sparse(panel, w):
            w += panel.times(self._p)
            if panel.dtype.kind == "c":
                self._g += panel.adjoint_times(w)
                return
            for _, columns, tile in panel.compact_pieces():
                self._g[columns] += multiply(adjoint(tile), w)

    def add_bare(self, panel: Panel) -> Array | None:
        """From w = 0, where that need not be formed: its lengths, as one row. Else None."""
        tile = _only_csr_tile(panel) if self._p.dtype.kind == "f" else None
        counts = _BARE_VECTORS if self._p.nbytes <= _SLOTTED_BYTES else _PAIRED_VECTORS
        if tile is None or not _compiles(panel.matrix, self._p, counts):
            return None
        self._add_csr(panel.matrix, tile, squares := np.zeros((1, self._p.shape[1])), bare=True)
        return np.sqrt(squares)

    def add_diagonal(self, columns: slice, entries: Array | float, w: Array) -> None:
        add_multiples(w, entries, self._p[columns])
        add_multiples(self._g[columns], entries, w)

    def add_bare_damping(self, columns: slice, damp: float) -> Array:
        add_multiples(self._g[columns], damp * damp, self._p[columns])
        return damp * norms(self._p[columns])[None]

    def run_length(self, matrix: TiledMatrix) -> int:
        """How many strips `add_run` can take at a time, if any."""
        return small_tiles.run_length(matrix) if _compiles(matrix, self._p, range(1, 3)) else 0

    def add_run(self, run: small_tiles.Run, w: Array) -> int:
        """Returns the number of its strips that are done."""
        ((p, g),), pair = self._dense_pairs(), _real(w)
        rows = _in_rows(len(w), pair)
        done = run.add_products(p, rows, g)
        pair[:] = rows[: pair.shape[1]].T
        return done

    def total(self) -> Array:
        """g. Call it once, at the end."""
        if self._blocked:
            real = _real(self._g)
            real += self._blocked[1][: real.shape[1]].T
        for (g,), (_, rows) in zip(_pairs(self._g), self._dense, strict=False):
            g += rows[: g.shape[1]].T
        for (g,), slots in zip(_pairs(self._g), self._slots, strict=False):
            slots.add_to(g)
        return self._g

    def _add_blocked(self, table: _Table, w: Array) -> None:
        from rebk_dask.emitted import blocked

        if not self._blocked:
            n, count = len(self._p), -(-_real(w).shape[1] // 3) * 3
            p = _in_rows(n, _real(self._p), count)
            self._blocked = [p, _in_rows(n, count=count), _in_rows(n, count=blocked.BLOCK_ROWS)]
        p, g, block = self._blocked
        blocked.both(table.tiles, table.dtype, p, _real(w), g, block)

    def _dense_pairs(self) -> list[tuple[Array, Array]]:
        n = len(self._p)
        self._dense = self._dense or [(_in_rows(n, p), _in_rows(n)) for (p,) in _pairs(self._p)]
        return self._dense

    def _add_dense(self, table: _Table, w: Array) -> None:
        from rebk_dask.emitted import dense

        for (p, g), (pair,) in zip(self._dense_pairs(), _pairs(w), strict=True):
            rows = _in_rows(len(w), pair)
            if table.by_rows:
                dense.by_rows(table.tiles, table.dtype, p, rows, g)
            else:
                dense.by_columns(table.tiles, table.dtype, p, rows, g)
            pair[:] = rows[: pair.shape[1]].T

    def _add_sparse(self, panel: Panel, w: Array) -> bool:
        if (tile := _only_csr_tile(panel)) is None:
            return False
        if _compiles(panel.matrix, self._p):
            self._add_csr(panel.matrix, tile, w, bare=False)
            return True
        for k in range(2 if (pair := w.shape[1] == 2) else 0):  # SciPy is slow on two at once
            w[:, k] += tile @ self._p[:, k]
            self._g[:, k] += adjoint(tile) @ w[:, k]
        return pair

    def _add_csr(self, matrix: TiledMatrix, tile: Tile, w: Array, bare: bool) -> None:
        from rebk_dask.emitted import csr

        rows = self._rows = self._rows or _kind_of_rows(matrix)
        if _real(w).shape[1] == 1:
            csr.both_of_one(tile, np.ascontiguousarray(self._p), w, self._g, bare, **rows)
            return
        self._slots = self._slots or [csr.Slots(p, rows["long"]) for (p,) in _pairs(self._p)]
        for slots, (pair,) in zip(self._slots, _pairs(w), strict=True):
            both = pair
            if not (pair.shape[1] == 2 and pair.flags.c_contiguous):
                both = np.zeros((len(pair), 2))
                for column in range(pair.shape[1]):
                    both[:, column] = pair[:, column]
            slots.add(tile, both, bare, **rows)
            for column in range(pair.shape[1] * (both is not pair)):
                pair[:, column] = both[:, column]


def _only_csr_tile(panel: Panel) -> Tile | None:
    tile: Any = panel.held[0][2] if panel.sparse and panel.held and len(panel.held) == 1 else None
    return tile if sparse.issparse(tile) and tile.format == "csr" and tile.nnz else None


def _kind_of_rows(matrix: TiledMatrix) -> dict[str, bool]:
    source, width = matrix.source, matrix.shape[1]
    entries = matrix.entries if source.nonzeros is None else source.nonzeros.sum()
    length = entries / source.shape[matrix.transposed]
    long = any(length >= least and width <= most for least, most in _LONG_ROWS)
    return {"long": long, "scattered": not long and width > _CACHED_COLUMNS}
