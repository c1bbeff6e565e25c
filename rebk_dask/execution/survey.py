"""The first pass of a solve whose b is streamed. It also finds any value that is not allowed."""

from dataclasses import dataclass

import numpy as np

from rebk_dask.execution.kernels import dense_parts, panels
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.norms import tile_norms
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, adjoint, norms

_THIN = 128  # columns, up to which AᴴA costs about as little as their norms
_WIDEST = 1024  # up to which each thread can have several copies of it
_SAFE = 1e120  # within this range no square overflows or vanishes


@dataclass(frozen=True, eq=False)
class Survey:
    columns: Array  # their norms
    b_norms: Array
    rhs: Array  # Aᴴb
    G: Array | None  # AᴴA, of a thin and dense A
    dropped: int
    weightless: int  # those rows, and the others of weight zero

    @classmethod
    def of(cls, A: Operator, with_gram: bool = False) -> "Survey":
        with_gram = A.shape[1] <= (_WIDEST if with_gram else _THIN)
        return A.fold("survey", _survey, A.strips_held, with_gram, merge=_merge)[0]


def _merge(first: Survey | None, second: Survey) -> Survey:
    if first is None:
        return second
    return Survey(
        np.hypot(first.columns, second.columns),
        np.hypot(first.b_norms, second.b_norms),
        first.rhs + second.rhs,
        None if first.G is None or second.G is None else first.G + second.G,
        first.dropped + second.dropped,
        first.weightless + second.weightless,
    )


def _survey(
    total: Survey | None, matrix: TiledMatrix, strips: range, v: None, hold: int, with_gram: bool
) -> Survey | None:
    found = None  # summed apart from the total, so that rounding grows more slowly
    for i, (panel, _) in zip(
        strips, panels(matrix, strips, hold > 0, hold > 1 and matrix.waits), strict=True
    ):
        raise_if_stopped()
        factors, b, dropped = matrix.beside(i)
        counts = dropped, 0 if factors is None else int(np.count_nonzero(factors == 0))
        assert b is not None
        with np.errstate(all="ignore"):
            G = _gram(panel) if hold and with_gram else None
            columns = np.sqrt(G.diagonal().real) if G is not None else _column_norms(panel, i)
            found = _merge(found, Survey(columns, norms(b), panel.adjoint_times(b), G, *counts))
        del panel
    return found and _merge(total, found)


def _gram(panel: Panel) -> Array | None:
    if panel.sparse:
        return None
    total = None
    for block, _ in dense_parts(panel, slice(0, panel.shape[0]), panel.shape[1]):
        G = adjoint(block) @ block
        squares = G.diagonal().real
        if not squares.max() < _SAFE or block[:, squares < 1 / _SAFE].any():
            return None
        total = G if total is None else np.add(total, G, out=total)
    return total


def _column_norms(panel: Panel, strip: int) -> Array:
    first = panel.matrix.grid[0].span(strip).start
    pieces = panel.compact_pieces()
    parts = [tile_norms(tile, (first, columns.start)) for _, columns, tile in pieces]
    return np.concatenate([part.columns for part in parts])
