"""The sparse G of a solve. It is summed once, whichever rungs then try to factor it."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
from scipy import sparse

from rebk_dask.execution import grams
from rebk_dask.matrix.csr import csr_view, nbytes_of
from rebk_dask.metrics.gram.graphs import MOST_EFFECTS, effects_of
from rebk_dask.metrics.gram.metric import can_serve
from rebk_dask.metrics.interface import Equations, Situation, Unfit
from rebk_dask.numeric import Array, Tile, adjoint

_SHORTEST_DENSE_ROW = 100
_SUM_SECONDS = 6e-9  # for each product of two entries
_NODE_SECONDS = 1.3e-6  # a factorisation's work for each column, however sparse that is
# A graph on which the diagonal is this quick has no small cuts, so any factor of it fills in.
_EXPANDER_PASSES, _EXPANDER_FILL = 120, 10
_OVERRUN, _FEW_PRODUCTS = 3, 1e7  # a sum that takes more than both allow is priced again
_HOPED_ROW, _HOPED_NEIGHBOURS = 4, 10
_SHARE = 0.25  # of the spare memory for G, since a sum of two takes as much again
_LEAST_ALLOWANCE = 0.15  # seconds that a factor may always take
_NODE_BYTES = 200  # the tables of a factorisation, for each column


@dataclass(frozen=True, eq=False)
class SparseGram:
    G: Tile
    U: Tile  # the dense rows, which are not in G
    rhs: Array
    units: Array | None = None  # of the columns, if they differ and each has one

    @property
    def nbytes(self) -> int:
        return nbytes_of(self.G) + nbytes_of(self.U)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.G.data, self.G.indices, self.G.indptr

    @cached_property
    def has_effects(self) -> bool:
        return not self.U.nnz and bool(effects_of(self.G))

    def without_units(self) -> Tile:
        """G as it was before the columns were scaled."""
        if self.units is None:
            return self.G
        G = self.G
        data = G.data / self.units[G.indices] / np.repeat(self.units, np.diff(G.indptr))
        return csr_view(data, G.indices, G.indptr, G.shape)

    def gradient(self, equations: Equations, y: Array) -> Array:
        if equations.wide or not y.any():
            return self.rhs
        return self.rhs - self.G @ y - adjoint(self.U) @ (self.U @ y)


def row_length(equations: Equations) -> float:
    """The mean number of entries, in the rows that damping did not add."""
    entries, rows = _summed_part(equations)
    return entries / rows


def is_panel(equations: Equations) -> bool:
    """Whether the columns seem to come in effects, which each have one entry in every row.

    The squares of an effect's columns then have the same sum, whatever the weights. A few other
    columns spoil that, but G shows the effects once it has been summed.
    """
    notes, count = equations.notes, round(row_length(equations))
    if "panel" not in notes:  # the planner asks each time that it weighs the rungs
        notes["panel"] = 2 <= count <= MOST_EFFECTS and _splits_evenly(equations, count)
    return notes["panel"] or (notes.get("G") is not None and notes["G"].has_effects)


def _splits_evenly(equations: Equations, count: int) -> bool:
    matrix, largest = equations.B.matrix, equations.scale.max()
    damp = matrix.damp * (matrix.damp_axis == equations.wide and matrix.penalty is None)
    sums = np.cumsum(((equations.scale / largest) ** 2 - (damp / largest) ** 2).clip(0))
    ends = sums[-1] * np.arange(1, count) / count
    return np.allclose(sums[np.searchsorted(sums, ends * (1 - 1e-9))], ends, 1e-9, 0)


def allowance(situation: Situation, seconds: float, at_least: float) -> float:
    """For a factor that is hoped to take ``seconds``, beside ``at_least`` that tries have shown."""
    allowed = max(_LEAST_ALLOWANCE, 2 * at_least, 3 * seconds, situation.staying)
    return min(allowed, situation.seconds_left)


def _summed_part(equations: Equations) -> tuple[float, int]:
    """Its entries and rows. A dense part of a sparse stack is left out of G, as dense rows."""
    matrix = equations.B.matrix
    sources = [part.source for part in matrix.parts]
    kept = [(float(s.nonzeros.sum()), s.shape[0]) for s in sources if s.nonzeros is not None]
    if equations.wide or len(kept) != 1 or matrix.shape[1] <= _SHORTEST_DENSE_ROW:
        return matrix.entries, matrix.body[equations.wide].length
    return kept[0]


def price(situation: Situation) -> tuple[float, float, float] | None:
    """Seconds to sum G, a guess at its entries, and the least bytes. None if it is ruled out."""
    equations = situation.equations
    matrix, n, known = equations.B.matrix, len(equations.scale), equations.notes
    if not matrix.sparse or not can_serve(equations) or known.get("G", True) is None:
        return None
    expander = situation.tried and situation.forecast < _EXPANDER_PASSES
    factoring = _NODE_SECONDS * n * (_EXPANDER_FILL if expander else 1)
    if "G" in known:
        return factoring, known["G"].G.nnz, _NODE_BYTES * n
    products = _products(equations)
    seconds = _SUM_SECONDS * (products + matrix.entries) + factoring
    entries = min(products / 2, n * n)  # short rows tend to repeat their pairs of columns
    if "products" not in known:
        entries = min(entries, _HOPED_NEIGHBOURS * n * row_length(equations))
    return seconds, entries, _NODE_BYTES * n


def _products(equations: Equations) -> float:
    """Of entries, in the sum. Until a try has shown them, long rows are hoped to be so because of
    full columns, which cost little, if the matrix is as long as a panel."""
    (long, short), length = equations.B.shape, row_length(equations)
    hoped = min(length, _HOPED_ROW) if long > _HOPED_ROW * short else length
    return equations.notes.get("products", _summed_part(equations)[0] * hoped)


def spare_for(equations: Equations, per_entry: float = 0.0, beside: float = 0.0) -> float:
    """The bytes to sum G, and then to hold it with more for each of its entries, and beside it."""
    known, n, each = equations.notes, len(equations.scale), equations.x0.itemsize + 4
    if "G bytes" in known:
        entries, nbytes = known["G entries"], known["G bytes"]
    else:  # as if no two rows had a pair of columns in common
        products = max(known.get("products", 0), _summed_part(equations)[0] * row_length(equations))
        entries = max(min(products + n, n * n), 2 * known.get("G exceeds", 0) / each)
        nbytes = each * entries + 4 * n
    return max(nbytes / _SHARE, nbytes + per_entry * entries + beside, _NODE_BYTES * n)


def summed(equations: Equations) -> SparseGram:
    B, known = equations.B, equations.notes
    if "G" not in known:
        # A row of c entries adds c² to G. One that adds more than A has is cheaper as a step.
        longest = int(
            max(_SHORTEST_DENSE_ROW, sqrt(_summed_part(equations)[0]), 10 * row_length(equations))
        )
        b, room = None if equations.wide else equations.b, _SHARE * equations.spare
        most = max(_OVERRUN * _products(equations), _FEW_PRODUCTS)
        sums = grams.sparse_gram(B, b, equations.x0, longest, room, most)
        if sums.products:
            known["products"] = sums.products
            raise Unfit("the Gram matrix would take longer than was thought")
        known["G"] = None
        if sums.G is not None and nbytes_of(sums.G) <= room and sums.G.nnz < 2**29:
            G = sums.G if sums.G.data.flags.writeable else sums.G.copy()
            rows = [sparse.csr_array((0, B.shape[1])), *sums.dense_rows]
            G.eliminate_zeros()
            if G.dtype.kind == "c":  # the kernels need a symmetric pattern, however it was rounded
                G = sparse.csr_array((G + adjoint(G)) / 2)
            G.indices, G.indptr = (
                part.astype(np.int32, copy=False) for part in (G.indices, G.indptr)
            )
            U, units = sparse.vstack(rows, format="csr"), sums.units
            if units is not None:
                even = U.nnz or np.all(units[units > 0] == units.max())
                units = None if even else np.where(units > 0, units, 1.0)
            known["G"] = SparseGram(G, U, sums.rhs, units)
            known["G entries"], known["G bytes"] = G.nnz, known["G"].nbytes
        else:
            known["G exceeds"] = room
    if known["G"] is None:
        raise Unfit("the Gram matrix would not fit")
    return known["G"]
