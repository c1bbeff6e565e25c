"""The coefficients, from the triangle of the design.

With instruments Z, the rows of the triangle that span Z hold every column's projection on it. So
two-stage least squares is the same small problem, and without instruments Z is X.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rebk_dask.errors import InputError
from rebk_dask.execution import lapack
from rebk_dask.numeric import Array, norms
from rebk_dask.regression.absorbing import Absorbed, absorb
from rebk_dask.regression.contrasts import Layout
from rebk_dask.regression.design import Design
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import Sample
from rebk_dask.regression.solves import Solves
from rebk_dask.regression.triangle import Sifted, sift, triangle

_RTOL = 1e-10  # on the norm of the coefficients, so that the small ones have digits too
_TOLERATED = 1e-5  # of what is left of a column, that the effects may at worst be off by
_MOST_ROUNDS = 3


@dataclass(frozen=True)
class Moments:
    """Weighted, of the design as it is before any effects are taken out."""

    weight: float
    squares: Array
    sums: Array


@dataclass(frozen=True)
class Estimate:
    layout: Layout
    moments: Moments
    absorbed: Absorbed
    rounding: Array  # what the rounding of its data could leave of each column
    errors: Array  # what the effects could
    Z: Sifted
    X: Sifted
    x: Array  # for each outcome, of the regressors that were kept
    root: Array  # takes scores that are whitened for Z to coefficients

    def residual(self, outcome: int) -> Array:
        """As a combination of the design's columns."""
        combination = np.zeros(self.layout.design.width)
        combination[self.X.kept], combination[self.layout.outcomes[outcome]] = (
            -self.x[:, outcome],
            1,
        )
        return combination


def _add_moments(total: Array | None, piece: Piece, design: Design) -> Array:
    """For each column: Σw, Σwx and Σwx²."""
    total = np.zeros((3, design.width)) if total is None else total
    for part in piece.cut(design.height()):
        block, weights = design.block(part), np.ones(part.height)
        if design.weights is not None:
            weights = part.number(design.weights)
        total[0] += weights.sum()
        total[1] += weights @ block
        total[2] += weights @ (block * block)
    return total


def _moments(sample: Sample, design: Design) -> Moments:
    (weight, *_), sums, squares = sample.rows.fold("moments", _add_moments, np.add, design)
    if not np.isfinite(squares).all():
        raise InputError("Some values are so large that their squares overflow. Rescale them.")
    return Moments(weight, squares, sums)


def estimate(
    sample: Sample, effects: list[Expression], layout: Layout, solves: Solves, probe: bool
) -> Estimate:
    design, solved = layout.design, solves.count
    moments = _moments(sample, design)
    rounding = layout.precision * np.sqrt(moments.squares + moments.weight * design.shifts**2)
    instruments = np.concatenate([layout.exogenous, layout.instruments])
    regressors = np.concatenate([layout.exogenous, layout.endogenous])
    absorbed, lengths, errors = Absorbed(design, design), np.sqrt(moments.squares), 0 * rounding
    for again in range(_MOST_ROUNDS):
        if effects:
            absorbed = absorb(sample, effects, absorbed, solves, probe and not again)
            errors = (errors if again else lengths) * absorbed.error
        R = triangle(sample.rows, absorbed.shared, sample.used, design.width)
        X = sift(R, regressors, rounding)
        Z = sift(R, instruments, rounding) if len(layout.instruments) else X
        # Where little is left of a column, the error of its effects may be much of that.
        columns = np.concatenate([regressors, instruments, layout.outcomes])
        left = np.concatenate([X.left, Z.left, norms(X.R[len(X.kept) :, layout.outcomes])])
        allowed = np.maximum(_TOLERATED * left, rounding[columns])
        if (errors[columns] <= allowed).all() or not solves.converged:
            break
    A, B = Z.top[:, X.kept], Z.top[:, layout.outcomes]
    root = _pseudoinverse(A, X, Z, layout, rounding)
    x = linalg.solve_triangular(A, B) if X is Z else root @ B
    if solves.count == solved and len(x):  # the one solve, which budgets and callbacks apply to
        x = solves.run(A / (sizes := norms(A)), B, _RTOL)[0] / sizes[:, None]
    return Estimate(layout, moments, absorbed, rounding, errors, Z, X, x, root)


def _pseudoinverse(A: Array, X: Sifted, Z: Sifted, layout: Layout, rounding: Array) -> Array:
    if X is Z:
        return lapack.triangular_inverse(A)[0]
    projected = sift(
        np.hstack([A, np.eye(len(A))]),
        np.arange(len(X.kept)),
        np.append(rounding[X.kept], np.zeros(len(A))),
    )
    for k in np.delete(X.kept, projected.kept):
        raise InputError(
            f"The instruments do not identify {layout.names[k]!r}: beside the other regressors and "
            "the absorbed effects, they explain none of it."
        )
    count = len(X.kept)
    return linalg.solve_triangular(projected.top[:, :count], projected.top[:, count:])
