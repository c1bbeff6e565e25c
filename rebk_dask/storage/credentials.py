"""Keeping passwords, keys and signatures out of what is shown or saved."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_USER_INFO = re.compile(r"(?<=://)([^/\s:]*:(?!\d+/)[^\s@]*|[^/\s]*)@")
_QUERY = re.compile(r"\?[^\s'\"]*=[^\s'\"]*")
_WEB_QUERY = re.compile(r"(https?://[^\s?'\"]*)\?[^\s'\"]*", re.IGNORECASE)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif isinstance(value, str) and len(value) >= 4:
        yield value


def without_credentials(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """``text`` with bare URLs, and with no value of ``storage_options``."""
    for secret in sorted(_texts(storage_options), key=len, reverse=True):
        text = text.replace(secret, "***")
    return _QUERY.sub("", _WEB_QUERY.sub(r"\1", _USER_INFO.sub("", text)))
