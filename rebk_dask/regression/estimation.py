"""The coefficients, by `solve`. Absorbed effects are first taken out of every other column, which
by Frisch and Waugh leaves a small problem with the same coefficients and residuals."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from rebk_dask.api import solve
from rebk_dask.execution.blas import blas_threads
from rebk_dask.numeric import EPS, Array, Tile
from rebk_dask.regression.design import Design
from rebk_dask.regression.rows import Piece, Rows
from rebk_dask.regression.triangle import Triangle
from rebk_dask.result import Result

_BLOCK_BYTES = 2**25
_WHOLE_SHARE = 1 / 6  # of the limit, for an input of a solve to be assembled in memory
_SOLVE_SHARE = 0.7  # of the limit; the rest is for the levels, the blocks and the libraries
_EFFECTS_RTOL = 1e-7  # the errors inherit less than this, and the coefficients its square
_COEFFICIENT_RTOL = 1e-10  # on their norm, so that the small ones have digits too
_ABSORBED_NOISE = 30  # times the error of the effects: what may be left of an absorbed column
_WIDE = 500  # columns, below which BLAS's threads only get in each other's way
_SINGLE_NOISE = 2e-7


def _regressors(design: Design, kept: Array, piece: Piece) -> Tile:
    return design.block(piece)[:, kept]


def _target(design: Design, piece: Piece) -> Array:
    column = design.terms[-1].column
    assert column is not None
    return piece.number(column) - design.shifts[-1]


class Estimation:
    def __init__(self, rows: Rows, design: Design, limit: int, keywords: dict[str, Any]) -> None:
        self.rows, self.design, self.limit = rows, design, limit
        self.keywords, self._started = keywords, time.perf_counter()
        width = design.width if design.absorbed else len(design.terms)
        height = max(64, min(_BLOCK_BYTES, limit // 32) // (8 * width))
        self.pieces = [part for piece in rows.pieces for part in piece.cut(height)]
        self.results: list[Result] = []
        self.effects = np.zeros((0, design.width))  # of each column of the design
        self._blocks: list[Tile] = []

    def run(self) -> tuple[Array, Array, Array]:
        """The regressors that are identified, their triangle, and their coefficients."""
        design, noise = self.design, 0.0
        if design.absorbed:
            D = self._input(design.indicators, design.effects, len(design.absorbed))
            B, rtol = self._input(design.dense_block, design.width), self.keywords.get("rtol")
            result = self._solve(D, B, rtol=rtol or _EFFECTS_RTOL)
            self.effects, noise = result.x, _ABSORBED_NOISE * min(result.error_estimate, 1e-6)
            if isinstance(result.z, np.ndarray) and result.converged:
                self._blocks = np.split(result.z, np.cumsum(list(map(len, self.pieces)))[:-1])
        with blas_threads(1 if design.width < _WIDE else None):
            triangle = Triangle.of(self.blocks, self.rows.used, design.width)
        kept, R = triangle.without_collinear(self._floors(noise))
        if not len(kept):
            return kept, R[:-1, :-1], np.zeros(0)
        if design.absorbed:
            return (
                kept,
                R[:-1, :-1],
                solve(
                    R[:-1, :-1], R[:-1, -1], progress=False, client=self.keywords.get("client")
                ).x,
            )
        X = self._input(
            partial(_regressors, design, kept), len(kept), len(design.terms) * design.sparse
        )
        rtol = self.keywords.get("rtol") or _COEFFICIENT_RTOL
        return kept, R[:-1, :-1], self._solve(X, self._input(partial(_target, design)), rtol=rtol).x

    def blocks(self) -> Iterator[Tile]:
        """For each piece: the design, less the absorbed effects, times the roots of the weights."""
        yield from self._blocks
        design = self.design
        for piece in () if self._blocks else self.pieces:
            if design.absorbed:
                block = design.dense_block(piece) - design.indicators(piece) @ self.effects
            else:
                block = design.block(piece)
            if (weights := design.weights_of(piece)) is not None:
                block = sparse.diags_array(np.sqrt(weights), format="csr") @ block
            yield block

    def _floors(self, noise: float) -> Array:
        """For each regressor, what the rounding of its data and the absorbing could leave of it."""
        design, squares, total, sums = self.design, np.zeros(self.design.width), 0.0, 0.0
        for piece in self.pieces:
            block, weights = design.block(piece), design.weights_of(piece)
            weights = np.ones(len(piece)) if weights is None else weights
            squares += weights @ (block * block)
            total, sums = total + weights.sum(), sums + (weights @ block)[-1]
        #: The target's weighted sum of squares, about its mean and about zero.
        self.spread = squares[-1] - sums**2 / total if total else 0.0
        self.size = squares[-1]
        precision = np.full(design.width, 50 * EPS)
        precision[[term.first for term in design.terms if term.column in self.rows.single]] = (
            _SINGLE_NOISE
        )
        whole = np.sqrt(squares + total * design.shifts**2)
        return np.maximum(max(noise, 1e-9 * bool(noise)) * np.sqrt(squares), precision * whole)[:-1]

    def _input(
        self, make: Callable[[Piece], Any], width: int | None = None, entries: int = 0
    ) -> Any:
        """All the rows, lazily if they are many. It is sparse if a row has so many ``entries``."""
        nbytes = self.rows.used * (12 * entries or 8 * (width or 1))
        if nbytes <= _WHOLE_SHARE * self.limit:
            parts = list(map(make, self.pieces))
            if len(parts) == 1:
                return parts[0]
            return sparse.vstack(parts, format="csr") if entries else np.concatenate(parts)
        shape = () if width is None else (width,)
        meta = sparse.csr_array((0, 0)) if entries else np.empty((0,) * (1 + len(shape)))
        name = f"design-{dask.base.tokenize(id(self), id(make), time.time_ns())}"
        graph = {
            (name, k, *[0] * len(shape)): (partial(make, piece),)
            for k, piece in enumerate(self.pieces)
        }
        chunks = tuple(map(len, self.pieces)), *((length,) for length in shape)
        return da.Array(graph, name, chunks, meta=meta)

    def _solve(self, A: Any, b: Any, **own: Any) -> Result:
        weights = None if self.design.weights is None else self._input(self.design.weights_of)
        keywords = self.keywords | own
        keywords["memory_limit"] = int(_SOLVE_SHARE * self.limit) - self.rows.held
        if keywords.get("time_limit") is not None:
            keywords["time_limit"] = max(
                0.0, keywords["time_limit"] - (time.perf_counter() - self._started)
            )
        self.results.append(solve(A, b, weights=weights, **keywords))
        return self.results[-1]
