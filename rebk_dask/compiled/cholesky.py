"""Supernodal Cholesky of a semidefinite matrix, and solves with the factor.

L is a series of panels: runs of columns that share their rows. A row of ``panels`` is (its first
column, its width, where its rows start and stop in ``rows``, where its entries start). The entries
lie row by row, and the diagonal holds reciprocals.
"""

from typing import Any

import numpy as np

from rebk_dask.compiled.kernel import FAST, call, kernel
from rebk_dask.numeric import Array

_BLAS_WORK = 2000  # multiplications, below which a call to BLAS costs more than it saves


@kernel()
def structure(
    G: tuple[Array, Array], order: Array, run_of: Array, ends: Array, rows: Array, work: Array
) -> None:
    """Append each row to the runs that it reaches. Without ``rows``, only count in ``ends``."""
    (indices, indptr), parent, seen = G, work[0], work[1]
    for i in range(len(order)):
        own = run_of[order[i]]
        if i == 0 or run_of[order[i - 1]] != own:
            parent[own] = -1
        seen[own] = i
        if len(rows):
            rows[ends[own]] = i
        ends[own] += 1
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            run = run_of[indices[at]]
            while run < own and seen[run] != i:
                seen[run] = i
                if len(rows):
                    rows[ends[run]] = i
                ends[run] += 1
                if parent[run] < 0:
                    parent[run] = own
                run = parent[run]


@kernel(**FAST)
def _factor_panel(L: Array, at: int, height: int, width: int, least: Array, held: Array) -> None:
    for i in range(height):
        row = L[at + i * width : at + (i + 1) * width]
        for j in range(min(i + 1, width)):
            above, total = L[at + j * width : at + (j + 1) * width], row[j]
            for k in range(j):
                total -= row[k] * np.conj(above[k])
            if j < i:
                row[j] = 0 if held[j] else total * above[j].real
            else:
                held[j] = not total.real > least[j]
                row[j] = 1.0 if held[j] else 1 / np.sqrt(total.real)


@kernel()
def _times_adjoint(gemm: Any, L: Array, at: int, tall: int, wide: int, w: int, into: Array) -> None:
    """``tall`` rows of ``w`` entries, times the adjoint of the first ``wide`` of them."""
    address, letters, sizes, numbers = gemm
    sizes[0], sizes[1], sizes[2] = wide, tall, w
    rows, m, n, k = (
        L[at:].ctypes.data,
        sizes.ctypes.data,
        sizes[1:].ctypes.data,
        sizes[2:].ctypes.data,
    )
    how, one, zero = letters.ctypes.data, numbers.ctypes.data, numbers[1:].ctypes.data
    plain = letters[1:].ctypes.data
    call(address, (how, plain, m, n, k, one, rows, k, rows, k, zero, into.ctypes.data, m))


@kernel(**FAST)
def factor(
    G: tuple[Array, Array, Array],
    order: Array,
    position: Array,
    panels: Array,
    panel_of: Array,
    rows: Array,
    L: Array,
    least: Array,
    held: Array,
    work: tuple[Array, Array, Array],
    gemm: Any,
    halt: Array,
) -> None:
    """Left-looking. A column whose pivot is at most ``least`` is ``held``: it is left out."""
    (data, indices, indptr), (where, links, update) = G, work
    waiting, following, reached = links[:, 0], links[:, 1], links[:, 2]
    for s in range(len(panels)):
        waiting[s] = -1
    for s in range(len(panels)):
        first, width, at = panels[s, 0], panels[s, 1], panels[s, 4]
        start, stop = panels[s, 2], panels[s, 3]
        for k in range(start, stop):
            where[rows[k]] = at + (k - start) * width - first
        for j in range(first, first + width):
            for k in range(indptr[order[j]], indptr[order[j] + 1]):
                if position[indices[k]] >= j:
                    L[where[position[indices[k]]] + j] = np.conj(data[k])
        # This panel comes last in the list of those that update it, and only moves on.
        d, reached[s] = waiting[s], start + width
        while True:
            last = d < 0
            if last:
                d, span = s, slice(first, first + width)
                _factor_panel(L, at, stop - start, width, least[span], held[span])
            after, top, bottom, w = following[d], reached[d], panels[d, 3], panels[d, 1]
            middle, base = top, panels[d, 4] + (top - panels[d, 2]) * w
            while middle < bottom and rows[middle] < first + width:
                middle += 1
            tall, wide = bottom - top, middle - top
            if w > 2 and tall * wide * w > _BLAS_WORK:
                _times_adjoint(gemm, L, base, tall, wide, w, update)
                for i in range(tall):
                    into = where[rows[top + i]]
                    for j in range(min(i + 1, wide)):
                        L[np.uint64(into + rows[top + j])] -= update[np.uint64(i * wide + j)]
            elif wide:
                for i in range(tall):
                    into = where[rows[top + i]]
                    for j in range(min(i + 1, wide)):
                        a, b = np.uint64(base + i * w), np.uint64(base + j * w)
                        total = L[a] * np.conj(L[b])
                        for c in range(np.uint64(1), np.uint64(w)):
                            total += L[a + c] * np.conj(L[b + c])
                        L[np.uint64(into + rows[top + j])] -= total
            if middle < bottom:
                target = panel_of[rows[middle]]
                reached[d], following[d], waiting[target] = middle, waiting[target], d
            if last:
                break
            d = after
        if halt[0]:
            return


@kernel(**FAST)
def forward(panels: Array, rows: Array, L: Array, x: Array) -> None:
    """x ← L⁻¹ x."""
    one = np.uint64(1)
    for s in range(len(panels)):
        first, width, at = np.uint64(panels[s, 0]), np.uint64(panels[s, 1]), np.uint64(panels[s, 4])
        start, stop = np.uint64(panels[s, 2]), np.uint64(panels[s, 3])
        if width == one:
            value = x[first] = x[first] * L[at].real
            for k in range(one, stop - start):
                x[rows[start + k]] -= L[at + k] * value
            continue
        for i in range(stop - start):
            row, total = at + i * width, x[rows[start + i]]
            for j in range(min(i, width)):  # type: ignore[call-overload]
                total -= L[row + j] * x[first + j]
            x[rows[start + i]] = total * L[row + i].real if i < width else total


@kernel(**FAST)
def backward(panels: Array, rows: Array, L: Array, x: Array) -> None:
    """x ← L⁻ᴴ x."""
    one = np.uint64(1)
    for s in range(len(panels) - 1, -1, -1):
        first, width, at = np.uint64(panels[s, 0]), np.uint64(panels[s, 1]), np.uint64(panels[s, 4])
        start, stop = np.uint64(panels[s, 2]), np.uint64(panels[s, 3])
        if width == one:
            total = x[first]
            for k in range(one, stop - start):
                total -= np.conj(L[at + k]) * x[rows[start + k]]
            x[first] = total * L[at].real
            continue
        for back in range(stop - start):
            i = stop - start - one - back
            row = at + i * width
            if i < width:
                x[first + i] *= L[row + i].real
            value = x[rows[start + i]]
            if value != 0:
                for j in range(min(i, width)):
                    x[first + j] -= np.conj(L[row + j]) * value


@kernel()
def inherit(parent: Array, values: Array) -> None:
    """Add to each node's value those of its ancestors, which all come after it."""
    for j in range(len(parent) - 1, -1, -1):
        if parent[j] >= 0:
            values[j] += values[parent[j]]
