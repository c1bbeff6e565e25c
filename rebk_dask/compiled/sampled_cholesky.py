"""Randomized Cholesky of a diagonally dominant matrix (Gao, Kyng and Spielman, 2023).

Eliminating a node would join all its neighbours. A random tree stands in for that clique, and
equals it on average, so the graph never grows. Edge e and its reverse e ^ 1 are rows of
``edges``: (the node it leads to, the next edge of the same node). A dead edge has value 0.
"""

import numpy as np

from rebk_dask.compiled.kernel import kernel
from rebk_dask.numeric import Array

GRADES = 48  # halvings of an entry's strength that are told apart
HEAD, DEGREE, SLOT, ROUND = range(4)  # the columns of the table of nodes


@kernel()
def _grade(strength: float) -> int:
    exponent = int(np.float64(strength).view(np.int64) >> 52) - 1022
    return min(max(4 - exponent, 0), GRADES - 1)


@kernel()
def link(
    G: tuple[Array, Array, Array],
    diagonal: Array,
    slack: float,
    node: Array,
    edges: Array,
    values: Array,
    excess: Array,
    sums: Array,
) -> int:
    """Make edges of the entries that leave G dominant. Returns how many rows had to drop some.

    A row drops first what is least to the neighbour: in a panel, the ties to a small third factor.
    """
    data, indices, indptr = G
    dropping, count = 0, 0
    for i in range(len(node)):
        total, room = 0.0, diagonal[i] * (1 + slack)
        for k in range(indptr[i], indptr[i + 1]):
            total += abs(data[k]) * (indices[k] != i)
        node[i, SLOT] = GRADES
        if total > room:
            for grade in range(GRADES):
                sums[grade] = 0
            for k in range(indptr[i], indptr[i + 1]):
                if indices[k] != i:
                    sums[_grade(abs(data[k]) / diagonal[indices[k]])] += abs(data[k])
            grade, dropping = 0, dropping + 1
            while grade < GRADES - 1 and sums[grade] <= room:
                room, grade = room - sums[grade], grade + 1
            node[i, SLOT] = grade
    for i in range(len(node)):
        for k in range(indptr[i], indptr[i + 1]):
            j, size = indices[k], abs(data[k])
            if j <= i or size == 0:
                continue
            if dropping and (
                _grade(size / diagonal[j]) >= node[i, SLOT]
                or _grade(size / diagonal[i]) >= node[j, SLOT]
            ):
                continue
            values[count], values[count + 1] = data[k], np.conj(data[k])
            for end, other in ((i, np.int64(j)), (np.int64(j), i)):
                edges[count, 0], edges[count, 1] = other, node[end, HEAD]
                node[end, HEAD], count = count, count + 1
                node[end, DEGREE] += 1
                excess[end] -= size
    return dropping


@kernel()
def eliminate(
    candidates: Array,
    turn: int,
    node: Array,
    edges: Array,
    values: Array,
    excess: Array,
    draws: Array,
    factor: tuple[Array, Array, Array, Array],
    star: Array,
    sums: Array,
    used: Array,
) -> None:
    """Eliminate candidates, no two of them neighbours, while the factor has room.

    ``factor`` is the order, the end of each column, and their rows and entries. ``used`` counts
    columns and entries. A column with a zero pivot gets a zero for its reciprocal.
    """
    order, ends, rows, L = factor
    for v in candidates:
        if node[v, ROUND] == turn or used[1] + node[v, DEGREE] >= len(rows):
            continue
        count, e = 0, node[v, HEAD]
        while e >= 0:
            j = edges[e, 0]
            if values[e] != 0 and node[j, SLOT] < 0:
                star[count], node[j, SLOT], count = e, e, count + 1
            elif values[e] != 0:  # a second edge to j; what cancels moves to the diagonal
                twin = node[j, SLOT]
                lost = abs(values[twin]) + abs(values[e]) - abs(values[twin] + values[e])
                values[twin] += values[e]
                values[e] = values[e ^ 1] = values[twin ^ 1] = 0
                excess[v] += lost
                excess[j] += lost
                node[j, DEGREE] -= 1
            e = edges[e, 1]
        gap = 1
        while 9 * gap < count:
            gap = 3 * gap + 1
        while gap:  # Shell's sort, the weakest first
            for k in range(gap, count):
                e, at = star[k], k
                while at >= gap and abs(values[star[at - gap]]) > abs(values[e]):
                    star[at], at = star[at - gap], at - gap
                star[at] = e
            gap //= 3
        sums[count] = 0
        for k in range(count - 1, -1, -1):
            sums[k] = sums[k + 1] + abs(values[star[k]])
        pivot, at = sums[0] + excess[v], used[1]
        root = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
        rows[at], L[at], at = v, root, at + 1
        for k in range(count):
            e = star[k]
            j, value = edges[e, 0], values[e]
            node[j, SLOT], node[j, ROUND] = -1, turn
            if value != 0:
                rows[at], L[at], at = j, np.conj(value) * root, at + 1
                excess[j] += abs(value) * excess[v] / pivot
            if k == count - 1 or value == 0:
                values[e] = values[e ^ 1] = 0
                node[j, DEGREE] -= 1
                continue
            wanted, low, high = draws[at % len(draws)] * sums[k + 1], k + 1, count - 1
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if sums[middle] > wanted else (low, middle - 1)
            other, phase = edges[star[low], 0], values[star[low]] / abs(values[star[low]])
            values[e ^ 1] = -np.conj(value) * phase * (sums[k + 1] / pivot)
            values[e], edges[e ^ 1, 0] = np.conj(values[e ^ 1]), other
            edges[e, 1], node[other, HEAD] = node[other, HEAD], e
            node[other, DEGREE] += 1
        order[used[0]], ends[used[0]], node[v, DEGREE] = v, at, -1
        used[0], used[1] = used[0] + 1, at
