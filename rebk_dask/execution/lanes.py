"""Lazy vectors and blocks, split into lanes so that a step uses every core.

A lane is a run of tile columns. It has its part of the vector, and one worker for its home.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.execution import products
from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.graph import Builder, Graph, Home
from rebk_dask.execution.operator import PARALLEL_BYTES, Operator
from rebk_dask.matrix.partition import Partition, count
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Index


@dataclass(frozen=True)
class Lane:
    tile_columns: range
    home: Home = None


@dataclass(frozen=True, eq=False)
class Side:
    """The matrix B of one chain, laid out on a builder."""

    on: Builder
    name: str
    B: TiledMatrix
    lanes: list[Lane]
    blocks_held: int  # 2 reads the next block ahead; 0 reads each tile for each product
    strip_homes: list[Home] | None = None  # with one lane, a step goes to where its block is

    def task(self, function: Callable[..., Any], *args: Any, home: Home = None) -> Any:
        return self.on.task(f"{self.name}-step", function, *args, home=home or self.lanes[0].home)

    def vector(self, values: Array) -> "Vector":
        columns = self.B.grid[1]
        spans = (
            columns.span(lane.tile_columns.start, lane.tile_columns.stop) for lane in self.lanes
        )
        parts = [values[span] for span in spans]
        return Vector(self, parts, parts)

    def block(self, rows: Index, v: "Vector") -> "Block":
        strips = self.B.grid[0].touched(rows)
        homes = [lane.home for lane in self.lanes]
        if self.strip_homes:
            homes = [self.strip_homes[strips[0]]]
        # Reading waits for an earlier iterate, or Dask would read every block at once.
        gates = v.earlier if self.blocks_held > 1 else v.parts
        panels = [
            self.on.task(
                f"{self.name}-read",
                _read,
                self.on.tiles(self.B, strips, lane.tile_columns),
                rows,
                lane.tile_columns,
                self.blocks_held > 0,
                None if isinstance(gate, np.ndarray) else gate,
                home=home,
            )
            for lane, home, gate in zip(self.lanes, homes, gates, strict=True)
        ]
        return Block(self, panels, homes)


def _read(B: TiledMatrix, rows: Index, tile_columns: range, hold: bool, gate: Any) -> Panel:
    return Panel(B, rows, tile_columns, hold)


@dataclass(frozen=True, eq=False)
class Vector:
    side: Side
    parts: list[Any]
    earlier: list[Any]

    def map(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """``function`` of each part; a vector among ``args`` gives its matching part."""
        return [
            self.side.task(
                function,
                part,
                *(arg.parts[number] if isinstance(arg, Vector) else arg for arg in args),
                home=lane.home,
            )
            for number, (lane, part) in enumerate(zip(self.side.lanes, self.parts, strict=True))
        ]

    def updated(self, function: Callable[..., Any], *args: Any) -> "Vector":
        return replace(self, parts=self.map(function, *args), earlier=self.parts)

    def take(self, index: Index) -> Any:
        """The entries at ``index``. Only they leave their lanes."""
        side = self.side
        if len(side.lanes) == 1:
            return side.task(_take, self.parts[0], index)
        starts = [lane.tile_columns.start for lane in side.lanes]
        found = list(Partition(side.B.grid[1].bounds[[*starts, -1]]).locate(index))
        parts = [side.task(_take, self.parts[n], at, home=side.lanes[n].home) for n, at, _ in found]
        return side.task(_arrange, parts, [positions for *_, positions in found], count(index))


def _take(part: Array, index: Index) -> Array:
    return part[index].copy()


def _arrange(parts: list[Array], positions: list[Index], length: int) -> Array:
    entries = np.empty((length, parts[0].shape[1]), parts[0].dtype)
    for part, at in zip(parts, positions, strict=True):
        entries[at] = part
    return entries


@dataclass(frozen=True, eq=False)
class Block:
    side: Side
    panels: list[Any]
    homes: list[Home]

    def _each(self, product: Callable[..., Array], vectors: list[Any]) -> list[Any]:
        return [
            self.side.task(product, panel, vector, home=home)
            for panel, vector, home in zip(self.panels, vectors, self.homes, strict=True)
        ]

    def times(self, v: Vector) -> list[Any]:
        """Each lane's share of B_i v; their sum is the product."""
        return self._each(products.times, v.parts)

    def adjoint_times(self, u: Any) -> Vector:
        parts = self._each(products.adjoint_times, [u] * len(self.panels))
        return Vector(self.side, parts, parts)


@dataclass(frozen=True, eq=False)
class Layout:
    """One side of a program, before it is laid out: its operator and what a step fetches."""

    name: str
    operator: Operator
    step_bytes: float

    @property
    def blocks_held(self) -> int:
        return int(min(2, self.operator.hold_bytes // (self.step_bytes + 1)))

    @property
    def reads(self) -> int:
        """How often a step fetches its block."""
        return 1 if self.blocks_held else 2

    @property
    def large(self) -> bool:
        """Whether a step is long enough to be tasks of its own."""
        return self.step_bytes >= PARALLEL_BYTES

    def on(self, graph: Graph) -> Side:
        B = self.operator
        whole = [Lane(range(len(B.matrix.grid[1])))]
        if B.runner.distributed and B.shape[0] > B.shape[1]:
            homes = [home for home, strips in B.shares(B.strip_bytes) for _ in strips]
            return Side(graph, self.name, B.matrix, whole, self.blocks_held, homes)
        lanes = [Lane(columns, home) for home, columns in B.shares(B.H.strip_bytes)]
        return Side(graph, self.name, B.matrix, lanes, self.blocks_held)


#: Takes its sides and arguments. Returns lists, each of lazy values or of the parts of a vector.
Program = Callable[..., list[list[Any]]]


def run_program(
    program: Program, layouts: list[Layout], fetched: float, *args: Any
) -> list[list[Any]]:
    """Run steps as one graph: a few tasks for each large step, or one task for many small ones."""
    runner = layouts[0].operator.runner
    lengths: list[int] = []

    def spread(graph: Graph) -> list[Any]:
        runner.fetched += fetched
        outputs = program(*(layout.on(graph) for layout in layouts), *args)
        lengths[:] = map(len, outputs)
        return [value for output in outputs for value in output]

    def in_one_task(graph: Graph) -> list[Any]:
        runner.fetched += fetched
        matrix = layouts[0].operator.matrix
        tiles = graph.tiles(matrix, range(len(matrix.grid[0])), range(len(matrix.grid[1])))
        sides = [(it.name, it.operator.matrix.transposed, it.blocks_held) for it in layouts]
        name = "-".join(layout.name for layout in layouts)
        return [graph.task(f"{name}-step", _in_one_task, program, tiles, sides, args)]

    if not any(layout.large for layout in layouts):
        return runner.run(in_one_task)[0]
    one_lane = all(len(layout.operator.matrix.grid[1]) == 1 for layout in layouts)
    with blas_threads(None if one_lane else 1):
        values = iter(runner.run(spread))
    return [[next(values) for _ in range(length)] for length in lengths]


def _in_one_task(
    program: Program, matrix: TiledMatrix, sides: list[tuple[str, bool, int]], args: tuple[Any, ...]
) -> list[list[Any]]:
    laid_out = []
    for name, transposed, blocks_held in sides:
        B = matrix if transposed == matrix.transposed else matrix.H
        laid_out.append(Side(Builder(), name, B, [Lane(range(len(B.grid[1])))], blocks_held))
    return program(*laid_out, *args)
