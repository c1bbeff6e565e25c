"""Running graphs on a distributed cluster, whose workers may come and go."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import dask
import distributed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from distributed.comm import CommClosedError

from rebk_dask.errors import InputError
from rebk_dask.execution.graph import Graph, Home, Runner, Stopped, share_out
from rebk_dask.execution.parcels import ParcelGraph, is_large
from rebk_dask.matrix.raw_files import Access
from rebk_dask.matrix.tiles import cache
from rebk_dask.matrix.tiles.sources import HeldTiles, TileSource
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.version import __version__

_POLL_SECONDS = 0.2
_MOST_ATTEMPTS = 6
# Evaluated on the workers, where no function of ours could be unpickled without the package.
_VERSION_THERE = (
    "__import__('importlib.util').util.find_spec('rebk_dask') and "
    "__import__('rebk_dask').__version__"
)


class NoWorkersError(TimeoutError):
    """The cluster has been without workers for too long."""


def worker_patience() -> float:
    """How many seconds to wait for a worker when the cluster has none."""
    return float(dask.utils.parse_timedelta(dask.config.get("rebk.worker-timeout", 300)))


def _running(client: Any) -> dict[str, int]:
    """The threads of each worker that is neither paused nor retiring."""
    return dict(client.sync(client.scheduler.ncores_running))


def wait_for_workers(client: Any, stop: threading.Event) -> dict[str, int]:
    """The threads of each worker, once there is one."""
    deadline = time.monotonic() + worker_patience()
    while not (threads := _running(client)):
        if stop.wait(_POLL_SECONDS):
            raise Stopped
        if time.monotonic() > deadline:
            raise NoWorkersError(
                f"The cluster has had no workers for {worker_patience():g} s. Start some and call "
                "again; with checkpoint= the solve resumes. Dask's setting rebk.worker-timeout "
                "changes the wait."
            )
    return dict(sorted(threads.items()))


def check_versions(client: Any, workers: Sequence[str], scheduler: bool = False) -> None:
    answers = client.run(eval, _VERSION_THERE, {}, workers=list(workers), on_error="ignore")
    found = {f"The worker {worker}": version for worker, version in answers.items()}
    if scheduler:
        found["The scheduler"] = client.run_on_scheduler(eval, _VERSION_THERE, {})
    for process, version in found.items():
        if version != __version__:
            has = f"has rebk-dask {version}" if version else "does not have rebk-dask"
            raise InputError(
                f"{process} {has}. Install rebk-dask {__version__}, the client's version, on "
                "every worker and on the scheduler."
            )


def _reachable(source: TileSource) -> bool:
    try:
        return source.reachable()
    except OSError:
        return False


def _bind(matrix: TiledMatrix, source: Any, places: list[Any], tiles: list[Any]) -> TiledMatrix:
    if places:
        source = HeldTiles(
            source.grid, source.dtype, source.nonzeros, dict(zip(places, tiles, strict=True))
        )
    return replace(matrix, source=source)


class ClusterRunner(Runner):
    """Each graph starts from data that the client can place again, so no lineage builds up and a
    lost worker costs at most that graph."""

    distributed = True

    def __init__(
        self, solve: str, stop: threading.Event, client: Any, source: TileSource, threads: int
    ) -> None:
        super().__init__(solve, stop)
        self.client, self._source, self._most_threads = client, source, threads
        self._leases: dict[str, Any] = {}
        self._residents: dict[Any, tuple[Any, Any]] = {}
        self._anchors: dict[Any, Any] = {}
        self._tiles: dict[tuple[int, int], Any] = {}
        # What tasks need to know of the source, without the tiles of one that is in memory.
        self._outline = source
        if source.in_memory:
            self._outline = HeldTiles(source.grid, source.dtype, source.nonzeros, {})
        self._large_outline = is_large(self._outline)
        self.slots = self._slots(wait_for_workers(client, stop))

    def _slots(self, threads: dict[str, int]) -> list[Home]:
        return [
            worker
            for worker, count in threads.items()
            for _ in range(min(count, self._most_threads))
        ]

    def run(self, build: Callable[[Graph], list[Any]]) -> list[Any]:
        for attempt in range(_MOST_ATTEMPTS):
            workers = wait_for_workers(self.client, self.stop)
            try:
                self._welcome(workers)
                graph = ParcelGraph(self)
                return self._compute(graph, [output.key for output in build(graph)])
            except NoWorkersError:
                raise
            except (CancelledError, distributed.KilledWorker, OSError, KeyError) as error:
                time.sleep(_POLL_SECONDS)  # for the scheduler to notice a death
                passing = isinstance(error, CancelledError | CommClosedError | TimeoutError)
                lost = workers.keys() - _running(self.client).keys()
                if not (passing or lost) or attempt == _MOST_ATTEMPTS - 1:
                    raise
        raise AssertionError("unreachable")

    def _welcome(self, workers: dict[str, int]) -> None:
        """Check new workers, forget lost ones, and place whatever tiles are missing."""
        self.slots = self._slots(workers)
        if new := [worker for worker in workers if worker not in self._leases]:
            check_versions(self.client, new)
            for worker, sees in self.client.run(_reachable, self._outline, workers=new).items():
                if not sees:
                    raise InputError(
                        f"The worker {worker} cannot see {self._source.location}. Put the matrix "
                        "on a shared disk or an object store, or pass a persisted Dask array."
                    )
        if self._leases.keys() != workers.keys():
            self._residents.clear()
            self._leases = {
                worker: self._leases.get(worker)
                or self.client.submit(cache.lease, self.solve, workers=[worker], pure=False)
                for worker in workers
            }
            self._wait([self._leases[worker] for worker in new], pinned=new)
        if self._source.in_memory:
            self._place_tiles()

    def _place_tiles(self) -> None:
        source = self._source
        axis = 0 if source.shape[0] >= source.shape[1] else 1
        runs = share_out(source.tile_bytes().sum(axis=1 - axis), len(self.slots))
        for home, strips in zip(self.slots, runs, strict=True):
            places = [
                (strip, other) if axis == 0 else (other, strip)
                for strip in strips
                for other in range(len(source.grid[1 - axis]))
            ]
            if isinstance(source, HeldTiles):
                self._move_tiles(source.tiles, places, home)
            elif missing := [place for place in places if not _alive(self._tiles.get(place))]:
                tiles = [source.tile(*place, Access()) for place in missing]
                placed = self._scatter(tiles, home)
                self._tiles.update(zip(missing, placed, strict=True))

    def _move_tiles(self, futures: Any, places: list[tuple[int, int]], home: Home) -> None:
        """Bring a persisted array's chunks home, once. Dask recomputes them if they are lost."""
        new = {place: futures.pop(place) for place in places if place in futures}
        holders = self.client.who_has(list(new.values())) if new else {}
        for place, future in new.items():
            if home not in holders.get(future.key, ()):
                future = self.client.submit(
                    _hold, future, workers=[home], allow_other_workers=True, pure=False
                )
            self._tiles[place] = future

    def _compute(self, graph: ParcelGraph, keys: list[Any]) -> list[Any]:
        if self.stop.is_set():
            raise Stopped
        by_home: dict[Home, dict[Any, Task]] = defaultdict(dict)
        for key, task in graph.tasks.items():
            by_home[graph.homes[key] or self.slots[0]][key] = task
        layers = {
            f"{keys[0]}-{number}": MaterializedLayer(
                tasks, annotations={"workers": [home], "allow_other_workers": True}
            )
            for number, (home, tasks) in enumerate(by_home.items())
        }
        placed = HighLevelGraph(layers, {name: set() for name in layers})
        self._anchor({group for group, _ in chain(graph.tasks, *graph.parcels.values())})
        parcels, futures = [], []
        try:
            for home, values in graph.parcels.items():
                parcels += self._scatter(values, home).values()
            futures = self.client.get(placed, keys, sync=False)
            self._wait(futures)
            return self.client.gather(futures)
        finally:
            for future in (*futures, *parcels):
                future.release()

    def _anchor(self, groups: set[str]) -> None:
        """Keep each task group alive. The scheduler remembers every group that has ever ended."""
        if new := {
            (group, -1): 0 for group in groups if not _alive(self._anchors.get((group, -1)))
        }:
            self._anchors |= self._scatter(new, self.slots[0])

    def _scatter(self, values: Any, home: Home) -> Any:
        return self.client.scatter(values, workers=[home], hash=False, timeout=2)

    def _wait(self, futures: list[Any], pinned: Sequence[str] = ()) -> None:
        while pending := [future for future in futures if not future.done()]:
            with suppress(TimeoutError):
                pending[0].exception(timeout=_POLL_SECONDS)
                continue
            if self.stop.is_set():
                raise Stopped
            if pinned - wait_for_workers(self.client, self.stop).keys():
                raise CancelledError

    def tiles(self, matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
        places = matrix.stored_tiles(rows, columns) if self._source.in_memory else []
        hollow = replace(matrix.for_tiles(rows, columns), source=None)  # type: ignore[arg-type]
        held = List(*(TaskRef(self._tiles[place].key) for place in places))
        outline = self._outline
        if self._large_outline:
            outline = self.resident("outline", outline, None)
        return Task(None, _bind, hollow, outline, places, held if places else [])

    def resident(self, name: str, value: Any, home: Home, part: slice | None = None) -> Any:
        home = home or self.slots[0]
        key = name, home, part and (part.start, part.stop)
        placed, future = self._residents.get(key, (None, None))
        if placed is not value or not _alive(future):
            data = super().resident(name, value, home, part)
            (future,) = self._scatter([data], home)
            self._residents[key] = value, future
        return TaskRef(future.key)

    def close(self) -> None:
        residents = (future for _, future in self._residents.values())
        for future in (*self._leases.values(), *self._anchors.values(), *residents):
            future.release()
        self._tiles.clear()  # some may be the user's own futures
        if self._leases and self.client.status == "running":
            with suppress(OSError):
                self.client.run(cache.release, self.solve, on_error="ignore")

    @property
    def ready(self) -> bool:
        return bool(_running(self.client))

    def __str__(self) -> str:
        workers = len(set(self.slots))
        return f"a cluster of {workers} worker{'s' * (workers > 1)}"


def _alive(future: Any) -> bool:
    """Scattered data die with their worker."""
    return future is not None and future.status not in ("lost", "cancelled")


def _hold(tile: Any) -> Any:
    return tile
