"""z of a streamed problem: a graph over A's strips, which is computed at once if it fits."""

import uuid
import weakref
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task

from rebk_dask.execution.graph import share_out
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.supply import bind
from rebk_dask.formulation.problem import Problem
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.portable import portable
from rebk_dask.matrix.tiles.sources import TileSource, stand_in
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.evaluated import LazyTiles
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.storage.raw_files import Access

_CHUNK_BYTES = 2**24


class Inputs:
    """Keeps scratch stores, files and futures for as long as a graph in this process needs them."""

    def __init__(self, stack: ExitStack | None = None) -> None:
        if stack is not None:
            weakref.finalize(self, stack.pop_all().close)

    def __reduce__(self) -> tuple[Any, ...]:
        return Inputs, ()


def _strips(
    total: list[Array] | None, matrix: TiledMatrix, strips: range, v: Any, x: Array, dtype: Any
) -> list[Array]:
    parts = []
    for i in strips:
        product = Panel(matrix, matrix.grid[0].span(i), hold=False).times(x)
        z = (matrix.beside(i)[1] - product).astype(dtype, copy=False)
        z[np.isnan(z)] = 0  # where a right-hand side has a gap
        parts.append(z)
    return [*(total or ()), *parts]


def _chunk(matrix: TiledMatrix, strips: range, x: Array, dtype: Any, inputs: Inputs) -> Array:
    return np.concatenate(_strips(None, matrix, strips, None, x, dtype))


def with_own_gaps(problem: Problem, solve: str) -> TiledMatrix:
    long = problem.streamed and replace(problem.streamed, own_gaps=True)
    return TiledMatrix(problem.tiles, Cache(solve, 0), long=long, variant=-1)


def computed_z(A: Operator, problem: Problem, x: Array) -> Array:
    """Takes a pass."""
    plain = replace(A, matrix=with_own_gaps(problem, A.runner.solve))
    totals = plain.fold("residual", _strips, x, problem.answer_dtype)
    return np.concatenate([part for total in totals for part in total])


def _carry(source: TileSource, places: list[tuple[int, int]]) -> Any:
    if isinstance(source, LazyTiles):
        return source.carried(source.bare, places)
    if not source.in_memory:
        return source
    if isinstance(source, PersistedTiles):
        source.renew()
        tiles = [source.futures[place] for place in places]
    else:
        tiles = [DataNode(None, source.tile(*place, Access())) for place in places]
    return Task(None, bind, stand_in(source, {}), places, List(*tiles))


def lazy_z(problem: Problem, batches: list[Array], x: Array, inputs: Inputs) -> da.Array:
    parts = [_lazy_part(problem.part(columns), x[:, columns], inputs) for columns in batches]
    return parts[0] if len(parts) == 1 else da.concatenate(parts, axis=1)


def _lazy_part(problem: Problem, x: Array, inputs: Inputs) -> da.Array:
    name, dtype = f"z-0{uuid.uuid4().hex}", problem.answer_dtype
    matrix = with_own_gaps(problem, name)
    rows, columns = matrix.grid
    count = rows.length * x.shape[1] * dtype.itemsize // _CHUNK_BYTES + 1
    runs = list(filter(None, share_out(rows.sizes, count)))
    graph = {}
    for number, strips in enumerate(runs):
        tiles = portable(matrix, strips, range(len(columns)), _carry)
        graph[name, number, 0] = Task((name, number, 0), _chunk, tiles, strips, x, dtype, inputs)
    heights = tuple(int(rows.sizes[strips.start : strips.stop].sum()) for strips in runs)
    return da.Array(graph, name, (heights, (x.shape[1],)), dtype)
