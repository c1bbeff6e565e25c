"""What `regularize` reports: a path of strengths, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require
from rebk_dask.host.caches import give_matplotlib_a_folder
from rebk_dask.numeric import Array
from rebk_dask.result import views
from rebk_dask.result.archive import saved
from rebk_dask.result.records import Result

WITHIN_NOISE = 1.01  # times the noise, up to which a residual counts as explained by it
_AT_REST = 1e-3  # the L-curve's speed, below which its curvature means nothing
_LINE, _CHOICE = "#2f7fdb", "#d9771a"


def gcv_scores(residuals: Array, freedom: Array, rows: Any) -> Array:
    spare = rows - freedom
    with np.errstate(all="ignore"):
        return np.where(spare > 1e-9 * rows, rows * (residuals / spare) ** 2, np.inf)


def curvatures(strengths: Array, residuals: Array, penalties: Array) -> Array:
    """Of the L-curve in logarithms. They are NaN at its ends, and where it has come to rest."""
    bends = np.full(residuals.shape, np.nan)
    if len(strengths) < 3:
        return bends
    with np.errstate(all="ignore"):
        along, point = np.log(strengths), np.log([residuals, penalties])
        speed = np.gradient(point, along, axis=1)
        turn, size = np.gradient(speed, along, axis=1), np.hypot(*speed)
        found = (speed[0] * turn[1] - speed[1] * turn[0]) / size**3
    bends[1:-1] = np.where(size > _AT_REST, found, np.nan)[1:-1]
    return bends


@saved("piece of a path")
@dataclass(frozen=True, eq=False)
class Piece:
    """For right-hand sides that were solved together. They are the last dimension."""

    strengths: Array
    solutions: Array
    residuals: Array
    penalties: Array
    freedom: Array
    errors: Array
    chosen: Array
    rows: int
    doubts: list[str]

    def at_choice(self, values: Array) -> Array:
        return values[self.chosen, ..., np.arange(len(self.chosen))].T


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """The outcome of `regularize`.

    With several right-hand sides, every array but ``strengths`` ends in b's further dimensions.

    Attributes
    ----------
    strength : float or numpy.ndarray
        The one that the rule chose. It is NaN if the call was stopped before there was a path.
    x : numpy.ndarray
        The solution at that strength.
    strengths : numpy.ndarray
        All of them, the weakest first.
    solutions : numpy.ndarray
        A row for each strength.
    residual_norms : numpy.ndarray
        ‖b − Ax‖ for each.
    penalty_norms : numpy.ndarray
        ‖Lx‖ for each.
    degrees_of_freedom : numpy.ndarray
        The trace of the matrix that takes b to Ax. Where A was not decomposed, it is estimated.
    error_estimates : numpy.ndarray
        The relative error of each solution. Unless the strengths were named, only the chosen one
        has to meet ``rtol``.
    rule : str
        The rule that chose.
    noise : numpy.ndarray or None
        As it was given.
    result : Result
        Of the chosen x, with its residual, status, history and plan.
    """

    strength: Any
    x: Array = field(repr=False)
    strengths: Array = field(repr=False)
    solutions: Array = field(repr=False)
    residual_norms: Array = field(repr=False)
    penalty_norms: Array = field(repr=False)
    degrees_of_freedom: Array = field(repr=False)
    error_estimates: Array = field(repr=False)
    rule: str
    noise: Any = field(repr=False)
    result: Result = field(repr=False)
    _rows: Array = field(repr=False)

    @classmethod
    def of(cls, result: Result, rule: str, noise: Any) -> "RegularizationPath":
        """Where groups of right-hand sides have different grids, NaN fills what one lacks."""
        pieces: Sequence[tuple[Array, Piece]] = result._pieces
        n, trailing, k = len(result.x), result.x.shape[1:], result.x[0].size
        strengths = np.unique(np.concatenate([[], *(piece.strengths for _, piece in pieces)]))
        solutions = np.full((len(strengths), n, k), np.nan, result.x.dtype)
        figures, (chosen, rows) = np.full((4, len(strengths), k), np.nan), np.full((2, k), np.nan)
        for columns, piece in pieces:
            places = np.searchsorted(strengths, piece.strengths)[:, None]
            solutions.swapaxes(1, 2)[places, columns] = piece.solutions.swapaxes(1, 2)
            own = piece.residuals, piece.penalties, piece.freedom, piece.errors
            figures[:, places, columns] = own
            chosen[columns], rows[columns] = piece.strengths[piece.chosen], piece.rows
        strength = chosen.reshape(trailing) if trailing else float(chosen[0])
        residuals, penalties, freedom, errors = figures.reshape(4, len(strengths), *trailing)
        arrays = solutions.reshape(-1, n, *trailing), residuals, penalties, freedom, errors
        return cls(strength, result.x, strengths, *arrays, rule, noise, result, rows)

    @property
    def converged(self) -> bool:
        """Whether the chosen solution met ``rtol``, and every other one if they were named."""
        return self.result.converged

    @property
    def passes(self) -> float:
        """The reads of A for the whole path."""
        return self.result.passes

    def summary(self) -> str:
        """The choice, how the call ended, and any doubt."""
        chosen = np.ravel(self.strength)
        if not len(chosen := chosen[~np.isnan(chosen)]):
            return f"No strength was chosen. {self.result.summary()}"
        low, high = f"{chosen.min():.3g}", f"{chosen.max():.3g}"
        what = f"the strength {low}" if low == high else f"strengths from {low} to {high}"
        among = f"{len(self.strengths)}, from {self.strengths[0]:.3g} to {self.strengths[-1]:.3g}"
        return f"The rule {self.rule!r} chose {what} among {among}. {self.result.summary()}"

    def _repr_html_(self) -> str:
        return views.path(self)

    def plot(self, axes: Any = None, column: int = 0) -> Any:
        """Draw the rule's curve and the L-curve, with the choice marked, on a pair of axes.

        ``column`` counts the right-hand sides. Returns matplotlib's two axes.
        """
        if not 0 <= column < len(self._rows):
            raise InputError(f"column must be from 0 to {len(self._rows) - 1}, not {column!r}.")
        if np.isnan(chosen := np.ravel(self.strength)[column]):
            raise InputError("There is no path to plot, because no strength was chosen.")
        if axes is None:
            give_matplotlib_a_folder()
            pyplot = require("matplotlib.pyplot", "plot", "Plotting")
            axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
        figures = self.residual_norms, self.penalty_norms, self.degrees_of_freedom
        residuals, penalties, freedom = (it.reshape(len(it), -1)[:, column] for it in figures)
        label, scores = {
            "gcv": ("GCV score", gcv_scores(residuals, freedom, self._rows[column])),
            "discrepancy": ("‖b − Ax‖", residuals),
            "lcurve": (
                "curvature of the L-curve",
                curvatures(self.strengths, residuals, penalties),
            ),
        }[self.rule]
        at = np.searchsorted(self.strengths, chosen)
        for ax, x, y in zip(axes, (self.strengths, residuals), (scores, penalties), strict=True):
            ax.plot(x, y, ".-", color=_LINE)
            ax.plot(x[at], y[at], "o", color=_CHOICE, label=f"chosen: {chosen:.3g}")
        scale = "linear" if self.rule == "lcurve" else "log"
        axes[0].set(xlabel="strength", ylabel=label, xscale="log", yscale=scale)
        axes[1].set(xlabel="‖b − Ax‖", ylabel="‖Lx‖", xscale="log", yscale="log", title="L-curve")
        for axis in axes[1].xaxis, axes[1].yaxis, *[axes[0].yaxis] * (scale == "log"):
            _label_plainly(axis)
        if self.noise is not None and self.rule == "discrepancy":
            noise = np.broadcast_to(np.ravel(self.noise), len(self._rows))[column]
            axes[0].axhline(noise, color="grey", linestyle="--", label="noise")
        axes[0].set_title(f"The rule {self.rule!r}")
        axes[0].legend()
        return axes


def _label_plainly(axis: Any) -> None:
    """Within a decade or two, matplotlib's labels for a logarithmic axis run into each other."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 100 * low:
        few = ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(4)
        axis.set(major_locator=few, major_formatter="{x:.6g}", minor_locator=ticker.NullLocator())
