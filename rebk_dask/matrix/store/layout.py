"""The layout of a store, shared by its reader and its writer. See docs/store.md."""

import json
import re
from contextlib import suppress
from typing import Any

import numcodecs
import numpy as np
import xxhash

from rebk_dask.errors import StoreError
from rebk_dask.numeric import Array, is_narrow
from rebk_dask.result.nesting import parse_json
from rebk_dask.storage.location import Location
from rebk_dask.storage.retries import Denied

FORMAT_VERSION = 3
MARK = "rebk_dask"  # the attribute of the root group that describes the store
METADATA = "zarr.json"
ZSTD_LEVEL = 1
CSR_PARTS = ("data", "indices", "indptr")
#: Beside A, a store has some of these.
ARRAYS = (
    *("row_norms", "column_norms", "checksums", "nonzeros", "b"),
    *("b_checksums", "row_norms_checksums"),
)

_ARRAY = rf"(A|A/\d+_\d+/({'|'.join(CSR_PARTS)})|{'|'.join(ARRAYS)})"
#: The keys of all that prepare writes.
FOLDER = re.compile(rf"A/\d+_\d+|{_ARRAY}(/c(/\d+)*)?")
FILE = re.compile(rf"(A/\d+_\d+/|{_ARRAY}/)?zarr\.json|{_ARRAY}/c(/\d+)+|writing-[0-9a-f]{{32}}")
STAGING = re.compile(r"next-[0-9a-f]{16}")  # a folder in a store, for what is to take its place
_IN_STRIP = re.compile(r"(A|b|row_norms)/(?:c/)?(\d+)")


class DamagedDescription(StoreError):
    """As opposed to one that cannot be reached."""


def checksum(*parts: Any) -> int:
    digest = xxhash.xxh3_64()
    for part in parts:
        digest.update(part)
    return digest.intdigest()


def description_checksum(description: dict[str, Any]) -> str:
    content = {key: value for key, value in description.items() if key != "checksum"}
    return f"{checksum(json.dumps(content, sort_keys=True).encode()):016x}"


def chunk_key(ndim: int, i: int = 0, j: int = 0) -> str:
    """The key of a chunk. No array is cut along a third dimension."""
    return "/".join(map(str, ("c", i, j, *[0] * ndim)[: ndim + 1]))


def strip_of(key: str) -> tuple[str, int] | None:
    """The array and the row of chunks that a file is in, if that array goes with A's rows."""
    found = _IN_STRIP.match(key)
    return None if found is None else (found[1], int(found[2]))


def origin(description: dict[str, Any]) -> str | None:
    """What stays the same as rows are appended."""
    return description.get("origin", description.get("checksum"))


def padded(array: Array, shape: tuple[int, ...]) -> Array:
    missing = [(0, whole - length) for whole, length in zip(shape, array.shape, strict=True)]
    return array if array.shape == shape else np.pad(array, missing)


def encode(array: Array, compress: bool) -> Any:
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    raw = little.reshape(-1).view(np.uint8)
    return numcodecs.Zstd(ZSTD_LEVEL).encode(raw) if compress else raw


def decode(stored: Array, dtype: Any, compress: bool) -> Array:
    raw = numcodecs.Zstd().decode(stored) if compress else stored
    return np.frombuffer(raw, np.dtype(dtype).newbyteorder("<"))


def index_dtype(nonzeros: int, tile_shape: tuple[int, int]) -> type:
    return np.int32 if max(nonzeros, *tile_shape) < 2**31 else np.int64


def read_description(root: Location) -> dict[str, Any] | None:
    """The store's own attributes, or None if ``root`` is not a store of ours."""
    try:
        metadata = parse_json((root / METADATA).read().tobytes())
        description = metadata.get("attributes", {}).get(MARK)
        return None if description is None else dict(description)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError, AttributeError) as error:
        raise DamagedDescription(f"{root / METADATA} is damaged: {error}") from None


def is_foreign_group(root: Location) -> bool:
    """Whether ``root`` has sound Zarr metadata that are not ours."""
    with suppress(DamagedDescription):
        return read_description(root) is None and (root / METADATA).stat() is not None
    return False


def looks_damaged(root: Location, listed: bool = False) -> bool:
    """Whether a folder that has no description of ours is a store all the same."""
    absent = () if listed else (Denied,)  # as a bucket that cannot be listed says of what it lacks
    with suppress(FileNotFoundError, NotADirectoryError, ValueError, AttributeError, *absent):
        if parse_json((root / METADATA).read_bytes()).get("node_type") == "array":
            return False
    marks = (root / name / METADATA for name in ("checksums", "column_norms", "A"))
    with suppress(*absent):
        return all(mark.stat() is not None for mark in marks)
    return False


def _least_version(description: dict[str, Any]) -> int:
    """So that a store stays open to the releases that know no later one."""
    if "appending" in description or is_narrow(np.dtype(description.get("dtype"))):
        return 3
    in_strips = any("chunks" in entry for entry in description.get("arrays", {}).values())
    return 2 if in_strips or description.get("drops") else 1


def write_description(
    root: Location, description: dict[str, Any], attributes: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Returns it as it will be read. The other ``attributes`` of the group are a user's."""
    description = {**description, "format_version": _least_version(description)}
    description["checksum"] = description_checksum(description)
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {**(attributes or {}), MARK: description},
    }
    (root / METADATA).write(json.dumps(group, indent=1).encode())
    return dict(json.loads(json.dumps(description)))
