"""A path of strengths from a table's triangle."""

from dataclasses import dataclass, replace

import numpy as np

from rebk_dask.methods.regularization.conclusion import needed_errors, piece_of
from rebk_dask.methods.regularization.rules import Rule
from rebk_dask.methods.regularization.spectrum import Spectrum
from rebk_dask.numeric import EPS, Array, norms
from rebk_dask.solving.tables.fit import FIRST_MARGIN, Fit, Small


@dataclass(frozen=True)
class PathSmall(Small):
    rule: Rule

    def first(self, distortion: float) -> Fit:
        n = len(self.x0)
        return self._along(self.R[:, :n], self.R[:, n:], FIRST_MARGIN * EPS + distortion)

    def second(self, y: Array, R: Array, distortion: float) -> Fit:
        A, r = self._restored(R)
        return self._along(A, r + A @ y, EPS + distortion)

    def _along(self, A: Array, b: Array, noise: float) -> Fit:
        spectrum = replace(Spectrum.of(A, b, np.ones(A.shape[1]), self.cutoff), noise=noise)
        named = self.rule.strengths
        curve = spectrum.curve(spectrum.default_strengths() if named is None else named)
        piece = piece_of(self.rule, curve, spectrum.solutions)
        x = piece.at_choice(piece.solutions)
        r, errors = b - A @ x, needed_errors(self.rule, piece) * norms(x)
        gradient = A.T @ r - piece.strengths[piece.chosen] ** 2 * x
        return Fit(x, errors, None, norms(r), gradient, piece=piece)
