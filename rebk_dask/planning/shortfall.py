"""How much memory a slow solve lacks for a factor.

Tiles, threads and b take more of a higher limit too, so a factor's own bytes are not the answer.
Each candidate limit is divided as a new solve would divide it, and the rungs are asked again.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from math import ceil, floor, inf, log10
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from rebk_dask.errors import InputError, size_text
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.tile_shape import dense_tile_shape, strip_shape
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.methods.system import System
from rebk_dask.metrics.interface import Offer
from rebk_dask.planning import streaming
from rebk_dask.planning.memory import Limits, Memory, divide, worker_memory_for
from rebk_dask.storage.downloads import Downloads
from rebk_dask.storage.raw_files import Access

Factors = Callable[[System, int], list[Offer]]  # the offers to a system, with so many threads

_CLEARLY = 2  # times the factor's seconds, that going without must cost
_FEWER = 4  # and times its passes
_HEADROOM = 1.05  # for what a new solve does a little differently
_STEP = 1.06  # between the limits that are tried, before rounding
# A factor that fits may not fit in somewhat more, where A's tiles begin to be kept in memory. At
# least a quarter of the free memory is always spare, so that cannot happen beyond this.
_SAFE = 4
_MOST_BYTES = 1e15
_LEAST_CUT = 64  # a strip of a smaller share of the limit was not cut to suit it
_ROUNDING = 2  # by which a strip's lines may have been rounded down
_NAMES = {
    "approximate factor": "A sparse factor",
    "sketch": "A sketch",
    "dense rows": "Holding A's rows",
}


class Shortfall:
    def __init__(self, working: Formulation, options: Options, memory: Memory) -> None:
        self.working, self.system = working, working.system
        self.options, self.memory = options, memory
        self._limits: dict[tuple[str, float], float] = {}  # by a factor's name and bytes
        self._threads: int | None = None

    def reasons(
        self,
        factors: Factors,
        passes: float,
        pass_seconds: float,
        known: set[str],
        findings: Mapping[str, float],
    ) -> tuple[str, ...]:
        """The plan's sentence, if a solve of so many passes would gain by a factor that is too
        large. ``known`` names the rungs that have been tried, and ``findings`` are their notes."""

        def offers(memory: Memory, hold: float) -> list[Offer]:
            A, notes = replace(self.system.A, hold_bytes=int(hold)), (dict(findings),) * 2
            system = replace(self.system, A=A, spare=memory.spare, notes=notes)
            equations = system.equations(system.wide)
            return [o.rung.in_full(o, equations) for o in factors(system, memory.threads)]

        def fitting(memory: Memory) -> set[str]:
            # The runner has the present threads, so the others go into what they may hold.
            hold = min(_MOST_BYTES, memory.hold * self.memory.threads / memory.threads)
            return {o.rung.name for o in offers(memory, hold) if o.nbytes <= memory.spare}

        def pays(offer: Offer) -> bool:
            seconds = offer.set_up + offer.passes * (pass_seconds + offer.step)
            in_time = offer.set_up <= (self.options.time_limit or inf)
            quicker = _CLEARLY * seconds < passes * pass_seconds
            return in_time and quicker and _FEWER * offer.passes < passes

        def limit_for(offer: Offer) -> float:
            if (key := (offer.rung.name, offer.nbytes)) not in self._limits:
                self._limits[key] = self._least_limit(offer, fitting)
            return self._limits[key]

        untried = (o for o in factors(self.system, self.memory.threads) if o.rung.name not in known)
        if any(offer.nbytes <= self.memory.spare and pays(offer) for offer in untried):
            return ()  # the planner has yet to take it, so memory is not what holds the solve back
        fits = fitting(self.memory)
        lacking = [o for o in offers(self.memory, _MOST_BYTES) if o.rung.name not in fits]
        best = min(filter(pays, lacking), key=limit_for, default=None)
        if best is None or (limit := limit_for(best)) == inf:
            return ()
        name = _NAMES.get(best.rung.name, f"A {best.rung.name} factor")
        sentence = (
            f"{name} would finish in about {best.passes:.0f} passes, but needs a memory_limit of "
            f"{'perhaps' if best.guessed else 'about'} {self._size(limit)}."
        )
        # Only making it shows whether a Gram matrix has squared the condition number too far.
        surer = [o for o in lacking if best.rung.name == "dense Gram" and o.rung.name == "QR"]
        if surer and limit < (more := limit_for(surer[0])) < inf:
            sentence += f" If A is nearly singular, it takes QR and {self._size(more)}."
        return (sentence,)

    def _size(self, limit: float) -> str:
        if not self.system.A.runner.distributed:
            return size_text(limit)
        worker = _rounded_up(worker_memory_for(limit))
        return f"{size_text(limit)}, on workers of at least {size_text(worker)}"

    def _least_limit(self, offer: Offer, fitting: Callable[[Memory], set[str]]) -> float:
        """The least round figure from which on the factor fits."""
        least = inf
        for limit in _figures(max(self.memory.limit, offer.nbytes)):
            if limit > _SAFE * least:
                break
            try:
                fits = offer.rung.name in fitting(self._divided(int(limit / _HEADROOM)))
            except InputError:  # the vectors alone would not fit
                fits = False
            least = min(least, limit) if fits else inf
        return least

    def _divided(self, limit: int) -> Memory:
        problem, runner = self.working.problem, self.system.A.runner
        workers = len(set(runner.slots)) * runner.distributed
        # The figure must also serve a driver that runs on a worker, and keeps its vectors there.
        limits = Limits(limit, limit, self._most_threads(), workers).on_a_worker()
        source, columns, itemsize = problem.tiles, self.system.x0.shape[1], problem.dtype.itemsize
        now = limits._replace(own=self.memory.limit, each=self.memory.limit)
        if streaming.batch(source, 2 * columns, itemsize, now, self.options)[0] < 2 * columns:
            columns = int(_MOST_BYTES)  # it may be one batch of many, and batches would grow
        if not source.matrix_free:
            source = _Recut(source, self.memory.limit, limit)
        columns, streamed = streaming.batch(source, columns, itemsize, limits, self.options)
        weights = problem.weights if problem.streamed is None else problem.streamed.weights
        copied = problem.gaps or weights is not None
        return divide(limits, source, columns, itemsize, copied, streamed, problem.penalty)

    def _most_threads(self) -> int:
        """Those of a process. A tight limit leaves some of them idle."""
        if self._threads is None:
            client: Any = getattr(self.system.A.runner, "client", None)
            workers = client.scheduler_info(n_workers=-1).get("workers", {}) if client else {}
            self._threads = max((w["nthreads"] for w in workers.values()), default=CPU_COUNT)
        return self._threads


class _Recut(TileSource):
    """The sizes of a source's tiles under a higher limit, if the present one kept them small."""

    def __init__(self, source: TileSource, now: int, limit: int) -> None:
        (m, n), tiles = source.shape, source.tile_bytes()
        along, whole, grid, nonzeros = int(m < n), float(tiles.sum()), source.grid, source.nonzeros
        lines, strip = grid[along].largest, tiles.sum(axis=1 - along).max()
        cuts = [strip_shape((m, n), whole, limit, views=source.in_memory and not source.sparse)]
        if not (source.in_memory or source.sparse):
            cuts.append(dense_tile_shape((m, n), source.stored.itemsize, limit))
        # A strip that the limit has cut takes about the same share of any other.
        longer = min(max(cut[along] for cut in cuts), ceil(_ROUNDING * lines * limit / now))
        if longer > lines and strip > now / _LEAST_CUT:
            across = grid[1 - along].largest
            grid = regular_grid((m, n), (across, longer) if along else (longer, across))
            if nonzeros is not None:
                nonzeros = nonzeros.sum() * np.outer(grid[0].sizes / m, grid[1].sizes / n)
        super().__init__(grid, source.dtype, nonzeros)
        self.in_memory = source.in_memory
        self.downloads = None if source.downloads is None else Downloads(limit)

    def tile(self, i: int, j: int, access: Access) -> Any:
        raise NotImplementedError


def _rounded_up(nbytes: float) -> int:
    """To two digits."""
    unit = 10 ** max(0, floor(log10(nbytes)) - 1)
    return ceil(nbytes / unit) * unit


def _figures(above: float) -> Iterator[int]:
    while above < _MOST_BYTES:
        yield (above := _rounded_up(_STEP * above))
