"""The active-set method of Lawson and Hanson, with two-sided bounds and many variables at a time.

Every step is feasible and lowers ‖Rd − c‖, so it ends. It works on an orthogonal factor, and so
at any rank and condition number.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.errors import Stopped
from rebk_dask.execution.lapack import solve_triangular
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.face import Face
from rebk_dask.methods.bounds.least_norm import Span, glancing_error, nearest
from rebk_dask.methods.bounds.model import Answer, Model, Question, Unsettled
from rebk_dask.methods.system import Check
from rebk_dask.numeric import EPS, Array, norm, norms
from rebk_dask.result.archive import saved

_VISITS = 3  # to one face, after which only rounding can be moving the iterate
_MOST_ROUNDS = 30  # for each variable; one or two is usual
_TRIALS = 1.0, 0.5, 0.25, 0.1  # shares of a step that are tried with its overshoot cut off
_ATTEMPTS, _HARMLESS = 4, 100  # at a least norm that fits as well, to so many times the level
_VISIBLE = 1e-5  # a share of the fit that is no longer a rounding of it
_NOISE = 16 * EPS  # in a residual, as a share of its terms


@saved("triangle model")
@dataclass(frozen=True, eq=False)
class TriangleModel(Model):
    """RᵀR = AᵀA, with the columns scaled. R has no more rows than columns."""

    R: Array
    level: float  # singular values below this count as zero
    form: str  # a "triangle" of full rank, a "lifted" one that had not, or A's own "rows"

    def misfit(self, check: Check) -> Array:
        """The c for which Rᵀc is the gradient."""
        if self.form == "rows":
            return check.residual
        return solve_triangular(self.R, check.gradient / self.scale[:, None], adjoint=True)

    def solve(self, question: Question, halt: Array) -> Answer:
        y, floors, least = question.y.copy(), np.zeros(len(question.residuals)), True
        for k in range(y.shape[1]):
            box, start, c, residual, anchor = question.columns(k)
            outside = np.sqrt(max(residual**2 - c @ c, 0))
            for _ in range(_ATTEMPTS):
                face = Face(self.R, self.level)
                d, r, ended = descend(face, c, box.around(start), EPS * norm(start), halt)
                y[:, k] = fit = box.moved(start, d)
                if not ended:
                    raise Unsettled(y)
                residual, terms = np.hypot(outside, norm(r)), norm(fit) + norm(c)
                loose = self._loose(face, box, fit, r, terms, residual)
                start, floors[k], found = self._break_ties(box, fit, anchor, loose, residual, halt)
                # A fit that is far larger than the least leaves its rounding in that.
                c = r - (harm := self.R @ (start - fit))
                if found and norm(harm) <= self._harmless(fit, start, r):
                    y[:, k] = start
                    break
                apart = norm((start - fit) / self.scale)
                if found and apart <= _VISIBLE * norm(fit / self.scale):
                    floors[k] += apart
                    break
            else:
                least = False
        return Answer(y, floors, least)

    def _harmless(self, fit: Array, y: Array, r: Array) -> float:
        """The norm is least in plain variables, so their rounding falls on the largest column."""
        plain = norm(y / self.scale) * self.scale[y != fit].max(initial=0)
        level, terms = _HARMLESS * self.level, min(norm(y), norm(fit)) + norm(r)
        return max(level * terms, min(level * plain, _VISIBLE * terms))

    def _break_ties(
        self, box: Box, fit: Array, anchor: Array, loose: Array, residual: float, halt: Array
    ) -> tuple[Array, float, bool]:
        """The minimiser nearest to the anchor, its floor, and whether it was found."""
        if not loose.any():
            return fit, 0.0, True
        y, scale = fit.copy(), self.scale[loose]
        span, gain, error = Span.of(self.R[:, loose], scale, self.level), 1.0, 0.0
        if span.V is not None:
            plain = box[loose].scaled(1 / scale)
            x, gain, error = nearest(span, fit[loose] / scale, anchor[loose] / scale, plain, halt)
            y[loose] = box[loose].project(x * scale)
            error += glancing_error(span, x, plain, scale, self.floor(1, 0, norm(y), residual))
        floor = self.floor(span.gain, span.squared_gain, norm(y), residual)
        floor += span.dropped * (span.gain * norm(y) + span.squared_gain * residual)
        return (y, gain * floor + error, True) if gain < np.inf else (fit, floor, False)

    def _loose(
        self, face: Face, box: Box, y: Array, r: Array, terms: float, residual: float
    ) -> Array:
        """The variables whose multiplier might be zero, and so might differ between minimisers."""
        within = face.Q.T @ self.R
        weights = 1 + norms(solve_triangular(face.T, within))
        level = _NOISE if self.form == "triangle" else self.level
        apart = norms(self.R - face.Q @ within) + level * weights
        doubt = level * weights * residual + _NOISE * apart * terms
        loose = box.loose(y, self.R.T @ r, doubt)
        loose[face.columns] = True
        return loose


def descend(
    face: Face, c: Array, steps: Box, floor: float, halt: Array
) -> tuple[Array, Array, bool]:
    """A d within ``steps`` with the least ‖c − Rd‖, that residual, and whether the method ended."""
    R, d, r = face.R, np.zeros(face.R.shape[1]), c.copy()
    if (inside := np.flatnonzero(steps.inside(d))).size:
        face.add(inside)
        r = _minimise(face, d, r, steps, halt)
    barred, block, visits = np.zeros(len(d), bool), 1, dict[int, int]()
    for _ in range(_MOST_ROUNDS * (len(d) + 1)):
        pull = np.abs(steps.projected(d, R.T @ r)) * ~barred
        pull[face.columns] = 0
        (wanted,) = np.nonzero(pull > EPS * norm(r))
        if not len(wanted) or norm(r) <= max(floor, EPS * norm(c)):
            return d, r, True
        wanted, before = wanted[np.argsort(-pull[wanted])[:block]], d.copy()
        if not len(joined := face.add(wanted)):
            barred[wanted], block = True, 2 * block
            continue
        r = _minimise(face, d, r, steps, halt)
        stayed = np.isin(joined, face.columns).sum()
        block = 2 * len(joined) if 4 * stayed >= 3 * len(joined) else max(1, len(joined) // 2)
        key = hash((np.sort(face.columns).tobytes(), (d >= steps.upper).tobytes()))
        visits[key] = visits.get(key, 0) + 1
        if (visits[key] <= _VISITS and stayed) or (visits[key] == 1 and (d != before).any()):
            barred[:] = False
        elif len(joined) == 1:
            barred[joined] = True
    return d, r, False


def _minimise(face: Face, d: Array, r: Array, steps: Box, halt: Array) -> Array:
    """Move d to the minimum on the face, which loses the variables that meet a bound. Returns r."""
    while len(face.columns):
        if halt[0]:
            raise Stopped
        box, here, target = steps[face.columns], d[face.columns], face.Q.T @ r
        step = solve_triangular(face.T, target)
        bound = np.where(step > 0, box.upper, box.lower)
        with np.errstate(all="ignore"):
            reach = np.where(step == 0, np.inf, (bound - here) / step)
        share = reach.min()
        if share >= 1:
            d[face.columns] = box.project(here + step)
            break
        if share > 0:
            to_beat = (1 - share) * norm(target)
            for trial in (trial for trial in _TRIALS if trial > share):
                if norm(target - face.T @ (np.minimum(reach, trial) * step)) < to_beat:
                    share = trial
                    break
            move = np.minimum(reach, share) * step
            d[face.columns] = np.where(reach <= share, bound, box.project(here + move))
            r = r - face.Q @ (face.T @ move)
        face.remove(reach <= share)
    return face.outside(r)
