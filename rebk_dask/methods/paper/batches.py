"""The paper's methods as choices of metric and order, run a batch of iterations at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rebk_dask.execution import order
from rebk_dask.execution.graph import TASK_BYTES
from rebk_dask.execution.lanes import Layout, run_program
from rebk_dask.execution.small_steps import run_small_steps
from rebk_dask.methods.paper.algorithm_1 import algorithm_1, x_chain_alone
from rebk_dask.methods.system import System
from rebk_dask.metrics.blocks.metric import BlockMetric
from rebk_dask.numeric import Array
from rebk_dask.result.archive import saved

_MOST_LARGE_STEPS = 32  # in one graph
_MOST_SMALL_STEPS = 2000  # in one task, unless it is compiled
_MOST_COMPILED_STEPS = 2**18


class Method(NamedTuple):
    extended: bool  # has a z-chain, and so solves inconsistent systems
    projecting: bool = False  # the metric is (B_i B_iᴴ)⁺, not α/‖B_i‖²_F
    single: bool = False  # τ = 1
    by_tile: bool = False  # a step moves one block of columns


METHODS = {
    "rebk": Method(extended=True),
    "rek": Method(extended=True, single=True),
    "rdbk": Method(extended=True, projecting=True),
    "rabk": Method(extended=False),
    "rk": Method(extended=False, single=True),
    "rbk": Method(extended=False, projecting=True),
    "dsbgs": Method(extended=False, by_tile=True),
}


@saved("steps")
@dataclass(frozen=True, eq=False)
class Steps:
    """What set-up finds, and the iterations then use."""

    rows: BlockMetric
    columns: BlockMetric
    alpha: float | None
    beta_max: float | None
    tile_squares: Array | None = None


class _Picks(NamedTuple):
    rows: Array
    columns: Array  # empty where the method picks none
    scales: Array  # ‖A_I‖²_F / ‖A_IJ‖²_F for DSBGS, else empty
    costs: Array

    def first(self, count: int) -> "_Picks":
        return _Picks(*(part[:count] for part in self))


class Batches:
    """Picks the blocks of some iterations and runs them as one graph."""

    def __init__(self, system: System, kind: Method, steps: Steps, width: int) -> None:
        self.system, self.kind, self.steps, self.width = system, kind, steps, width
        A, rows, columns = system.A, steps.rows.blocks, steps.columns.blocks
        self.b = np.pad(system.b, ((0, 0), (0, width - system.b.shape[1])))
        self.row_squares = rows.sums(system.norms.rows**2)
        self.column_squares = columns.sums(system.norms.columns**2)
        self.row_costs, self.column_costs = (
            A.matrix.fetch_costs(rows),
            A.H.matrix.fetch_costs(columns),
        )
        self.layouts = [Layout("x", A, self.row_costs.max())]
        if kind.extended:
            self.layouts.insert(0, Layout("z", A.H, self.column_costs.max()))

    def pick(self, start: int, count: int, compiled: bool, passes: float) -> _Picks:
        large = not compiled and any(layout.large for layout in self.layouts)
        most = (
            _MOST_COMPILED_STEPS if compiled else _MOST_LARGE_STEPS if large else _MOST_SMALL_STEPS
        )
        count, seed = min(count, most), self.system.seed
        rows = order.sample(self.row_squares, order.uniforms(seed, order.ROWS, start, count))
        columns, scales = rows[:0], np.empty(0)
        costs = self.row_costs[rows] * self.layouts[-1].reads
        if self.kind.extended:
            columns = order.sample(
                self.column_squares, order.uniforms(seed, order.COLUMNS, start, count)
            )
            costs += self.column_costs[columns] * self.layouts[0].reads
        elif (squares := self.steps.tile_squares) is not None:
            draws, columns = order.uniforms(seed, order.COLUMNS, start, count), np.empty_like(rows)
            for row in np.unique(rows):
                columns[rows == row] = order.sample(squares[row], draws[rows == row])
            scales = self.row_squares[rows] / squares[rows, columns]
        affordable = passes * self.system.A.matrix.nbytes
        affordable = affordable if large else min(affordable, 4 * TASK_BYTES)
        return _Picks(rows, columns, scales, costs).first(
            max(1, int(np.sum(np.cumsum(costs) <= affordable)))
        )

    def tiled(self, picks: _Picks, z: Array, x: Array) -> tuple[int, Array, Array]:
        system, steps = self.system, self.steps
        goal = None if system.atol is None else system.reference
        row_steps = [steps.rows.step(block) for block in picks.rows]
        if self.kind.extended:
            pairs = zip(picks.columns, row_steps, strict=True)
            blocks: list[Any] = [
                (steps.columns.step(j), step, self.b[step.rows]) for j, step in pairs
            ]
            *parts, errors = run_program(
                algorithm_1, self.layouts, picks.costs.sum(), z, x, blocks, goal
            )
        else:
            blocks = [
                (step, self.b[step.rows], self._tile(picks, k)) for k, step in enumerate(row_steps)
            ]
            *parts, errors = run_program(
                x_chain_alone, self.layouts, picks.costs.sum(), x, blocks, goal
            )
        reached = np.flatnonzero(np.sqrt(errors[:-1]) <= (system.atol or 0))
        if len(reached):  # the graph ran past the first iterate that met atol
            return self.tiled(picks.first(reached[0] + 1), z, x)
        *moved, x = map(np.concatenate, parts)
        return len(blocks), moved[0] if moved else z, x

    def _tile(self, picks: _Picks, k: int) -> tuple[Any, float] | None:
        if not len(picks.scales):
            return None
        return self.steps.columns.blocks[picks.columns[k]], picks.scales[k]

    @cached_property
    def _fixed(self) -> tuple[Any, Any, Array]:
        def arrays(metric: BlockMetric) -> tuple[Any, ...]:
            blocks, values = metric.blocks, metric.values.astype(self.b.dtype)
            return (
                blocks.indices().astype(np.uint64),
                blocks.bounds,
                values,
                metric.offsets,
                metric.factored,
            )

        return arrays(self.steps.rows), arrays(self.steps.columns), np.array(self.b.T, order="C")

    def load(self, z: Array, x: Array) -> None:
        """Make the copy of A that compiled steps use. Costs one pass."""
        none = np.empty(0, np.int64)
        self.compiled(_Picks(none, none, np.empty(0), np.empty(0)), z, x)
        self.system.A.runner.fetched += self.system.A.matrix.nbytes

    def compiled(self, picks: _Picks, z: Array, x: Array) -> tuple[int, Array, Array]:
        system = self.system
        name = "z-x-step" if self.kind.extended else "x-step"
        goal = None if system.atol is None else system.reference
        return run_small_steps(
            system.A,
            name,
            picks.costs.sum(),
            self._fixed,
            picks[:3],
            z,
            x,
            goal,
            system.atol or 0.0,
        )
