"""From a curve to the part of the path that a result has, and to its verdict."""

from collections.abc import Callable

import numpy as np

from rebk_dask.methods.regularization.rules import ROUGH, Curve, Rule
from rebk_dask.numeric import Array
from rebk_dask.result import Status
from rebk_dask.result.path import Piece


def piece_of(rule: Rule, curve: Curve, solutions: Callable[[Array], Array]) -> Piece:
    chosen = rule.choose(curve)
    rows = rule.shown(curve, chosen)
    shown, doubts = Curve(*(part[rows] for part in curve)), rule.doubts(curve, chosen)
    freedom = np.broadcast_to(shown.freedom, shown.residuals.shape).copy()
    figures = shown.residuals, shown.penalties, freedom, shown.errors
    chosen = chosen - rows.start
    return Piece(shown.strengths, solutions(shown.strengths), *figures, chosen, rule.rows, doubts)


def needed_errors(rule: Rule, piece: Piece) -> Array:
    """For each right-hand side, the worst error of the solutions that must be accurate."""
    return piece.at_choice(piece.errors) if rule.strengths is None else piece.errors.max(axis=0)


def status_of(errors: Array, rtol: float) -> Status:
    if errors.max() <= rtol:
        return Status.CONVERGED
    return Status.ROUNDING_FLOOR if errors.max() <= ROUGH else Status.ILL_CONDITIONED
