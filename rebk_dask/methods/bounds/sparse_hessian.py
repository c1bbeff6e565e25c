"""A sparse G, for meshes and networks. One order serves the factors of all its faces."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import sparse

from rebk_dask.errors import Stopped
from rebk_dask.execution.waiting import stoppable
from rebk_dask.methods.bounds.hessians import Hessian, Solve, cholesky
from rebk_dask.methods.bounds.model import Model, Reduction, Singular, powers_of_two
from rebk_dask.methods.bounds.pivoting import GramModel
from rebk_dask.methods.system import System
from rebk_dask.metrics import sparse_gram
from rebk_dask.metrics.gram import metric, summed
from rebk_dask.metrics.interface import Offer, Situation, Unfit
from rebk_dask.numeric import Array, Tile
from rebk_dask.result.archive import saved

_SHIFT = 1e-14  # less than a dense G needs, since each sum has few terms
_WOODBURY_LOSS = 30  # times ‖U‖²: the identity cancels terms that large where only U fills a gap
_FACTORS = 25  # that pivoting and its guess take together
_SECONDS = "seconds of a face's factor"  # a note: at least so many
_LEAST_ORDER = 500  # below which a dense G is quick, and needs no compiled kernels


@saved("sparse hessian")
@dataclass(frozen=True, eq=False)
class Sparse(Hessian):
    """G + UᵀU, where U holds the few dense rows."""

    G: Tile  # with every diagonal entry stored
    U: Tile
    order: Array
    panels: Array
    rows: Array

    @property
    def shift(self) -> float:
        return _SHIFT * (1 + _WOODBURY_LOSS * float(self.U.data @ self.U.data))

    def times(self, v: Array) -> Array:
        return self.G @ v + self.U.T @ (self.U @ v) if self.U.nnz else self.G @ v

    def solver(self, free: Array, diagonal: Array, halt: Array) -> Solve:
        G, face = self.G, free[:, 0]
        owner = np.repeat(np.arange(len(face)), np.diff(G.indptr))
        values = G.data * (face[owner] & face[G.indices])
        values[owner == G.indices] += np.where(face, diagonal[:, 0] + self.shift, 1)
        gram = summed.SparseGram(sparse.csr_array((values, G.indices, G.indptr)), self.U, diagonal)
        triangle = sparse_gram._factor(gram, self.order, self.panels, self.rows, 0.0, halt)
        if halt[0]:
            raise Stopped
        if len(triangle.held):
            raise Singular
        return self._with_dense_rows(lambda g: triangle.solve(g * free, 0.0))

    def _with_dense_rows(self, solve: Callable[[Array], Array]) -> Solve:
        """By Woodbury's identity."""
        if not self.U.nnz:
            return solve
        Z = solve(self.U.T.toarray())
        small = cholesky(self.U @ Z, 1.0)
        return lambda g: (step := solve(g)) - Z @ small(self.U @ step)


@saved("bounded sparse gram")
@dataclass(frozen=True)
class SparseGram(Reduction):
    name, retried = "sparse Gram", True
    seconds: float = 0.0  # for one factor; it is given up as soon as it is known to take longer

    def offer(self, system: System, situation: Situation) -> Offer | None:
        n, known = system.A.shape[1], situation.equations.notes.get(_SECONDS, 0.0)
        if n < _LEAST_ORDER or not system.A.matrix.entries:
            return None
        if (price := summed.price(situation)) is None:
            return None
        seconds, entries, nbytes = price
        factors = _FACTORS * system.x0.shape[1]
        each = max(known, sparse_gram._ORDER_SECONDS * entries)
        return Offer(
            SparseGram(max(2 * each, situation.staying / factors)),
            False,
            f"A is reduced to the sparse Gram matrix of its {n} columns, for block pivoting.",
            self.passes,
            seconds + metric.OVERHEAD_SECONDS + factors * each,
            nbytes=nbytes if known < inf else inf,
        )

    def reduce(self, system: System, x: Array) -> tuple[Model, Array | None]:
        equations, scale = system.equations(False), powers_of_two(system.norms.columns)
        gram, notes, rate = summed.summed(equations), equations.notes, sparse_gram._FLOP_RATE
        inverse = sparse.diags_array(1 / scale, format="csr")
        G = inverse @ gram.G @ inverse + sparse.eye_array(len(scale)) * np.finfo(float).tiny
        G.indices, G.indptr = (part.astype(np.int32) for part in (G.indices, G.indptr))
        layout = stoppable(
            system.A.runner.stop, lambda halt: sparse_gram._analyse(G, self.seconds * rate, halt)
        )
        notes[_SECONDS] = 2 * self.seconds
        if layout is None:
            raise Unfit("it would fill in too much")
        width, height = layout[1][:, 1].astype(float), layout[1][:, 3] - layout[1][:, 2]
        entries, flops = width @ height, width @ (height - width / 2) ** 2
        notes[_SECONDS] = flops / rate + sparse_gram._FILL_SECONDS * entries
        if notes[_SECONDS] > self.seconds:
            raise Unfit("it would fill in too much")
        notes[_SECONDS] = inf  # whatever happens now, it is not tried again
        if 8 * (2 * entries + 2 * gram.U.shape[0] * len(scale)) + 4 * gram.nbytes > system.spare:
            raise Unfit("its fill would not fit")
        del notes["G"]
        hessian = Sparse(G, sparse.csr_array(gram.U @ inverse), *layout)
        model = GramModel(scale, system.A.shape[0], system.noise, hessian)
        return model, gram.gradient(equations, x) / scale[:, None]
