"""A local path or a URL. Its name is literal, and no failure to reach it passes for absence."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, TypeVar
from urllib.parse import unquote

import numpy as np
import xxhash

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError, writing
from rebk_dask.numeric import Array
from rebk_dask.storage.backends import DISK, backend_for, web
from rebk_dask.storage.backends.base import IN_FLIGHT, Backend, Listing, Range, Sink
from rebk_dask.storage.credentials import without_credentials
from rebk_dask.storage.downloads import Downloads, Part
from rebk_dask.storage.raw_files import Access, read_bytes
from rebk_dask.storage.retries import Refusal, retrying
from rebk_dask.storage.scratch import scratch_root
from rebk_dask.storage.versions import Version, changed

T = TypeVar("T")
U = TypeVar("U")

_HASH = "xxh3:"


@dataclass(frozen=True, repr=False)
class Location:
    address: str
    storage_options: Mapping[str, Any] = field(default_factory=dict)
    #: If given, what is read is fetched once. Not for files that are expected to change.
    downloads: Downloads | None = field(default=None, compare=False)
    #: If given, reading a remote file gives bytes of this version or raises `Changed`.
    version: Version | None = field(default=None, compare=False)
    #: Called before each write, which it may forbid.
    fence: Callable[[], None] | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls,
        path: Any,
        storage_options: Mapping[str, Any] | None = None,
        downloads: Downloads | None = None,
    ) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or URL, but got a {type(path).__name__}.")
        if not isinstance(storage_options, Mapping | None):
            raise InputError("storage_options must be a dict.")
        address = host.path_of(os.fsdecode(path))
        if not address:
            raise InputError("The path is empty.")
        if "://" not in address:
            # Absolute, because workers have working directories of their own.
            return cls(os.path.abspath(os.path.expanduser(address)))
        address, query = _split_query(address)
        return cls(address.rstrip("/") + query, dict(storage_options or {}), downloads)

    @property
    def local(self) -> bool:
        return "://" not in self.address

    @property
    def name(self) -> str:
        name = os.path.basename(str(self))
        return unquote(name) if web.is_web(self.address) else name

    @property
    def parent(self) -> "Location | None":
        """None for a root, a host or a bucket."""
        if self.local:
            folder = os.path.dirname(self.address)
            return None if folder == self.address else Location(folder)
        path, query = _split_query(self.address)
        folder = path.rpartition("/")[0]
        inside = "://" in folder and "::" not in path
        return Location(folder + query, self.storage_options, self.downloads) if inside else None

    @property
    def is_link(self) -> bool:
        return self.local and os.path.islink(self.address.rstrip("/"))

    def __truediv__(self, name: str) -> "Location":
        return self.below(name, None)

    def below(self, name: str, version: Version | None) -> "Location":
        address = f"{self.address.removesuffix('/')}/{name}"
        if web.is_web(self.address):
            address = web.below(self.address, name)
        return Location(address, self.storage_options, self.downloads, version, self.fence)

    def __str__(self) -> str:
        return self.address if self.local else without_credentials(self.address)

    __repr__ = __str__

    def redact(self, text: str) -> str:
        return without_credentials(text, self.storage_options)

    def at(self, version: Version) -> "Location":
        return self if self.local else replace(self, version=version)

    def through(self, downloads: Downloads | None) -> "Location":
        return self if self.local else replace(self, downloads=downloads)

    def _request(self, action: Callable[[Backend], T]) -> T:
        if self.local:
            return action(DISK)
        options = self.storage_options
        return retrying(lambda: action(backend_for(self.address, options)), self, options)

    def stat(self) -> Version | None:
        """The file as it is now, or None if there is no file of this name."""
        with suppress(FileNotFoundError, NotADirectoryError):
            return self._request(lambda backend: backend.stat(self.address))
        return None

    def pinned(self, since: Version | None = None) -> "Location":
        """This file, held to the version that it has now. Raises FileNotFoundError.

        With ``since``, which `stat` gave, a file that is copied must not have changed since.
        """
        if self.local:
            return self
        if (version := self.version or since or self.stat()) is None:
            raise FileNotFoundError(f"{self} does not exist.")
        downloads = self.downloads or Downloads()
        if not version.in_ranges and not version.tag.startswith(_HASH):
            version = downloads.copy_whole(replace(self, version=since if version.tag else None))
        return replace(self, downloads=downloads, version=version)

    @property
    def size(self) -> int:
        version = None if self.local else self.pinned().version
        return os.path.getsize(self.address) if version is None else version.size

    def listing(self, deep: bool = False) -> Listing:
        """What is in this folder now or, if ``deep``, the files below it. No markers of folders."""
        try:
            found = self._request(lambda backend: backend.list(self.address, deep))
        except (FileNotFoundError, NotADirectoryError):
            return {}
        folders = {name.rpartition("/")[0] for name in found}
        return {
            name: version
            for name, version in found.items()
            if name
            and not (deep and name.endswith("/"))
            and not (version and not version.size and (name in folders or _is_marker(name)))
        }

    def exists(self) -> bool:
        if self.local:
            return os.path.exists(self.address)
        return self.stat() is not None or bool(self.listing())

    def part(self, start: int = 0, stop: int | None = None) -> Part:
        """Up to the end at most. Without a version it is the whole, and ``stop`` a guess."""
        if self.version is None:
            return Part(self, 0, stop or 0)
        stop = self.version.size if stop is None else min(stop, self.version.size)
        return Part(self, min(start, stop), stop)

    def read(self, access: Access = Access(), start: int = 0, stop: int | None = None) -> Array:
        """Fewer bytes than were asked for if the file ends first."""
        if self.local:
            return read_bytes(self.address, access, start, None if stop is None else stop - start)
        file = self if (start, stop) == (0, None) and self.version is None else self.pinned()
        if file.downloads is None:
            return file.fetch(None, 0)
        return file.downloads.read(file.part(start, stop), access.keep)

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        return self.read(Access(), start, stop).tobytes()

    def fetch(self, part: Range | None, likely_size: int) -> Array:
        """By one request, past whatever has been downloaded."""

        def request(backend: Backend) -> Array:
            buffer = _Buffer(likely_size)
            self._get(backend, part, buffer.write)
            if part is not None and buffer.length != part[1] - part[0]:
                raise ConnectionError("the reply was cut short")
            return buffer.data[: buffer.length]

        return self._request(request)

    def _get(self, backend: Backend, part: Range | None, sink: Sink) -> None:
        if self.version is None or not self.version.in_ranges:
            backend.get(self.address, part, sink)
            return
        try:
            found = backend.get(self.address, part, sink) or backend.stat(self.address)
        except FileNotFoundError:
            raise changed(self, deleted=True) from None
        except Refusal as refusal:
            if refusal.status != 416:  # the range lies beyond its new end
                raise
            raise changed(self) from None
        if found != self.version:
            raise changed(self)

    def fetch_into(self, file: IO[bytes]) -> Version:
        """The whole, which has the hash of its bytes for a version."""
        tags: list[str | None] = []

        def request(backend: Backend) -> Version | OSError:
            digest, failures = xxhash.xxh3_128(), []

            def write(data: bytes) -> None:
                digest.update(data)
                try:
                    file.write(data)
                except OSError as full:  # which is no reason to ask the server again
                    failures.append(full)
                    raise StoreError from None

            file.seek(0), file.truncate()
            try:
                tags.append(getattr(backend.get(self.address, None, write), "tag", None))
            except Exception:
                if not failures:
                    raise
            return (
                failures[0] if failures else Version(file.tell(), _HASH + digest.hexdigest(), False)
            )

        try:
            found = self._request(request)
        except FileNotFoundError:
            raise changed(self, deleted=True) from None
        if isinstance(found, OSError):
            with writing(f"a copy of {self} in {scratch_root()}"):
                raise found
        if self.version is not None and self.version.tag not in (found.tag, tags[-1]):
            raise changed(self)
        return found

    def _alter(self, action: Callable[[Backend], None]) -> None:
        def fenced(backend: Backend) -> None:
            if self.fence is not None:
                self.fence()
            action(backend)

        self._request(fenced)

    def write(self, data: Any) -> None:
        try:
            self._alter(lambda backend: backend.put(self.address, memoryview(data)))
        except FileNotFoundError:
            if self.local:
                raise
            raise StoreError(f"Cannot write {self}: its bucket does not exist.") from None

    def copy_to(self, target: "Location") -> None:
        self._alter(lambda backend: backend.copy(self.address, target.address))

    def delete(self) -> None:
        """This one file. There is no way to delete a folder or a pattern."""
        with suppress(FileNotFoundError):
            self._alter(lambda backend: backend.delete(self.address))


def _split_query(address: str) -> tuple[str, str]:
    path, mark, query = address.partition("?") if web.is_web(address) else (address, "", "")
    return path, mark + query


def _is_marker(name: str) -> bool:
    return name.endswith("_$folder$")


class _Buffer:
    """It is filled on the one thread that serves all connections, which must not be held up."""

    def __init__(self, likely_size: int) -> None:
        self.data, self.length = host.resident_bytes(likely_size), 0

    def write(self, chunk: bytes) -> None:
        end = self.length + len(chunk)
        if end > self.data.size:
            self.data, full = np.empty(max(end, self.data.size * 5 // 4), np.uint8), self.data
            self.data[: self.length] = full[: self.length]
        self.data.data[self.length : end], self.length = chunk, end  # NumPy would give up the GIL


@contextmanager
def reading_ahead(parts: Iterable[Part]) -> Iterator[None]:
    """Within this, the remote ones among ``parts`` are fetched before they are asked for."""
    by_call: dict[Downloads, dict[Any, Part]] = {}
    for part in parts:
        if (downloads := getattr(part.file, "downloads", None)) is not None:
            by_call.setdefault(downloads, {}).setdefault((part.file.address, *part[1:]), part)
    with ExitStack() as plans:
        for downloads, wanted in by_call.items():
            plans.enter_context(downloads.ahead(wanted.values()))
        yield


def pinned_together(files: list[Location]) -> list[Location | None]:
    """None for one that is absent. All are asked about before any is copied, so each copy shows
    that its file was unchanged while the others were asked."""
    unknown = [file for file in files if file.version is None]
    found = dict(zip(map(id, unknown), concurrently(Location.stat, unknown), strict=True))

    def pin(file: Location) -> Location | None:
        version = file.version or found[id(file)]
        return None if version is None else file.pinned(version if len(files) > 1 else None)

    return concurrently(pin, files)


def concurrently(request: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """``map`` for requests that mostly wait. After a failure, no more are started."""
    if len(items := list(items)) < 2:
        return list(map(request, items))
    pool = ThreadPoolExecutor(IN_FLIGHT, "rebk-request")
    try:
        return list(pool.map(request, items))
    finally:
        pool.shutdown(cancel_futures=True)
