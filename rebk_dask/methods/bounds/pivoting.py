"""Block principal pivoting (Júdice and Pires) on the Gram matrix.

Each round solves for the free variables, and exchanges all that break an optimality condition. It
mostly ends in under ten rounds. Only the face that it ends on has to be well-conditioned.
"""

from dataclasses import dataclass

import numpy as np

from rebk_dask.errors import Stopped
from rebk_dask.methods.bounds import interior
from rebk_dask.methods.bounds.box import Box
from rebk_dask.methods.bounds.hessians import Hessian
from rebk_dask.methods.bounds.model import Answer, Model, Question, Singular, Unsettled
from rebk_dask.methods.system import Check
from rebk_dask.numeric import EPS, Array, inner, norms
from rebk_dask.result.archive import saved

_ROUNDS, _ROUNDS_AFTER_GUESS = 12, 30  # the first are about half the price of a guess
_PATIENCE = 0.25  # the share of its rounds that it may go without a new least number of exchanges
_CLEAR_OF_SHIFT = 100  # so that a step leaves a hundredth of the error at the most
_DRAWS = 3  # random vectors that measure a face's inverse
_NOISE = 8 * EPS  # in a multiplier, as a share of its terms


@saved("gram model")
@dataclass(frozen=True, eq=False)
class GramModel(Model):
    G: Hessian

    def misfit(self, check: Check) -> Array:
        return check.gradient / self.scale[:, None]

    def solve(self, question: Question, halt: Array) -> Answer:
        y, floors = question.y.copy(), np.zeros(len(question.residuals))
        for start in range(0, y.shape[1], self.G.width):
            some = slice(start, start + self.G.width)
            box, origin, g, residuals, _ = question.columns(some)
            d, ended = minimum(self.G, g, box.around(origin), halt)
            y[:, some] = box.moved(origin, d)
            if not ended.all():
                raise Unsettled(y)
            terms = norms(y[:, some])
            # What the Gram matrix cannot resolve may move a multiplier by this much.
            doubt = _CLEAR_OF_SHIFT * self.G.shift * (terms + residuals + norms(d))
            loose = box.loose(y[:, some], g - self.G.times(d), doubt)
            gain, squared_gain, inverse = self._gains(loose, halt)
            if not (_CLEAR_OF_SHIFT * self.G.shift * inverse < 1).all():
                raise Singular(y)
            floors[some] = self.floor(gain, squared_gain, terms, residuals)
        return Answer(y, floors)

    def _gains(self, loose: Array, halt: Array) -> Array:
        """Those that `floor` takes, and the norm of the scaled inverse, from random vectors."""
        solve, scale = self.G.solver(loose, np.zeros(loose.shape), halt), self.scale[:, None]
        squares = np.zeros((3, loose.shape[1]))
        least = np.where(loose, scale, scale.max()).min(axis=0)
        for draw in np.random.default_rng(0).standard_normal((_DRAWS, len(loose), 1)):
            image, plain = solve(draw * loose), draw * loose * (least / scale)
            power = solve(image / np.maximum(norms(image), EPS))
            squares[0] += np.abs(inner(plain, solve(plain))) / _DRAWS
            squares[1] += norms(image * (least / scale)) ** 2 / _DRAWS
            squares[2] = np.maximum(squares[2], inner(power, power))
        return np.sqrt(squares) / [least, least, np.ones_like(least)]


def minimum(G: Hessian, g: Array, steps: Box, halt: Array) -> tuple[Array, Array]:
    """That of ½dᵀGd − gᵀd within ``steps``, and the columns that have reached it."""
    d, ended = _pivot(G, g, steps, np.zeros_like(g), _ROUNDS, halt)
    if (rest := ~ended).any():
        g, steps = g[:, rest], steps[:, rest]
        guess = interior.guess(G, g, steps, halt)
        found, ended[rest] = _pivot(G, g, steps, guess, _ROUNDS_AFTER_GUESS, halt)
        d[:, rest] = np.where(ended[rest], found, guess)
    return d, ended


def _pivot(
    G: Hessian, g: Array, steps: Box, d: Array, rounds: int, halt: Array
) -> tuple[Array, Array]:
    d, k = d.copy(), g.shape[1]
    free = steps.inside(d) if d.any() else steps.loose(d, g, 0.0)
    ended, fewest, chances = np.zeros(k, bool), np.full(k, len(g) + 1), np.zeros(k)
    going = np.arange(k)
    for _ in range(rounds):
        if halt[0]:
            raise Stopped
        box, face, step, pull = steps[:, going], free[:, going], d[:, going], g[:, going]
        solve = G.solver(face, np.zeros(face.shape), halt)
        for _ in range(2):  # the second undoes the shift
            step += solve(pull - G.times(step))
        noise = _NOISE * (np.abs(pull) + norms(step))
        d[:, going] = inside = box.project(step)
        released = ~face & (np.abs(box.projected(inside, pull - G.times(step))) > noise)
        wrong = released | (inside != step)
        free[:, going], count = face ^ wrong, wrong.sum(axis=0)
        chances[going] = np.where(count < fewest[going], _PATIENCE * rounds, chances[going] - 1)
        fewest[going], ended[going] = np.minimum(fewest[going], count), count == 0
        going = going[(count > 0) & (chances[going] > 0)]
        if not len(going):
            break
    return d, ended
