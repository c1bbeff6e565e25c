"""Many small steps in one compiled task, on a copy of A that the task's process keeps."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.execution.graph import Graph
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.waiting import raise_if_stopped, stoppable, task_stop
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, adjoint, aligned_zeros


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


def _zeros(count: int, length: int, dtype: np.dtype) -> Array:
    """Rows that are aligned, and a whole number of the compiler's unrolled loops long."""
    length = -(-length // 16) * 16
    return aligned_zeros(count * length, dtype).reshape(count, length)


def _padded(rows: Array) -> Array:
    padded = _zeros(len(rows), rows.shape[1], rows.dtype)
    padded[:, : rows.shape[1]] = rows
    return padded


def _csr_arrays(whole: Any) -> tuple[Array, Array, Array]:
    whole = whole.tocsr()
    # Unsigned indices spare numba its test for negative ones.
    return whole.data, whole.indices.astype(np.uint64), whole.indptr.astype(np.uint64)


def _both_ways(matrix: TiledMatrix) -> tuple[Any, Any]:
    """A and Aᴴ, each by rows."""
    (m, n), panel = matrix.shape, Panel(matrix, slice(0, matrix.shape[0]), hold=False)
    if panel.sparse:
        whole = panel.assembled()
        return _csr_arrays(whole), _csr_arrays(adjoint(whole))
    A, A_adjoint = _zeros(m, n, panel.dtype), _zeros(n, m, panel.dtype)
    for rows, columns, tile in panel.pieces():
        raise_if_stopped()
        tile = tile.toarray() if sparse.issparse(tile) else tile
        A[rows, columns], A_adjoint[columns, rows] = tile, adjoint(tile)
    return A, A_adjoint


def _steps(
    matrix: TiledMatrix,
    fixed: tuple[Any, Any, Array],
    picks: tuple[Array, Array, Array],
    z: Array,
    x: Array,
    goal: Array | None,
    atol: float,
) -> tuple[int, Array, Array]:
    row_metric, column_metric, b = fixed
    goal = x[:0, :0] if goal is None else goal
    z_rows, x_rows, goal = _padded(z.T), _padded(x.T), np.array(goal.T, order="C")
    scratch = _zeros(3, max(len(z), len(x)), x.dtype)

    def run(copies: tuple[Any, Any], picks: Sequence[Array]) -> int:
        from rebk_dask.compiled.steps import iterate

        vectors = b, z_rows, x_rows, goal
        return iterate(*copies, row_metric, column_metric, *picks, *vectors, atol, scratch)

    def load(access: Any) -> tuple[Any, Any]:
        """The first steps in a process, also those of a resumed solve, copy A and compile."""
        copies, none = _both_ways(matrix), [part[:0] for part in picks]
        # numba cannot be interrupted, so a time limit or a cancellation leaves it behind.
        if (stop := task_stop.get()) is not None:
            stoppable(stop, lambda halt: run(copies, none))
        return copies

    # The plan has set memory aside for this, beside the budget for tiles.
    cache = replace(matrix.cache, budget=sys.maxsize)
    done = run(cache.fetch(("whole", matrix.variant), load, 0), picks)
    return done, z_rows.T[: len(z)], x_rows.T[: len(x)]
