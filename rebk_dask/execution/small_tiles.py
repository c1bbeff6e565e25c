"""Runs of strips of a local store whose tiles are so small that Python would take most of a pass.

Only tiles that the solve has already read and verified are taken this way. Whatever cannot be
read is left to the ordinary path, which says what is wrong.
"""

import os

import numpy as np

from rebk_dask import host
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import Array
from rebk_dask.storage.raw_files import borrowed

_SMALL_TILE = 2**20  # bytes
_LARGEST_STRIP = 2**24
_RUN_BYTES, _RUN_ROWS, _RUN_TILES = 2**26, 2**15, 2**12


def run_length(matrix: TiledMatrix) -> int:
    """The strips to take at a time, or 0 if the matrix is not of this kind."""
    source = matrix.source
    if type(source) is not StoreTiles or not host.has_posix_calls() or not source.store.root.local:
        return 0
    if "appending" in source.store.description:
        return 0
    from rebk_dask.emitted.machine import widens

    changed = matrix.weighted.changed or matrix.weighted.widens or not widens(source.stored)
    if changed or source.sparse or source.compressed or matrix.waits or matrix.dtype.kind != "f":
        return 0
    tile, across = _file_bytes(source), len(matrix.grid[1])
    if tile > _SMALL_TILE or tile * across > _LARGEST_STRIP:
        return 0
    if across != len(source.grid[not matrix.transposed]):  # damping has added columns
        return 0
    height = source.store.block_size[matrix.transposed]
    return min(_RUN_BYTES // (tile * across), _RUN_ROWS // height, _RUN_TILES // across)


def _file_bytes(source: StoreTiles) -> int:
    return source.store.block_size[0] * source.store.block_size[1] * source.stored.itemsize


class Run:
    """The leading ``strips`` whose tiles have all been read before. There may be none."""

    def __init__(self, matrix: TiledMatrix, strips: range) -> None:
        source = matrix.source
        assert isinstance(source, StoreTiles)
        self._matrix, self._nbytes = matrix, _file_bytes(source)
        self._stride = source.store.block_size[1] * source.stored.itemsize
        across, order = range(len(matrix.grid[1])), -1 if matrix.transposed else 1
        places = [(i, j)[::order] for i in strips for j in across]
        tiles = matrix.cache.known([matrix.weighted.key(*place) for place in places])
        stored = len(source.grid[matrix.transposed]) - strips.start  # the rest are the damping's
        self.strips = strips[: max(0, min(len(tiles) // len(across), stored))]
        self._kept = tiles[: len(self.strips) * len(across)]
        root = os.fsencode(source.store.root.address)
        self._paths = [
            b"%s/A/c/%d/%d" % (root, i, j) if tile is None else b""
            for (i, j), tile in zip(places, self._kept, strict=False)
        ]

    def add_products(self, p: Array, w: Array, g: Array) -> int:
        """As `dense.by_rows` does. Returns the number of strips that it could read."""
        from rebk_dask.emitted import tile_files

        (rows, columns), strips = self._matrix.grid, self.strips
        shape = len(strips), len(columns)
        bounds = rows.bounds[strips.start : strips.stop + 1] - rows.bounds[strips.start]
        names = np.array(self._paths, f"S{max(map(len, self._paths)) + 1}")
        paths = (names.ctypes.data + names.itemsize * np.arange(len(names))) * (names != b"")
        slot = self._nbytes // 64 * 64 + 64
        buffer = borrowed(slot * len(columns)) if paths.any() else np.empty(0)
        kept = np.reshape([0 if tile is None else tile.ctypes.data for tile in self._kept], shape)
        tables = np.empty((*shape, 6), np.int64)
        tables[..., 0] = np.where(kept, kept, buffer.ctypes.data + slot * np.arange(len(columns)))
        tables[..., 1] = self._stride
        of_p, of_w = (4, 2) if self._matrix.transposed else (2, 4)
        tables[..., of_p], tables[..., of_p + 1] = columns.bounds[:-1], columns.sizes
        tables[..., of_w], tables[..., of_w + 1] = 0, np.diff(bounds)[:, None]
        dtype, transposed = self._matrix.source.stored, self._matrix.transposed
        return tile_files.both(
            tables, paths.reshape(shape), self._nbytes, bounds, transposed, dtype, p, w, g
        )
