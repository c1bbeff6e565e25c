"""Passes over a matrix, strip by strip. The task count follows the threads, not the tiles."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from math import ceil
from operator import add
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from rebk_dask.execution import kernels
from rebk_dask.execution.graph import Graph, Home, Merge, Runner, share_out
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.long_side import StreamedB
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.matrix.tiles.weighted import OwnRows
from rebk_dask.numeric import Array, Rows, double, norms

#: Less than this is not worth a second local thread.
PARALLEL_BYTES = 2**22
_PARALLEL_SECONDS = 0.01  # the same for evaluating a lazy matrix
_TASK_FLOPS, _TASK_SECONDS = 3e10, 1.0
_LOOSE_PARTS = 8
_LOOSE_BYTES = 2**30  # in a shorter pass, scheduling so many tasks costs more than it evens out


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix, and the runner on which its products are formed."""

    runner: Runner
    matrix: TiledMatrix
    hold_bytes: int  # the tiles that one process may hold at a time

    @cached_property
    def H(self) -> "Operator":
        return replace(self, matrix=self.matrix.H)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @cached_property
    def strip_bytes(self) -> Array:
        return self.matrix.tile_bytes.sum(axis=1)

    @cached_property
    def _largest_strip(self) -> float:
        return float(self.strip_bytes.max())

    @property
    def strips_held(self) -> int:
        """By each thread: 2 to read ahead, 1 for both products, 0 to read each strip twice."""
        slots = self.runner.slots
        return int(min(2, self.hold_bytes // max(1, self._largest_strip * slots.count(slots[0]))))

    @property
    def holds_strips(self) -> bool:
        return self.strips_held > 0

    @property
    def blas_threads(self) -> int | None:
        """For a task that has its worker to itself."""
        slots = self.runner.slots
        return min(slots.count(slots[0]), CPU_COUNT) if self.runner.distributed else None

    def shares(
        self, weights: Array, per_worker: bool = False, loose: bool = False
    ) -> list[tuple[Home, range]]:
        """Who works on which strips. The same strips go to the same worker in every pass."""
        slots = self.runner.slots
        # Nothing tells how long an operator takes, so several are always shared out.
        several = any(p.source.matrix_free and len(p.source.grid[0]) > 1 for p in self.matrix.parts)
        rest = weights.sum() - (weights.max() if self.matrix.matrix_free else 0)
        rest *= self.matrix.source.widening
        several |= self.matrix.source.evaluation > _PARALLEL_SECONDS
        if not self.runner.distributed and rest < PARALLEL_BYTES and not several:
            slots = slots[:1]
        elif loose and not self.runner.distributed:
            slots = slots * _LOOSE_PARTS
        shares = [
            pair for pair in zip(slots, share_out(weights, len(slots)), strict=True) if pair[1]
        ]
        if not per_worker:
            return shares
        merged: dict[Home, range] = {}
        for home, strips in shares:
            merged[home] = range(merged.get(home, strips).start, strips.stop)
        return list(merged.items())

    def fold(
        self,
        name: str,
        kernel: Callable[..., Any],
        *args: Any,
        v: Rows | StreamedB | None = None,
        merge: Merge | None = None,
        total_bytes: int | None = None,
        per_worker: bool = False,
        flops: float = 1.0,
        loose: bool = False,
    ) -> list[Any]:
        """One pass of ``total = kernel(total, matrix, strips, part of v, *args)``.

        Each thread's total starts as None and may be changed in place. Returns the totals in the
        order of the rows, or with ``merge`` a single one. Give ``total_bytes`` if merging is so
        quick that the last few need no task. With ``loose``, local threads take several totals
        each, so that a faster thread takes more. ``flops`` is the arithmetic of the whole pass,
        where that and not the reading takes the time.
        """
        rows, columns = self.matrix.grid
        kernel = partial(_reading_ahead, kernel) if self.matrix.weighted.remote else kernel
        tasks = max(flops, 1) / _TASK_FLOPS + self.matrix.source.evaluation / _TASK_SECONDS
        task_bytes = min(self.runner.task_bytes, max(1.0, self.matrix.nbytes / tasks))

        def build(graph: Graph) -> list[Any]:
            totals = []
            for home, strips in self.shares(self.strip_bytes, per_worker, loose):
                weights, total = self.strip_bytes[strips.start : strips.stop], None
                for run in filter(None, share_out(weights, ceil((weights.sum() + 1) / task_bytes))):
                    group = strips[run.start : run.stop]
                    tiles = graph.tiles(self.matrix, group, range(len(columns)))
                    span = rows.span(group.start, group.stop)
                    if isinstance(v, StreamedB):
                        total = graph.task(
                            name, _with_own_b, kernel, total, tiles, group, *args, home=home
                        )
                        continue
                    part = None if v is None else self.runner.resident("v", v, home, span)
                    total = graph.task(name, kernel, total, tiles, group, part, *args, home=home)
                totals.append((total, home))
            self.runner.fetched += self.matrix.nbytes
            if merge is None:
                return [total for total, _ in totals]
            if total_bytes is None:
                return [graph.reduced(name, merge, totals)]
            return graph.gathered(name, merge, totals, total_bytes)

        totals = self.runner.run(build)
        return totals if merge is None else [reduce(merge, totals)]

    def normal(
        self,
        name: str,
        p: Array,
        v: Rows | StreamedB | None = None,
        keep: bool = False,
        whole: bool = False,
    ) -> tuple[Array, Array, Array]:
        """With w = v + Bp: Bᴴw, the lengths of w's columns, and w itself if ``keep``.

        Both products come from one read of each strip. Columns missing from v are zero. Of a
        streamed b, unless it is wanted ``whole``, w has two rows that stand in for all: the
        lengths over A's own rows, and over those that damping added.
        """
        if not self.matrix.matrix_free:
            return self._by_strips(name, p, v, keep, whole)
        started = time.perf_counter()
        if self.matrix.transposed:
            found = self._in_two_steps(name, p, v, keep)
        else:
            found = self._by_strips(name, p, v, keep, whole)
        if v is None and (vectors := np.count_nonzero(found[1])):  # none of which were left out
            seconds = (time.perf_counter() - started) / vectors
            self.runner.quickest = min(self.runner.quickest or seconds, seconds)
        return found

    def times(self, name: str, p: Array) -> Array:
        """Bp alone, in one pass. An operator's goes over the rows of the matrix as it was given."""
        p = p.astype(double(p.dtype, self.matrix.dtype), copy=False)
        if self.matrix.transposed and self.matrix.matrix_free:
            nbytes = self.shape[0] * p[0].nbytes
            return self.H.fold(
                name, kernels.adjoint_product, v=p, merge=add, total_bytes=nbytes, loose=self._loose
            )[0]
        totals = self.fold(name, kernels.product, p, loose=self._loose)
        return np.concatenate([part for total in totals for part in total])

    @property
    def _loose(self) -> bool:
        """Blocks of operators may differ in their cost, so each is a task of its own."""
        return self.matrix.source.matrix_free and len(self.matrix.source.grid[0]) > 1

    def _in_two_steps(self, name: str, p: Array, v: Any, keep: bool) -> tuple[Array, Array, Array]:
        """An operator cannot be cut into strips of columns, so its blocks are summed first."""
        w = self.times(name, p)
        if v is not None:
            w = w + kernels.widened(v, slice(0, len(w)), w)
        product = self.H.times(name, w)
        self.runner.fetched -= self.matrix.nbytes  # the two products make one pass
        return product, norms(w), w if keep else p[:0]

    def _by_strips(
        self, name: str, p: Array, v: Rows | StreamedB | None, keep: bool, whole: bool
    ) -> tuple[Array, Array, Array]:
        hold, brief = self.strips_held, isinstance(v, StreamedB) and not whole
        # A total that is small beside its work may as well be one of many.
        totals_bytes = len(self.runner.slots) * _LOOSE_PARTS * p.nbytes
        loose = self.matrix.wide_bytes > max(_LOOSE_BYTES, 2000 * totals_bytes)
        (total,) = self.fold(
            name,
            kernels.normal_product,
            p,
            hold,
            keep,
            brief,
            v=v,
            merge=add,
            total_bytes=p.nbytes,
            loose=(loose and not self.matrix.waits) or self._loose,
        )
        self.runner.fetched += 0 if hold else self.matrix.nbytes
        w = np.concatenate(kernels.in_order(total.kept) or [p[:0]])
        if brief and keep:
            own = len(self.matrix.source.grid[0])
            w = np.array([norms(w[:own]), norms(w[own:])], p.dtype)
        return total.product, total.lengths, w

    def norms(self) -> Norms:
        if self.shape[0] < self.shape[1]:
            return self.H.norms().transposed
        (total,) = self.fold("norms", kernels.norms, merge=add, total_bytes=8 * self.shape[1])
        return total.whole()

    def map_blocks(
        self, name: str, function: Callable[..., Any], blocks: Partition, *args: Any
    ) -> list[Any]:
        """``function(panel, *args)`` for each block of rows."""
        costs = self.matrix.fetch_costs(blocks)
        strips, columns = self.matrix.grid

        def build(graph: Graph) -> list[Any]:
            outputs = []
            for home, numbers in self.shares(costs):
                rows = [blocks[number] for number in numbers]
                touched = sorted({strip for index in rows for strip in strips.touched(index)})
                tiles = graph.tiles(self.matrix, touched, range(len(columns)))
                outputs.append(
                    graph.task(name, _map_blocks, function, tiles, rows, args, home=home)
                )
            self.runner.fetched += costs.sum()
            return outputs

        return [value for values in self.runner.run(build) for value in values]


def _reading_ahead(
    kernel: Callable[..., Any], total: Any, matrix: TiledMatrix, strips: range, *args: Any
) -> Any:
    with matrix.reading_ahead(strips):
        return kernel(total, matrix, strips, *args)


def _with_own_b(
    kernel: Callable[..., Any], total: Any, matrix: TiledMatrix, strips: range, *args: Any
) -> Any:
    b = OwnRows(matrix.weighted, matrix.grid[0].span(strips[0]).start)
    return kernel(total, matrix, strips, b, *args)


def _map_blocks(
    function: Callable[..., Any], matrix: TiledMatrix, rows: list[Any], args: tuple[Any, ...]
) -> list[Any]:
    return [function(Panel(matrix, index, hold=False), *args) for index in rows]
