"""A local path or an fsspec URL, with retries, and with credentials kept out of messages."""

import io
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, TypeVar

import fsspec
import numpy as np

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.raw_files import Access, read_bytes
from rebk_dask.numeric import Array

T = TypeVar("T")

_RETRY_PAUSES = (0.1, 0.4, 1.6, 4.0)
_USER_INFO = re.compile(r"(?<=://)([^/\s:]*:(?!\d+/)[^\s@]*|[^/\s]*)@")
_QUERY = re.compile(r"\?[^\s'\"]*=[^\s'\"]*")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif isinstance(value, str) and len(value) >= 4:
        yield value


@dataclass(frozen=True, repr=False)
class Location:
    address: str
    storage_options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or URL, but got a {type(path).__name__}.")
        if not isinstance(storage_options, Mapping | None):
            raise InputError("storage_options must be a dict.")
        address = host.path_of(os.fsdecode(path))
        if not address:
            raise InputError("The path is empty.")
        if "://" in address:
            return cls(address.rstrip("/"), dict(storage_options or {}))
        # Absolute, because workers have working directories of their own.
        return cls(os.path.abspath(os.path.expanduser(address)))

    @property
    def local(self) -> bool:
        return "://" not in self.address

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.address}/{name}", self.storage_options)

    def __str__(self) -> str:
        return self.address if self.local else _QUERY.sub("", _USER_INFO.sub("", self.address))

    __repr__ = __str__

    def redact(self, text: str) -> str:
        for secret in _texts(self.storage_options):
            text = text.replace(secret, "***")
        return _QUERY.sub("", _USER_INFO.sub("", text))

    def filesystem(self) -> tuple[Any, str]:
        if self.local:
            return fsspec.filesystem("file", auto_mkdir=True), self.address
        try:
            return fsspec.core.url_to_fs(self.address, **self.storage_options)
        except (ImportError, ValueError, TypeError) as error:
            extra = " The 's3' extra installs it." if "s3fs" in str(error) else ""
            problem = f"Cannot open {self}: {self.redact(str(error))}.{extra}"
        raise InputError(problem)

    def retrying(self, action: Callable[[], T]) -> T:
        """Run ``action``, again after a remote failure that may pass."""
        if self.local:
            return action()
        for pause in (*_RETRY_PAUSES, None):
            try:
                return action()
            except (FileNotFoundError, InputError, StoreError):
                raise
            except Exception as error:  # each back end has exception classes of its own
                problem = self.redact(f"{type(error).__name__}: {error}")
                if pause is None or isinstance(error, PermissionError | TypeError | ValueError):
                    break
            time.sleep(pause)
        # Raised out here so that the original, which may quote credentials, is not attached.
        raise StoreError(f"Cannot reach {self}: {problem}")

    def call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        """Call a method of the file system on this path."""
        filesystem, path = self.filesystem()
        return self.retrying(lambda: getattr(filesystem, method)(path, *args, **kwargs))

    def exists(self) -> bool:
        if self.local:
            return os.path.exists(self.address)
        self.call("invalidate_cache")
        return bool(self.call("exists"))

    def entries(self) -> list[str]:
        """What is at or directly below this path. Unlike `exists`, it raises on a failure."""
        self.call("invalidate_cache")
        try:
            return list(self.call("ls", detail=False))
        except FileNotFoundError:
            return []

    def read(self, access: Access = Access()) -> Array:
        if self.local:
            return read_bytes(self.address, access)
        return np.frombuffer(self.call("cat_file"), np.uint8)

    def open(self) -> IO[bytes]:
        """A remote file, read by ranges so that each request can be tried again."""
        return io.BufferedReader(_RangeReader(self), 2**22)

    def write(self, data: Any) -> None:
        if not self.local:
            self.call("pipe_file", bytes(data))
            return
        os.makedirs(os.path.dirname(self.address), exist_ok=True)
        with open(self.address, "wb") as file:
            file.write(data)

    def remove(self) -> None:
        """Key by key, because fsspec's ``rm`` takes a name for a pattern."""
        filesystem = self.filesystem()[0]
        for key in self.call("find") if self.entries() else ():
            self.retrying(partial(filesystem.rm_file, key))


class _RangeReader(io.RawIOBase):
    def __init__(self, location: Location) -> None:
        self._location, self._size, self._position = location, location.call("size"), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, end = self._position, min(self._position + len(buffer), self._size)
        data = self._location.call("cat_file", start=start, end=end) if start < end else b""
        if len(data) != max(0, end - start):
            raise StoreError(f"The server of {self._location} does not serve ranges. Download it.")
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
