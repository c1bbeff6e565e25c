"""Taking a job to a worker: its sources go ahead, and the rest is pickled."""

import io
import pickle
import threading
import uuid
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
from distributed import Client, Future

from rebk_dask.execution.cluster import ClusterRunner
from rebk_dask.execution.replicas import Replicas, SentTiles
from rebk_dask.matrix.tiles.composite import Composite
from rebk_dask.matrix.tiles.sources import ArrayTiles, TileSource, stand_in
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.storage.raw_files import Access

#: A source in memory travels with the job if it is within this, and this share of a worker.
_SMALL_BYTES, _SMALL_SHARE = 2**25, 1 / 16


class Sender:
    """Asked again for the same source, it sends only the tiles that have been lost."""

    def __init__(self, client: Any, stop: threading.Event, scratch: Sequence[str] = ()) -> None:
        """Files in the folders ``scratch`` may go before the driver has done with them."""
        self._client, self._stop, self._scratch = client, stop, tuple(scratch)
        self._runner: ClusterRunner | None = None
        self.start_again()

    def start_again(self) -> None:
        self.replicas, self.visibilities = Replicas(self._client), list[Visibility]()
        #: The locations of those sources that the driver does not read.
        self.copied: set[str | None] = set()

    def begin(self, threads: int, stack: Sequence[TileSource], memory: int) -> None:
        """For a driver that has so much ``memory``, and runs passes over this ``stack``."""
        self._small = min(_SMALL_BYTES, _SMALL_SHARE * memory)
        self._passes = threads, stack

    def relies_on(self, visibility: Visibility) -> None:
        self.visibilities.append(visibility.recorded())

    def source(self, source: TileSource, with_norms: bool = False) -> TileSource:
        """What stands for it in the job."""
        locations = [leaf.location for leaf in source.leaves()]
        passing = any((location or "").startswith(self._scratch) for location in locations)
        if isinstance(source, Composite) and (passing or not source.travels_whole):
            return source.with_members(*(self.source(each, with_norms) for each in source.members))
        persisted = isinstance(source, PersistedTiles)
        plain = source.in_memory and not (persisted or source.matrix_free)
        if plain and source.tile_bytes().sum() <= self._small:
            self.copied.add(source.location)
            return source if isinstance(source, ArrayTiles) else _with_its_tiles(source)
        if self._runner is None:
            self._runner = ClusterRunner(uuid.uuid4().hex, self._stop, self._client, *self._passes)
        supply = self._runner.supplied(source, "It is in the client's scratch space." * passing)
        if persisted or not supply.held:
            self.relies_on(supply.visibility)
            return source
        self.copied.update(locations)
        numbers = {place: self.replicas.add(future) for place, future in supply.futures.items()}
        norms, nothing = source.norms() if with_norms else None, Visibility(self._client, ())
        return SentTiles(source, self.replicas, numbers, nothing, norms, supply.served)

    def close(self) -> None:
        if self._runner is not None:
            self._runner.close()
        self._runner = None
        self.start_again()


def _with_its_tiles(source: TileSource) -> TileSource:
    places = np.ndindex(*map(len, source.grid))
    return stand_in(source, {(i, j): source.tile(i, j, Access()) for i, j in places})


def pack(value: Any) -> tuple[bytes, list[Future]]:
    """Without the client and the replicas, which `unpack` is given, and beside its futures."""
    packer = _Packer(file := io.BytesIO(), protocol=5)
    packer.futures = []
    packer.dump(value)
    return file.getvalue(), packer.futures


class _Packer(cloudpickle.Pickler):
    futures: list[Future]

    def reducer_override(self, part: Any) -> Any:
        if type(part) is np.ndarray and part.size > 1 and not any(part.strides):
            return np.broadcast_to, (part.flat[0], part.shape)  # NumPy would write out each entry
        return super().reducer_override(part)

    def persistent_id(self, part: Any) -> Any:
        if isinstance(part, Future):
            self.futures.append(part)
            return len(self.futures) - 1
        if isinstance(part, Client | Replicas):
            return "client" if isinstance(part, Client) else "replicas"
        return None


def unpack(packed: bytes, futures: list[Future], client: Any, replicas: Replicas) -> Any:
    """Only for what `pack` gave, in a process of the same cluster."""
    unpacker = _Unpacker(io.BytesIO(packed))
    unpacker.known = {"client": client, "replicas": replicas, **dict(enumerate(futures))}
    return unpacker.load()


class _Unpacker(pickle.Unpickler):
    known: dict[Any, Any]

    def persistent_load(self, name: Any) -> Any:
        return self.known[name]
