"""What a tile source or a Dask graph reads, in a form that any process can fingerprint.

Zarr reads a missing chunk as the fill value, and a file may have a namesake on another machine. So
a read that succeeds on a worker does not show that the worker sees the client's data.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import ceil, prod
from types import FunctionType, SimpleNamespace
from typing import Any, Protocol

import cloudpickle
import numpy as np
import xxhash
import zarr
from distributed import Future
from zarr.abc.store import RangeByteRequest
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore, WrapperStore, ZipStore

from rebk_dask.dask_internals import runs_only_on_a_cluster
from rebk_dask.matrix.tiles.external import FlatFileTiles
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.storage.location import Location
from rebk_dask.storage.zarr_store import RemoteStore, metadata_key

_DATA_FILE = re.compile(r"\.(np[yz]|[ct]sv|txt|parquet|pq|nc4?|h5|hdf5?|mat|gz|bin|dat)$", re.I)
_SAMPLED_CHUNKS = 16
_SAMPLED_BYTES = 2**16


class Dependency(Protocol):
    @property
    def name(self) -> str: ...

    def fingerprint(self, depth: str) -> Any:
        """Equal for two processes where they see the same "layout", "identity" or "content"."""


@dataclass(frozen=True)
class Files:
    """A local file, or all that lie under a folder."""

    name: str

    def _paths(self) -> Iterator[str]:
        if not os.path.isdir(self.name):
            yield self.name
        for folder, below, files in os.walk(self.name, followlinks=True):
            below.sort()
            yield from (os.path.join(folder, file) for file in sorted(files))

    def fingerprint(self, depth: str) -> Any:
        digest = xxhash.xxh3_128()
        for path in self._paths():
            status = os.stat(path)
            facts: list[Any] = [os.path.relpath(path, self.name), status.st_size]
            if depth == "identity":
                facts += status.st_ino, status.st_mtime_ns, status.st_ctime_ns
            digest.update(ascii(facts).encode())
            if depth == "content":
                with open(path, "rb") as file:
                    for block in iter(partial(file.read, 2**22), b""):
                        digest.update(block)
        return digest.digest()


@dataclass(frozen=True)
class Chunks:
    """A Zarr array outside the file system. Of one behind a network, a sample is enough to tell
    whether two processes reach the same server."""

    name: str
    array: Any
    whole: bool

    def fingerprint(self, depth: str) -> Any:
        return None if depth == "layout" else sync(self._digest())

    async def _digest(self) -> bytes:
        array, digest = self.array, xxhash.xxh3_128()
        sizes = array.shards or array.chunks
        grid = [ceil(length / size) for length, size in zip(array.shape, sizes, strict=True)]
        count = prod(grid) if self.whole else min(prod(grid), _SAMPLED_CHUNKS)
        keys = [metadata_key(array)]
        for number in np.linspace(0, prod(grid) - 1, count).round().astype(int):
            place = tuple(map(int, np.unravel_index(number, grid)))
            keys.append(array.metadata.encode_chunk_key(place))
        part = None if self.whole else RangeByteRequest(0, _SAMPLED_BYTES)
        for key in keys:
            value = await (array.store_path / key).get(byte_range=part)
            digest.update(b"-" if value is None else b"+" + value.to_bytes())
        return digest.digest()


@dataclass(frozen=True)
class Reachable:
    """A source's own test, which suffices where its tiles have checksums."""

    source: TileSource

    @property
    def name(self) -> str:
        return self.source.location or "A"

    def fingerprint(self, depth: str) -> Any:
        return depth == "layout" or self.source.reachable()


def _of_zarr(array: Any) -> Dependency | None:
    store = array.store
    while isinstance(store, WrapperStore):
        store = store._store
    if isinstance(store, MemoryStore):  # its data travel with it
        return None
    if isinstance(store, RemoteStore):  # each reply shows its version
        return None
    if isinstance(store, LocalStore):
        return Files(os.path.join(store.root, array.path).rstrip(os.sep))
    if isinstance(store, ZipStore):
        return Files(str(store.path))
    if not hasattr(store, "fs"):
        return Chunks(f"the Zarr array {array.name} in a {type(store).__name__}", array, False)
    protocol = np.atleast_1d(getattr(store.fs, "sync_fs", store.fs).protocol)[0]
    if protocol == "file":
        return Files(os.path.join(store.path, array.path).rstrip(os.sep))
    address = store.path if "://" in store.path else f"{protocol}://{store.path.lstrip('/')}"
    name = str(Location(f"{address}/{array.path}".rstrip("/")))
    return Chunks(name, array, protocol in ("memory", "dir", "zip"))


class DependencyScan(cloudpickle.Pickler):
    """What ``value`` would take to a worker, found by pickling it to nowhere."""

    def __init__(self, value: Any) -> None:
        nowhere = SimpleNamespace(write=lambda data: None)
        super().__init__(nowhere, protocol=5, buffer_callback=lambda buffer: None)
        self.dependencies: dict[Any, Dependency] = {}
        self.futures: dict[Any, Future] = {}
        self.shuffles = False  # from worker to worker
        self.travels = True
        try:
            self.dump(value)
        except Exception:  # a class may refuse to be pickled with any exception
            self.travels = False
        self.clear_memo()

    @property
    def needs_cluster(self) -> bool:
        return self.shuffles or bool(self.futures)

    def persistent_id(self, value: Any) -> int | None:
        """Called for every object. One that gets a number is not looked into."""
        if isinstance(value, str):
            if _DATA_FILE.search(value[-9:]) and os.path.isfile(value):
                self._note(Files(value))
        elif isinstance(value, FlatFileTiles) and value.file.local:
            self._note(Files(value.file.address))
        elif isinstance(value, zarr.AsyncArray):
            self._note(_of_zarr(value))
        elif isinstance(value, type | FunctionType):
            self.shuffles |= runs_only_on_a_cluster(value)
        elif isinstance(value, Future):
            self.futures[value.key] = value
            return 0
        elif type(value).__module__ == "h5py._hl.dataset" and value.file.mode == "r":
            self._note(Files(value.file.filename))  # Dask opens it again by name
            return 0
        return 0 if isinstance(value, np.ndarray) else None

    def _note(self, dependency: Dependency | None) -> None:
        if dependency is not None:
            self.dependencies[dependency if isinstance(dependency, Files) else id(dependency)] = (
                dependency
            )
