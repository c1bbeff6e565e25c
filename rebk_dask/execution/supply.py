"""How tiles reach the workers: each reads its own, or holds them, or is sent them by the driver."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from math import ceil
from typing import Any

import distributed
import numpy as np

from rebk_dask.errors import InputError, size_text
from rebk_dask.execution.graph import Home, share_out
from rebk_dask.execution.replicas import alive
from rebk_dask.execution.scattering import relay
from rebk_dask.matrix.tiles.composite import Place
from rebk_dask.matrix.tiles.sources import TileSource, stand_in
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.dependencies import DependencyScan, Reachable
from rebk_dask.readers.common.workers import Visibility, rooms_of
from rebk_dask.storage.raw_files import Access

_BATCH_BYTES = 2**23  # read by the client, and sent, at a time


def bind(outline: Any, places: list[Place], tiles: list[Any]) -> TileSource:
    """A source as a task sees it."""
    return stand_in(outline, dict(zip(places, tiles, strict=True)))


def own_worker(client: Any) -> Home:
    """The worker of this client's cluster whose task this thread runs, if any."""
    with suppress(ValueError):
        worker = distributed.get_worker()
        return worker.address if worker.scheduler.address == client.scheduler.address else None
    return None


def scatter(client: Any, values: Any, home: Home) -> Any:
    """Within a task, Dask leaves them on the task's own worker whatever it is told."""
    send = partial(client.scatter, values, workers=[home], hash=False, timeout=2)
    if own_worker(client) in (None, home):
        return send()
    with ThreadPoolExecutor(1, "rebk-scatter") as outside:
        return outside.submit(send).result()


class Supply:
    """``outline`` is what tasks are told of the source. Where it lacks the tiles, they are
    ``held`` by the workers as ``futures``."""

    def __init__(
        self,
        client: Any,
        source: TileSource,
        scatter: Callable[[Any, Home], Any],
        new_key: Callable[[str], Any],
        task_bytes: float,
        stack: Sequence[TileSource] = (),
    ) -> None:
        """``stack`` holds the source among those whose rows a pass takes together with its own."""
        self._stack = list(stack or [source])
        self._client, self._source, self._scatter = client, source, scatter
        self._new_key, self._task_bytes = new_key, task_bytes
        self.futures: dict[Place, Any] = {}
        self.outline, self.held = source, False
        self.served: str | None = None  # why the client reads what the workers might have
        self.visibility = Visibility(client, ())
        if isinstance(source, PersistedTiles):
            self.hold(source.served)
            self.visibility = source.visibility
        elif source.in_memory:
            self.hold()
        elif (scan := DependencyScan(source)).travels:
            self.visibility = Visibility(client, [*scan.dependencies.values(), Reachable(source)])
        else:
            self.hold(f"{source.location or 'A'} cannot be opened by another process.")

    def hold(self, why: str | None = None) -> None:
        self.outline = stand_in(self._source, {})
        self.held, self.served = True, why

    def still_holds(self) -> bool:
        """Whether every worker has had the right tiles. If not, the client serves from now on."""
        if isinstance(self._source, PersistedTiles):
            self.visibility.require()
        elif not self.held and (fault := self.visibility.fault()):
            self.hold(fault)
            return False
        return True

    def place(self, slots: Sequence[Home]) -> None:
        """Bring whatever tiles are missing to the workers whose share they are."""
        if not self.held:
            return
        source, sizes = self._source, self._source.tile_bytes()
        for place in source.renew() if isinstance(source, PersistedTiles) else ():
            self.futures.pop(place, None)
        axis, shares = self._shares(len(slots))
        missing: dict[Home, list[Place]] = {home: [] for home in slots}
        for home, strips in zip(slots, shares, strict=True):
            places = (
                (strip, other) if axis == 0 else (other, strip)
                for strip in strips
                for other in range(len(source.grid[1 - axis]))
            )
            missing[home] += (place for place in places if not alive(self.futures.get(place)))
        weights = {home: np.array([sizes[at] for at in some]) for home, some in missing.items()}
        if self.served and any(missing.values()) and not isinstance(source, PersistedTiles):
            self._require_room({home: some.sum() for home, some in weights.items()}, Counter(slots))
        for home, wanted in missing.items():
            if wanted and isinstance(source, PersistedTiles):
                self._move(source.futures, wanted, home)
            elif wanted:
                self._send(wanted, weights[home], home)

    def _shares(self, count: int) -> tuple[int, list[range]]:
        """The axis that passes cut into strips, and the source's strips for each slot."""
        stack, source = self._stack, self._source
        tall = sum(part.shape[0] for part in stack) >= source.shape[1]
        if not (tall or any(part.matrix_free for part in stack)):
            return 1, share_out(source.tile_bytes().sum(axis=0), count)
        weights = [part.tile_bytes().sum(axis=1) for part in stack]
        first, own = sum(map(len, weights[: stack.index(source)])), range(len(source.grid[0]))
        shares = share_out(np.concatenate(weights), count)
        return 0, [own[max(0, run.start - first) : max(0, run.stop - first)] for run in shares]

    def _send(self, places: list[Place], weights: Any, home: Home) -> None:
        for run in filter(None, share_out(weights, ceil((weights.sum() + 1) / _BATCH_BYTES))):
            batch = places[run.start : run.stop]
            with self._source.reading_ahead(batch):
                tiles = [self._source.tile(*place, Access()) for place in batch]
            self.futures.update(zip(batch, self._scatter(tiles, home), strict=True))

    def _move(self, futures: dict[Place, Any], places: list[Place], home: Home) -> None:
        """Bring a persisted array's chunks home, once. Dask recomputes them if they are lost."""
        holders = self._client.who_has([futures[place] for place in places])
        for place in places:
            if home not in holders.get(futures[place].key, ()):
                futures[place] = self._client.submit(
                    relay,
                    futures[place],
                    key=self._new_key("move"),
                    workers=[home],
                    allow_other_workers=True,
                )
            self.futures[place] = futures[place]

    def _require_room(self, shares: dict[Home, int], threads: Counter[Home]) -> None:
        rooms = rooms_of(self._client, list(shares))
        for worker, (memory, disk) in rooms.items():
            at_once = min(shares[worker], threads[worker] * self._task_bytes)
            if shares[worker] > memory + disk or at_once > memory:
                raise InputError(
                    f"{self.served} The client cannot serve it either: {worker} has no room for "
                    f"its share of {size_text(shares[worker])}. Put the matrix on a shared disk "
                    "or an object store, or give the workers more memory."
                )
