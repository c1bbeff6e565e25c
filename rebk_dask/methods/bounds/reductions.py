"""The ways to read A into a model that fits in memory, each with its price."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rebk_dask.execution import grams, lapack, triangles
from rebk_dask.execution.inspection import above_noise
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.waiting import stoppable
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.methods.bounds.active_set import TriangleModel
from rebk_dask.methods.bounds.hessians import DampedRows, Dense
from rebk_dask.methods.bounds.model import Model, Reduction, powers_of_two
from rebk_dask.methods.bounds.pivoting import GramModel
from rebk_dask.methods.system import System
from rebk_dask.metrics import factor, rank
from rebk_dask.metrics.interface import Offer, Situation
from rebk_dask.metrics.second_look import SingularBasis
from rebk_dask.numeric import EPS, Array, norm, norms
from rebk_dask.result.archive import saved

_PIVOTING_FLOPS, _ACTIVE_SET_FLOPS = 3, 40  # times n³, at the rate of a matrix product
_SYRK_GAIN = 1.5  # over the rate of a matrix product
_GRAM_NOISE = 1e-14  # in an operator's products; more would swamp the shift of G's factors
_SPARSE_FLOPS = 400  # dense flops that take as long as one product of sparse entries
_BLOCK_BYTES = 2**25  # of the products of one pass with unit vectors
_LIFT = 2  # roundings of a column that are added below a singular triangle, so that it inverts


@saved("bounded gram")
@dataclass(frozen=True)
class Gram(Reduction):
    name = "dense Gram"

    def offer(self, system: System, situation: Situation) -> Offer | None:
        costs = situation.costs
        A, (m, n) = system.A, map(float, system.A.shape)
        readable = A.holds_strips or A.matrix.matrix_free
        if system.wide or not readable or system.noise > _GRAM_NOISE:
            return None
        if A.matrix.matrix_free:
            seconds = costs.products(2 * n, 1)
        else:
            flops = min(_sparse_flops(A), m * n**2 / _SYRK_GAIN)
            seconds = costs.arithmetic(flops) * ("dense G" not in system.notes[False])
        seconds += costs.arithmetic(_PIVOTING_FLOPS * n**3) * system.x0.shape[1]
        copies = max(4, grams.copies_of_dense_gram(A, situation.threads))
        sentence = f"A is reduced to the Gram matrix of its {n:.0f} columns, for block pivoting."
        return Offer(self, False, sentence, self.passes, seconds, nbytes=copies * 8 * n**2)

    def reduce(self, system: System, x: Array) -> tuple[Model, Array | None]:
        A, (m, n), scale = system.A, system.A.shape, powers_of_two(system.norms.columns)
        if A.matrix.matrix_free:
            G = np.hstack([A.normal("gram", units)[0] for units in _unit_vectors(A, n)])
            scale = _true_scale(system, np.sqrt(np.abs(G.diagonal())))
            return GramModel(
                scale, m, system.noise, Dense((G + G.T) / 2 / scale / scale[:, None])
            ), None
        sums = system.notes[False].pop("dense G", None)  # the first pass may have summed it
        if sums is None and _sparse_flops(A) < m * float(n) ** 2 / _SYRK_GAIN:
            sums = grams.sparse_gram(A, system.b, x, n, np.inf, np.inf)
            G = sums.G.toarray()
        else:
            sums = sums or grams.dense_gram(A, system.b, x)
            G = np.triu(sums.G)
            G += np.triu(G, 1).T
        g = (sums.rhs - G @ x) / scale[:, None]
        G /= scale
        G /= scale[:, None]
        return GramModel(scale, m, system.noise, Dense(G)), g


@saved("bounded rows")
@dataclass(frozen=True)
class Rows(Reduction):
    """A wide A is its own model. ``count`` is its rows without those that damping added."""

    name = "dense rows"
    count: int
    damping: Array | float = 0.0

    def offer(self, system: System, situation: Situation) -> Offer | None:
        costs = situation.costs
        m, n = float(self.count), float(system.A.shape[1])
        if m >= n:
            return None
        seconds = costs.arithmetic(_ACTIVE_SET_FLOPS * m * m * n) * system.x0.shape[1]
        seconds += costs.products(m, 1) * system.A.matrix.matrix_free
        sentence = f"The {self.count} rows of A are held in memory, and solved exactly there."
        return Offer(self, system.wide, sentence, self.passes, seconds, nbytes=8 * 8 * m * n)

    def reduce(self, system: System, x: Array) -> tuple[Model, Array | None]:
        A, scale = system.A, powers_of_two(system.norms.columns)
        if A.matrix.matrix_free:
            blocks = [A.H.times("design", units).T for units in _unit_vectors(A.H, self.count)]
        else:
            blocks = A.map_blocks("design", Panel.dense, A.matrix.body[0])
        C = np.vstack(blocks)
        del blocks
        if A.matrix.matrix_free:
            scale = _true_scale(system, np.hypot(norms(C), self.damping))
        C = C / scale
        residual = system.b[: self.count] - C @ (x * scale[:, None])
        if system.wide:
            level = rank.zero_level(system.cutoff, C)
            return TriangleModel(
                scale, self.count, system.noise, np.asfortranarray(C), level, "rows"
            ), residual
        squares = (self.damping / scale) ** 2
        g = C.T @ residual - (squares * scale)[:, None] * x
        return GramModel(scale, self.count, system.noise, DampedRows(C, squares)), g


@saved("bounded qr")
@dataclass(frozen=True)
class Triangle(Reduction):
    name = "QR"

    def offer(self, system: System, situation: Situation) -> Offer | None:
        costs = situation.costs
        A, (m, n), k = system.A, map(float, system.A.shape), system.x0.shape[1]
        if system.wide:
            return None
        seconds = costs.arithmetic(2 * m * n**2 + _ACTIVE_SET_FLOPS * n**3 * k)
        nbytes = max(factor.factor_bytes(int(n), 8), 6 * 8 * n**2) + 8 * n * k
        if A.matrix.matrix_free:
            seconds, nbytes = seconds + costs.products(n, 1), nbytes + 8 * m * n
        elif not A.holds_strips:
            nbytes += 2 * A.strip_bytes.max()  # QR needs whole rows
        sentence = f"A is reduced by QR to a triangle of order {n:.0f}, for an active-set method."
        return Offer(self, False, sentence, self.passes, seconds, nbytes=nbytes)

    def reduce(self, system: System, x: Array) -> tuple[Model, Array | None]:
        A, (m, n), scale = system.A, system.A.shape, powers_of_two(system.norms.columns)
        stop, cutoff = A.runner.stop, system.cutoff
        carried = x if x.shape[1] <= n else x[:, :0]  # many would make the triangle much larger

        def read(basis: Array) -> Array:
            return triangles.streamed_qr(A, basis, system.b if carried.size else None, carried)

        R = np.require(read(1 / scale), requirements="W")
        if A.matrix.matrix_free:
            R[:, :n] *= scale
            R[:, :n] /= (scale := _true_scale(system, norms(R[:, :n])))
        level = rank.zero_level(cutoff, R[:n, :n])
        noise = max(level, EPS * m * level / cutoff)
        form = "triangle"
        if not stoppable(stop, lambda _: _clear_of(R[:n, :n], noise), None):
            basis = stoppable(stop, lambda _: SingularBasis.of(R[:n, :n], scale), None)
            if rank.in_doubt(basis.values, level, noise):
                R = basis.restored(read(basis.V))
            rounding, form = max(EPS, *A.matrix.noise), "lifted"
            R = stoppable(stop, lambda _: lifted(R, n, rounding), None)
        model = TriangleModel(scale, m, system.noise, np.asfortranarray(R[:n, :n]), level, form)
        return model, R[:n, n:] if len(R) > n else None


def lifted(R: Array, n: int, rounding: float) -> Array:
    """The triangle of R with its first n columns made independent, by no more than rounding.

    Cutting the rank instead would cut the gradient too, which a face of full rank needs.
    """
    return triangles.triangle_of(R, _LIFT * rounding * np.eye(n, R.shape[1]))


def _true_scale(system: System, lengths: Array) -> Array:
    """Of an operator, whose norms were only estimates until now."""
    if not system.streamed:
        lengths = above_noise(system.A, lengths, max(system.A.matrix.noise))
    return powers_of_two(lengths)


def _sparse_flops(A: Operator) -> float:
    matrix = A.matrix
    rows = matrix.body[0].length
    return _SPARSE_FLOPS * matrix.entries**2 / rows if matrix.sparse and matrix.entries else np.inf


def _unit_vectors(A: Operator, count: int) -> Iterator[Array]:
    width = max(1, _BLOCK_BYTES // (8 * max(A.shape)))
    starts = range(0, count, width)
    return (np.eye(A.shape[1], min(width, count - start), -start) for start in starts)


def _clear_of(R: Array, level: float) -> bool:
    with np.errstate(all="ignore"):
        P, singular = lapack.triangular_inverse(R)
        return not singular and level * norm(P) < 1
