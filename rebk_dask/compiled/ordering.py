"""A fill-reducing order by approximate minimum degree (Amestoy, Davis and Duff, 1996).

The graph is kept in quotient form: an eliminated node becomes an *element*, which stands for the
clique on its list. A variable's list holds its elements first, and then its plain neighbours.
"""

import numpy as np

from rebk_dask.compiled.kernel import kernel
from rebk_dask.numeric import Array

#: The rows of the table of nodes.
START, LENGTH, ELEMENTS, WEIGHT, DEGREE, PARENT, NEXT, BEFORE, HEAD, MARK, BUCKET, SEEN = range(12)
ROWS = 12
ELEMENT, MERGED = -1, -2  # in the row ELEMENTS, for nodes that are variables no more
_SCAN_FLOPS = 100  # take as long as one entry of a list does; long lists can make ordering slow


@kernel(inline="always")
def _enlist(node: Array, i: int) -> None:
    """Put i among the variables of its degree."""
    first = node[node[i, DEGREE], HEAD]
    node[i, NEXT], node[i, BEFORE], node[node[i, DEGREE], HEAD] = first, -1, i
    if first >= 0:
        node[first, BEFORE] = i


@kernel()
def _delist(node: Array, i: int) -> None:
    before, after = node[i, BEFORE], node[i, NEXT]
    if after >= 0:
        node[after, BEFORE] = before
    if before >= 0:
        node[before, NEXT] = after
    else:
        node[node[i, DEGREE], HEAD] = after


@kernel()
def _form_element(node: Array, lists: Array, pivot: int, free: int) -> int:
    """Gather the pivot's neighbours from ``free`` on, each marked by a negative weight."""
    begin, elements, end = node[pivot, START], node[pivot, ELEMENTS], free
    node[pivot, WEIGHT] = -node[pivot, WEIGHT]
    for k in range(elements + 1):
        first, stop = begin + elements, begin + node[pivot, LENGTH]
        if k < elements:
            e = lists[begin + k]
            first, stop = node[e, START], node[e, START] + node[e, LENGTH]
            node[e, PARENT], node[e, LENGTH] = pivot, 0
        for at in range(first, stop):
            i = lists[at]
            if node[i, WEIGHT] > 0 and node[i, ELEMENTS] >= 0:
                node[i, WEIGHT], lists[end] = -node[i, WEIGHT], i
                end += 1
                _delist(node, i)
    node[pivot, START], node[pivot, LENGTH], node[pivot, ELEMENTS] = free, end - free, ELEMENT
    return end


@kernel()
def _update_degrees(node: Array, lists: Array, pivot: int) -> None:
    """Prune the lists of the pivot's neighbours, and find their degrees outside its element."""
    first, stop = node[pivot, START], node[pivot, START] + node[pivot, LENGTH]
    for at in range(first, stop):  # MARK becomes the weight of an element beyond the new one
        i = lists[at]
        for k in range(node[i, START], node[i, START] + node[i, ELEMENTS]):
            e = lists[k]
            if node[e, SEEN] != pivot:
                node[e, SEEN], node[e, MARK] = pivot, node[e, DEGREE]
            node[e, MARK] += node[i, WEIGHT]
    for at in range(first, stop):
        i = lists[at]
        begin, middle = node[i, START], node[i, START] + node[i, ELEMENTS]
        kept, outside, key = begin, 0, 0
        for k in range(begin, middle):
            e = lists[k]
            if node[e, PARENT] < 0 and node[e, MARK] > 0:
                lists[kept], outside, key = e, outside + node[e, MARK], key + e
                kept += 1
            elif node[e, PARENT] < 0:  # it lies within the new element
                node[e, PARENT], node[e, LENGTH] = pivot, 0
        elements = kept - begin
        for k in range(middle, begin + node[i, LENGTH]):
            j = lists[k]
            if node[j, WEIGHT] > 0 and node[j, ELEMENTS] >= 0:
                lists[kept], outside, key = j, outside + node[j, WEIGHT], key + j
                kept += 1
        if outside == 0:  # it has no other neighbours, so it goes with the pivot
            node[pivot, WEIGHT] += node[i, WEIGHT]
            node[i, WEIGHT], node[i, ELEMENTS], node[i, PARENT] = 0, MERGED, pivot
            node[i, LENGTH] = 0
            continue
        # The pivot, or an element of its, has left this list, so there is room for one more.
        lists[kept] = lists[begin + elements]
        lists[begin + elements] = pivot
        node[i, ELEMENTS], node[i, LENGTH] = elements + 1, kept + 1 - begin
        node[i, DEGREE], key = min(node[i, DEGREE], outside), key % len(node)
        node[i, NEXT], node[i, BEFORE], node[key, BUCKET] = node[key, BUCKET], key, i


@kernel()
def _merge_twins(node: Array, lists: Array, pivot: int, owner: Array) -> None:
    """Variables with the same list become one. Those that might share one share a bucket."""
    for at in range(node[pivot, START], node[pivot, START] + node[pivot, LENGTH]):
        if node[lists[at], WEIGHT] == 0:
            continue
        key = node[lists[at], BEFORE]
        i, node[key, BUCKET] = node[key, BUCKET], -1
        while i >= 0 and node[i, NEXT] >= 0:
            stamp, last = np.int64(pivot) * len(node) + i, i
            for k in range(node[i, START], node[i, START] + node[i, LENGTH]):
                owner[lists[k]] = stamp
            while node[last, NEXT] >= 0:
                j = node[last, NEXT]
                same = node[j, LENGTH] == node[i, LENGTH]
                for k in range(node[j, START], node[j, START] + node[j, LENGTH] * same):
                    same = same and owner[lists[k]] == stamp
                if same:
                    node[i, WEIGHT] += node[j, WEIGHT]
                    node[j, WEIGHT], node[j, ELEMENTS], node[j, PARENT] = 0, MERGED, i
                    node[j, LENGTH], node[last, NEXT] = 0, node[j, NEXT]
                else:
                    last = j
            i = node[i, NEXT]


@kernel()
def eliminate(
    node: Array, lists: Array, spare: Array, owner: Array, pivots: Array, flops: float, halt: Array
) -> int:
    """Fill ``pivots``, and return their number; or -1 once order and factor must pass ``flops``."""
    free, left, least, count, scans = 0, 0, 0, 0, 0.0
    for i in range(len(node) - 1, -1, -1):
        free, left = max(free, node[i, START] + node[i, LENGTH]), left + node[i, WEIGHT]
        if node[i, WEIGHT]:
            _enlist(node, i)
    while left:
        while node[least, HEAD] < 0:
            least += 1
        pivot = node[least, HEAD]
        _delist(node, pivot)
        if free + len(node) > len(lists):  # close the gaps
            free = 0
            for i in range(len(node)):
                for k in range(node[i, LENGTH]):
                    spare[free + k] = lists[node[i, START] + k]
                node[i, START], free = free, free + node[i, LENGTH]
            lists, spare = spare, lists
        for at in range(free, _form_element(node, lists, pivot, free)):
            scans += _SCAN_FLOPS * node[lists[at], LENGTH]
        _update_degrees(node, lists, pivot)
        _merge_twins(node, lists, pivot, owner)

        first, size, width = free, 0, -node[pivot, WEIGHT]
        for at in range(first, first + node[pivot, LENGTH]):
            if node[lists[at], WEIGHT]:
                lists[free], size = lists[at], size - node[lists[at], WEIGHT]
                free += 1
        left -= width
        for at in range(first, free):
            j = lists[at]
            node[j, WEIGHT] = -node[j, WEIGHT]
            node[j, DEGREE] = min(node[j, DEGREE] + size, left) - node[j, WEIGHT]
            least = min(least, node[j, DEGREE])
            _enlist(node, j)
        node[pivot, WEIGHT], node[pivot, DEGREE], node[pivot, LENGTH] = width, size, free - first
        pivots[count], count = pivot, count + 1
        ahead = float(size) ** 3 / 3  # the clique that has just formed
        flops -= float(size + width) ** 3 / 3 - ahead
        # Later pivots scan no less than the first, which soon shows whether that is too much.
        if flops < ahead + scans * len(node) / (len(node) - left) or halt[0]:
            return -1
    return count


@kernel()
def place(node: Array, pivots: Array, position: Array) -> None:
    """Number the nodes so that each subtree, and each pivot with its twins, is one run.

    A pivot's START becomes the start of its run.
    """
    for pivot in pivots:
        node[pivot, MARK] = node[pivot, WEIGHT]
    for pivot in pivots:
        if node[pivot, PARENT] >= 0:
            node[node[pivot, PARENT], MARK] += node[pivot, MARK]
    top = 0
    for pivot in pivots[::-1]:
        parent = node[pivot, PARENT]
        if parent < 0:
            end = top = top + node[pivot, MARK]
        else:
            end = node[parent, NEXT]
            node[parent, NEXT] -= node[pivot, MARK]
        node[pivot, START] = node[pivot, NEXT] = node[pivot, BEFORE] = end - node[pivot, WEIGHT]
    for i in range(len(node)):
        pivot = i
        while node[pivot, ELEMENTS] == MERGED:
            pivot = node[pivot, PARENT]
        if node[pivot, ELEMENTS] == ELEMENT:
            position[i] = node[pivot, BEFORE]
            node[pivot, BEFORE] += 1
