"""Lazy vectors and blocks, split into lanes so that a step uses every core.

A lane is a run of tile columns. It has its part of the vector, and one thread for its slot. The
lanes of a step exchange only their shares of B_i v.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np

from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.block_reader import BlockReader
from rebk_dask.execution.graph import Graph, Home, share_out
from rebk_dask.execution.operator import PARALLEL_BYTES, Operator
from rebk_dask.execution.products import in_best_order
from rebk_dask.execution.rounds import AtOnce, Lazy, Rounds, slot_names
from rebk_dask.matrix.partition import Partition, count
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array, Index

_FEW_LANES = 4  # each hears from all the others. More sum their shares in a tree.


@dataclass(frozen=True)
class Lane:
    tile_columns: range
    slot: Home = None


@dataclass(eq=False)
class Side:
    """The matrix B of one chain, laid out on a builder."""

    on: AtOnce
    name: str
    B: TiledMatrix
    lanes: list[Lane]
    hold: bool  # a block from its first product to its second; else each reads the tiles
    early: float = 0.0  # the share of the next block that may be read meanwhile
    distributed: bool = False
    strip_slots: list[Home] | None = None  # with one lane, a step goes to where its block is
    round: int = -1  # in which the latest step began

    @property
    def slots(self) -> list[Home]:
        return [lane.slot for lane in self.lanes]

    def task(self, function: Callable[..., Any], *args: Any, slot: Home = None) -> Any:
        """Without a slot, each lane that needs the value computes it for itself."""
        return self.on.task(self.name, function, *args, home=slot)

    def total(self, shares: list[Any], slots: list[Home]) -> Any:
        if len(shares) > _FEW_LANES and self.distributed:
            return self.on.reduced(self.name, add, list(zip(shares, slots, strict=True)))
        return self.task(_sum, shares) if len(shares) > 1 else shares[0]

    def to_each(self, value: Any, slots: list[Home]) -> list[Any]:
        """For many lanes the first computes it, and on a cluster each passes it on to a few."""
        if len(slots) <= _FEW_LANES or not isinstance(value, Lazy):
            return [value] * len(slots)
        copies = [self.task(_same, value, slot=slots[0])]
        for number, slot in enumerate(slots[1:]):
            source = copies[number // _FEW_LANES if self.distributed else 0]
            copies.append(self.task(_same, source, slot=slot))
        return copies

    def vector(self, values: Array) -> "Vector":
        columns = self.B.grid[1]
        spans = (
            columns.span(lane.tile_columns.start, lane.tile_columns.stop) for lane in self.lanes
        )
        return Vector(self, [in_best_order(self.B, values[span]) for span in spans], self.slots)

    def block(self, rows: Index) -> "Block":
        """The order of the blocks is known, so its reading starts during the step before."""
        strips = self.B.grid[0].touched(rows)
        slots = [self.strip_slots[strips[0]]] if self.strip_slots else self.slots
        readers = [
            self.on.task(
                self.name,
                BlockReader,
                self.on.tiles(self.B, strips, lane.tile_columns),
                rows,
                lane.tile_columns,
                self.hold,
                self.early,
                home=slot,
                earliest=max(0, self.round),
            )
            for lane, slot in zip(self.lanes, slots, strict=True)
        ]
        return Block(self, readers, slots)


def _sum(shares: list[Array]) -> Array:
    return sum(shares[1:], shares[0])


def _same(value: Any) -> Any:
    return value


@dataclass(frozen=True, eq=False)
class Vector:
    side: Side
    parts: list[Any]
    slots: list[Home]

    def updated(self, function: Callable[..., Any], *args: Any) -> "Vector":
        """``function`` of each part. A vector among ``args`` gives its matching part, and the
        work goes to the last one that has been computed."""
        side, slots = self.side, self.slots
        for arg in args:
            if isinstance(arg, Vector) and isinstance(arg.parts[0], Lazy):
                slots = arg.slots
        given = (arg.parts if isinstance(arg, Vector) else side.to_each(arg, slots) for arg in args)
        each = zip(slots, self.parts, *given, strict=True)
        return Vector(side, [side.task(function, *own, slot=slot) for slot, *own in each], slots)

    def summed(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum over the parts of what `updated` would give."""
        shares = self.updated(function, *args)
        return self.side.total(shares.parts, shares.slots)

    def take(self, index: Index) -> Any:
        """The entries at ``index``. Only they leave their lanes."""
        side = self.side
        if len(side.lanes) == 1:
            return side.task(_take, self.parts[0], index, slot=self.slots[0])
        starts = [lane.tile_columns.start for lane in side.lanes]
        found = list(Partition(side.B.grid[1].bounds[[*starts, -1]]).locate(index))
        parts = [side.task(_take, self.parts[n], at, slot=self.slots[n]) for n, at, _ in found]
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
    readers: list[Any]
    slots: list[Home]

    def _each(self, product: Callable[..., Array], vectors: list[Any], round: int) -> list[Any]:
        return [
            self.side.on.task(self.side.name, product, reader, vector, home=slot, earliest=round)
            for reader, vector, slot in zip(self.readers, vectors, self.slots, strict=True)
        ]

    def times(self, v: Vector) -> Any:
        """B_i v. It begins a round, so that no task reads more than a block of each chain."""
        side = self.side
        shares = self._each(BlockReader.times, v.parts, side.round + 1)
        side.round = max(map(side.on.round_of, shares))
        return side.total(shares, self.slots)

    def adjoint_times(self, u: Any) -> Vector:
        parts = self._each(BlockReader.adjoint_times, self.side.to_each(u, self.slots), 0)
        return Vector(self.side, parts, self.slots)


@dataclass(frozen=True, eq=False)
class Layout:
    """One side of a program, before it is laid out: its operator and what a step fetches."""

    name: str
    operator: Operator
    step_bytes: float

    @property
    def hold(self) -> bool:
        return bool(self.step_bytes < self.operator.hold_bytes)

    @property
    def reads(self) -> int:
        """How often a step fetches its block."""
        return 1 if self.hold else 2

    @property
    def large(self) -> bool:
        """Whether a step is long enough to be tasks of its own."""
        return self.step_bytes >= PARALLEL_BYTES

    @property
    def held_bytes(self) -> float:
        """By the process that has the most of a block."""
        B = self.operator
        if not self.hold or self._follows_blocks:
            return self.step_bytes * self.hold
        shares = B.shares(weights := B.H.strip_bytes, per_worker=True)
        return self.step_bytes * max(weights[run].sum() for _, run in shares) / (weights.sum() + 1)

    @property
    def _follows_blocks(self) -> bool:
        """Workers share out the long side, so each block across it lies with one of them."""
        B = self.operator
        return B.runner.distributed and B.shape[0] > B.shape[1]

    def on(self, rounds: Rounds, early: float) -> Side:
        B, distributed = self.operator, self.operator.runner.distributed
        settings = self.hold, early * self.hold, distributed
        if self._follows_blocks:
            whole = [Lane(range(len(B.matrix.grid[1])), slot_names(B.runner.slots)[0])]
            slots = [slot for slot, strips in self._shares(B.strip_bytes) for _ in strips]
            return Side(rounds, self.name, B.matrix, whole, *settings, slots)
        lanes = [Lane(columns, slot) for slot, columns in self._shares(B.H.strip_bytes)]
        return Side(rounds, self.name, B.matrix, lanes, *settings)

    def _shares(self, weights: Array) -> list[tuple[Home, range]]:
        """Those of a pass, so that each worker keeps to its own tiles."""
        slots = slot_names(self.operator.runner.slots)
        if not self.operator.runner.distributed:
            return list(zip(slots, (run for _, run in self.operator.shares(weights)), strict=False))
        return [pair for pair in zip(slots, share_out(weights, len(slots)), strict=True) if pair[1]]


#: Takes its sides and arguments. Returns lists, each of lazy values or of the parts of a vector.
Program = Callable[..., list[list[Any]]]


def run_program(
    program: Program, layouts: list[Layout], fetched: float, *args: Any
) -> list[list[Any]]:
    """Run steps as one graph: a task for each lane and large step, or one for many small steps."""
    operator, name = layouts[0].operator, "-".join(layout.name for layout in layouts)
    runner, lengths, numbers = operator.runner, list[int](), list[int]()

    def in_rounds(graph: Graph) -> list[Any]:
        runner.fetched += fetched
        rounds, early = Rounds(graph, name), _read_ahead(layouts)
        outputs = program(*(layout.on(rounds, early) for layout in layouts), *args)
        lengths[:] = map(len, outputs)
        tasks, numbers[:] = rounds.finish([value for output in outputs for value in output])
        return tasks

    def in_one_task(graph: Graph) -> list[Any]:
        runner.fetched += fetched
        matrix = operator.matrix
        tiles = graph.tiles(matrix, range(len(matrix.grid[0])), range(len(matrix.grid[1])))
        sides = [(it.name, it.operator.matrix.transposed, it.hold) for it in layouts]
        return [graph.task(f"{name}-step", _in_one_task, program, tiles, sides, args)]

    if not any(layout.large for layout in layouts):
        return runner.run(in_one_task)[0]
    one_lane = all(len(layout.operator.matrix.grid[1]) == 1 for layout in layouts)
    with blas_threads(None if one_lane else 1):
        found = {key: value for some in runner.run(in_rounds) for key, value in some.items()}
    values = (found[number] for number in numbers)
    return [[next(values) for _ in range(length)] for length in lengths]


def _read_ahead(layouts: list[Layout]) -> float:
    """The share of the next blocks that is read early: as much as fits beside the present ones.

    It fills the time in which a worker waits for the others, or a thread for a disk or a network.
    """
    operator = layouts[0].operator
    if not (operator.runner.distributed or operator.matrix.waits):
        return 0.0
    held = sum(layout.held_bytes for layout in layouts)
    return float(np.clip(operator.hold_bytes / (held + 1) - 1, 0, 1))


def _in_one_task(
    program: Program,
    matrix: TiledMatrix,
    sides: list[tuple[str, bool, bool]],
    args: tuple[Any, ...],
) -> list[list[Any]]:
    laid_out = []
    for name, transposed, hold in sides:
        B = matrix if transposed == matrix.transposed else matrix.H
        laid_out.append(Side(AtOnce(), name, B, [Lane(range(len(B.grid[1])))], hold))
    return program(*laid_out, *args)
