"""Dataclasses of arrays and plain values as one .npz file, with no pickle."""

import dataclasses
import json
from collections.abc import Callable
from enum import Enum
from typing import IO, Any, TypeVar

import numpy as np
from scipy import sparse

from rebk_dask.numeric import Array
from rebk_dask.result.nesting import parse_json

Source = str | IO[bytes]

_MANIFEST = "manifest"
_KIND, _KEY = "@", "stored as"
_Kind = TypeVar("_Kind", bound=type)
_classes: dict[str, type] = {}
_tags: dict[type, str] = {}


def saved(tag: str) -> Callable[[_Kind], _Kind]:
    """Let a class be saved under ``tag``."""

    def register(kind: _Kind) -> _Kind:
        _classes[tag], _tags[kind] = kind, tag
        return kind

    return register


def stored_as(key: str) -> dict[str, str]:
    """The metadata of a field that has been renamed. Files go on calling it ``key``."""
    return {_KEY: key}


def _key(field: dataclasses.Field[Any]) -> str:
    return field.metadata.get(_KEY, field.name)


def _by_field(kind: Any, entry: dict[str, Any]) -> dict[str, Any]:
    known = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {_key(field): field.name for field in known}
    return {names.get(key, key): value for key, value in entry.items()}


class HasRenamedFields:
    """For a dataclass of which users keep pickles."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_by_field(type(self), state))


def build(tag: str, entry: dict[str, Any]) -> Any:
    """Only registered classes can be made."""
    return _classes[tag](**_by_field(_classes[tag], entry))


def write(header: dict[str, Any], content: Any, file: IO[bytes]) -> None:
    arrays: dict[int, tuple[str, Array]] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {
                _KIND: "array",
                "name": arrays.setdefault(id(value), (f"a{len(arrays)}", value))[0],
            }
        if sparse.issparse(value):
            parts = [value.data, value.indices, value.indptr]
            return {_KIND: value.format, "parts": list(map(encode, parts)), "shape": value.shape}
        if isinstance(value, Enum):
            return {_KIND: _tags[type(value)], "value": value.value}
        if dataclasses.is_dataclass(value):
            fields = (field for field in dataclasses.fields(value) if field.init)
            entry = {_key(field): encode(getattr(value, field.name)) for field in fields}
            return {_KIND: _tags[type(value)]} | entry
        if isinstance(value, dict):
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list) and _stackable(value):
            return {_KIND: "rows", "of": encode(np.array(value))}
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    manifest = json.dumps({"header": header, "content": encode(content)}).encode()
    members: dict[str, Any] = {
        _MANIFEST: np.frombuffer(manifest, np.uint8),
        **dict(arrays.values()),
    }
    np.savez(file, **members)


def _stackable(items: list[Any]) -> bool:
    """Many short vectors, which would be slow to write one by one."""
    vectors = bool(items) and all(isinstance(item, np.ndarray) and item.ndim == 1 for item in items)
    return vectors and len({item.shape for item in items}) == 1


def _opened(source: Source) -> Any:
    if hasattr(source, "seek"):
        source.seek(0)
    return np.load(source, allow_pickle=False)


def read_header(source: Source) -> dict[str, Any]:
    with _opened(source) as members:
        return parse_json(members[_MANIFEST].tobytes())["header"]


def load(source: Source, make: Callable[[str, dict[str, Any]], Any] = build) -> Any:
    with _opened(source) as members:

        def decode(entry: dict[str, Any]) -> Any:
            kind = entry.pop(_KIND, None)
            if kind == "array":
                return members[entry["name"]]
            if kind in ("csr", "csc"):
                matrix = getattr(sparse, f"{kind}_array")(tuple(entry["parts"]), entry["shape"])
                matrix.check_format()
                return matrix
            if kind == "rows":
                return list(entry["of"])
            return entry if kind is None else make(kind, entry)

        return parse_json(members[_MANIFEST].tobytes(), object_hook=decode)["content"]
