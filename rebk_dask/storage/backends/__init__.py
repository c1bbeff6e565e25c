"""Choosing how to speak to an address, and keeping the connection for the next request."""

import os
import threading
from collections.abc import Mapping
from typing import Any

from fsspec.utils import tokenize

from rebk_dask.errors import InputError
from rebk_dask.storage.backends.base import Backend
from rebk_dask.storage.backends.disk import Disk
from rebk_dask.storage.backends.generic import Generic
from rebk_dask.storage.backends.s3 import S3
from rebk_dask.storage.backends.web import Web
from rebk_dask.storage.credentials import without_credentials

DISK = Disk()
_OWN_CLIENTS: dict[str, type[S3 | Web]] = {"s3": S3, "s3a": S3, "http": Web, "https": Web}
_MOST_KEPT = 16
_connected: dict[str, Backend] = {}
_connecting = threading.Lock()


def backend_for(address: str, storage_options: Mapping[str, Any]) -> Backend:
    scheme, _, rest = address.partition("://")
    chained = "::" in rest and "://" in rest
    kind = None if chained else _OWN_CLIENTS.get(scheme.lower())
    try:
        if kind is not None:
            return _connection(kind, storage_options)
        (generic := Generic(storage_options)).open(address)
        return generic
    except (ImportError, ValueError, TypeError) as error:
        cause = without_credentials(str(error), storage_options).rstrip(".")
        extra = " The 's3' extra installs it." if "s3fs" in cause or "aiohttp" in cause else ""
    raise InputError(f"Cannot open {without_credentials(address)}: {cause}.{extra}")


def _connection(kind: type[S3 | Web], storage_options: Mapping[str, Any]) -> Backend:
    environment = [(name, os.environ[name]) for name in os.environ if name.startswith("AWS_")]
    key = tokenize(kind.__name__, dict(storage_options), environment, os.getpid())
    with _connecting:
        if key not in _connected:
            if len(_connected) == _MOST_KEPT:
                del _connected[next(iter(_connected))]
            _connected[key] = kind(storage_options)
        return _connected[key]
