"""Many small steps in one compiled task, on a copy of A that the task's process keeps."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.execution.graph import Graph
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.panel import Panel
from rebk_dask.matrix.tiled import TiledMatrix
from rebk_dask.numeric import Array, adjoint


def run_small_steps(
    A: Operator,
    name: str,
    fetched: float,
    fixed: tuple[Any, Any, Array],
    picks: tuple[Array, Array, Array],
    z: Array,
    x: Array,
    goal: Array | None,
    atol: float,
) -> tuple[int, Array, Array]:
    """``fixed`` holds the two metrics and b. Returns the iterations made, z and x."""

    def build(graph: Graph) -> list[Any]:
        rows, columns = A.matrix.grid
        tiles = graph.tiles(A.matrix, range(len(rows)), range(len(columns)))
        constants = A.runner.resident("fixed", fixed, None)
        return [graph.task(name, _steps, tiles, constants, picks, z, x, goal, atol)]

    done, z, x = A.runner.run(build)[0]
    A.runner.fetched += fetched * done / max(1, len(picks[0]))
    return done, z, x


def _by_rows(whole: Any) -> Any:
    if not sparse.issparse(whole):
        return np.ascontiguousarray(whole)
    whole = whole.tocsr()
    # Unsigned indices spare numba its test for negative ones.
    return whole.data, whole.indices.astype(np.uint64), whole.indptr.astype(np.uint64)


def _both_ways(matrix: TiledMatrix) -> tuple[Any, Any]:
    whole = Panel(matrix, slice(0, matrix.shape[0]), hold=False).assembled()
    return _by_rows(whole), _by_rows(adjoint(whole))


def _steps(
    matrix: TiledMatrix,
    fixed: tuple[Any, Any, Array],
    picks: tuple[Array, Array, Array],
    z: Array,
    x: Array,
    goal: Array | None,
    atol: float,
) -> tuple[int, Array, Array]:
    from rebk_dask.execution.compiled.steps import iterate

    # The plan has set memory aside for this, beside the budget for tiles.
    cache = replace(matrix.cache, budget=sys.maxsize)
    copies = cache.fetch("whole", lambda _: _both_ways(matrix), 0)
    row_metric, column_metric, b = fixed
    goal = x[:0, :0] if goal is None else goal
    z, x, goal = (np.array(vectors.T, order="C") for vectors in (z, x, goal))
    done = iterate(*copies, row_metric, column_metric, *picks, b, z, x, goal, atol)
    return done, z.T, x.T
