"""Passes that sum G = BᴴB over strips: sparse, dense, or only its product with a test matrix."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.gram_sum import GramSum, runs
from rebk_dask.execution.kernels import SomeNorms, dense_parts, norms, panels, widened
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.products import thin_gram
from rebk_dask.execution.units import agreed, column_units
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.csr import csr_rows, nbytes_of
from rebk_dask.matrix.tiles.linear_maps import block_width
from rebk_dask.matrix.tiles.panel import Panel, multiply
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Rows, Tile, adjoint, double

_SMALL_SIDE = 1024  # up to here each thread has a G of its own; beyond, BLAS's threads share one
_WORKSPACE = 1.15
_TELLING_SHARE = 0.05
_LEAST_FULL = 4  # full columns, from which it pays to multiply them as a dense block
_BLAS_GAIN = 8  # over sparse products, for each side that is dense
_SPARSE_FLOPS = 400  # dense flops that take as long as one product of sparse entries


@dataclass
class Sums:
    """G, and Bᴴb. A sparse G leaves out the dense rows, and is None if it grew too large."""

    G: Any
    rhs: Array
    dense_rows: list[Tile] = field(default_factory=list)
    products: float = 0.0  # that the whole sum would take, if it was given up for their number
    norms: SomeNorms | None = None
    units: Array | None = None  # the one size of each column's entries, if it has only one


def _merge(first: Sums, second: Sums) -> Sums:
    G = None
    if isinstance(first.G, np.ndarray):
        G = np.add(first.G, second.G, out=first.G if first.G.flags.writeable else None)
    elif first.G is not None and second.G is not None:
        (both := GramSum(first.G)).add(second.G)
        G = both.total()
    dense = first.dense_rows + second.dense_rows
    lengths = first.norms and second.norms and first.norms + second.norms
    products, units = max(first.products, second.products), agreed(first.units, second.units)
    return Sums(G, first.rhs + second.rhs, dense, products, lengths, units)


def _as_csr(panel: Panel) -> Tile:
    tiles = [
        tile
        if isinstance(tile, sparse.csr_array) and tile.dtype == panel.dtype
        else sparse.csr_array(tile, dtype=panel.dtype)
        for *_, tile in panel.pieces()
    ]
    return tiles[0] if len(tiles) == 1 else sparse.hstack(tiles, format="csr")


def sparse_gram(
    B: Operator, b: Rows | None, like: Array, longest: int, nbytes: float, products: float
) -> Sums:
    """Rows of over ``longest`` entries are dense. ``like`` is shaped as Bᴴb is to be.

    G may take ``nbytes``, and about this many ``products`` of entries.
    """
    (sums,) = B.fold(
        "gram",
        _sparse_gram,
        like[:0],
        longest,
        nbytes,
        products,
        v=b,
        merge=_merge,
        flops=_SPARSE_FLOPS * B.matrix.entries**2 / B.shape[0],
    )
    return sums


def _sparse_gram(
    total: Sums | None,
    matrix: TiledMatrix,
    strips: range,
    b: Rows | None,
    like: Array,
    longest: int,
    nbytes: float,
    most_products: float,
) -> Sums:
    n, dtype = matrix.shape[1], double(matrix.dtype)
    if total is None:
        empty = sparse.csr_array((n, n), dtype=dtype), np.zeros((n, 1), like.dtype)
        total = Sums(*empty, units=np.zeros(n))
    if total.G is None:
        return total
    G = GramSum(total.G, nbytes / (dtype.itemsize + 4) / 2)
    rhs, dense, units = total.rhs, list(total.dense_rows), total.units
    for panel, rows in panels(matrix, strips, hold=False):
        strip = _as_csr(panel)
        if b is not None:
            rhs = rhs + multiply(adjoint(strip), widened(b, rows, like))
        counts = np.diff(strip.indptr)
        if units is not None and counts.max() > 1:  # damping says nothing of them
            units = agreed(units, column_units(strip))
        if counts.max() > longest:
            dense.append(strip[counts > longest])
            strip, counts = strip[counts <= longest], counts[counts <= longest]
        # The whole is judged by this strip, unless that holds too little of it to tell.
        share = max(strip.nnz / matrix.entries, _TELLING_SHARE)
        strip, full, block = _without_full_columns(strip, nbytes)
        counts = np.diff(strip.indptr)
        products = np.square(counts, dtype=float).sum()
        products += len(full) * (strip.nnz + block.size / _BLAS_GAIN) / _BLAS_GAIN
        if products / share > most_products:
            return Sums(None, rhs, products=products / share)
        if len(full):
            G.add(_products_with(strip, full, block))
        for piece in G.pieces_of(strip):
            G.add_gram_of(piece)
            if nbytes_of(G.so_far) + sum(map(nbytes_of, dense)) > nbytes:
                return Sums(None, rhs)
    return Sums(G.total(), rhs, dense, units=units)


def _without_full_columns(strip: Tile, nbytes: float) -> tuple[Tile, Array, Array]:
    """The rest, the columns that most rows use (as covariates are), and those as a dense block."""
    (height, n), none = strip.shape, np.arange(0)
    if strip.nnz < _LEAST_FULL * height:
        return strip, none, none
    is_full = np.bincount(strip.indices, minlength=n) > height / 2
    (full,) = np.nonzero(is_full)
    if not _LEAST_FULL <= len(full) <= nbytes / (n * strip.dtype.itemsize):
        return strip, none, none
    return strip @ sparse.diags_array(~is_full, dtype=strip.dtype), full, strip[:, full].toarray()


def _products_with(rest: Tile, full: Array, block: Array) -> Tile:
    """The rows and columns ``full`` of the strip's G."""
    half = adjoint(rest) @ block
    half[full] = adjoint(block) @ block / 2
    (used,) = np.nonzero(half.any(axis=1))
    ends = np.zeros(len(half) + 1, rest.indptr.dtype)
    ends[used + 1] = len(full)
    columns = np.tile(full.astype(ends.dtype), len(used))
    half = sparse.csr_array((half[used].ravel(), columns, ends.cumsum(out=ends)), (len(half),) * 2)
    return half + adjoint(half)


def own_copies_of_dense_gram(short: int) -> int:
    """Those of each thread."""
    return 2 if short <= _SMALL_SIDE else 0


def copies_of_dense_gram(B: Operator, threads: int) -> int:
    # Workers send their sums to one of them, and that one to the driver.
    return max(1, own_copies_of_dense_gram(B.shape[1]) * threads) + 2 * B.runner.distributed


def dense_gram_bytes(B: Operator, itemsize: int, threads: int) -> float:
    return _WORKSPACE * float(B.shape[1]) ** 2 * itemsize * copies_of_dense_gram(B, threads)


def dense_gram(B: Operator, b: Rows | None, like: Array, with_norms: bool = False) -> Sums:
    """Only the upper triangle of G is filled in. It is in Fortran order."""
    long, short = B.shape
    shared = short > _SMALL_SIDE
    return B.fold(
        "gram",
        _dense_gram,
        like[:0],
        B.blas_threads if shared else 1,
        with_norms,
        v=b,
        merge=_merge,
        per_worker=shared,
        flops=float(long) * short**2,
    )[0]


def _dense_gram(
    total: Sums | None,
    matrix: TiledMatrix,
    strips: range,
    b: Rows | None,
    like: Array,
    threads: int | None,
    with_norms: bool = False,
) -> Sums:
    n, dtype = matrix.shape[1], double(matrix.dtype)
    total = total or Sums(np.zeros((n, n), dtype, order="F"), np.zeros((n, 1), like.dtype))
    G, rhs, lengths = np.require(total.G, requirements=["F", "W"]), total.rhs, total.norms
    with blas_threads(threads):
        i = strips.start
        for panel, rows in panels(matrix, strips, hold=True):
            if with_norms:
                lengths, i = norms(lengths, matrix, range(i, i + 1), None, panel.held), i + 1
            w = widened(b, rows, like[:, : 0 if b is None else None])
            part = _add_gram(G, panel, w)
            rhs = rhs if b is None else rhs + part
            del panel
    return Sums(G, rhs, norms=lengths)


def _add_gram(G: Array, panel: Panel, w: Array) -> Array:
    """Returns Bᴴw."""
    n = len(G)
    raise_if_stopped()
    if (sums := thin_gram(panel, w)) is not None:
        G += sums[:, :n]
        return sums[:, n:]
    if panel.sparse and _add_sparse_gram(G, _as_csr(panel)):
        return panel.adjoint_times(w)
    rhs = np.zeros((n, w.shape[1]), double(G.dtype, w.dtype))
    for block, rows in dense_parts(panel, slice(0, len(w)), n):
        if n <= _SMALL_SIDE:
            G += (block.T @ block.conj()).T
            rhs += multiply(adjoint(block), w[rows]) if w.size else 0
            continue
        (update,) = get_blas_funcs(("herk" if G.dtype.kind == "c" else "syrk",), (G,))
        update(1.0, adjoint(block), 1.0, G, overwrite_c=True)
        # Not NumPy's BLAS, whose idle threads would spin against SciPy's.
        rhs += np.einsum("ij,ik", block.conj(), w[rows]) if w.size else 0
    return rhs


def _add_sparse_gram(G: Array, strip: Tile) -> bool:
    """Unless BLAS would be quicker."""
    counts = np.diff(strip.indptr)
    if _SPARSE_FLOPS * np.square(counts, dtype=float).sum() > float(len(counts)) * G.size:
        return False
    for run in runs(counts, G.size / 8):
        piece = csr_rows(strip, run)
        part = (adjoint(piece).tocsr() @ piece).tocoo()
        G[part.row, part.col] += part.data
    return True


def gram_times(B: Operator, test: Tile) -> Array:
    """G times a sparse matrix, at half the arithmetic that a dense one would take."""
    if B.matrix.matrix_free:
        Y, width = np.empty(test.shape, double(B.matrix.dtype)), block_width(B.shape)
        fetched = B.runner.fetched
        for start in range(0, test.shape[1], width):
            some = slice(start, start + width)
            Y[:, some] = B.normal("low-rank", test[:, some].toarray())[0]
        B.runner.fetched = fetched + B.matrix.nbytes  # one pass, whatever its vectors
        return Y
    flops = 2.0 * B.matrix.entries * test.shape[1]
    return B.fold("low-rank", _gram_times, test, merge=_add, flops=flops)[0]


def _add(first: Array, second: Array) -> Array:
    return np.add(first, second, out=first if first.flags.writeable else None)


def _gram_times(
    total: Array | None, matrix: TiledMatrix, strips: range, v: None, test: Tile
) -> Array:
    total = np.zeros(test.shape, double(matrix.dtype)) if total is None else total
    total = np.require(total, requirements=["C", "W"])
    height = max(256, test.shape[0] // 8)
    for panel, _ in panels(matrix, strips, hold=True):
        for start in range(0, panel.shape[0], height):  # so that temporaries stay small beside it
            raise_if_stopped()
            pieces = panel.some_rows(slice(start, min(start + height, panel.shape[0])))
            w = reduce(add, (_thin_product(tile, test[columns]) for columns, tile in pieces))
            for columns, tile in pieces:
                if sparse.issparse(tile):
                    used = np.unique(tile.tocoo().col)
                    total[columns.start + used] += adjoint(tile[:, used]) @ w
                    continue
                for first in range(0, tile.shape[1], height):
                    part = tile[:, first : first + height]
                    total[columns.start + first :][: part.shape[1]] += adjoint(part) @ w
    return total


def _thin_product(tile: Tile, test: Tile) -> Array:
    if sparse.issparse(tile):
        return (tile @ test).toarray()
    # SciPy transposes the dense side, which is quick only while that stays in cache.
    return np.vstack([tile[start : start + 32] @ test for start in range(0, len(tile), 32)])
