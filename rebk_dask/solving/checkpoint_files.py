"""Where a checkpoint is kept, and how a second run is kept out of it."""

import io
import os
import tempfile
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

from rebk_dask import host
from rebk_dask.errors import InputError
from rebk_dask.result.files import replacing
from rebk_dask.storage.backends.web import is_web
from rebk_dask.storage.lease import Lease
from rebk_dask.storage.location import Location
from rebk_dask.storage.locks import alone

Fill = Callable[[IO[bytes]], object]


class CheckpointFile(Protocol):
    @property
    def name(self) -> str: ...

    def source(self) -> str | IO[bytes] | None:
        """Its path or its contents, or None if there is no such file."""

    def write(self, fill: Fill) -> None:
        """Whole or not at all."""

    def remove(self) -> None: ...


@dataclass(frozen=True)
class OnDisk:
    name: str

    def source(self) -> str | None:
        return self.name if os.path.exists(self.name) else None

    def write(self, fill: Fill) -> None:
        with replacing(self.name) as fresh, fresh.open("wb") as file:
            fill(file)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            host.patiently(os.remove, self.name)


@dataclass(frozen=True)
class Elsewhere:
    """One that is fetched and sent whole: from a bucket, the client or another worker."""

    name: str
    get: Callable[[], bytes | None]
    put: Callable[[bytes], object]
    delete: Callable[[], object]

    def source(self) -> IO[bytes] | None:
        return None if (data := self.get()) is None else io.BytesIO(data)

    def write(self, fill: Fill) -> None:
        fill(buffer := io.BytesIO())
        self.put(buffer.getvalue())

    def remove(self) -> None:
        self.delete()


def contents(file: CheckpointFile) -> bytes | None:
    if (source := file.source()) is None:
        return None
    return Path(source).read_bytes() if isinstance(source, str) else source.read()


def located(path: Any, storage_options: Mapping[str, Any] | None) -> Location:
    if is_web((location := Location.of(path, storage_options)).address):
        raise InputError(f"Cannot write the checkpoint {location}: a web address can only be read.")
    return location


def file_at(location: Location) -> CheckpointFile:
    if location.local:
        return OnDisk(location.address)

    def get() -> bytes | None:
        return None if location.stat() is None else location.read_bytes()

    return Elsewhere(str(location), get, location.write, location.delete)


def require_writable(location: Location) -> None:
    try:
        tempfile.TemporaryFile(dir=os.path.dirname(location.address)).close()
    except OSError as error:
        raise InputError(f"Cannot write the checkpoint {location}: {error.strerror}.") from None


class Held:
    """A checkpoint for one ``run`` alone. A bad path is refused before any work.

    Any thread may `close` it, after which nothing more is written.
    """

    def __init__(self, location: Location, run: str) -> None:
        busy, suffix = f"Another run is using the checkpoint {location}", ".rebk-lock"
        self.name, self._lock, self._turn = str(location), ExitStack(), threading.Lock()
        address, options = location.address, location.storage_options
        if location.local:
            require_writable(location)
            lock = alone(os.path.realpath(address) + suffix, busy, "a solve", sure=False)
            self._lock.enter_context(lock)
        else:
            lease = Lease(Location(address + suffix, options), busy, "run", run)
            location = Location(address, options, fence=self._lock.enter_context(lease))
        self._file, self._closed = file_at(location), False

    def source(self) -> str | IO[bytes] | None:
        return self._file.source()

    def write(self, fill: Fill) -> None:
        with self._turn:
            if not self._closed:
                self._file.write(fill)

    def remove(self) -> None:
        with self._turn:
            if not self._closed:
                self._file.remove()

    def close(self) -> None:
        with self._turn:
            self._closed = True
            self._lock.close()
