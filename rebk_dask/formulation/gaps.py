"""Rows with gaps become rows of weight zero."""

from dataclasses import replace

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation.problem import Problem, refuse
from rebk_dask.matrix.norms import gap_rows
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array

NO_ROWS = "Every row has a gap, so none is left. Leave out the columns that are empty."
_GLANCE = 64  # right-hand sides, which nearly always show whether gaps differ


def shared_gaps(A: Operator, problem: Problem) -> Array:
    """The rows that A or the weights rule out. Takes a pass, unless a store has no gaps."""
    if problem.tiles.has_gaps is False:
        gaps = np.zeros(len(problem.b), bool)
    else:
        # The cache is left to the tiles as they will be once masked.
        plain = replace(A.matrix, cache=replace(A.matrix.cache, budget=0))
        gaps = np.concatenate(replace(A, matrix=plain).fold("gaps", _gaps))
    return gaps if problem.weights is None else gaps | np.isnan(problem.weights)


def _gaps(total: Array | None, matrix: TiledMatrix, strips: range, v: None) -> Array:
    across = range(len(matrix.grid[1]))
    found = [np.logical_or.reduce([gap_rows(matrix.tile(i, j)) for j in across]) for i in strips]
    return np.concatenate(found if total is None else [total, *found])


def gaps_differ(b: Array, shared: Array) -> bool:
    for columns in (b[:, :_GLANCE], b):
        gaps = np.isnan(columns)
        if (gaps != gaps[:, :1])[~shared].any():
            return True
    return False


def alike(b: Array, shared: Array, columns: Array) -> list[Array]:
    """These columns of b, in groups that have the same gaps."""
    packed = np.packbits(np.isnan(b[:, columns]) | shared[:, None], axis=0)
    groups: dict[bytes, list[int]] = {}
    for column, pattern in zip(columns, packed.T, strict=True):
        groups.setdefault(pattern.tobytes(), []).append(column)
    return [np.array(group) for group in groups.values()]


def masked(problem: Problem, shared: Array) -> Problem:
    """Without gaps, for right-hand sides that all have the same."""
    refuse(problem.b, np.isinf(problem.b), "b")
    gaps = shared | np.isnan(problem.b[:, 0])
    if gaps.all():
        raise InputError(NO_ROWS)
    if not gaps.any():
        return problem
    weights = np.where(gaps, 0.0, 1.0 if problem.weights is None else problem.weights)
    b = np.where(gaps[:, None], 0, problem.b)
    return replace(problem, b=b, weights=weights, dropped=int(gaps.sum()))
