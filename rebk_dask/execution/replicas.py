"""What the client has sent to the workers, for a driver that runs on one of them."""

import time
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np

from rebk_dask.execution.scattering import relay
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.tiles.composite import Place
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.workers import Visibility, free_workers
from rebk_dask.storage.raw_files import Access

_CHECK_SECONDS, _AT_RISK_SECONDS = 5.0, 0.25  # the second, while some value is on one worker


class InputLost(Exception):
    """The driver cannot get at an input. Only the client could send it again."""


def alive(future: Any) -> bool:
    """Scattered data die with their worker."""
    return future is not None and future.status not in ("lost", "cancelled")


class Replicas:
    """For each value, by its number, the futures that hold it."""

    def __init__(self, client: Any, copies: list[list[Any]] | None = None) -> None:
        self._client, self.copies, self._due = client, copies or [], 0.0

    def add(self, future: Any) -> int:
        self.copies.append([future])
        return len(self.copies) - 1

    def future(self, number: int) -> Any:
        for future in filter(alive, self.copies[number]):
            return future
        raise InputLost("Data that the client had sent were lost with their workers.")

    def value(self, number: int) -> Any:
        while True:
            future = self.future(number)
            try:
                return future.result()
            except CancelledError:
                if alive(future):
                    raise

    def holders(self) -> list[list[str]]:
        """The workers that hold each value. It forgets the copies that are gone."""
        futures = [future for copies in self.copies for future in copies]
        found = self._client.who_has(futures) if futures else {}
        for copies in self.copies:
            copies[:] = [future for future in copies if found.get(future.key)]
        return [[found[future.key][0] for future in copies] for copies in self.copies]

    def mend(self) -> bool:
        """Have each value on two workers, if there are two. Returns whether the futures changed."""
        whole = all(alive(future) for copies in self.copies for future in copies)
        if not self.copies or (whole and time.monotonic() < self._due):
            return False
        workers, fresh = free_workers(self._client), {}
        for number, holders in enumerate(found := self.holders()):
            if len(set(holders)) == 1 and (others := [at for at in workers if at != holders[0]]):
                # Both are new, since Dask may drop either replica of the one that they come from.
                homes = holders[0], others[number % len(others)]
                fresh[number] = [self._copy(self.copies[number][0], home) for home in homes]
        for number, copies in fresh.items():
            with suppress(CancelledError):  # its one worker has died meanwhile
                if not any(future.exception() for future in copies):
                    self.copies[number] = copies
        safe = all(len(set(holders)) > 1 for holders in found)
        self._due = time.monotonic() + (_CHECK_SECONDS if safe else _AT_RISK_SECONDS)
        return bool(fresh) or not whole

    def _copy(self, future: Any, home: str) -> Any:
        return self._client.submit(
            relay, future, workers=[home], allow_other_workers=True, pure=False, priority=1
        )


class SentTiles(PersistedTiles):
    """Stands for a source that only the client can read. Dask cannot compute a lost tile again."""

    def __init__(
        self,
        source: TileSource,
        replicas: Replicas,
        numbers: dict[Place, int],
        visibility: Visibility,
        norms: Norms | None,
        served: str | None,
    ) -> None:
        super().__init__(source.grid, source.dtype, source.nonzeros, {}, visibility)
        self.location, self.checksums = source.location, source.checksums
        self.matrix_free, self.narrow, self.served = source.matrix_free, source.narrow, served
        self._replicas, self._numbers, self._norms = replicas, numbers, norms
        self._sizes, self._origins = source.tile_bytes(), dict[Place, Any]()

    def tile_bytes(self) -> Array:
        return np.array(self._sizes)

    def norms(self) -> Norms | None:
        return self._norms

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self._replicas.value(self._numbers[i, j])

    def renew(self) -> list[Place]:
        renewed = []
        for place, number in self._numbers.items():
            future = self._replicas.future(number)
            if future is not self._origins.get(place) or not alive(self.futures[place]):
                self._origins[place] = self.futures[place] = future
                renewed.append(place)
        return renewed
