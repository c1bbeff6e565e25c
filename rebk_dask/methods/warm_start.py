"""A first x from a sample of the rows: the x-chain with z = 0.

On a very tall matrix it reaches the level of the noise in b within a small share of a pass. Each
block is new to it, so the block's residual shows honestly when further steps have stopped helping.
"""

import numpy as np

from rebk_dask.execution.graph import Graph
from rebk_dask.execution.products import BothProducts
from rebk_dask.matrix.panel import Panel
from rebk_dask.matrix.tiled import TiledMatrix
from rebk_dask.methods import order
from rebk_dask.methods.system import System
from rebk_dask.numeric import Array, inner, ratio

_MOST_PASSES = 0.25
_FEWEST_STEPS = 8


def can_help(system: System) -> bool:
    """A step needs about as many rows as there are columns."""
    (m, n), A = system.A.shape, system.A
    enough = _MOST_PASSES * m >= _FEWEST_STEPS * max(n, A.matrix.grid[0].largest)
    return enough and A.holds_strips and not system.x0.any() and not A.matrix.source.sparse


def from_sampled_rows(system: System) -> Array:
    A = system.A
    rows, columns = A.matrix.grid
    stored = len(A.matrix.source.grid[0])
    # From the start of A only, so that on a cluster the tiles are mostly one worker's own.
    strips = (
        order.generator(system.seed, order.ROWS).permutation(int(_MOST_PASSES * stored)).tolist()
    )
    b = system.b[rows.span(0, len(strips))]

    def build(graph: Graph) -> list[object]:
        tiles = graph.tiles(A.matrix, strips, range(len(columns)))
        return [graph.task("x-step", _steps, tiles, strips, A.runner.resident("sample", b, None))]

    x, count = A.runner.run(build)[0]
    A.runner.fetched += A.strip_bytes[strips[:count]].sum()
    return x


def _steps(A: TiledMatrix, strips: list[int], b: Array) -> tuple[Array, int]:
    """The best x, and how many strips were read."""
    x = np.zeros((A.shape[1], b.shape[1]), b.dtype)
    best, least, nothing = x, np.full(b.shape[1], np.inf), np.zeros(b.shape[1])
    products, squares, b_squares, height = BothProducts(-x), nothing, nothing, 0
    for count, strip in enumerate(strips, 1):
        rows = A.grid[0].span(strip)
        r = b[rows].copy()
        b_squares = b_squares + inner(r, r)
        products.add(Panel(A, rows), r)
        squares, height = squares + inner(r, r), height + len(r)
        if height < A.shape[1]:
            continue
        share = ratio(squares, b_squares)
        better = share < 0.85 * least
        if not better.any():
            return best, count
        best, least = np.where(better, x, best), np.where(better, share, least)
        move = products.total()
        x = x + move * ratio(squares, inner(move, move))
        products, squares, b_squares, height = BothProducts(-x), nothing, nothing, 0
    return best, len(strips)
