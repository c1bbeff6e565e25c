"""Running graphs on a distributed cluster, whose workers may come and go."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import chain
from math import inf
from typing import Any
from weakref import WeakValueDictionary

import distributed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from distributed.comm import CommClosedError

from rebk_dask.errors import InputError, Stopped
from rebk_dask.execution.graph import Call, Graph, Home, Runner
from rebk_dask.execution.membership import (
    NoWorkersError,
    WorkerPool,
    check_workers,
    wait_for_workers,
)
from rebk_dask.execution.replicas import SentTiles, alive
from rebk_dask.execution.scattering import ScatteringGraph
from rebk_dask.execution.supply import Supply, bind, own_worker, scatter
from rebk_dask.matrix.tiles import cache
from rebk_dask.matrix.tiles.composite import travellers
from rebk_dask.matrix.tiles.portable import portable
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.readers.arrays.evaluated import LazyTiles
from rebk_dask.readers.common.workers import POLL_SECONDS, free_workers, running
from rebk_dask.submission import on_cluster

_MOST_ATTEMPTS = 6
_MOST_VECTORS = (
    6  # supplied: b and a few sets of weights, of which each pattern of gaps has its own
)
_FEW_TILES = 500  # whose description is small enough to travel in each graph
_FETCHED_AHEAD = 16  # of a worker's tasks
_TASK_SHARE = 0.2  # of a worker's memory


class _HeldUp(Exception):
    """A graph waits for a worker that is busy with other work, while another is free."""


def _by_home(graph: Graph) -> list[tuple[dict[Any, Task], Any]]:
    by_home: dict[Home, dict[Any, Task]] = defaultdict(dict)
    for key, task in graph.tasks.items():
        by_home[graph.homes.get(key)][key] = task
    return [
        (tasks, home and {"workers": [home], "allow_other_workers": True})
        for home, tasks in by_home.items()
    ]


class ClusterRunner(Runner):
    """Each graph starts from data that the driver can place again, so no lineage builds up and a
    lost worker costs at most that graph."""

    distributed = True

    def __init__(
        self,
        solve: str,
        stop: threading.Event,
        client: Any,
        threads: int,
        stack: Sequence[TileSource] = (),
    ) -> None:
        """``stack`` is the matrix whose tiles the graphs read, and any that is below it."""
        super().__init__(solve, stop)
        self._stack = [each for source in stack for each in travellers(source)]
        self.own_worker = own_worker(client)
        self.client, self._most_threads = client, threads
        self._leases: dict[str, Any] = {}
        self._residents: dict[Any, tuple[Any, Any]] = {}
        self._anchors: dict[Any, Any] = {}
        self._kept: WeakValueDictionary[Any, Any] = WeakValueDictionary()
        self._pool = WorkerPool(client, stop, stack[0].tile_bytes().sum() if stack else 0)
        # Held tiles are all in memory while their task runs.
        smallest = min(
            (
                w["memory_limit"] or inf
                for w in client.scheduler_info(n_workers=-1)["workers"].values()
            ),
            default=inf,
        )
        self.task_bytes = min(self.task_bytes, _TASK_SHARE * smallest / threads)
        self._supplies: dict[TileSource, Supply] = {}  # A's first
        if stack:
            self._supply_of(self._stack[0])
        self.slots = self._slots(self._pool.workers())
        self._still_hold()

    def _supply_of(self, source: TileSource) -> Supply:
        if source not in self._supplies:
            stack = self._stack if source in self._stack else ()
            supply = Supply(
                self.client, source, self._scatter, self.new_key, self.task_bytes, stack
            )
            if self._supplies:  # it is asked for while a graph is being built
                supply.still_holds()
                supply.place(self.slots)
            self._supplies[source] = supply
        return self._supplies[source]

    def supplied(self, source: TileSource, why_send: str = "") -> Supply:
        """Once the workers that there are now can read it, or have been sent it."""
        self.slots, supply = self._slots(self._pool.workers()), self._supply_of(source)
        if why_send and not supply.held:
            supply.hold(why_send)
        supply.still_holds()
        supply.place(self.slots)
        return supply

    def _still_hold(self) -> bool:
        return all([supply.still_holds() for supply in self._supplies.values()])  # noqa: C419

    def _slots(self, threads: dict[str, int]) -> list[Home]:
        return [
            worker
            for worker, count in threads.items()
            for _ in range(min(count, self._most_threads))
        ]

    def run(self, build: Callable[[Graph], list[Any]]) -> list[Any]:
        failures = hold_ups = 0
        for source in [key for key in self._supplies if key not in self._stack][:-_MOST_VECTORS]:
            del self._supplies[source]
        while True:
            workers = self._pool.workers()
            try:
                self._welcome(workers)
                graph = ScatteringGraph(self)
                keys = [output.key for output in build(graph)]
                graph.finish()
                values = self._compute(graph, keys, patient=hold_ups >= _MOST_ATTEMPTS)
                if self._still_hold():  # a worker that has just joined may have had a task
                    return values
            except _HeldUp:
                hold_ups += 1
            except NoWorkersError:
                raise
            except (
                CancelledError,
                distributed.KilledWorker,
                OSError,
                KeyError,
                InputError,
            ) as error:
                if not self._still_hold():
                    continue
                time.sleep(POLL_SECONDS)  # for the scheduler to notice a death
                passing = isinstance(error, CancelledError | CommClosedError | TimeoutError)
                lost = workers.keys() - running(self.client).keys()
                failures += 1
                if not (passing or lost) or failures == _MOST_ATTEMPTS:
                    raise

    def _welcome(self, workers: dict[str, int]) -> None:
        """Check new workers, and place whatever tiles are missing."""
        slots, self.slots = self.slots, self._slots(workers)
        if slots != self.slots:
            self._residents.clear()
        if new := [worker for worker in workers if worker not in self._leases]:
            check_workers(self.client, new)
            self._still_hold()
            for worker in new:  # scattered, since a task would wait for a free thread
                (self._leases[worker],) = self._scatter([cache.lease(self.solve)], worker)
        for supply in self._supplies.values():
            supply.place(self.slots)

    def _compute(self, graph: ScatteringGraph, keys: list[Any], patient: bool) -> list[Any]:
        if self.stop.is_set():
            raise Stopped
        self._anchor({group for group, _ in chain(graph.tasks, *graph.scattered.values())})
        scattered, futures = [], []
        try:
            for home, values in graph.scattered.items():
                scattered += self._scatter(values, home).values()
            futures = self._submit(_by_home(graph), keys)
            self._wait(futures, patient)
            return self.client.gather(futures)
        finally:
            for future in (*futures, *scattered):
                future.release()

    def keep(self, build: Callable[[Graph], list[Any]]) -> list[Any]:
        """Futures, which need not be finished. The arguments are part of the graph, so that Dask
        can compute again what a worker takes with it."""
        self._welcome(self._pool.workers())
        graph = Graph(self)
        keys = [output.key for output in build(graph)]
        return self._until_closed(self._submit(_by_home(graph), keys))

    def _until_closed(self, futures: list[Any]) -> list[Any]:
        """At the latest, since a traceback or a cycle may hold them for much longer."""
        self._kept.update((future.key, future) for future in futures)
        return futures

    def finish(self, kept: Sequence[Any]) -> Sequence[Any]:
        for future in kept:
            while not self._is_over(future):
                pass
            if future.status == "error":
                future.result()
        return kept

    def fetch(self, kept: Any) -> Any:
        return self.finish([kept])[0].result()

    def share(self, value: Any) -> Any:
        return self._until_closed(self._scatter([value], self.root))[0]

    def homes_of(self, kept: Sequence[Any]) -> list[Home]:
        holders = self.client.who_has(kept)
        return [min({*holders.get(it.key, ())} & {*self.slots}, default=None) for it in kept]

    def _submit(self, placed: list[tuple[dict[Any, Task], Any]], keys: list[Any]) -> list[Any]:
        """``placed`` has groups of tasks, each with its annotations."""
        layers = {
            f"{keys[0]}-{number}": MaterializedLayer(tasks, annotations=annotations)
            for number, (tasks, annotations) in enumerate(placed)
        }
        graph = HighLevelGraph(layers, {name: set() for name in layers})
        return on_cluster(self.client, graph, keys)

    def each(self, calls: Sequence[Call]) -> Generator[Any, None, None]:
        """Dask reruns a lost task. Those that read remote bytes are dealt out in turn, so that each
        worker knows what to fetch ahead, and finds it on its own disk in the next pass."""
        client, under_way = self.client, {}
        homes = free_workers(client) if any(call.reads for call in calls) else []

        def start(k: int, at_home: bool = True) -> tuple[int, Home]:
            call, home = calls[k], homes[k % len(homes)] if homes and at_home else None
            if home:
                later = calls[k :: len(homes)][:_FETCHED_AHEAD]
                call = Call(call.task, call.arguments, [part for c in later for part in c.reads])
            key = self.new_key(call.task.__name__)
            where = {"priority": -k} | ({"workers": [home]} if home else {})
            (under_way[k],) = self._submit([({key: Task(key, Call.outcome, call)}, where)], [key])
            return k, home

        try:
            for k, home in self._a_few_ahead(map(start, range(len(calls)))):
                while not self._is_over(under_way[k]):
                    if home and home not in (free := free_workers(client)):
                        under_way[k].release()
                        homes, (_, home) = free, start(k, at_home=False)
                outcome = under_way[k].exception() or under_way[k].result()
                under_way.pop(k).release()
                yield outcome
        finally:
            for future in under_way.values():
                future.release()

    def _is_over(self, future: Any) -> bool:
        if self.stop.is_set():
            raise Stopped
        with suppress(TimeoutError):
            future.exception(timeout=POLL_SECONDS / 2)
            return True
        wait_for_workers(self.client, self.stop)
        return False

    def _anchor(self, groups: set[str]) -> None:
        """Keep each task group alive. The scheduler remembers every group that has ever ended."""
        if new := {(group, -1): 0 for group in groups if not alive(self._anchors.get((group, -1)))}:
            self._anchors |= self._scatter(new, self.root)

    def _scatter(self, values: Any, home: Home) -> Any:
        if self.stop.is_set():  # serving a matrix takes many of these
            raise Stopped
        return scatter(self.client, values, home)

    def _wait(self, futures: list[Any], patient: bool) -> None:
        while pending := [future for future in futures if not future.done()]:
            with suppress(TimeoutError):
                pending[0].exception(timeout=POLL_SECONDS)
                continue
            if self.stop.is_set():
                raise Stopped
            passed_over = set(self.slots) - self._pool.workers(waiting=True).keys()
            if not patient and any(self._pool.is_busy(str(home)) for home in passed_over):
                raise _HeldUp

    def tiles(self, matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
        return portable(matrix, rows, columns, self._carry)

    def _carry(self, source: TileSource, places: list[tuple[int, int]]) -> Any:
        supply = self._supply_of(source)
        outline = supply.outline
        if isinstance(outline, LazyTiles):
            return outline.carried(self.resident(f"graph {id(source)}", outline.bare, None), places)
        if len(source.grid[0]) * len(source.grid[1]) > _FEW_TILES:
            outline = self.resident(f"outline {id(source)}", outline, None)
        if not supply.held:
            return outline
        held = List(*(TaskRef(supply.futures[place].key) for place in places))
        return Task(None, bind, outline, places, held if places else [])

    def resident(self, name: str, value: Any, home: Home, part: slice | None = None) -> Any:
        home = home or self.root
        key = name, home, part and (part.start, part.stop)
        placed, future = self._residents.get(key, (None, None))
        if placed is not value or not alive(future):
            data = super().resident(name, value, home, part)
            (future,) = self._scatter([data], home)
            self._residents[key] = value, future
        return TaskRef(future.key)

    def close(self) -> None:
        if self._leases and self.client.status == "running":
            with suppress(OSError):
                workers = list(self._leases.keys() & self.client.nthreads().keys())
                self.client.run(cache.release, self.solve, workers=workers, on_error="ignore")
        residents = (future for _, future in self._residents.values())
        kept = self._kept.values()
        for future in (*self._leases.values(), *self._anchors.values(), *residents, *kept):
            future.release()
        for supply in self._supplies.values():
            supply.futures.clear()  # some may be the user's own futures

    @property
    def ready(self) -> bool:
        return bool(running(self.client))

    def __str__(self) -> str:
        workers, supply = len(set(self.slots)), next(iter(self._supplies.values()), None)
        sent = isinstance(next(iter(self._stack), None), SentTiles)
        server = "the driver's worker" if self.own_worker and not sent else "the client"
        served = f", served by {server}" if supply and supply.served else ""
        return f"a cluster of {workers} worker{'s' * (workers > 1)}{served}"
