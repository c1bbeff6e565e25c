"""Going on reading one version of a store while rows are appended to it."""

import os
from contextlib import suppress
from typing import Any

import numpy as np

from rebk_dask.errors import StoreError
from rebk_dask.matrix.store import layout
from rebk_dask.numeric import Array
from rebk_dask.storage.location import Location
from rebk_dask.storage.versions import Changed
from rebk_dask.storage.watch import stamps_of


class Grown(Changed):
    """An append has replaced what was to be read."""


def continues(now: dict[str, Any] | None, then: dict[str, Any]) -> bool:
    """Whether these describe the same store, perhaps with more rows."""
    same = now is not None and layout.origin(now) == layout.origin(then)
    return same and now["shape"][0] >= then["shape"][0]  # type: ignore[index]


def as_it_was(stored: Array, dtype: Any, used: int, length: int, compressed: bool) -> Array:
    """The bytes that a chunk had when it held ``used`` values and was padded to ``length``.

    An append only adds to a chunk's values, and the old checksum will tell if that is all.
    """
    values = np.zeros(length, dtype)
    with suppress(RuntimeError, ValueError):
        values[:used] = layout.decode(stored, dtype, compressed)[:used]
    return np.frombuffer(layout.encode(values, compressed), np.uint8)


class StoreLook:
    """For a `Watch`: the files of a local store, except for what an append does to them.

    Those that are ``mapped`` are read in place without a checksum, so they must stay as they are.
    """

    def __init__(self, root: Location, description: dict[str, Any], mapped: list[str]) -> None:
        self._root, self._description, self._mapped = root, description, mapped
        self._first: dict[str, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return StoreLook, (self._root, self._description, self._mapped)

    def __call__(self) -> dict[str, Any]:
        now = stamps_of(self._root.address)
        if self._first is None or now == self._first:
            self._first = now
            return now
        found = None
        with suppress(
            StoreError
        ):  # after the files, which an append replaces only once it is there
            found = layout.read_description(self._root)
        grown = continues(found, self._description) and (
            found != self._description or "appending" in self._description
        )
        stamps = {
            file: stamp if self._may_change(file, grown) else now.get(file)
            for file, stamp in self._first.items()
        }
        return {file: stamp for file, stamp in stamps.items() if stamp is not None}

    def _may_change(self, file: str, grown: bool) -> bool:
        key = os.path.relpath(file, self._root.address).replace(os.sep, "/")
        if not layout.FILE.fullmatch(key):
            return True
        name, strip = layout.strip_of(key) or ("", 0)
        in_strips = name == "A" or "chunks" in self._description["arrays"].get(name, ())
        whole_strips = self._description["shape"][0] // self._description["tile_shape"][0]
        return grown and name not in self._mapped and not (in_strips and strip < whole_strips)
