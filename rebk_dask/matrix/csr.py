"""SciPy's sparse matrices in the form that passes read them: CSR, without duplicates."""

from itertools import pairwise
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from scipy import sparse

from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.numeric import Array, Tile, sparse_view, storage_dtype, transposed

_COMPILED_ENTRIES = 2**20  # fewer are transposed by SciPy
_MOST_THREADS = 4


def canonical(matrix: Any) -> Any:
    """A floating CSR array without duplicate entries. The caller's matrix is left as it is."""
    dtype = storage_dtype(matrix.dtype)
    # Cast first, or duplicates of a small integer type would overflow as they are summed.
    if matrix.dtype != dtype and matrix.format == "coo" and matrix.dtype != bool:
        matrix = sparse.coo_array((matrix.data.astype(dtype), matrix.coords), matrix.shape)
    large = matrix.nnz >= _COMPILED_ENTRIES and max(matrix.nnz, *matrix.shape) < 2**31
    if matrix.format == "csc" and large:
        matrix = _transpose(transposed(matrix))
    matrix = sparse.csr_array(matrix, dtype=dtype)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def even_runs(matrix: Any) -> list[slice]:
    """Of rows, one for each of a few threads."""
    threads = min(CPU_COUNT, _MOST_THREADS)
    shares = (np.arange(threads) * matrix.nnz // threads).astype(matrix.indptr.dtype)
    cuts = np.searchsorted(matrix.indptr, shares).tolist()
    return [slice(*pair) for pair in pairwise([*cuts, matrix.shape[0]])]


def _transpose(matrix: Any) -> Any:
    from rebk_dask.emitted import transposing

    (height, width), entries, spans = matrix.shape, matrix.nnz, even_runs(matrix)
    runs, threads = [csr_rows(matrix, span) for span in spans], len(spans)
    ends = np.zeros((threads + 1, width), np.int32)  # where each run's part of a column starts
    in_parallel(lambda k: transposing.count(runs[k], ends[k + 1]), range(threads), threads)
    indptr = np.zeros(width + 1, np.int32)
    np.cumsum(ends.sum(axis=0), out=indptr[1:])
    ends[0] = indptr[:-1]
    np.cumsum(ends, axis=0, out=ends)
    found = np.empty(entries, matrix.dtype), np.empty(entries, np.int32)
    in_parallel(
        lambda k: transposing.place(runs[k], spans[k].start, ends[k], *found),
        range(threads),
        threads,
    )
    return csr_view(*found, indptr, (width, height))


def csr_view(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
    return sparse_view(sparse.csr_array, data, indices, indptr, shape)


def csr_rows(matrix: Any, rows: slice) -> Any:
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    shape = len(indptr) - 1, matrix.shape[1]
    return csr_view(matrix.data[entries], matrix.indices[entries], indptr - indptr[0], shape)


def nbytes_of(tile: Tile) -> int:
    if sparse.issparse(tile):
        return tile.data.nbytes + tile.indices.nbytes + tile.indptr.nbytes
    return tile.nbytes
