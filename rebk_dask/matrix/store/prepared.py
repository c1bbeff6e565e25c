"""Reading a prepared store."""

import hashlib
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xxhash
from dask.system import CPU_COUNT
from scipy import sparse

from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.csr import csr_view
from rebk_dask.matrix.gathering import flat_vectors, is_long
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.store import layout
from rebk_dask.matrix.store.growth import Grown, as_it_was, continues
from rebk_dask.matrix.stream import check_chunks
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.result import views
from rebk_dask.storage import lease
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.versions import Changed

_REMEDY = "Restore it from a copy, or prepare it again with overwrite=True."
_Files = Mapping[str, tuple[np.dtype, int]]


class StoreTiles(TileSource):
    """The tiles of a store, each checked against its checksum when it is first read."""

    def __init__(self, store: "PreparedMatrix") -> None:
        nonzeros = store.array("nonzeros") if store.sparse else None
        super().__init__(regular_grid(store.shape, store.block_size), store.dtype, nonzeros)
        self.store = PreparedMatrix(store.root, {**store.description, "column_names": None})
        self.checksums = store.array("checksums")
        self.compressed = store.compressed
        self.location, self.downloads = store.path, store.root.downloads
        self.drops = store.description.get("drops", False)
        self.has_gaps = store.description.get("has_gaps", False)

    def norms(self) -> Norms | None:
        with suppress(Grown):
            return Norms(self.store.array("row_norms"), self.store.array("column_norms"))
        return None

    def reachable(self) -> bool:
        return _unchanged(self.store)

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
            _file(self.store, key).part(0, length * dtype.itemsize)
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
                stored.append(_read_file(self.store, key, access))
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
        return _fault(self.store, f"Tile ({i}, {j}) of {self.location} ({key}) {fault}")


class StripTiles(TileSource):
    """An array of a store that lies in strips, with all dimensions but the first merged."""

    def __init__(self, store: "PreparedMatrix", name: str) -> None:
        entry = store.description["arrays"][name]
        self.name, self.trailing, self.location = name, tuple(entry["shape"][1:]), store.path
        self._chunk = entry["chunks"][0], prod(entry["chunks"][1:])
        self._stored = entry["dtype"]
        grid = regular_grid((entry["shape"][0], prod(self.trailing)), self._chunk)
        super().__init__(grid, entry["dtype"])
        self.store = PreparedMatrix(store.root, {**store.description, "column_names": None})
        self.checksums, self.downloads = store.array(f"{name}_checksums"), store.root.downloads

    def reachable(self) -> bool:
        return _unchanged(self.store)

    def _key(self, i: int, j: int) -> str:
        return f"{self.name}/{layout.chunk_key(1 + len(self.trailing), i, j)}"

    def remote_parts(self, i: int, j: int) -> list[Part]:
        nbytes = prod(self._chunk) * np.dtype(self._stored).itemsize
        return [_file(self.store, self._key(i, j)).part(0, nbytes)]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        key = self._key(i, j)
        try:
            stored = _read_file(self.store, key, access)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise _bad_array(self.store, self.name, f"missing {key}") from None
        rows, columns = self.grid[0].span(i), self.grid[1].span(j)
        if layout.checksum(stored) != self.checksums[i, j]:
            error = _bad_array(self.store, self.name, f"damaged in {key}")
            used = (rows.stop - rows.start) * self._chunk[1]
            stored = as_it_was(stored, self._stored, used, prod(self._chunk), False)
            if not isinstance(error, Grown) or layout.checksum(stored) != self.checksums[i, j]:
                raise error
        values = layout.decode(stored, self._stored, False).reshape(self._chunk)
        return values[: rows.stop - rows.start, : columns.stop - columns.start]


def _unchanged(store: "PreparedMatrix") -> bool:
    return continues(layout.read_description(store.root), store.description)


def _file(store: "PreparedMatrix", key: str) -> Location:
    """Until an append is over, what it has written may still be in its own folder."""
    if (appending := store.description.get("appending")) is None:
        return store.root / key
    name, strip = layout.strip_of(key) or ("", 0)
    is_old = strip < appending["first_strips"].get(name, 0)
    return store.root / key if is_old else store.root / appending["folder"] / key


def _read_file(store: "PreparedMatrix", key: str, access: Access = Access()) -> Array:
    try:
        return _file(store, key).read(access)
    except FileNotFoundError:
        if "appending" not in store.description:
            raise
    return (store.root / key).read(access)


def _fault(store: "PreparedMatrix", what: str) -> StoreError:
    now = layout.read_description(store.root.through(None))
    if now is None:
        return Changed(f"{store.path} has been deleted or replaced since it was opened. {what}.")
    if continues(now, store.description) and now["shape"] != store.description["shape"]:
        return Grown(f"{store.path} has gained rows since it was opened. Open it again.")
    if not continues(now, store.description):
        return Changed(f"{store.path} has been replaced since it was opened. Open it again.")
    return StoreError(f"{what}. {_REMEDY}")


def _bad_array(store: "PreparedMatrix", name: str, fault: str) -> StoreError:
    return _fault(store, f"The array {name} of {store.path} is {fault}")


def small_arrays(store: "PreparedMatrix") -> list[Part]:
    """The files beside the tiles that a solve reads whole."""
    return [
        _file(store, f"{name}/{layout.chunk_key(len(entry['shape']))}").part(
            0, prod(entry["shape"]) * np.dtype(entry["dtype"]).itemsize
        )
        for name, entry in store.description["arrays"].items()
        if "chunks" not in entry
    ]


def maps_b(store: "PreparedMatrix", memory_limit: int) -> bool:
    """Whether b is one long chunk, which is read in place."""
    entry = store.description["arrays"].get("b")
    if entry is None or "chunks" in entry or "appending" in store.description:
        return False
    return store.root.local and is_long(8 * prod(entry["shape"]), memory_limit)


def stored_b(store: "PreparedMatrix", memory_limit: int) -> Array | Vectors | None:
    """The store's b, which is left where it lies if it is long."""
    if (entry := store.description["arrays"].get("b")) is None:
        return None
    rows, trailing = entry["shape"][0], tuple(entry["shape"][1:])
    if "chunks" in entry:
        return Vectors(StripTiles(store, "b"), trailing)
    if not maps_b(store, memory_limit):
        return store.b
    # Version 1 has one checksum for it all.
    path = (store.root / "b" / layout.chunk_key(1 + len(trailing))).address
    if not os.path.isfile(path):
        raise _bad_array(store, "b", "missing")
    with open(path, "rb") as file:
        if hashlib.file_digest(file, xxhash.xxh3_64).hexdigest() != entry["checksum"]:
            raise _bad_array(store, "b", "damaged")
    dtype = np.dtype(entry["dtype"]).newbyteorder("<")
    return flat_vectors(path, 0, (rows, *trailing), dtype, memory_limit)


def _valid_csr(indices: Array, indptr: Array, width: int) -> bool:
    """The kernels do not check bounds, so a wrong index must never reach them."""
    in_range = indices.min() >= 0 and indices.max() < width
    ends = indptr[0] == 0 and indptr[-1] == len(indices)
    return bool(in_range and ends and (np.diff(indptr) >= 0).all())


def _names(root: Location) -> list[str]:
    with suppress(StoreError):  # they would only make a message more exact
        return list(root.listing())
    return []


def _check(root: Location, description: dict[str, Any]) -> None:
    version = description.get("format_version")
    if version not in range(1, layout.FORMAT_VERSION + 1):
        raise StoreError(
            f"{root} has store format version {version}, and this release reads up to version "
            f"{layout.FORMAT_VERSION}. Upgrade rebk-dask."
        )
    if not description.get("complete"):
        raise StoreError(f"{root} is incomplete: prepare did not finish. Run it again.")
    if description.get("checksum") != layout.description_checksum(description):
        raise StoreError(f"{root / layout.METADATA} has been altered. {_REMEDY}")
    if "appending" in description and not layout.STAGING.fullmatch(
        description["appending"]["folder"]
    ):
        raise StoreError(f"{root / layout.METADATA} has been altered. {_REMEDY}")


class PreparedMatrix:
    """A store laid out for solving, as `prepare` and `open_matrix` return it.

    Attributes
    ----------
    shape : tuple of int
        The rows and columns of A.
    dtype : numpy.dtype
        The type of its entries.
    block_size : tuple of int
        The shape of a tile, which is one stored chunk.
    sparse : bool
        Whether the tiles are in CSR form.
    compressed : bool
        Whether they are compressed with zstd.
    column_names : tuple of str or None
        The names of A's columns, if the source was a table.
    target_names : tuple of str or None
        The same for b.
    path : str
        The store's directory or URL.
    """

    ndim = 2

    def __init__(self, root: Location, description: dict[str, Any]) -> None:
        self.root, self.description = root, description
        self.path = str(root)
        self.shape: tuple[int, int] = tuple(description["shape"])
        self.block_size: tuple[int, int] = tuple(description["tile_shape"])
        self.dtype = np.dtype(description["dtype"])
        self.sparse: bool = description["sparse"]
        self.compressed: bool = description["compressed"]
        names = description["column_names"]
        self.column_names = None if names is None else tuple(names)
        self.target_names = tuple(description.get("target_names") or ()) or None

    @classmethod
    def open(cls, root: Location) -> "PreparedMatrix":
        description = layout.read_description(root)
        if description is None:
            if layout.looks_damaged(root):
                raise StoreError(f"{root / layout.METADATA} is missing or altered. {_REMEDY}")
            if not root.exists():
                raise InputError(f"{root} does not exist.")
            if not root.local and any(map(lease.FILE.fullmatch, _names(root))):
                raise StoreError(f"{root} is incomplete: prepare did not finish. Run it again.")
            raise InputError(f"{root} is not a prepared store. Make one from it with prepare.")
        _check(root, description)
        while "moved_to" in description:
            staging = root / description["moved_to"]
            if (staged := layout.read_description(staging)) is not None:
                _check(staging, staged)
                if "moved_to" in staged:
                    raise StoreError(f"{staging / layout.METADATA} has been altered. {_REMEDY}")
                root, description = staging, staged
            # The overwrite may have ended between the two requests.
            elif (now := layout.read_description(root.through(None))) and now != description:
                _check(root, description := now)
            else:
                raise StoreError(f"{staging / layout.METADATA} is missing. {_REMEDY}")
        check_chunks(description["shape"], description["tile_shape"], root)
        return cls(root, description)

    def array(self, name: str) -> Array:
        """One of the arrays beside the tiles, whole and verified."""
        entry = self.description["arrays"][name]
        if "chunks" in entry:
            whole = Vectors(StripTiles(self, name), tuple(entry["shape"][1:])).whole()
            return whole.astype(entry["dtype"], copy=False)
        try:
            stored = _read_file(self, f"{name}/{layout.chunk_key(len(entry['shape']))}")
        except FileNotFoundError:
            raise _bad_array(self, name, "missing") from None
        if f"{layout.checksum(stored):016x}" != entry["checksum"]:
            raise _bad_array(self, name, "damaged")
        return layout.decode(stored, entry["dtype"], False).reshape(entry["shape"]).copy()

    @cached_property
    def b(self) -> Array | None:
        """The right-hand side, if the source held one."""
        return self.array("b") if "b" in self.description["arrays"] else None

    def to_dask(self) -> da.Array:
        """A lazy Dask array with a chunk for each tile. Its reads are verified."""
        grid = regular_grid(self.shape, self.block_size)
        dtype = storage_dtype(self.dtype) if self.sparse else self.dtype
        empty = np.empty((0, 0), dtype)
        return da.map_blocks(
            _ChunkReader(self),
            name=f"tile-{self.description['checksum']}",
            chunks=tuple(tuple(side.sizes.tolist()) for side in grid),
            meta=sparse.csr_array(empty) if self.sparse else empty,
            dtype=dtype,
        )

    def verify(self) -> None:
        """Read the whole store, and raise StoreError naming whatever is damaged."""
        for name, entry in self.description["arrays"].items():
            if "chunks" not in entry:
                self.array(name)
                continue
            strips = StripTiles(self, name)
            for i, j in np.ndindex(strips.checksums.shape):
                strips.tile(i, j, Access())
        tiles = StoreTiles(self)

        def fault(place: tuple[int, ...]) -> str | None:
            try:
                tiles.tile(place[0], place[1], Access())
            except StoreError as error:
                return str(error).removesuffix(f" {_REMEDY}")
            return None

        with ThreadPoolExecutor(CPU_COUNT) as pool:
            faults = list(filter(None, pool.map(fault, np.ndindex(tiles.checksums.shape))))
        if faults:
            more = [f"... and {len(faults) - 20} more."] if len(faults) > 20 else []
            raise StoreError("\n".join([*faults[:20], *more, _REMEDY]))

    def _repr_html_(self) -> str:
        return views.matrix(self)

    def __repr__(self) -> str:
        kind = "sparse" if self.sparse else "dense"
        return (
            f"<PreparedMatrix {self.path!r}: {self.shape[0]} × {self.shape[1]} {self.dtype}, "
            f"{kind}, in tiles of {self.block_size[0]} × {self.block_size[1]}>"
        )


class _ChunkReader:
    """Opens the tiles at the first read, so that building a Dask array reads nothing."""

    def __init__(self, store: PreparedMatrix) -> None:
        self.store = store

    @cached_property
    def tiles(self) -> StoreTiles:
        return StoreTiles(self.store)

    def __call__(self, block_id: Any = None) -> Tile:
        return self.tiles.tile(block_id[0], block_id[1], Access())
