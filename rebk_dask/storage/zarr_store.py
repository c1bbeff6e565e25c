"""Zarr arrays of one version. Zarr itself reads a chunk that has gone as the fill value."""

import asyncio
import json
import os
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from math import ceil
from typing import Any, NoReturn, TypeVar

import fsspec
import numpy as np
import xxhash
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from rebk_dask.result.nesting import parse_json
from rebk_dask.storage.backends import web
from rebk_dask.storage.backends.base import IN_FLIGHT
from rebk_dask.storage.downloads import Downloads
from rebk_dask.storage.location import Location, pinned_together
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.retries import Denied, retrying
from rebk_dask.storage.versions import Version, changed
from rebk_dask.storage.watch import Watch

T = TypeVar("T")


@cache
def _waiters(process: int) -> ThreadPoolExecutor:
    """Zarr's own threads are few, and have chunks to decode."""
    return ThreadPoolExecutor(IN_FLIGHT, "rebk-request")


async def _waiting_for(request: Callable[[], T]) -> T:
    return await asyncio.wrap_future(_waiters(os.getpid()).submit(request))


def _limits(request: Any, size: int) -> tuple[int, int]:
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    if isinstance(request, OffsetByteRequest):
        return request.offset, size
    return (0 if request is None else max(0, size - request.suffix)), size


class RemoteStore(Store):
    """With ``versions``, it holds those files in those versions and no others."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: Location, versions: dict[str, Version] | None = None) -> None:
        super().__init__(read_only=True)
        self.root, self.versions = root, versions

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and vars(self) == vars(other)

    def __str__(self) -> str:
        return str(self.root)

    def file(self, key: str) -> Location | None:
        if self.versions is None:
            return self.root / key
        return self.root.below(key, self.versions[key]) if key in self.versions else None

    def _read(self, key: str, byte_range: Any) -> Any:
        with suppress(FileNotFoundError):
            if (file := self.file(key)) is not None and byte_range is None:
                return file.read()
            if file is not None:
                return (file := file.pinned()).read(Access(), *_limits(byte_range, file.size))
        return None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await _waiting_for(lambda: self._read(key, byte_range))
        return None if data is None else prototype.buffer.from_array_like(data.view("B"))

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        file = self.file(key)
        return file is not None and (file.version or await _waiting_for(file.stat)) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self.root / prefix.strip("/") if prefix.strip("/") else self.root
        for name in await _waiting_for(folder.listing):
            yield name.rstrip("/")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await _waiting_for(lambda: self.root.listing(deep=True)):
            if name.startswith(prefix):
                yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, key: str, value: Any = None) -> NoReturn:
        raise NotImplementedError(f"{self} is only read.")

    delete = set


class _Guarded(WrapperStore[Any]):
    """A store that we cannot speak to ourselves. Each process notices what changes under it."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._seen: dict[tuple[str, str], int | None] = {}

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        loop = asyncio.get_running_loop()
        name = f"{key} in the Zarr input's {type(self._store).__name__}"

        def request() -> Any:
            reply = self._store.get(key, prototype, byte_range)
            return asyncio.run_coroutine_threadsafe(reply, loop).result()

        value = await _waiting_for(lambda: retrying(request, name, {}))
        digest = None if value is None else xxhash.xxh3_64_intdigest(value.as_numpy_array())
        if self._seen.setdefault((key, repr(byte_range)), digest) != digest:
            raise changed(name, deleted=value is None)
        return value


def metadata_key(array: Any) -> str:
    return "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"


def _location_of(store: Store) -> Location | None:
    """Where a store lies, if a URL and options say all that there is to say about it."""
    if isinstance(store, RemoteStore):
        return store.root
    if isinstance(store, LocalStore):
        return Location.of(store.root)
    if type(store) is not FsspecStore:
        return None
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    protocol = str(np.atleast_1d(filesystem.protocol)[0])
    options = {**filesystem.storage_options}
    for own in ("asynchronous", "loop", "skip_instance_cache"):
        options.pop(own, None)
    wraps = options.keys() & {"fo", "fs", "target_protocol", "session"} or filesystem.storage_args
    if protocol == "file" and not wraps:
        return Location.of(store.path)
    with suppress(ValueError, ImportError):
        if not wraps and type(filesystem) is fsspec.get_filesystem_class(protocol):
            address = store.path if "://" in store.path else f"{protocol}://{store.path}"
            return Location.of(address, options)
    return None


def _versions(array: Any, folder: Location) -> dict[str, Version]:
    """From a listing, or else chunk by chunk. A site's listing is only a page, and may be old."""
    files = None
    if not web.is_web(folder.address):
        with suppress(Denied):
            files = folder.listing(deep=True)
    if files is None:
        sizes = array.shards or array.chunks
        grid = [ceil(length / size) for length, size in zip(array.shape, sizes, strict=True)]
        keys = map(array.metadata.encode_chunk_key, np.ndindex(*grid))
        files = dict.fromkeys([metadata_key(array), *keys])

    unknown = [key for key, found in files.items() if found is None]
    pinned = pinned_together([folder / key for key in unknown])
    files |= {key: file.version for key, file in zip(unknown, pinned, strict=True) if file}
    return {key: found for key, found in files.items() if found is not None}


def _meaning(metadata: Any) -> str:
    return json.dumps({**metadata.to_dict(), "attributes": None}, sort_keys=True, default=str)


def watch_array(array: Any, watch: Watch, lasting: bool) -> None:
    """For one that is read through a store that is not ours."""
    store = array.store
    while isinstance(store, WrapperStore):
        store = store._store
    if isinstance(store, ZipStore):
        if store.read_only:  # or closing it would count as a change
            watch.add(os.path.abspath(store.path), lasting)
    elif not isinstance(store, RemoteStore) and (root := _location_of(store)) is not None:
        folder = root / array.path if array.path else root

        def look() -> dict[str, Version]:
            return {f"{folder}/{key}": found for key, found in _versions(array, folder).items()}

        watch.add(str(folder), lasting, None if folder.local else look)


def held(array: Any, downloads: Downloads, watch: Watch) -> Any:
    """``array`` as it is now: a later change is an error in its reading, or in ``watch``."""
    store, path = array.store, array.path
    if isinstance(store, ZipStore | WrapperStore):
        watch_array(array, watch, lasting=True)
    if isinstance(store, MemoryStore | ZipStore | _Guarded) or getattr(store, "versions", None):
        return array
    if (root := _location_of(store)) is None:
        return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(_Guarded(store), path)))
    folder = (root / path if path else root).through(downloads)
    if folder.local:
        watch.add(folder.address)
        # By absolute path, because workers have their own working directories.
        store, described = LocalStore(root.address), folder / metadata_key(array)
        _require_as_opened(array, folder, described if described.exists() else None)
    else:
        store, path = RemoteStore(folder, _versions(array, folder)), ""
        _require_as_opened(array, folder, store.file(metadata_key(array)))
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, path)))


def _require_as_opened(array: Any, folder: Location, metadata: Location | None) -> None:
    """Chunks that were written since would be read by the old shape and codecs."""
    if metadata is None:
        raise changed(folder, deleted=True)
    now = type(array.metadata).from_dict(parse_json(metadata.read_bytes()))
    if _meaning(now) != _meaning(array.metadata):
        raise changed(folder)
