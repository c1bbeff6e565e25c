"""The tiles of a store, and the arrays beside them, verified as they are read."""

import hashlib
import os
from collections.abc import Mapping
from contextlib import suppress
from math import prod

import numpy as np
import xxhash
from scipy import sparse

from rebk_dask.errors import StoreError
from rebk_dask.matrix.csr import csr_view
from rebk_dask.matrix.gathering import flat_vectors, is_long
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.store import layout
from rebk_dask.matrix.store.files import (
    Description,
    bad_array,
    file_of,
    is_unchanged,
    read_file,
    store_error,
)
from rebk_dask.matrix.store.growth import Grown, as_it_was
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.raw_files import Access

_Files = Mapping[str, tuple[np.dtype, int]]


class StoreTiles(TileSource):
    """The tiles of a store, each checked against its checksum when it is first read."""

    def __init__(self, store: Description) -> None:
        nonzeros = whole_array(store, "nonzeros") if store.sparse else None
        super().__init__(regular_grid(store.shape, store.block_size), store.dtype, nonzeros)
        self.store = Description(store.root, {**store.description, "column_names": None})
        self.checksums = whole_array(store, "checksums")
        self.compressed = store.compressed
        self.location, self.downloads = store.path, store.root.downloads
        self.drops = store.description.get("drops", False)
        self.has_gaps = store.description.get("has_gaps", False)

    def norms(self) -> Norms | None:
        with suppress(Grown):
            return Norms(
                whole_array(self.store, "row_norms"), whole_array(self.store, "column_norms")
            )
        return None

    def reachable(self) -> bool:
        return is_unchanged(self.store)

    def _files(self, i: int, j: int) -> _Files:
        """The key of each file of a tile, with the type and the number of its values."""
        if self.nonzeros is None:
            return {f"A/c/{i}/{j}": (self.store.dtype, prod(self.store.block_size))}
        if not (entries := int(self.nonzeros[i, j])):
            return {}
        index = np.dtype(layout.index_dtype(entries, self.store.block_size))
        kinds = (
            (self.store.dtype, entries),
            (index, entries),
            (index, int(self.grid[0].sizes[i]) + 1),
        )
        keys = (f"A/{i}_{j}/{part}/c/0" for part in layout.CSR_PARTS)
        return dict(zip(keys, kinds, strict=True))

    def remote_parts(self, i: int, j: int) -> list[Part]:
        return [
            file_of(self.store, key).part(0, length * dtype.itemsize)
            for key, (dtype, length) in self._files(i, j).items()
        ]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        rows, columns = self.grid[0].span(i), self.grid[1].span(j)
        shape = rows.stop - rows.start, columns.stop - columns.start
        if not (files := self._files(i, j)):
            return sparse.csr_array(shape, dtype=self.dtype)
        if not self.store.root.local:  # nothing else would show that the store was replaced
            access = access._replace(verify=True)
        if self.nonzeros is None:
            (values,) = self._read(i, j, files, access)
            return values.reshape(self.store.block_size)[: shape[0], : shape[1]]
        data, indices, indptr = self._read(i, j, files, access)
        if access.verify and not _valid_csr(indices, indptr, shape[1]):
            raise self._damaged(i, j, f"A/{i}_{j}", "has indices out of range")
        return csr_view(data.astype(self.dtype, copy=False), indices, indptr, shape)

    def _read(self, i: int, j: int, parts: _Files, access: Access) -> list[Array]:
        stored = []
        for key in parts:
            try:
                stored.append(read_file(self.store, key, access))
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                raise self._damaged(i, j, key, "is missing") from None
        with suppress(Grown):
            return self._decoded(i, j, parts, stored, access.verify)
        used = int(self.grid[0].sizes[i]) * self.store.block_size[1]
        stored = [
            as_it_was(raw, dtype, length if self.sparse else used, length, self.compressed)
            for raw, (dtype, length) in zip(stored, parts.values(), strict=True)
        ]
        return self._decoded(i, j, parts, stored, True)

    def _decoded(
        self, i: int, j: int, parts: _Files, stored: list[Array], verify: bool
    ) -> list[Array]:
        for raw, (key, (dtype, length)) in zip(stored, parts.items(), strict=True):
            if not self.compressed and raw.size != (expected := length * dtype.itemsize):
                raise self._damaged(i, j, key, f"has {raw.size} bytes, not {expected}")
        if verify and layout.checksum(*stored) != self.checksums[i, j]:
            raise self._damaged(i, j, ", ".join(parts), "does not match its checksum")
        try:
            return [
                layout.decode(raw, dtype, self.compressed).reshape(length)
                for raw, (dtype, length) in zip(stored, parts.values(), strict=True)
            ]
        except (RuntimeError, ValueError):
            raise self._damaged(i, j, ", ".join(parts), "cannot be decompressed") from None

    def _damaged(self, i: int, j: int, key: str, fault: str) -> StoreError:
        return store_error(self.store, f"Tile ({i}, {j}) of {self.location} ({key}) {fault}")


class StripTiles(TileSource):
    """An array of a store that lies in strips, with all dimensions but the first merged."""

    def __init__(self, store: Description, name: str) -> None:
        entry = store.description["arrays"][name]
        self.name, self.trailing, self.location = name, tuple(entry["shape"][1:]), store.path
        self._chunk = entry["chunks"][0], prod(entry["chunks"][1:])
        self._stored = entry["dtype"]
        grid = regular_grid((entry["shape"][0], prod(self.trailing)), self._chunk)
        super().__init__(grid, entry["dtype"])
        self.store = Description(store.root, {**store.description, "column_names": None})
        self.checksums, self.downloads = (
            whole_array(store, f"{name}_checksums"),
            store.root.downloads,
        )

    def reachable(self) -> bool:
        return is_unchanged(self.store)

    def _key(self, i: int, j: int) -> str:
        return f"{self.name}/{layout.chunk_key(1 + len(self.trailing), i, j)}"

    def remote_parts(self, i: int, j: int) -> list[Part]:
        nbytes = prod(self._chunk) * np.dtype(self._stored).itemsize
        return [file_of(self.store, self._key(i, j)).part(0, nbytes)]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        key = self._key(i, j)
        try:
            stored = read_file(self.store, key, access)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise bad_array(self.store, self.name, f"missing {key}") from None
        rows, columns = self.grid[0].span(i), self.grid[1].span(j)
        if layout.checksum(stored) != self.checksums[i, j]:
            error = bad_array(self.store, self.name, f"damaged in {key}")
            used = (rows.stop - rows.start) * self._chunk[1]
            stored = as_it_was(stored, self._stored, used, prod(self._chunk), False)
            if not isinstance(error, Grown) or layout.checksum(stored) != self.checksums[i, j]:
                raise error
        values = layout.decode(stored, self._stored, False).reshape(self._chunk)
        return values[: rows.stop - rows.start, : columns.stop - columns.start]


def whole_array(store: Description, name: str) -> Array:
    entry = store.description["arrays"][name]
    if "chunks" in entry:
        whole = Vectors(StripTiles(store, name), tuple(entry["shape"][1:])).whole()
        return whole.astype(entry["dtype"], copy=False)
    try:
        stored = read_file(store, f"{name}/{layout.chunk_key(len(entry['shape']))}")
    except FileNotFoundError:
        raise bad_array(store, name, "missing") from None
    if f"{layout.checksum(stored):016x}" != entry["checksum"]:
        raise bad_array(store, name, "damaged")
    return layout.decode(stored, entry["dtype"], False).reshape(entry["shape"]).copy()


def maps_b(store: Description, memory_limit: int) -> bool:
    """Whether b is one long chunk, which is read in place."""
    entry = store.description["arrays"].get("b")
    if entry is None or "chunks" in entry or "appending" in store.description:
        return False
    return store.root.local and is_long(8 * prod(entry["shape"]), memory_limit)


def stored_b(store: Description, memory_limit: int) -> Array | Vectors | None:
    """The store's b, which is left where it lies if it is long."""
    if (entry := store.description["arrays"].get("b")) is None:
        return None
    rows, trailing = entry["shape"][0], tuple(entry["shape"][1:])
    if "chunks" in entry:
        return Vectors(StripTiles(store, "b"), trailing)
    if not maps_b(store, memory_limit):
        return whole_array(store, "b")
    # Version 1 has one checksum for it all.
    path = (store.root / "b" / layout.chunk_key(1 + len(trailing))).address
    if not os.path.isfile(path):
        raise bad_array(store, "b", "missing")
    with open(path, "rb") as file:
        if hashlib.file_digest(file, xxhash.xxh3_64).hexdigest() != entry["checksum"]:
            raise bad_array(store, "b", "damaged")
    dtype = np.dtype(entry["dtype"]).newbyteorder("<")
    return flat_vectors(path, 0, (rows, *trailing), dtype, memory_limit)


def _valid_csr(indices: Array, indptr: Array, width: int) -> bool:
    """The kernels do not check bounds, so a wrong index must never reach them."""
    in_range = indices.min() >= 0 and indices.max() < width
    ends = indptr[0] == 0 and indptr[-1] == len(indices)
    return bool(in_range and ends and (np.diff(indptr) >= 0).all())
