"""The arrays of a store that go with A's rows: b and the row norms. Long ones lie in strips."""

import threading
from math import ceil, prod
from typing import Any

import numpy as np

from rebk_dask.matrix.store import layout
from rebk_dask.matrix.tile_shape import TILE_BYTES
from rebk_dask.numeric import Array
from rebk_dask.storage.location import Location

WHOLE_BYTES = TILE_BYTES  # an array up to this size is one chunk, as in version 1


class StripWriter:
    """Takes strips in any order and from any thread, and holds them while they are few."""

    def __init__(self, folder: Location, height: int) -> None:
        self.folder, self.height = folder, height
        self.held: dict[int, Array] = {}
        self.checksums: dict[int, list[int]] = {}  # of each strip's chunks
        self.kind: tuple[np.dtype, tuple[int, ...]] | None = None  # its type and further dimensions
        self._room, self._lock = WHOLE_BYTES, threading.Lock()

    def chunks(self) -> tuple[int, ...]:
        assert self.kind is not None
        dtype, trailing = self.kind
        if not trailing:
            return (self.height,)
        most = max(1, TILE_BYTES // (self.height * prod(trailing[1:]) * dtype.itemsize))
        return self.height, ceil(trailing[0] / ceil(trailing[0] / most)), *trailing[1:]

    def follow(self, kind: tuple[np.dtype, tuple[int, ...]], checksums: Array) -> None:
        """These strips are in place already, so it lies in strips however short it is."""
        self.kind, self.checksums, self._room = kind, dict(enumerate(checksums.tolist())), -1

    def put(self, i: int, values: Array) -> None:
        with self._lock:
            self.kind, self.held[i] = (values.dtype, values.shape[1:]), values
            self._room -= values.nbytes
        if self._room < 0:
            self.flush()

    def flush(self) -> None:
        with self._lock:
            held, self.held = self.held, {}
        for i, values in held.items():
            self.write(i, values)

    def write(self, i: int, values: Array) -> None:
        self.kind = values.dtype, values.shape[1:]
        chunks, checksums = self.chunks(), []
        parts = [values]
        if values.ndim > 1:
            parts = np.split(values, range(chunks[1], values.shape[1], chunks[1]), axis=1)
        for j, part in enumerate(parts):
            stored = layout.encode(layout.padded(part, chunks), False)
            (self.folder / layout.chunk_key(values.ndim, i, j)).write(stored)
            checksums.append(layout.checksum(stored))
        self.checksums[i] = checksums

    def read(self, i: int) -> Array:
        """A strip of a vector, with its padding, as it was last written."""
        assert self.kind is not None
        return layout.decode((self.folder / layout.chunk_key(1, i)).read(), self.kind[0], False)

    def records(self) -> Any:
        self.flush()
        return self.kind, self.checksums

    def merge(self, records: Any) -> None:
        self.kind = records[0] or self.kind
        self.checksums |= records[1]
