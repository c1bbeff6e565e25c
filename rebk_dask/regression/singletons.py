"""Dropping the rows that are alone in a level of some effect, until none is left."""

import numpy as np

from rebk_dask.numeric import Array
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.model import Model
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import SINGLETONS, Sample, narrowed

ByEffect = dict[Expression, Array]


def _shared(piece: Piece, several: ByEffect) -> Array:
    """Which rows are in levels of several rows."""
    marks = (own.take(piece.code(effect)) for effect, own in several.items())
    return np.logical_and.reduce([np.ones(piece.height, bool), *marks])


def _count(
    total: ByEffect | None,
    piece: Piece,
    levels: dict[Expression, int],
    frequencies: Expression | None,
    several: ByEffect,
) -> ByEffect:
    total = total or {effect: np.zeros(count) for effect, count in levels.items()}
    rows = _shared(piece, several) * (1.0 if frequencies is None else piece.number(frequencies))
    for effect, counts in total.items():
        np.add.at(counts, piece.code(effect), rows)
    return total


def _add(first: ByEffect, second: ByEffect) -> ByEffect:
    return {effect: counts + second[effect] for effect, counts in first.items()}


def _several(counts: ByEffect) -> ByEffect:
    return {effect: own > 1 for effect, own in counts.items()}


def _without(piece: Piece, several: ByEffect) -> Piece:
    return piece.only(_shared(piece, several))


def without_singletons(sample: Sample, model: Model) -> Sample:
    """A row with a frequency of two or more is not alone."""
    rows, levels, variables = sample.rows, sample.counts(model.effects), model.variables
    given = levels, variables.weights if variables.frequencies else None
    kept, count = ByEffect(), sum(levels.values())
    while count:
        kept = rows.keep("singletons", _count, _add, *given, kept, finish=_several)
        count, before = sum(map(np.count_nonzero, rows.runner.fetch(kept).values())), count
        if count == before:
            break
    if count == sum(levels.values()):
        return sample
    refusal = "Every row is a singleton, or becomes one. Absorb fewer effects."
    return narrowed(sample, rows.map("select", _without, kept), SINGLETONS, refusal)
