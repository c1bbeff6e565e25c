"""The solution within bounds from a table's triangle."""

from dataclasses import dataclass

import numpy as np

from rebk_dask.methods.bounds.active_set import TriangleModel
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.model import Question, Unsettled, powers_of_two, snapped
from rebk_dask.methods.bounds.reductions import lifted
from rebk_dask.metrics import rank
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.solving.tables.fit import FIRST_MARGIN, FIRST_NOISE, Fit, Small
from rebk_dask.solving.tables.tasks import Unsuited


@dataclass(frozen=True)
class BoundedSmall(Small):
    box: Box

    def first(self, distortion: float) -> Fit:
        n, y = len(self.x0), self.box.project(self.x0)
        A, b = self.R[:, :n], self.R[:, n:]
        for _ in range(1 + bool(y.any())):  # a start that is far off leaves its rounding behind
            fit = self._within(A, b - A @ y, y, FIRST_MARGIN * EPS + distortion, first=True)
            y = fit.x
        return fit

    def second(self, y: Array, R: Array, distortion: float) -> Fit:
        return self._within(*self._restored(R), y, EPS + distortion, first=False)

    def _within(self, A: Array, r: Array, y: Array, noise: float, first: bool) -> Fit:
        """From y and its residual. Only a second read's rounding is known to average out."""
        n, scale = len(y), powers_of_two(self.scale)
        R = self._damped(A, r, y, scale)
        s = np.linalg.svd(R[:n, :n], compute_uv=False)
        level = rank.zero_level(self.cutoff, R[:n, :n])
        doubtful = first and rank.in_doubt(s, level, FIRST_NOISE * s[0])
        R, form = (R, "triangle") if s[-1] > level else (lifted(R, n, EPS), "lifted")
        model = TriangleModel(scale, 1 if first else self.rows, noise, R[:n, :n], level, form)
        scale, box = scale[:, None], self.box
        question = Question(
            box.scaled(scale), y * scale, R[:n, n:], norms(R[:, n:]), self.x0 * scale
        )
        try:
            answer = model.solve(question, np.zeros(1, bool))
        except Unsettled:
            raise Unsuited from None
        if not (answer.least or doubtful):
            raise Unsuited
        x = snapped(box.project(answer.y / scale), box, scale)
        r = r - A @ (x - y)
        gradient = box.projected(x, A.T @ r - self.damp**2 * x)
        errors = answer.floors + (np.inf if doubtful else 0)
        return Fit(x, errors, None, norms(r), gradient, doubtful)
