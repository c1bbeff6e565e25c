"""A sum of sparse Gram matrices, within a bound on the memory that it takes meanwhile."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.csr import csr_rows
from rebk_dask.numeric import Array, Tile

# The products that wait. Few are quickest, as they stay in cache. But each batch copies the sum, so
# there are some for each of its entries, and many if hardly any repeats have shrunk it.
_BATCH, _PER_ENTRY, _PER_ENTRY_IF_GROWING = 2**19, 2, 16


class GramSum:
    """``start`` and what is added to it, with about ``most`` products waiting at a time."""

    def __init__(self, start: Tile, most: float = np.inf, sign: float = 1.0) -> None:
        self.so_far, self._most, self._sign = start, most, sign
        self._matrices: list[Tile] = []
        self._rows: list[Tile] = []
        self._waiting, self._per_entry = 0.0, _PER_ENTRY

    def add(self, G: Tile) -> None:
        self._make_room(G.nnz)
        self._matrices.append(G)

    def add_gram_of(self, rows: Tile) -> None:
        self._make_room(products_in(rows))
        self._rows.append(rows)

    def pieces_of(self, rows: Tile) -> list[Tile]:
        """That are small enough to add."""
        return [csr_rows(rows, run) for run in runs(np.diff(rows.indptr), self._batch)]

    @property
    def _batch(self) -> float:
        return min(self._most, max(_BATCH, self._per_entry * self.so_far.nnz))

    def _make_room(self, entries: float) -> None:
        if self._waiting + entries > self._batch:
            self.total()
        self._waiting += entries

    def total(self) -> Tile:
        """Its rows are not sorted, and may hold zeros."""
        from rebk_dask.compiled import gram_sums as kernels

        if not (self._matrices or self._rows):
            return self.so_far
        raise_if_stopped()
        n, dtype = self.so_far.shape[0], self.so_far.dtype
        matrices = [_arrays(G, dtype) for G in (self.so_far, *self._matrices)]
        rows = [_arrays(B, dtype) for B in self._rows]
        sizes, diagonal = np.ones(n, np.int64), np.zeros(n, dtype)  # the diagonal comes first
        for *_, indptr in matrices:
            sizes += np.diff(indptr)
        for _, indices, indptr in rows:
            kernels.count_products(indices, indptr, sizes)
        starts = np.cumsum(sizes) - sizes
        values, columns = np.empty(sizes.sum(), dtype), np.empty(sizes.sum(), np.int32)
        found = values, columns, (ends := starts + 1)
        while matrices:
            kernels.put_entries(matrices.pop(0), found)
        while rows:
            kernels.put_products(rows.pop(0), self._sign, diagonal, found)
        self.so_far, self._matrices, self._rows, self._waiting = None, [], [], 0.0
        values[starts], columns[starts] = diagonal, np.arange(n)
        kernels.add_repeats(found, np.full(n, -1))
        self._per_entry = _PER_ENTRY_IF_GROWING if ends[-1] > 0.8 * len(values) else _PER_ENTRY
        indptr = np.zeros(n + 1, np.int32 if ends[-1] < 2**31 else np.int64)
        indptr[1:] = ends
        del found
        for part in (values, columns):
            part.resize(ends[-1], refcheck=False)
        self.so_far = sparse.csr_array((values, columns, indptr), (n, n))
        return self.so_far


def _arrays(matrix: Tile, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """In the types that the kernels are compiled for."""
    return (
        np.ascontiguousarray(matrix.data, dtype),
        np.ascontiguousarray(matrix.indices, np.int32),
        np.ascontiguousarray(matrix.indptr, np.int32 if matrix.nnz < 2**31 else np.int64),
    )


def products_in(rows: Tile) -> float:
    counts = np.diff(rows.indptr).astype(float)
    return float(counts @ counts)


def runs(counts: Array, products: float) -> list[slice]:
    """Runs of rows with about this many products at most, which bounds the entries they make."""
    if float(counts.max(initial=0)) ** 2 * len(counts) <= products:
        return [slice(0, len(counts))] if len(counts) else []
    work = np.cumsum(counts.astype(float) ** 2)
    ends = np.searchsorted(work, np.arange(0, work[-1], max(products, 1.0))[1:])
    return [slice(*pair) for pair in pairwise(np.unique([0, *ends, len(counts)]).tolist())]
