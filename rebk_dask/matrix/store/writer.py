"""Writing the tiles and metadata of a store."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from rebk_dask.matrix.location import Location
from rebk_dask.matrix.norms import gap_rows, tile_norms, without_rows
from rebk_dask.matrix.store import layout
from rebk_dask.numeric import Array, Tile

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
    """Takes tiles in any order and from any thread. `finish` writes the completion mark."""

    def __init__(
        self,
        root: Location,
        tile_shape: tuple[int, int],
        dtype: np.dtype,
        sparse: bool,
        compress: bool,
        gaps: bool = False,
    ) -> None:
        self.root, self.tile_shape, self.dtype = root, tile_shape, dtype
        self.sparse, self.compress = sparse, compress
        self._records: dict[tuple[int, int], tuple[int, int]] = {}
        self._norms: tuple[dict[int, Array], dict[int, Array]] = {}, {}
        self._gaps: dict[int, Array] | None = {} if gaps else None  # for each row of tiles
        self._lock = threading.Lock()

    def write(self, i: int, j: int, tile: Tile) -> None:
        height, width = self.tile_shape
        if not self.sparse:
            tile = np.ascontiguousarray(tile)
        gaps = None if self._gaps is None else gap_rows(tile)
        whole = tile if gaps is None else without_rows(tile, gaps)
        found = tile_norms(whole, (i * height, j * width))
        record = self._write_sparse(i, j, tile) if self.sparse else self._write_dense(i, j, tile)
        with self._lock:
            self._records[i, j] = record
            if self._gaps is not None and gaps is not None:
                self._gaps[i] = gaps | self._gaps.get(i, False)
            for side, key, part in zip(
                self._norms, (i, j), (found.rows, found.columns), strict=True
            ):
                side[key] = np.hypot(side[key], part) if key in side else part

    def _write_dense(self, i: int, j: int, tile: Array) -> tuple[int, int]:
        if tile.shape != self.tile_shape:
            (height, width), (rows, columns) = self.tile_shape, tile.shape
            tile = np.pad(tile, ((0, height - rows), (0, width - columns)))
        stored = layout.encode(tile, self.compress)
        (self.root / f"A/c/{i}/{j}").write(stored)
        return layout.checksum(stored), 0

    def _write_sparse(self, i: int, j: int, tile: Tile) -> tuple[int, int]:
        if not tile.nnz:
            return 0, 0
        index = layout.index_dtype(tile.nnz, self.tile_shape)
        parts = tile.data, tile.indices.astype(index), tile.indptr.astype(index)
        (self.root / f"A/{i}_{j}" / layout.METADATA).write(_GROUP)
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
        (self.root / name / layout.METADATA).write(metadata)
        (self.root / name / layout.chunk_key(array.ndim)).write(stored)
        return stored

    def finish(
        self,
        shape: tuple[int, int],
        b: Array | None,
        column_names: Sequence[str] | None,
        target_names: Sequence[str] | None = None,
    ) -> None:
        rows, columns = (np.concatenate([side[k] for k in sorted(side)]) for side in self._norms)
        grid = len(self._norms[0]), len(self._norms[1])
        records = np.array([self._records[place] for place in np.ndindex(grid)], np.uint64)
        by_tile = ("tile_row", "tile_column")
        arrays: dict[str, tuple[Array, tuple[str, ...]]] = {
            "row_norms": (rows, ("row",)),
            "column_norms": (columns, ("column",)),
            "checksums": (records[:, 0].reshape(grid), by_tile),
        }
        if self.sparse:
            arrays["nonzeros"] = records[:, 1].reshape(grid).astype(np.int64), by_tile
        if self._gaps is not None:
            arrays["gaps"] = np.concatenate([self._gaps[i] for i in sorted(self._gaps)]), ("row",)
        if b is not None:
            further = (f"right_hand_side_{axis}" for axis in range(2, b.ndim))
            arrays["b"] = b, ("row", "right_hand_side", *further)[: b.ndim]
        entries = {
            name: {
                "shape": list(array.shape),
                "dtype": array.dtype.name,
                "checksum": f"{layout.checksum(self._write_array(name, array, dimensions)):016x}",
            }
            for name, (array, dimensions) in arrays.items()
        }
        dense = shape, self.tile_shape, self.dtype, self.compress, ("row", "column")
        (self.root / "A" / layout.METADATA).write(
            _GROUP if self.sparse else _array_metadata(*dense)
        )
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
        }
        layout.write_description(self.root, description)
