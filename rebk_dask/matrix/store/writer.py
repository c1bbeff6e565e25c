"""Writing the tiles and metadata of a store."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from math import ceil, prod
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from rebk_dask.errors import InputError
from rebk_dask.matrix.narrow import cast
from rebk_dask.matrix.norms import gap_rows, tile_norms, without_rows
from rebk_dask.matrix.store import layout
from rebk_dask.matrix.store.prepared import PreparedMatrix
from rebk_dask.matrix.store.strips import StripWriter
from rebk_dask.matrix.tile_shape import TILE_BYTES
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile
from rebk_dask.storage.location import Location
from rebk_dask.storage.uploads import Uploads
from rebk_dask.storage.watch import Watch

_GROUP = b'{"zarr_format": 3, "node_type": "group", "attributes": {}}'


@lru_cache(maxsize=16)
def _array_metadata(
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: np.dtype,
    compress: bool,
    dimensions: tuple[str, ...],
) -> bytes:
    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=0,
        compressors=ZstdCodec(level=layout.ZSTD_LEVEL) if compress else None,
        dimension_names=dimensions,
        zarr_format=3,
    )
    return files[layout.METADATA].to_bytes()


class StoreWriter:
    """Takes tiles in any order and from any thread. `finish` writes the completion mark.

    A pickled copy starts empty. Another process may give it whole strips, and hand its `records`
    to `merge` here.
    """

    def __init__(
        self,
        root: Location,
        tile_shape: tuple[int, int],
        columns: int,
        dtype: np.dtype,
        sparse: bool,
        compress: bool,
        drops: bool = False,
        uploads: Uploads | None = None,
    ) -> None:
        self._arguments = root, tile_shape, columns, dtype, sparse, compress, drops
        self.root, self.tile_shape, self.dtype = root, tile_shape, dtype
        self.sparse, self.compress, self.drops = sparse, compress, drops
        self._across = ceil(columns / tile_shape[1])
        self._tiles: dict[tuple[int, int], tuple[int, int]] = {}  # checksums and entries
        self._column_norms, self._has_gaps = np.zeros(columns), False
        self._strips = {
            name: StripWriter(root / name, tile_shape[0]) for name in ("row_norms", "b")
        }
        # Of strips that still lack tiles: how many they have, and their norms unless on disk.
        self._begun: dict[int, tuple[int, Array | None]] = {}
        self._lock, self._uploads = threading.Lock(), uploads
        #: By array, the strips before those that it is given.
        self.first_strips = {"A": 0, "row_norms": 0, "b": 0}
        self._counted = 0  # the rows that are in the column norms already
        self._inherited: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoreWriter, self._arguments

    def follow(self, store: PreparedMatrix) -> None:
        """Take over the whole strips of a store. Any rows after them must be written again."""
        height, arrays = self.tile_shape[0], store.description["arrays"]
        self.first_strips["A"] = first = store.shape[0] // height
        checksums = store.array("checksums")[:first]
        entries = store.array("nonzeros")[:first] if self.sparse else np.zeros_like(checksums)
        records = zip(checksums.ravel().tolist(), entries.ravel().tolist(), strict=True)
        self._tiles = dict(zip(np.ndindex(checksums.shape), records, strict=True))
        self._column_norms, self._counted = store.array("column_norms"), store.shape[0]
        self._has_gaps = store.description.get("has_gaps", False)
        self._inherited = {"origin": layout.origin(store.description)}
        self.follow_in_strips(store, "row_norms", np.dtype(np.float64))
        if "chunks" not in arrays["row_norms"]:
            for i, part in enumerate(
                store.array("row_norms")[: first * height].reshape(-1, height)
            ):
                self._strips["row_norms"].put(i, part)

    def follow_in_strips(self, store: PreparedMatrix, name: str, dtype: np.dtype) -> None:
        """The same for an array beside A, unless that is one chunk or changes its type."""
        if "chunks" in (entry := store.description["arrays"][name]):
            kept = self.first_strips[name] = self.first_strips["A"] * (entry["dtype"] == dtype.name)
            kind = dtype, tuple(entry["shape"][1:])
            self._strips[name].follow(kind, store.array(f"{name}_checksums")[:kept])

    def write(self, i: int, j: int, tile: Tile) -> None:
        height, width = self.tile_shape
        if not self.sparse:
            tile = np.ascontiguousarray(tile)
        whole = without_rows(tile, gap_rows(tile)) if self.drops else tile
        found = tile_norms(whole, (i * height, j * width))
        new_columns = found.columns
        if self._counted > i * height:
            new_columns = tile_norms(whole[self._counted - i * height :], (0, 0)).columns
        record = self._write_sparse(i, j, tile) if self.sparse else self._write_dense(i, j, tile)
        with self._lock:
            self._tiles[i, j] = record
            self._has_gaps |= whole is not tile
            columns = self._column_norms[j * width : (j + 1) * width]
            np.hypot(columns, new_columns, out=columns)
            rows = self._row_norms(i, found.rows)
        if rows is not None:
            self._strips["row_norms"].put(i, rows)

    def _row_norms(self, i: int, part: Array) -> Array | None:
        """Those of the strip, once this was its last tile."""
        strips = self._strips["row_norms"]
        count, before = self._begun.pop(i, (0, None))
        if count:
            part = np.hypot(strips.read(i)[: len(part)] if before is None else before, part)
        if count + 1 == self._across:
            return part
        # A source that comes a column at a time begins every strip before it ends one.
        if spills := len(self._begun) * part.nbytes > 2 * TILE_BYTES:
            strips.write(i, part)
        self._begun[i] = count + 1, None if spills else part
        return None

    def write_b(self, i: int, values: Array) -> None:
        """The rows of b that go with strip i, in b's own dimensions."""
        self._strips["b"].put(i, np.array(values))

    def records(self) -> Any:
        strips = {name: each.records() for name, each in self._strips.items()}
        return self._tiles, self._column_norms, self._has_gaps, strips

    def merge(self, records: Any) -> None:
        tiles, column_norms, has_gaps, strips = records
        with self._lock:
            self._tiles |= tiles
            self._column_norms = np.hypot(self._column_norms, column_norms)
            self._has_gaps |= has_gaps
            for name, each in strips.items():
                self._strips[name].merge(each)

    def _put(self, key: str, data: Any) -> None:
        if self._uploads is None:
            (self.root / key).write(data)
        else:
            self._uploads.write(self.root / key, data)

    def _write_dense(self, i: int, j: int, tile: Array) -> tuple[int, int]:
        tile = layout.padded(tile, self.tile_shape)
        stored = layout.encode(tile, self.compress)
        self._put(f"A/c/{i}/{j}", stored)
        return layout.checksum(stored), 0

    def _write_sparse(self, i: int, j: int, tile: Tile) -> tuple[int, int]:
        if not tile.nnz:
            return 0, 0
        index = layout.index_dtype(tile.nnz, self.tile_shape)
        parts = cast(tile.data, self.dtype), tile.indices.astype(index), tile.indptr.astype(index)
        self._put(f"A/{i}_{j}/{layout.METADATA}", _GROUP)
        stored = [
            self._write_array(f"A/{i}_{j}/{name}", part, (dimension,), self.compress)
            for name, part, dimension in zip(
                layout.CSR_PARTS, parts, ("entry", "entry", "row_start"), strict=True
            )
        ]
        return layout.checksum(*stored), tile.nnz

    def _write_array(
        self, name: str, array: Array, dimensions: tuple[str, ...], compress: bool = False
    ) -> Any:
        """Write an array of one chunk, and return its stored bytes."""
        metadata = _array_metadata(array.shape, array.shape, array.dtype, compress, dimensions)
        stored = layout.encode(array, compress)
        self._put(f"{name}/{layout.METADATA}", metadata)
        self._put(f"{name}/{layout.chunk_key(array.ndim)}", stored)
        return stored

    def _small(self, name: str, array: Array, dimensions: tuple[str, ...]) -> dict[str, Any]:
        checksum = layout.checksum(self._write_array(name, array, dimensions))
        described = {"shape": list(array.shape), "dtype": array.dtype.name}
        return {name: described | {"checksum": f"{checksum:016x}"}}

    def _long(self, name: str, rows: int) -> dict[str, Any]:
        strips, places = self._strips[name], range(ceil(rows / self.tile_shape[0]))
        if strips.kind is None:
            return {}
        dtype, trailing = strips.kind
        further = (f"right_hand_side_{axis + 1}" for axis in range(1, len(trailing)))
        dimensions = ("row", "right_hand_side", *further)[: 1 + len(trailing)]
        if not strips.checksums:
            return self._small(name, np.concatenate([strips.held[i] for i in places]), dimensions)
        strips.flush()
        shape, chunks = (rows, *trailing), strips.chunks()
        metadata = _array_metadata(shape, chunks, dtype, False, dimensions)
        self._put(f"{name}/{layout.METADATA}", metadata)
        checksums = np.array([strips.checksums[i] for i in places], np.uint64)
        entry = {"shape": list(shape), "dtype": dtype.name, "chunks": list(chunks)}
        by_chunk = "tile_row", f"{name}_chunk"
        return {name: entry} | self._small(f"{name}_checksums", checksums, by_chunk)

    def _copy_b(self, b: Array | Vectors, rows: int) -> None:
        if b.shape[0] != rows:
            raise InputError(f"b has {b.shape[0]} rows, but A has {rows}.")
        height = self.tile_shape[0]
        step = height * max(1, TILE_BYTES // (8 * height * prod(b.shape[1:])))
        for start in range(self.first_strips["b"] * height, rows, step):
            span = slice(start, min(start + step, rows))
            if isinstance(b, Vectors):
                values = b.read(span).astype(b.tiles.dtype, copy=False).reshape(-1, *b.trailing)
            else:
                values = b[span]
            for first in range(0, len(values), height):
                self.write_b((start + first) // height, values[first : first + height])

    def finish(
        self,
        shape: tuple[int, int],
        b: Array | Vectors | None,
        column_names: Sequence[str] | None,
        target_names: Sequence[str] | None = None,
        watch: Watch | None = None,
    ) -> dict[str, Any]:
        """Returns the store's description.

        ``b`` is None also where `write_b` has had it. ``watch`` has the source's files.
        """
        if b is not None:
            self._copy_b(b, shape[0])
        grid = ceil(shape[0] / self.tile_shape[0]), self._across
        records = np.array([self._tiles[i, j] for i, j in np.ndindex(grid)], np.uint64)
        by_tile = ("tile_row", "tile_column")
        entries = self._long("row_norms", shape[0])
        entries |= self._small("column_norms", self._column_norms, ("column",))
        entries |= self._small("checksums", records[:, 0].reshape(grid), by_tile)
        if self.sparse:
            nonzeros = records[:, 1].reshape(grid).astype(np.int64)
            entries |= self._small("nonzeros", nonzeros, by_tile)
        entries |= self._long("b", shape[0])
        dense = shape, self.tile_shape, self.dtype, self.compress, ("row", "column")
        self._put(f"A/{layout.METADATA}", _GROUP if self.sparse else _array_metadata(*dense))
        description = {
            "complete": True,
            "shape": list(shape),
            "tile_shape": list(self.tile_shape),
            "dtype": self.dtype.name,
            "sparse": self.sparse,
            "compressed": self.compress,
            "column_names": None if column_names is None else list(column_names),
            "target_names": None if target_names is None else list(target_names),
            "arrays": entries,
            **self._inherited,
        }
        if self.drops:
            description |= {"drops": True, "has_gaps": self._has_gaps}
        if self._uploads is not None:
            self._uploads.finish()
        if watch is not None:
            watch.keep_only(set())
        return layout.write_description(self.root, description)
