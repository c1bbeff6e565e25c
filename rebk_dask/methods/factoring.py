"""Making the factored metric of a one-block chain, by streamed QR or from a sketch."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rebk_dask.execution import triangles
from rebk_dask.execution.blas import blas_threads
from rebk_dask.methods import order, rank
from rebk_dask.methods.factor import Factor
from rebk_dask.methods.system import System
from rebk_dask.numeric import Array, adjoint, norms, ratio


@dataclass(frozen=True)
class Recipe:
    """Streamed QR or, with ``sketch_rows``, a sparse-sign sketch."""

    sketch_rows: int = 0
    spread: int = 4  # the signs in each column of the sketch
    attempt: int = 0
    rcond: float | None = None

    @property
    def phase(self) -> str:
        return "sketch" if self.sketch_rows else "factor"

    def rate(self, short: int) -> float:
        """The factor by which a step should shrink the error."""
        return float(np.sqrt(short / self.sketch_rows)) if self.sketch_rows else 0.0


def factorise(
    system: System, recipe: Recipe, wide: bool, y: Array
) -> tuple[Factor, Array, Array | None]:
    """One pass. Returns the metric, a better x than y, and a null vector that needs trying."""
    B = system.A.H if wide else system.A
    lengths = system.norms.rows if wide else system.norms.columns
    n, live = len(lengths), lengths > 0
    # For a tall matrix the residual of y rides along, which all but solves the problem.
    b, carried = (None, np.zeros((n, 0), y.dtype)) if wide else (system.b, y)
    if recipe.sketch_rows:
        seed = [system.seed, order.SKETCH, recipe.attempt]
        R = triangles.sketch(
            B, ratio(1.0, lengths), b, carried, recipe.sketch_rows, recipe.spread, seed
        )
    else:
        R = triangles.streamed_qr(B, ratio(1.0, lengths), b, carried)

    with blas_threads(None):
        if not live.all():
            R = R[:, np.append(live, np.ones(R.shape[1] - n, bool))]
        if R.shape[0] > R.shape[1]:
            R = _triangle(R)
        size = int(live.sum())
        R, projected, outside = R[:size, :size], R[:size, size:], norms(R[size:, size:])
        if recipe.rcond is None:
            inverse = rank.scaled(R, lengths[live], system.cutoff)
        else:
            inverse = rank.truncated(R, lengths[live], recipe.rcond, system.A.matrix.damp)

    def padded(rows: Array) -> Array:
        if live.all():
            return rows
        whole = np.zeros((n, rows.shape[1]), rows.dtype)
        whole[live] = rows
        return whole

    rate = recipe.rate(inverse.P.shape[1])
    metric = Factor.of(padded(inverse.P), lengths, 1 / (1 + rate) ** 2, inverse.dropped)
    suspect = None
    if recipe.sketch_rows and inverse.null_vector is not None:
        suspect = padded(inverse.null_vector)
    if wide:
        return metric, y, suspect

    gained = (y - system.x0)[live]
    if inverse.row_space is not None:
        for _ in range(2):  # the second time for the rounding of a large null-space part
            gained = inverse.row_space @ (adjoint(inverse.row_space) @ gained)
    if inverse.left is not None:
        projected = inverse.left @ projected
    # A sketch's own error is a share of the residual, which may be more than y's.
    helps = norms(projected) > 1.5 * rate / np.sqrt(1 - rate**2) * outside
    return metric, system.x0 + padded(gained) + metric.expand(projected * helps), suspect


def _triangle(rows: Array) -> Array:
    (geqrt,) = linalg.get_lapack_funcs(("geqrt",), (rows,))
    width = rows.shape[1]
    return np.triu(geqrt(min(128, width), np.asfortranarray(rows), overwrite_a=True)[0][:width])
