"""The graph of a Hermitian matrix: its connected parts, and its runs of unconnected nodes."""

import numpy as np

from rebk_dask.compiled.kernel import FAST, kernel
from rebk_dask.numeric import Array

UNSEEN, SHUT = -1, -2


@kernel()
def unconnected_runs(indices: Array, indptr: Array, starts: Array) -> int:
    """Fill ``starts`` and return their number, or -1 if there are more."""
    count, starts[0] = 1, 0
    for i in range(len(indptr) - 1):
        first, tied = starts[count - 1], False
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            tied |= (indices[at] >= first) & (indices[at] < i)
        if tied and count == len(starts):
            return -1
        if tied:
            starts[count], count = i, count + 1
    return count


@kernel()
def breadth_first(
    G: tuple[Array, Array, Array], part: Array, x: Array, queue: Array, deepest: int
) -> int:
    """Number the parts among the `UNSEEN` nodes, and return how many; -1 if one is too deep.

    x gets entries of size one, which are opposed across each tie of the search.
    """
    (data, indices, indptr), count = G, 0
    for root in range(len(part)):
        if part[root] != UNSEEN:
            continue
        part[root], x[root], queue[0] = count, 1, root
        done, found, depth = 0, 1, 0
        while done < found:
            if depth > deepest:
                return -1
            level = found
            for i in queue[done:level]:
                for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    j = np.uint64(indices[at])
                    if part[j] == UNSEEN:
                        part[j], x[j] = count, -x[i] * np.conj(data[at]) / abs(data[at])
                        queue[found], found = j, found + 1
            done, depth = level, depth + 1
        count += 1
    return count


@kernel(**FAST)
def add_ties(data: Array, indices: Array, indptr: Array, sums: Array) -> None:
    """The sizes of each row's entries, but for the diagonal."""
    for i in range(len(sums)):
        total = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += abs(data[at]) * (indices[at] != i)
        sums[i] += total
