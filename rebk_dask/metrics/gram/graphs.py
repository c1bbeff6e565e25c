"""What the graph of G tells: how to shrink it, and where it needs no factor.

A panel's columns come in *effects*: runs in which no two share a row. The largest is a diagonal
block, and is eliminated exactly. What that leaves of each other effect is a graph's Laplacian,
which stands for the pair of the two. A graph that is shallow is usually well connected. Its
diagonal then serves as well as a factor, which would fill in.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from rebk_dask.execution.gram_sum import GramSum, products_in
from rebk_dask.matrix.csr import csr_rows, csr_view
from rebk_dask.numeric import Array, Tile, ratio

SLACK = 1e-11  # the rounding in a row's sum, within which it counts as just dominant
_NEARLY_DOMINANT = 1e-6  # the rounding of single precision
EDGE_BYTES = 40  # for each entry that is to be factored
MOST_EFFECTS = 8
_MOST_RUNS = 256  # each covariate is one
_LARGEST_SHARE = 1 / 4  # of the columns, that the largest effect must have
_MOST_GROWTH = 32  # products that an elimination may take, for each entry of G
_SHALLOW = 2  # times log₂ of the nodes


@dataclass(frozen=True, eq=False)
class Reduced:
    """G on the columns that are left, which is E − CᴴC, and the part of that to be factored."""

    E: Tile
    C: Tile | None
    ties: Tile  # its diagonal does not count
    diagonal: Array
    null: Tile  # vectors on the columns that have no ties
    whole: bool  # no tie was left out, and the diagonal was not raised
    untied: bool  # some were, because their graph is shallow
    rough: bool  # the ties are no graph's, as when both the rows and the columns have weights


def _ties_of(G: Tile) -> Array:
    from rebk_dask.compiled import search

    search.add_ties(G.data, G.indices, G.indptr, sums := np.zeros(G.shape[0]))
    return sums


def effects_of(G: Tile) -> list[slice]:
    """Those of several columns, if G is a panel's."""
    from rebk_dask.compiled import search

    n, starts = G.shape[0], np.empty(_MOST_RUNS, np.int64)
    count = search.unconnected_runs(G.indices, G.indptr, starts)
    runs = [slice(*pair) for pair in pairwise([*starts[: max(count, 0)].tolist(), n])]
    effects = [run for run in runs if _size(run) > 1]
    few = 2 <= len(effects) <= MOST_EFFECTS
    return effects if few and max(map(_size, effects)) >= _LARGEST_SHARE * n else []


def without_copies(G: Tile) -> tuple[Tile, Array, Tile]:
    """G with zeros for each column that is a multiple of an earlier one, which would spoil a
    graph's dominance. Then those columns, and a null vector for each."""
    n, diagonal, counts = G.shape[0], G.diagonal().real, np.diff(G.indptr)
    products = np.repeat((1 - SLACK) * diagonal, counts) * diagonal[G.indices]
    (entries,) = np.nonzero(np.abs(G.data) ** 2 >= products)
    rows = np.searchsorted(G.indptr, entries, "right") - 1
    earlier = G.indices[entries] < rows
    copies, firsts = np.unique(rows[earlier], return_index=True)
    entries, numbers = entries[earlier][firsts], np.arange(len(copies))
    originals, kept = G.indices[entries], np.ones(n, bool)
    values = np.append(np.ones(len(copies)), -G.data[entries].conj() / diagonal[originals])
    null = sparse.csc_array(
        (values, (np.append(copies, originals), np.tile(numbers, 2))), (n, len(copies))
    )
    if len(copies):
        kept[copies], G = False, G.copy()
        G.data *= np.repeat(kept, counts) & kept[G.indices]
        G.eliminate_zeros()
    return G, copies, null


class Graph:
    """With dense rows beside G, it can only be factored as it is."""

    def __init__(self, G: Tile, plain: bool, room: float) -> None:
        self.G, self.diagonal, self._plain = G, np.array(G.diagonal().real), plain
        self.dominant = bool((_ties_of(G) <= (1 + SLACK) * self.diagonal).all())
        self._room, n = room, G.shape[0]
        self.gone, self._groups = slice(0, 0), [slice(0, n)]
        if plain and (effects := effects_of(G)):
            self.gone = max(effects, key=_size)
            others = [it for it in effects if it != self.gone]
            self._groups = [slice(0, n)] if self.dominant else others
        self.kept = np.delete(np.arange(n), self.gone)
        self.roots = ratio(1.0, np.sqrt(self.diagonal[self.gone]))
        self.E, self.C = G, None
        if self.is_panel:
            self.C = csr_rows(G, self.gone)[:, self.kept]
            self.C.data *= np.repeat(self.roots, np.diff(self.C.indptr))
            rows = (csr_rows(G, it) for it in (slice(0, self.gone.start), slice(self.gone.stop, n)))
            self.E = sparse.vstack([part[:, self.kept] for part in rows], format="csr")

    @property
    def is_panel(self) -> bool:
        return _size(self.gone) > 0

    def reduced(self, untie: bool) -> Reduced | None:
        """With ``untie``, shallow graphs keep only their diagonal. None if it is too large."""
        n, own = len(self.kept), self.diagonal[self.kept]
        untie &= self._plain and (self.dominant or self.is_panel)
        nulls = [self._null_if_shallow(group) if untie else None for group in self._groups]
        places = (slice(*np.searchsorted(self.kept, [it.start, it.stop])) for it in self._groups)
        tied = [place for place, null in zip(places, nulls, strict=True) if null is None]
        E, C, ties, diagonal = self.E, self.C, self.E, own
        whole, shortage = sum(map(_size, tied[:1])) == n, 0.0
        if C is not None:
            if (ties := self._eliminated(tied, whole)) is None:
                return None
            diagonal = own - np.bincount(C.indices, np.abs(C.data) ** 2, n)
            sums = _ties_of(ties)
            shortage = float(ratio(sums - diagonal, own).max(initial=0))
            diagonal = np.where(diagonal - sums <= SLACK * own, np.minimum(sums, own), diagonal)
            # Formed, it may be much smaller than C, and then so is each step.
            most = ties.nnz + 2 * n * (n - max(map(_size, tied), default=0))
            formed = ties if whole else self._sum([C], E, most) if most < C.nnz else None
            E, C = (E, C) if formed is None else (formed, None)
        elif not tied:
            ties = sparse.csr_array((n, n), dtype=E.dtype)
        found = [sparse.csc_array((n, 0)), *(null for null in nulls if null is not None)]
        null = sparse.csc_array(sparse.hstack(found, format="csc") * (diagonal > 0)[:, None])
        null.eliminate_zeros()  # a zero on the diagonal is nominated by the factor
        return Reduced(
            E,
            C,
            ties,
            diagonal,
            null[:, np.diff(null.indptr) > 0],
            whole and shortage <= SLACK,
            len(found) > 1,
            shortage > _NEARLY_DOMINANT,
        )

    def _eliminated(self, blocks: list[slice], whole: bool) -> Tile | None:
        """These diagonal blocks of E − CᴴC. Those of E hold no ties, unless it is ``whole``."""
        assert self.C is not None
        n, parts = len(self.kept), [self.C if whole else _only(self.C, it) for it in blocks]
        start = self.E if whole else sparse.csr_array((n, n), dtype=self.E.dtype)
        return self._sum(parts, start, sum(float(_size(it)) ** 2 for it in blocks))

    def _sum(self, parts: list[Tile], start: Tile, most_entries: float) -> Tile | None:
        products = sum(map(products_in, parts))
        entries = min(products, most_entries)
        if products > _MOST_GROWTH * self.G.nnz or EDGE_BYTES * entries > self._room:
            return None
        total = GramSum(start, self._room / EDGE_BYTES, sign=-1.0)
        for piece in (piece for part in parts for piece in total.pieces_of(part)):
            total.add_gram_of(piece)
        return total.total()

    def _null_if_shallow(self, group: slice) -> Tile | None:
        """The null vectors of the graph of these columns and those that are gone."""
        from rebk_dask.compiled import search

        G, n = self.G, len(self.diagonal)
        part, x = np.full(n, search.SHUT, np.int32), np.zeros(n, G.dtype)
        part[group] = part[self.gone] = search.UNSEEN
        deepest = int(_SHALLOW * np.log2(np.count_nonzero(part == search.UNSEEN)))
        count = search.breadth_first(
            (G.data, G.indices, G.indptr), part, x, np.empty(n, np.int32), deepest
        )
        if count < 0:
            return None
        is_null = np.ones(count + 2, bool)  # the last two for the marks
        is_null[part[np.abs(G @ x) > SLACK * self.diagonal]] = is_null[search.SHUT] = False
        part, x = part[self.kept], x[self.kept]
        (rows,) = np.nonzero(is_null[part])
        return sparse.csc_array((x[rows], (rows, part[rows])), (len(part), count))

    def without_elimination(self) -> "Graph":
        return Graph(self.G, False, self._room)

    def extended(self, null: Tile) -> Tile:
        """Null vectors of what was left, as those of G."""
        if self.C is None:
            return null
        null, first = sparse.csr_array(null), self.gone.start
        gone = sparse.diags_array(-self.roots) @ (self.C @ null)
        return sparse.vstack([null[:first], gone, null[first:]], format="csr").tocsc()


def _size(run: slice) -> int:
    return run.stop - run.start


def _only(matrix: Tile, columns: slice) -> Tile:
    part = matrix[:, columns]
    return csr_view(part.data, part.indices + np.int32(columns.start), part.indptr, matrix.shape)
