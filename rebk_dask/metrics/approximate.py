"""A randomized sparse factor of G = BᴴB, which has almost no fill, inside an inner iteration.

It is as good as exact where G is diagonally dominant: differences on any graph, and two-way panels.
Of another G it factors a dominant part, and probes find out what that has missed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy import linalg, sparse

from rebk_dask.execution import order
from rebk_dask.execution.waiting import stoppable
from rebk_dask.matrix.csr import nbytes_of
from rebk_dask.metrics.factor import one_block_of
from rebk_dask.metrics.gram import metric, summed
from rebk_dask.metrics.gram.graphs import EDGE_BYTES, SLACK, Graph, Reduced, without_copies
from rebk_dask.metrics.gram.inverses import (
    Eliminated,
    InnerIteration,
    InUnits,
    Inverse,
    SparseTriangle,
    Steps,
)
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation, Unfit
from rebk_dask.numeric import Array, Tile, adjoint, norm, ratio
from rebk_dask.result.archive import saved

_SAMPLED_SMALLEST = 0.2  # of the eigenvalues of the preconditioned G, where nothing was dropped
_SECONDS = 110e-9  # for each entry of G: the factor and the inner steps
_ROUGH = 5  # how many times as much it costs on another G, counting the tries that fail
_STEP_SECONDS = 2e-9, 2e-8  # of an inner step, for each entry and each column
_LATER_STEPS = 2  # that the solve is taken to need for each of a probe's
_MESH_BYTES = 6  # times log₂ n, for each entry of G: the exact factor of a plane mesh
_MOST_HIDDEN = 16  # null vectors that the probes may find
_RESOLVED = 1e-4  # as for the chain's own probe
_TRIAL_STEPS, _WELL_CONNECTED = 48, 4e-3  # by then, a mesh has shown a smaller eigenvalue
_NOT_DOMINANT = "the Gram matrix is not diagonally dominant"


class _PoorlyConnected(Exception):
    """A graph was shallow, and needs its factor all the same."""


@saved("approximate")
@dataclass(frozen=True)
class Approximate(Rung):
    name, phase, exact, patience = "approximate factor", "factor", True, 10
    rough: bool  # it goes on although G is neither dominant nor a panel's
    products: float = 0.0  # in the sum of G, once a try has shown them
    seconds: float = inf  # it is given up once its inner steps are known to take longer

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, notes = situation.equations, situation.equations.notes
        at_least = notes.get("inner seconds", 0.0)
        if (price := summed.price(situation)) is None or situation.count(cls) or at_least == inf:
            return
        seconds, entries, nbytes = price
        rough = not notes.get(
            "graph", summed.row_length(equations) <= 2.1 or summed.is_panel(equations)
        )
        seconds += metric.OVERHEAD_SECONDS + _SECONDS * entries
        allowed = summed.allowance(situation, seconds, at_least)
        yield Offer(
            cls(rough, notes.get("products", 0.0), allowed * (1 if rough else _ROUGH)),
            equations.wide,
            f"{one_block_of(equations)}, factored by randomized Cholesky of their Gram matrix.",
            metric.PASSES,
            set_up=seconds * _ROUGH**rough + at_least,
            nbytes=nbytes,
        )

    def in_full(self, offer: Offer, equations: Equations) -> Offer:
        guessed = "G bytes" not in equations.notes
        # It may prove too rough, so a guess leaves room for an exact factor that fills like a mesh.
        fill = _MESH_BYTES * np.log2(len(equations.scale)) * (guessed and self.rough)
        nbytes = summed.spare_for(equations, per_entry=max(EDGE_BYTES, fill))
        set_up = offer.set_up / _ROUGH**self.rough  # as that one would take
        return offer._replace(nbytes=nbytes, guessed=guessed, set_up=set_up)

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        gram, stop, notes = summed.summed(equations), equations.B.runner.stop, equations.notes
        room = equations.spare - gram.nbytes - EDGE_BYTES * gram.G.nnz
        room -= 0 if gram.units is None else gram.G.data.nbytes
        if room < 0:
            notes["inner seconds"] = inf
            raise Unfit("it would not fit")
        graph, copies, of_copies = stoppable(stop, lambda _: _graph_of(gram, room))
        notes["graph"] = graph.dominant or graph.is_panel
        if not (self.rough or notes["graph"]):
            raise Unfit(_NOT_DOMINANT)
        notes["inner seconds"] = inf  # unless it only runs out of time, it is not tried again
        units = gram.units
        plain = replace(equations, scale=equations.scale / (1 if units is None else units))
        plain.scale[copies] = 0
        inverse, nominees = stoppable(stop, lambda halt: self._invert(plain, graph, room, halt))
        if len(copies):
            nominees = sparse.hstack([nominees, of_copies], format="csc")
        if units is not None:
            inverse = InUnits(units, inverse)
            nominees = sparse.csc_array(sparse.diags_array(1 / units) @ nominees)
        return metric.finish(equations, inverse, nominees, x, gram.gradient(equations, x))

    def _invert(
        self, equations: Equations, graph: Graph, room: float, halt: Array
    ) -> tuple[Inverse, Tile]:
        for untie in (True, False):
            if (reduced := graph.reduced(untie)) is None:
                return self._invert(equations, graph.without_elimination(), room, halt)
            if reduced.rough:
                equations.notes["graph"] = False
                if not self.rough:
                    equations.notes["inner seconds"] = 0.0
                    raise Unfit(_NOT_DOMINANT)
            with suppress(_PoorlyConnected):
                rest, null = self._iteration(equations, reduced, graph.kept, room, halt)
                break
        if graph.C is None:
            return rest, null
        return Eliminated(graph.gone.start, graph.roots, graph.C, rest), graph.extended(null)

    def _iteration(
        self, equations: Equations, reduced: Reduced, kept: Array, room: float, halt: Array
    ) -> tuple[InnerIteration, Tile]:
        scale, draws = equations.scale[kept], order.generator(equations.seed, order.SKETCH)
        triangle, dominant = _sampled_factor(reduced.ties, reduced.diagonal, draws, halt)
        nominees = triangle.null_vectors(scale, len(scale), halt)
        nominees = sparse.hstack([nominees, reduced.null], format="csc")
        rows = _rows_along(reduced.null, reduced.diagonal)
        inverse = InnerIteration(triangle, reduced.E, rows, _SAMPLED_SMALLEST, C=reduced.C)
        if (dense_rows := summed.summed(equations).U).nnz:
            inverse = replace(inverse, U=dense_rows).with_dense_rows(room, halt)
        if dominant and reduced.whole:
            return inverse, nominees

        entries = reduced.E.nnz + 2 * len(triangle.L) + 2 * getattr(reduced.C, "nnz", 0)
        step, spent = (1 + _LATER_STEPS) * np.dot(_STEP_SECONDS, [entries, len(scale)]), 0.0

        def watch(steps: Steps) -> bool:
            nonlocal spent
            if (spent := spent + step) > self.seconds:
                equations.notes["inner seconds"] = 2 * self.seconds
                raise Unfit("its inner iteration would take too long")
            on_trial = reduced.untied and len(steps) % _TRIAL_STEPS == _TRIAL_STEPS - 1
            if on_trial and _least_ritz_value(steps) < _WELL_CONNECTED:
                raise _PoorlyConnected
            return not halt[0]

        return _probed(inverse, nominees, scale, draws, watch, halt)


def _graph_of(gram: summed.SparseGram, room: float) -> tuple[Graph, Array, Tile]:
    """And what `without_copies` has left out, if that makes it a true one."""
    graph = Graph(gram.without_units(), not gram.U.nnz, room)
    if not (graph.dominant or graph.is_panel or gram.U.nnz):
        G, copies, null = without_copies(graph.G)
        if len(copies) and (rest := Graph(G, True, room - nbytes_of(G))).dominant:
            return rest, copies, null
    return graph, np.arange(0), None


def _sampled_factor(
    G: Tile, diagonal: Array, draws: np.random.Generator, halt: Array
) -> tuple[SparseTriangle, bool]:
    """The factor, and whether G was dominant as it stood."""
    from rebk_dask.compiled import sampled_cholesky as kernels

    n, arrays = len(diagonal), (G.data, G.indices, G.indptr)
    node = np.full((n, 4), -1, np.int32)
    edges, values, excess = np.empty((G.nnz, 2), np.int32), np.empty_like(G.data), diagonal.copy()
    node[:, kernels.DEGREE] = 0
    dropping = kernels.link(
        arrays, diagonal, SLACK, node, edges, values, excess, np.empty(kernels.GRADES)
    )
    node[:, kernels.SLOT], excess[excess < SLACK * diagonal] = -1, 0

    order, ends, used = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(2, np.int64)
    rows, L = np.empty(G.nnz + n, np.uint32), np.empty(G.nnz + n, G.dtype)
    star, sums, uniforms = np.empty(n, np.int32), np.empty(n + 1), draws.random(2 * n + 1009)
    live, turn = np.arange(n), 0
    while not halt[0]:
        degrees = node[live, kernels.DEGREE]
        live, degrees = live[degrees >= 0], degrees[degrees >= 0]
        if not len(live):
            break
        if used[1] + degrees.min() + len(live) > len(rows):
            rows, L = (np.resize(part, len(part) * 3 // 2 + degrees.min()) for part in (rows, L))
        low = live[degrees < degrees.mean() + 1]  # nodes of low degree first, for less fill
        factor = order, ends, rows, L
        kernels.eliminate(
            low, turn, node, edges, values, excess, uniforms, factor, star, sums, used
        )
        turn += 1
    if halt[0]:
        raise Unfit("it was cancelled")

    position, starts = np.empty(n, np.uint32), np.append(0, ends[:-1])
    position[order] = np.arange(n)
    # The last node of a part has no neighbours left, and a pivot of zero or of mere rounding.
    L, roots = L[: used[1]], L[starts].real
    vanished = (ends - starts == 1) & (roots**2 * diagonal[order] * SLACK > 1)
    held = np.flatnonzero((roots == 0) | vanished)
    L[starts[held]] = 1
    panels = np.stack([np.arange(n), np.ones(n, np.int64), starts, ends, starts], axis=1)
    return SparseTriangle(order, panels, position[rows[: used[1]]], L, held), not dropping


def _rows_along(null: Tile, diagonal: Array) -> Tile:
    """They make G definite along these null vectors, or the inner iteration would run away there.

    The inverse is then still one of G, up to a null vector.
    """
    lengths = np.sqrt(adjoint(abs(null) ** 2) @ diagonal)
    return sparse.csr_array(adjoint(null) * diagonal / lengths[:, None])


def _probed(
    inverse: InnerIteration,
    nominees: Tile,
    scale: Array,
    draws: np.random.Generator,
    watch: Callable[[Steps], bool],
    halt: Array,
) -> tuple[InnerIteration, Tile]:
    """Drive random vectors e to G e = 0 until one vanishes. Those that do not are null vectors."""
    smallest, rough = _SAMPLED_SMALLEST, replace(inverse, smallest=1.0)
    held = inverse.triangle.order[inverse.triangle.held]
    for _ in range(_MOST_HIDDEN + 1):
        e = ratio(draws.standard_normal(len(scale)), scale).astype(inverse.dtype)
        e[held] = 0
        for again, tolerance in enumerate((0.01 * _RESOLVED / np.sqrt(len(e)), 1e-5)):
            move, steps = rough.iterate(rough.times(e), tolerance, watch)
            e -= move
            resolved = norm(scale * e) <= _RESOLVED
            if resolved or not again:  # refining a null vector shows only the zero eigenvalue
                smallest = min(smallest, _least_ritz_value(steps))
            if resolved or halt[0]:
                return replace(rough, smallest=smallest), nominees
        found = sparse.csc_array(e[:, None] / norm(scale * e))
        nominees = sparse.hstack([nominees, found], format="csc")
        rows = sparse.vstack([rough.U, _rows_along(found, scale**2)], format="csr")
        rough = replace(rough, U=rows)
    raise Unfit("A has too many null vectors that it misses")


def _least_ritz_value(steps: Steps) -> float:
    if not steps:
        return 1.0
    alpha, beta = np.array(steps).T
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    beside = np.sqrt(np.abs(beta[:-1])) / alpha[:-1]
    return float(linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
