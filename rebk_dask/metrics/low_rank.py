"""A Nyström approximation of G's largest eigenvalues, with the diagonal for the rest.

It suits a falling spectrum whose square does not fit or costs too much: kernels, random features
(Frangella, Tropp and Udell, 2023).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rebk_dask.execution import grams, order
from rebk_dask.execution.waiting import stoppable
from rebk_dask.metrics.diagonal import DiagonalMetric, is_even
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation
from rebk_dask.numeric import EPS, Array, Tile, adjoint, inner, norm
from rebk_dask.result.archive import saved

_LEAST_RANK = 16
_FIRST_SHARE, _LAST_SHARE = 1 / 4, 1 / 2  # of the short side; beyond that a whole factor is better
_FIRST_RANK = 1500  # the small factorisations grow with its square
_EXPECTED_PASSES = 30
_SPARSE_GAIN = 3  # sparse spectra fall slowly, so no more is expected of it than this
_LEAST_SPARSE_SHARE = 1 / 20  # of the short side, and nothing at all of a lower rank
_PAID = 1.5  # by how much twice the rank must promise to cut the passes
_LONGEST = 7  # times the passes so far, that a chain which has stopped is taken to need
_SPARSE_SLOWNESS = 50  # of a sparse product's arithmetic, beside a dense one's
_SURE_GAIN = 10  # the most that is expected for an operator, since steps find outliers anyway
_SPREAD = 2  # signs in each row of the test matrix
_DEPTH = 1e-12  # eigenvalues below this share of the largest are lost to rounding


@saved("low-rank metric")
@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankMetric(Metric):
    """M = D (I − U diag(1 − kept) Uᴴ) D, which flattens the largest eigenvalues to one level."""

    roots: Array  # D
    U: Array
    kept: Array

    def apply(self, h: Array) -> tuple[Array, Array]:
        scaled = self.roots[:, None] * h
        along = adjoint(adjoint(scaled) @ self.U)
        # As the square of M's root, so that it stays positive however much cancels.
        half = scaled - self.U @ ((1 - np.sqrt(self.kept))[:, None] * along)
        z = scaled - self.U @ ((1 - self.kept)[:, None] * along)
        return self.roots[:, None] * z, inner(half, half)


@saved("low rank")
@dataclass(frozen=True)
class LowRank(Rung):
    name, phase, patience, from_products = "low-rank", "low rank", 10, True
    rank: int
    uniform: bool = False

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, costs, B = situation.equations, situation.costs, situation.equations.B
        earlier = [rung for rung in situation.tried if isinstance(rung, cls)]
        # A null space calls for steps that keep x least, on the side that allows any residual.
        wide = equations.wide and not situation.singular
        B = B if wide == equations.wide else B.H
        short, itemsize = B.shape[1], equations.x0.itemsize
        rank = min(_FIRST_RANK, _FIRST_SHARE * min(B.shape))
        gain = _SPARSE_GAIN if B.matrix.sparse else np.inf
        if earlier and situation.null_space:
            rank = earlier[-1].rank
        elif isinstance(situation.metric, LowRankMetric):
            kept = situation.metric.kept  # if the spectrum goes on falling as it has
            gain = np.sqrt(kept[-1] / kept[len(kept) // 2])
            rank = 2 * earlier[-1].rank * (gain > _PAID)
        copies = 2 + situation.threads
        fitting = equations.spare / (copies * short * itemsize)
        # Applying it must not take longer than the pass that it saves.
        rank = int(min(rank, fitting, costs.one_pass / costs.reading(3 * short * itemsize)))
        columns = equations.x0.shape[1] + 1
        if B.matrix.matrix_free and not earlier:
            # It takes at most twice the products so far. The scaled G has the trace `short`, so
            # the eigenvalues that are left are at most short / rank.
            rank = int(min(rank, 2 * columns * situation.spent))
            gain = min(_SURE_GAIN, np.sqrt(situation.largest * rank / short))
            rank *= gain > _PAID
        grows = not earlier or situation.null_space or rank > 1.3 * earlier[-1].rank
        if (
            situation.tried
            and B.holds_strips
            and grows
            and _LEAST_RANK <= rank <= _LAST_SHARE * short
            and not (B.matrix.sparse and rank < _LEAST_SPARSE_SHARE * short)
        ):
            needed = situation.spent + min(situation.remaining, _LONGEST * situation.spent)
            passes = max(_EXPECTED_PASSES, needed / gain)
            products = costs.arithmetic(2 * B.matrix.entries * rank)
            if B.matrix.matrix_free:
                products = costs.products(2 * rank, columns)
            yield Offer(
                cls(rank, situation.singular),
                wide,
                f"A metric of rank {rank} flattens the largest singular values.",
                passes,
                set_up=products * (_SPARSE_SLOWNESS if B.matrix.sparse else 1)
                + costs.arithmetic((6.0 * short + 10 * rank) * rank**2),
                step=costs.reading(3 * short * rank * itemsize),
            )

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        B, scale, n = equations.B, equations.scale, len(equations.scale)
        diagonal = DiagonalMetric.of(scale, self.uniform or is_even(scale))
        draws, roots = order.generator(equations.seed, order.SKETCH, self.rank), diagonal.roots
        rows = np.tile(np.arange(n), _SPREAD)
        columns = np.concatenate([draws.permutation(n) % self.rank for _ in range(_SPREAD)])
        values = draws.choice([-1.0, 1.0], len(rows)) * draws.uniform(0.5, 1.5, len(rows))
        test = sparse.csr_array((values, (rows, columns)), shape=(n, self.rank))
        Y = [grams.gram_times(B, sparse.diags_array(roots, format="csr") @ test)]
        U, values = stoppable(B.runner.stop, lambda _: _eigenpairs(Y.pop(), roots, test), None)

        # A vector's rounding, in proportion to λ₁/λ, would carry x into any null space.
        depth = 100 * EPS / equations.rtol if diagonal.keeps_range and not B.matrix.damp else 0
        level = max(values[-1], values[0] * min(max(_DEPTH, depth), 1e-2))
        count = max(1, np.count_nonzero(values > level))
        U, kept, roots = U[:, :count], level / values[:count], roots / np.sqrt(level)
        weights = np.maximum(1 - np.einsum("ij,ij,j->i", U, U.conj(), 1 - kept).real, kept[0])
        lengths = roots * np.sqrt(weights)
        metric = LowRankMetric(
            roots=roots,
            U=U,
            kept=kept,
            scale=scale,
            rank=diagonal.rank,
            size=norm(lengths),
            scaled_size=norm(lengths * scale),
            keeps_range=diagonal.keeps_range,
        )
        return metric, x


def _eigenpairs(Y: Array, roots: Array, test: Tile) -> tuple[Array, Array]:
    """Of Y (ΩᴴY)⁺ Yᴴ, the largest first, where Y is the scaled G times the test matrix Ω."""
    Y = np.require(Y, requirements="W")
    Y *= roots[:, None]
    values, vectors = np.linalg.eigh(test.T @ Y)
    sound = values > _DEPTH * values[-1]
    Y = Y @ (vectors[:, sound] / np.sqrt(values[sound]))
    values, vectors = np.linalg.eigh(adjoint(Y) @ Y)
    sound = np.flatnonzero(values > _DEPTH * values[-1])[::-1]
    U = Y @ (vectors[:, sound] / np.sqrt(values[sound]))
    del Y
    # The squares have cost it its orthogonality, which M needs to stay positive.
    return U @ np.linalg.inv(np.linalg.cholesky(adjoint(U) @ U, upper=True)), values[sound]
