"""Back ends for arrays that are read where the user keeps them: Zarr arrays and flat files."""

import os
from itertools import product
from math import ceil, prod
from typing import Any

import numcodecs
import numpy as np
from zarr.codecs import BytesCodec, ZstdCodec
from zarr.storage import LocalStore

from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.stream import check_shape
from rebk_dask.matrix.tile_shape import TILE_BYTES, strip_shape
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.zarr_store import RemoteStore, metadata_key


def merged_chunks(chunks: tuple[int, ...], shape: tuple[int, ...], itemsize: int) -> list[int]:
    """A multiple of tiny chunks that is worth a read, widened across the short side first."""
    sizes = [min(size, length) for size, length in zip(chunks, shape, strict=True)]
    for axis in np.argsort(shape[::-1], kind="stable"):
        axis = 1 - axis
        factor = ceil(TILE_BYTES / 64 / (prod(sizes) * itemsize))
        sizes[axis] = min(sizes[axis] * factor, shape[axis])
    return sizes


def refuse_pickles(array: Any) -> None:
    """numcodecs has a pickle codec, which would run whatever code a chunk holds."""
    described = array.metadata.to_dict()
    codecs = [described.get(key) for key in ("codecs", "filters", "compressor")]
    if "pickle" in str(codecs).lower():
        raise InputError("The Zarr array is stored with the pickle codec, which is never loaded.")


class ZarrTiles(TileSource):
    """A user's Zarr array. Plain chunks are read as files; all others through zarr.

    A vector is one column. The array is as `zarr_store.held` returns it.
    """

    def __init__(self, array: Any) -> None:
        shape: Any
        shape, self._chunks = (
            (*sizes, 1) if array.ndim == 1 else sizes for sizes in (array.shape, array.chunks)
        )
        check_shape(shape)
        refuse_pickles(array)
        sizes = merged_chunks(self._chunks, shape, storage_dtype(array.dtype).itemsize)
        super().__init__(regular_grid(shape, sizes), array.dtype)
        self.array, store = array, array.store
        if isinstance(store, LocalStore):
            self.location = os.path.abspath(os.path.join(store.root, array.path))
        elif isinstance(store, RemoteStore):
            self.location, self.downloads = str(store.root), store.root.downloads
        self.compressed = self._packed = bool(array.compressors)
        whole = all(a == min(b, c) for a, b, c in zip(sizes, self._chunks, shape, strict=True))
        self._as_files = self.location is not None and whole and _is_plain(array)

    def _file(self, key: str) -> Location | None:
        store = self.array.store
        return store.file(key) if self.downloads else Location(f"{self.location}/{key}")

    def reachable(self) -> bool:
        if self.downloads is None:
            return self.location is None or os.path.isdir(self.location)
        metadata = self._file(metadata_key(self.array))
        return metadata is not None and metadata.read().size > 0

    def remote_parts(self, i: int, j: int) -> list[Part]:
        spans = self.grid[0].span(i), self.grid[1].span(j)
        sizes = zip(spans, self.array.shards or self.array.chunks, strict=False)
        places = product(
            *(range(span.start // size, ceil(span.stop / size)) for span, size in sizes)
        )
        keys = map(self.array.metadata.encode_chunk_key, places if self.downloads else ())
        return [file.part() for file in map(self._file, keys) if file is not None]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        rows, columns = self.grid[0].span(i), self.grid[1].span(j)
        if self._as_files and (chunk := self._plain(i, j, access)) is not None:
            return chunk[: rows.stop - rows.start, : columns.stop - columns.start]
        if (
            self.downloads is None and not self.reachable()
        ):  # or every chunk would read as the fill value
            raise StoreError(f"The Zarr array at {self.location} has disappeared.")
        region, height = (rows, columns)[: self.array.ndim], rows.stop - rows.start
        try:
            return self.array[region].reshape(height, -1)
        except (ValueError, RuntimeError) as error:
            where = f"rows {rows.start}:{rows.stop}, columns {columns.start}:{columns.stop}"
            raise StoreError(f"The Zarr chunk at {where} cannot be decoded: {error}") from None

    def _plain(self, i: int, j: int, access: Access) -> Array | None:
        key = self.array.metadata.encode_chunk_key((i, j)[: self.array.ndim])
        if (file := self._file(key)) is None:
            return None
        try:
            # What is kept of a compressed chunk is not its file, which need not be mapped.
            raw: Any = file.read(Access() if self._packed and file.local else access)
        except FileNotFoundError:
            return None
        nbytes = prod(self.array.chunks) * self.array.dtype.itemsize
        if self._packed:
            raw = _from_zstd(raw, nbytes)
        if raw is None or raw.size != nbytes:
            return None
        return raw.view(self.array.dtype.newbyteorder("<")).reshape(self._chunks)


def _from_zstd(packed: Array, nbytes: int) -> Array | None:
    """None for anything unusual, on which zarr then has the last word."""
    if _stated_size(packed[:18].tobytes()) != nbytes:
        return None
    try:
        return numcodecs.Zstd().decode(packed, np.empty(nbytes, np.uint8))
    except (ValueError, RuntimeError):
        return None


def _stated_size(header: bytes) -> int | None:
    """Of a zstd frame's content, as RFC 8878 lays it out."""
    if len(header) < 18 or not header.startswith(b"\x28\xb5\x2f\xfd") or header[4] >> 6 < 2:
        return None
    start = 5 + (not header[4] & 0x20) + (0, 1, 2, 4)[header[4] & 3]
    return int.from_bytes(header[start : start + 2 ** (header[4] >> 6)], "little")


def _is_plain(array: Any) -> bool:
    """Whether a chunk's file is just its values, little-endian and in C order, or their zstd."""
    metadata = array.metadata
    if metadata.zarr_format == 2:
        usual = metadata.compressor is None or isinstance(metadata.compressor, numcodecs.Zstd)
        plain = usual and not metadata.filters and metadata.order == "C"
        return plain and array.dtype == array.dtype.newbyteorder("<")
    codec, *others = metadata.codecs
    if [type(other) for other in others] not in ([], [ZstdCodec]) or type(codec) is not BytesCodec:
        return False
    return codec.endian is None or getattr(codec.endian, "value", codec.endian) == "little"


class FlatFileTiles(TileSource):
    """An array that lies in one piece in a file, read a strip at a time.

    Mapping the whole file would count all of it against the process's memory.
    """

    def __init__(
        self,
        file: Location,
        offset: int,
        shape: tuple[int, int],
        dtype: np.dtype,
        fortran: bool,
        memory_limit: int,
    ) -> None:
        check_shape(shape)
        nbytes = prod(shape) * storage_dtype(dtype).itemsize
        self.file, self.location, self.downloads = file, str(file), file.downloads
        self._offset, self._stored, self._fortran = offset, dtype, fortran
        lines, self._line = shape[::-1] if fortran else shape
        if lines >= self._line:
            sizes = max(strip_shape((lines, self._line), nbytes, memory_limit)[0], 1), self._line
        else:
            sizes = lines, strip_shape((lines, self._line), nbytes, memory_limit)[1]
        super().__init__(regular_grid(shape, sizes[::-1] if fortran else sizes), dtype)

    def reachable(self) -> bool:
        if self.file.local:
            return os.path.isfile(self.file.address)
        return self.file.read(Access(), 0, 1).size > 0

    def _extent(self, i: int, j: int) -> tuple[int, tuple[int, int]]:
        """Where a tile starts, and how many lines of what length it has."""
        spans = self.grid[0].span(i), self.grid[1].span(j)
        lines, part = spans[::-1] if self._fortran else spans
        start = self._offset + (lines.start * self._line + part.start) * self._stored.itemsize
        return start, (lines.stop - lines.start, part.stop - part.start)

    def remote_parts(self, i: int, j: int) -> list[Part]:
        start, shape = self._extent(i, j)
        return [self.file.part(start, start + prod(shape) * self._stored.itemsize)]

    def tile(self, i: int, j: int, access: Access) -> Tile:
        (start, shape), itemsize = self._extent(i, j), self._stored.itemsize
        if shape[1] == self._line:
            raw = self.file.read(access, start, start + prod(shape) * itemsize)
            complete = raw.size == prod(shape) * itemsize
        else:
            raw, complete = np.empty((shape[0], shape[1] * itemsize), np.uint8), True
            with open(self.file.address, "rb", buffering=0) as file:
                for number, line in enumerate(raw):
                    file.seek(start + number * self._line * itemsize)
                    complete &= file.readinto(line.data) == line.size
        if not complete:
            raise InputError(f"{self.file} is truncated: it ends before its last row.")
        tile = raw.view(self._stored).reshape(shape)
        tile = tile if tile.flags.aligned else tile.copy()
        return tile.T if self._fortran else tile
