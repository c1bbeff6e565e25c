"""A sparse Cholesky factor of G = BᴴB: for meshes, networks, panels and linear programmes.

No library that we can depend on holds back the dependent columns of a semidefinite matrix, counts
the fill beforehand, or can be interrupted. So the kernels are in `compiled`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from rebk_dask.execution import lapack
from rebk_dask.execution.waiting import stoppable
from rebk_dask.metrics.factor import one_block_of
from rebk_dask.metrics.gram import metric, summed
from rebk_dask.metrics.gram.inverses import InnerIteration, Inverse, SparseTriangle
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation, Unfit
from rebk_dask.numeric import Array, Tile
from rebk_dask.result.archive import saved

# The pivot, as a share of its diagonal entry, at which a column is nominated as dependent. The
# second is for when the first has let a null vector through.
_PIVOTS = 1e-9, 1e-5
_PANEL_WIDTH = 96
_ORDER_SECONDS = 130e-9  # for each entry of G, with a factor of little fill
_FLOP_RATE = 1.5e10
_FILL_SECONDS = 2e-8  # for each entry of L: making it, and the solves
_NULL_BYTES = 48  # for each entry of a null vector


@saved("sparse gram")
@dataclass(frozen=True)
class SparseGram(Rung):
    name, phase, exact, patience = "sparse Gram", "factor", True, 10
    seconds: float  # it is given up as soon as it is known to take longer
    attempt: int = 0

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, attempt = situation.equations, situation.count(cls)
        if (price := summed.price(situation)) is None or attempt >= len(_PIVOTS):
            return
        seconds, entries, nbytes = price
        seconds += metric.OVERHEAD_SECONDS + _ORDER_SECONDS * entries
        # The fill is unknown until the order is. Each failed try raises the price of the next.
        banded = entries**2 / len(equations.scale) / _FLOP_RATE  # if L is twice as full as G
        at_least = equations.notes.get("factor seconds", banded)
        yield Offer(
            cls(summed.allowance(situation, seconds, at_least), attempt),
            equations.wide,
            f"{one_block_of(equations)}, factored by sparse Cholesky of their Gram matrix.",
            metric.PASSES,
            set_up=seconds + at_least,
            nbytes=nbytes if at_least < inf else inf,
        )

    def in_full(self, offer: Offer, equations: Equations) -> Offer:
        if "fill bytes" not in (notes := equations.notes):  # nothing but the order tells the fill
            return offer._replace(nbytes=inf)
        nbytes = summed.spare_for(equations, beside=notes["fill bytes"])
        return offer._replace(nbytes=nbytes, set_up=offer.set_up + notes["fill seconds"])

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        gram, stop, notes = summed.summed(equations), equations.B.runner.stop, equations.notes
        room = equations.spare - gram.nbytes
        rate = _FLOP_RATE / (4 if gram.G.dtype.kind == "c" else 1)
        layout = stoppable(stop, lambda halt: _analyse(gram.G, self.seconds * rate, halt))
        notes["factor seconds"] = 2 * self.seconds
        if layout is not None:
            width, height = layout[1][:, 1].astype(float), layout[1][:, 3] - layout[1][:, 2]
            entries, flops = width @ height, width @ (height - width / 2) ** 2
            notes["factor seconds"] = flops / rate + _FILL_SECONDS * entries
            notes["fill seconds"] = notes["factor seconds"]
            notes["fill bytes"] = entries * gram.G.dtype.itemsize + layout[2].nbytes
            room -= notes["fill bytes"]
        if layout is None or notes["factor seconds"] > self.seconds:
            raise Unfit("it would fill in too much")
        notes["factor seconds"] = inf  # whatever happens now, it is not tried again
        if room < 0:
            raise Unfit("its fill would not fit")
        least = max(_PIVOTS[self.attempt], 100 * equations.cutoff**2)
        triangle = stoppable(stop, lambda halt: _factor(gram, *layout, least, halt))
        own = np.sqrt(gram.G.diagonal().real)
        scale = np.where(own > 0, own, equations.scale)
        most = room / _NULL_BYTES
        try:
            nominees = stoppable(stop, lambda halt: triangle.null_vectors(scale, most, halt))
        except Unfit:
            notes["fill bytes"] += _NULL_BYTES * len(scale) * len(triangle.held)
            raise
        inverse: Inverse = triangle
        if gram.U.nnz:
            inner = InnerIteration(triangle, gram.G, gram.U, 1.0)
            inverse = stoppable(stop, lambda halt: inner.with_dense_rows(room, halt), None)
        return metric.finish(equations, inverse, nominees, x, gram.gradient(equations, x))


def _minimum_degree(G: Tile, flops: float, halt: Array) -> tuple[Array, Array] | None:
    """The position of each column, and the starts of the runs that share their rows in L."""
    from rebk_dask.compiled import ordering as md

    n, counts = G.shape[0], np.diff(G.indptr)
    hubs = counts > max(16, 10 * sqrt(n))  # they go last anyway, and would slow every step
    node = np.full((n, md.ROWS), -1, np.int32)
    node[:, md.START], node[:, md.LENGTH] = G.indptr[:-1], counts * ~hubs
    node[:, md.DEGREE], node[:, md.WEIGHT], node[:, md.ELEMENTS] = (counts - 1).clip(0), ~hubs, 0
    lists, spare = np.empty((2, int(1.3 * G.nnz) + 2 * n), np.int32)
    lists[: G.nnz] = G.indices
    pivots, position = np.empty(n, np.int64), np.empty(n, np.int64)
    count = md.eliminate(node, lists, spare, np.full(n, -1), pivots, flops, halt)
    if count < 0:
        return None
    md.place(node, pivots[:count], position)
    first_hub = n - np.count_nonzero(hubs)
    position[hubs] = np.arange(first_hub, n)
    return position, np.sort(np.append(node[pivots[:count], md.START], position[hubs][:1]))


def _analyse(G: Tile, flops: float, halt: Array) -> tuple[Array, Array, Array] | None:
    """The order, the panels and their rows; None if the factor would take more than ``flops``."""
    from rebk_dask.compiled import cholesky

    if (ordered := _minimum_degree(G, flops, halt)) is None:
        return None
    (position, firsts), n = ordered, G.shape[0]
    order, widths = np.empty_like(position), np.diff(firsts, append=n)
    order[position] = np.arange(n)
    run_of = np.repeat(np.arange(len(firsts)), widths)[position]
    heights = np.zeros(len(firsts), np.int64)
    given, work = ((G.indices, G.indptr), order, run_of), np.empty((2, len(firsts)), np.int64)
    cholesky.structure(*given, heights, np.empty(0, np.uint32), work)
    stops, rows = np.cumsum(heights), np.empty(heights.sum(), np.uint32)
    cholesky.structure(*given, stops - heights, rows, work)

    # Wide runs are cut, so that most of the work is matrix products between panels.
    pieces = -(-widths // _PANEL_WIDTH)
    run = np.repeat(np.arange(len(firsts)), pieces)
    offset = (np.arange(len(run)) - (np.cumsum(pieces) - pieces)[run]) * _PANEL_WIDTH
    width, height = np.minimum(widths[run] - offset, _PANEL_WIDTH), heights[run] - offset
    at = np.cumsum(width * height) - width * height
    columns = firsts[run] + offset, width, stops[run] - height, stops[run], at
    return order, np.stack(columns, axis=1), rows


def _factor(
    gram: summed.SparseGram, order: Array, panels: Array, rows: Array, pivot: float, halt: Array
) -> SparseTriangle:
    from rebk_dask.compiled import cholesky

    _, width, start, stop, _ = panels.T
    L, held = np.zeros(width @ (stop - start), gram.G.dtype), np.zeros(len(order), bool)
    position, panel_of = np.empty_like(order), np.repeat(np.arange(len(panels)), width)
    position[order] = np.arange(len(order))
    least = pivot * gram.G.diagonal().real[order]
    update = np.empty((stop - start).max() * _PANEL_WIDTH, L.dtype)
    work = np.empty_like(order), np.empty((len(panels), 3), np.int64), update
    layout = order, position, panels, panel_of, rows
    cholesky.factor(gram.arrays, *layout, L, least, held, work, lapack.gemm_for(L.dtype), halt)
    return SparseTriangle(order, panels, rows, L, np.flatnonzero(held))
