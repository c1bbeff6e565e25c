"""Sums of sparse Gram matrices: every product is put in its row, and then repeats are added up.

A matrix is its data, indices and indptr. ``ends`` has the size of each row of the sum at first, and
later the place of its next entry.
"""

import numpy as np

from rebk_dask.compiled.kernel import kernel
from rebk_dask.numeric import Array

Matrix = tuple[Array, Array, Array]


@kernel()
def count_products(indices: Array, indptr: Array, ends: Array) -> None:
    for i in range(len(indptr) - 1):
        others = indptr[i + 1] - indptr[i] - 1
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            ends[np.uint64(indices[at])] += others


@kernel()
def put_products(B: Matrix, sign: float, diagonal: Array, into: Matrix) -> None:
    """Those of ``sign`` BᴴB."""
    (data, indices, indptr), (values, columns, ends), one = B, into, np.uint64(1)
    for i in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        for own in range(start, stop):
            j, factor = np.uint64(indices[own]), sign * np.conj(data[own])
            at = np.uint64(ends[j])
            diagonal[j] += factor * data[own]
            ends[j] = at + stop - start - one
            for k in range(stop - start - one):
                other = start + k + np.uint64(start + k >= own)
                values[at + k], columns[at + k] = factor * data[other], indices[other]


@kernel()
def put_entries(G: Matrix, into: Matrix) -> None:
    (data, indices, indptr), (values, columns, ends) = G, into
    for i in range(len(ends)):
        start, at = np.uint64(indptr[i]), np.uint64(ends[i])
        for k in range(np.uint64(indptr[i + 1] - indptr[i])):
            values[at + k], columns[at + k] = data[start + k], indices[start + k]
        ends[i] += indptr[i + 1] - indptr[i]


@kernel()
def add_repeats(matrix: Matrix, places: Array) -> None:
    """In place. ``places`` starts as -1 for each column."""
    (values, columns, ends), start, kept = matrix, np.uint64(0), 0
    for i in range(len(ends)):
        first, stop = kept, np.uint64(ends[i])
        for at in range(start, stop):
            j = np.uint64(columns[at])
            if places[j] >= first:
                values[np.uint64(places[j])] += values[at]
            else:
                places[j], into = kept, np.uint64(kept)
                values[into], columns[into] = values[at], columns[at]
                kept += 1
        start, ends[i] = stop, kept
