"""The rules that choose a strength, and the grid that they choose from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rebk_dask.numeric import Array, ratio
from rebk_dask.result.path import WITHIN_NOISE, curvatures, gcv_scores

RULES = "gcv", "discrepancy", "lcurve"
PER_DECADE = 8
ROUGH = 0.1  # a solution with a larger error says nothing of the rule's curve
_WEAKER, _STRONGER = 10.1, 101  # how far a default path goes on either side of its choice
_INSIDE = 2.3  # and how far on the weak side it must be known, if the grid goes there
_SIGNIFICANT = 3  # standard deviations
_FULL_MARGIN = 0.05  # degrees of freedom for each row
_NOTHING_LEFT = 0.01  # degrees of freedom
_LEAST_BEND, _LEAST_RISE = 0.5, 1.02  # of a corner, and of the norm on its weak side


def grid(weakest: float, strongest: float, stride: int = 1) -> Array:
    """Every default grid is a part of this one, so that routes and right-hand sides agree."""
    low, high = np.log10([weakest, strongest]) * PER_DECADE / stride
    return 10 ** (np.arange(np.floor(low), np.ceil(high) + 1) * stride / PER_DECADE)


class Curve(NamedTuple):
    """A row for each strength, the weakest first, and a column for each right-hand side."""

    strengths: Array
    residuals: Array
    penalties: Array
    freedom: Array  # one column
    errors: Array  # relative


@dataclass(frozen=True, eq=False)
class Rule:
    name: str
    strengths: Array | None  # if the user has named them
    noise: Array | None  # of each right-hand side, if the rule is discrepancy
    rows: int  # that count

    def choose(self, curve: Curve) -> Array:
        """A row for each column."""
        last = len(curve.strengths) - 1
        if self.noise is not None:
            fitting = curve.residuals <= self._allowed(curve, self.noise)
            return np.where(fitting.any(axis=0), last - np.argmax(fitting[::-1], axis=0), 0)
        if self.name == "lcurve":
            bends = self._bends(curve)
            return np.where(bends.max(axis=0) > _LEAST_BEND, np.argmax(bends, axis=0), 0)
        scores = gcv_scores(curve.residuals, curve.freedom, self.rows)
        if self.strengths is not None:
            return last - np.argmin(scores[::-1], axis=0)
        # Where few degrees of freedom are left, chance alone often makes a second minimum.
        best, columns = np.full(scores.shape[1], last), np.arange(scores.shape[1])
        for row in reversed(range(last)):
            if (lower := scores[row] < scores[best, columns]).any():
                near = curve.strengths[best] <= _WEAKER * curve.strengths[row]
                best[lower & (near | self._clearly_lower(curve, scores, row, best))] = row
        return best

    def _allowed(self, curve: Curve, noise: Array) -> Array:
        """The margin over the noise shrinks where the fit has few degrees of freedom for its rows.
        It would otherwise allow far more bias than those can bring in of the noise."""
        share = curve.freedom / self.rows
        margin = 1 + (WITHIN_NOISE - 1) * np.minimum(share / _FULL_MARGIN, 1) ** 2
        shown = curve.residuals.min(axis=0) * np.sqrt(1 + share)  # if `noise` is a little too small
        return np.minimum(WITHIN_NOISE * noise, margin * np.maximum(noise, shown))

    def _bends(self, curve: Curve) -> Array:
        bends = np.nan_to_num(curvatures(*curve[:3]), nan=-np.inf)
        return np.where(_sound(curve.errors), bends, -np.inf)

    def _clearly_lower(self, curve: Curve, scores: Array, row: int, than: Array) -> Array:
        """By more than noise alone could make it."""
        spare, columns = np.maximum(self.rows - curve.freedom[:, 0], 1e-3), np.arange(len(than))
        deviation = np.sqrt(2 * np.abs(1 / spare[row] - 1 / spare[than]))
        return scores[row] * np.exp(_SIGNIFICANT * deviation) < scores[than, columns]

    def excess(self, curve: Curve, chosen: Array, rtol: float) -> Array:
        """Each error over what is allowed there."""
        if self.strengths is not None:
            return curve.errors / rtol
        strengths = curve.strengths[:, None]
        weaker = curve.strengths[chosen] / strengths
        beside = (weaker <= _INSIDE * 10 ** (1 / PER_DECADE)) & (weaker >= 1 / _STRONGER)
        return curve.errors / np.where(weaker == 1, rtol, np.where(beside, ROUGH / 10, np.inf))

    def shown(self, curve: Curve, chosen: Array) -> slice:
        """The rows that the result has."""
        if self.strengths is not None:
            return slice(0, len(self.strengths))
        strengths, rough = curve.strengths, np.flatnonzero(~_sound(curve.errors).any(axis=1))
        first = np.searchsorted(strengths, strengths[chosen.min()] / _WEAKER)
        first = min(max(first, *(rough[rough < chosen.min()] + 1), 0), chosen.min())
        return slice(first, np.searchsorted(strengths, strengths[chosen.max()] * _STRONGER))

    def doubts(self, curve: Curve, chosen: Array) -> list[str]:
        """Why the choice is no clear optimum, if it is none."""
        last, columns = len(curve.strengths) - 1, np.arange(len(chosen))
        named = self.strengths is not None
        weak = "Name weaker ones." if named else "The data may need no regularisation."
        strong = "Name stronger ones." if named else "b may be nothing but noise."
        interpolates = self.rows - curve.freedom[chosen, 0] < _NOTHING_LEFT
        found = {
            f"its choice is the weakest strength. {weak}": (chosen == 0) | interpolates,
            f"its choice is the strongest strength. {strong}": chosen == last,
        }
        if self.noise is not None:
            missed = curve.residuals[chosen, columns] > WITHIN_NOISE * self.noise
            weak = "Name weaker ones, or check" if named else "Check"
            found = {f"no strength fits b to within the noise. {weak} noise.": missed} | found
            found = {text: some for text, some in found.items() if "weakest" not in text}
        elif self.name == "lcurve":
            rise = ratio(curve.penalties.max(axis=0), curve.penalties[chosen, columns])
            cornerless = (rise < _LEAST_RISE) | (self._bends(curve).max(axis=0) <= _LEAST_BEND)
            found = {"the L-curve has no corner. Use 'gcv', or give noise.": cornerless}
        elif not named:
            scores = gcv_scores(curve.residuals, curve.freedom, self.rows)
            top = np.full(len(chosen), last)
            flat = ~np.any([self._clearly_lower(curve, scores, k, top) for k in range(last + 1)], 0)
            found[f"no strength is clearly better than the strongest. {strong}"] = flat
        for text, some in found.items():
            if some.any() and (last or self.name == "discrepancy"):
                which = f" for {some.sum()} of {len(some)} right-hand sides" * (len(some) > 1)
                return [f"The rule {self.name!r} has no clear optimum{which}: {text}"]
        return []


def _sound(errors: Array) -> Array:
    """Where neither this solution nor any stronger one is rough."""
    return np.logical_and.accumulate(errors[::-1] <= ROUGH, axis=0)[::-1]
