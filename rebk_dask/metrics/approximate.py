"""A randomized sparse factor of G = BᴴB, which has almost no fill, inside an inner iteration.

It is as good as exact where G is diagonally dominant: differences on any graph, and two-way panels.
Of another G it factors the dominant part, and probes find out what that has missed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from rebk_dask.execution import order
from rebk_dask.execution.waiting import stoppable
from rebk_dask.metrics.factor import one_block_of
from rebk_dask.metrics.gram import metric, summed
from rebk_dask.metrics.gram.inverses import InnerIteration, SparseTriangle
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation, Unfit
from rebk_dask.numeric import Array, Tile, norm, ratio
from rebk_dask.result.archive import saved

_SLACK = 1e-11  # the rounding in a row's sum, within which it counts as just dominant
_SAMPLED_SMALLEST = 0.2  # of the eigenvalues of the preconditioned G, where nothing was dropped
_SECONDS = 50e-9  # for each entry of G: the factor and the inner steps
_ROUGH = 3  # how many times as long those take where G is not dominant
_EDGE_BYTES = 40  # for each entry of G, with the factor
_MESH_BYTES = 6  # times log₂ n, for each entry of G: the exact factor of a plane mesh
_MOST_HIDDEN = 16  # null vectors that the probes may find
_RESOLVED = 1e-4  # as for the chain's own probe


@saved("approximate")
@dataclass(frozen=True)
class Approximate(Rung):
    name, phase, exact, patience = "approximate factor", "factor", True, 10
    rough: bool  # it goes on although G is not dominant
    products: float = 0.0  # in the sum of G, once a try has shown them

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations = situation.equations
        if (price := summed.price(situation)) is None:
            return
        seconds, entries, nbytes = price
        # Two entries a row make a graph, whose G is likely to be dominant.
        rough = not equations.notes.get("dominant", summed.row_length(equations) <= 2.1)
        yield Offer(
            cls(rough, equations.notes.get("products", 0.0)),
            equations.wide,
            f"{one_block_of(equations)}, factored by randomized Cholesky of their Gram matrix.",
            metric.PASSES,
            set_up=seconds + metric.OVERHEAD_SECONDS + _SECONDS * entries * _ROUGH**rough,
            nbytes=nbytes,
        )

    def in_full(self, offer: Offer, equations: Equations) -> Offer:
        guessed = "G bytes" not in equations.notes
        # It may prove too rough, so a guess leaves room for an exact factor that fills like a mesh.
        fill = _MESH_BYTES * np.log2(len(equations.scale)) * (guessed and self.rough)
        nbytes = summed.spare_for(equations, per_entry=max(_EDGE_BYTES, fill))
        return offer._replace(nbytes=nbytes, guessed=guessed)

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        gram, stop, scale = summed.summed(equations), equations.B.runner.stop, equations.scale
        room = equations.spare - gram.nbytes - _EDGE_BYTES * gram.G.nnz
        if room < 0:
            raise Unfit("it would not fit")
        sums, diagonal = abs(gram.G) @ np.ones(len(scale)), gram.G.diagonal().real
        equations.notes["dominant"] = bool((sums <= (2 + _SLACK) * diagonal).all())
        if not (self.rough or equations.notes["dominant"]):
            raise Unfit("the Gram matrix is not diagonally dominant")
        draws = order.generator(equations.seed, order.SKETCH)
        triangle, dominant = stoppable(stop, lambda halt: _sampled_factor(gram, draws, halt))
        nominees = stoppable(stop, lambda halt: triangle.null_vectors(scale, len(scale), halt))
        inverse = plain = InnerIteration(triangle, gram.G, gram.U, _SAMPLED_SMALLEST)
        if gram.U.nnz:
            inverse = stoppable(stop, lambda halt: plain.with_dense_rows(room, halt), None)
        if not dominant:
            given = inverse, nominees, scale, draws
            inverse, nominees = stoppable(stop, lambda halt: _probed(*given, halt))
        return metric.finish(equations, inverse, nominees, x, gram.gradient(equations, x))


def _sampled_factor(
    gram: summed.SparseGram, draws: np.random.Generator, halt: Array
) -> tuple[SparseTriangle, bool]:
    """The factor, and whether G was dominant as it stood."""
    from rebk_dask.compiled import sampled_cholesky as kernels

    G, n = gram.G, gram.G.shape[0]
    diagonal, node = np.array(G.diagonal().real), np.full((n, 4), -1, np.int32)
    edges, values, excess = np.empty((G.nnz, 2), np.int32), np.empty_like(G.data), diagonal.copy()
    node[:, kernels.DEGREE] = 0
    dropping = kernels.link(
        gram.arrays, diagonal, _SLACK, node, edges, values, excess, np.empty(kernels.GRADES)
    )
    node[:, kernels.SLOT], excess[excess < _SLACK * diagonal] = -1, 0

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
    vanished = (ends - starts == 1) & (roots**2 * diagonal[order] * _SLACK > 1)
    held = np.flatnonzero((roots == 0) | vanished)
    L[starts[held]] = 1
    panels = np.stack([np.arange(n), np.ones(n, np.int64), starts, ends, starts], axis=1)
    return SparseTriangle(order, panels, position[rows[: used[1]]], L, held), not dropping


def _probed(
    inverse: InnerIteration, nominees: Tile, scale: Array, draws: np.random.Generator, halt: Array
) -> tuple[InnerIteration, Tile]:
    """Drive random vectors e to G e = 0 until one vanishes. Those that do not are null vectors."""
    smallest, rough = _SAMPLED_SMALLEST, replace(inverse, smallest=1.0)
    held = inverse.triangle.order[inverse.triangle.held]
    for _ in range(_MOST_HIDDEN + 1):
        e = ratio(draws.standard_normal(len(scale)), scale).astype(inverse.dtype)
        e[held] = 0
        for again, tolerance in enumerate((0.01 * _RESOLVED / np.sqrt(len(e)), 1e-5)):
            move, steps = rough.iterate(rough.times(e), tolerance, halt)
            e -= move
            resolved = norm(scale * e) <= _RESOLVED
            if resolved or not again:  # refining a null vector shows only the zero eigenvalue
                smallest = min(smallest, _least_ritz_value(steps))
            if resolved or halt[0]:
                return replace(rough, smallest=smallest), nominees
        e /= norm(scale * e)
        nominees = sparse.hstack([nominees, sparse.csc_array(e[:, None])], format="csc")
        # One more row makes G definite along e, or the inner iteration would run away there. The
        # inverse is then still one of G, up to a null vector.
        row = sparse.csr_array((scale**2 * e).conj()[None])
        rough = replace(rough, U=sparse.vstack([rough.U, row], format="csr"))
    raise Unfit("A has too many null vectors that it misses")


def _least_ritz_value(steps: list[tuple[float, float]]) -> float:
    if not steps:
        return 1.0
    alpha, beta = np.array(steps).T
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    beside = np.sqrt(np.abs(beta[:-1])) / alpha[:-1]
    return float(linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
