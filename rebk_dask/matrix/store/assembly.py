"""Cutting a stream's pieces, of any shape and in any order, into a store's tiles."""

import os
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import sparse

from rebk_dask import host
from rebk_dask.errors import InputError, writing
from rebk_dask.matrix.narrow import cast, widened
from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.store.writer import StoreWriter
from rebk_dask.numeric import Array, Tile, is_narrow


def _cuts(start: int, length: int, size: int) -> list[tuple[int, slice, slice]]:
    """For each tile that a range crosses: its number, the part of it, and that of the range."""
    cuts = []
    for tile in range(start // size, (start + length - 1) // size + 1):
        low, high = max(start, tile * size), min(start + length, (tile + 1) * size)
        in_tile = slice(low - tile * size, high - tile * size)
        cuts.append((tile, in_tile, slice(low - start, high - start)))
    return cuts


def _allocate(path: str, nbytes: int) -> None:
    """Without holes: on a full disk, writing to one through a mapping kills the process."""
    zeros = memoryview(bytes(min(nbytes, 2**20)))
    with open(path, "wb") as file:
        file.writelines(zeros[: nbytes - start] for start in range(0, nbytes, len(zeros)))


@dataclass
class _Unfinished:
    values: Array | str  # in memory, or the path of a scratch file
    filled: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)


class DenseAssembler:
    """Writes each tile as soon as it is whole. Unfinished ones past the budget wait on disk."""

    def __init__(
        self, writer: StoreWriter, shape: tuple[int | None, int], budget: int, scratch: str
    ) -> None:
        self._writer, self._shape, self._scratch = writer, shape, scratch
        height, width = writer.tile_shape
        self._room = budget // (height * width * writer.dtype.itemsize)
        self._spare: list[Array] = []  # new memory costs more to touch than to fill
        self._unfinished: dict[tuple[int, int], _Unfinished] = {}
        self._lock = threading.Lock()

    def add(self, row: int, column: int, piece: Tile) -> None:
        height, width = self._writer.tile_shape
        if not all(piece.shape):
            return
        for i, tile_rows, rows in _cuts(row, piece.shape[0], height):
            for j, tile_columns, columns in _cuts(column, piece.shape[1], width):
                part = cast(piece[rows, columns], self._writer.dtype)
                if part.shape == self._extent(i, j):
                    self._writer.write(i, j, part)
                else:
                    self._fill(i, j, (tile_rows, tile_columns), part)

    def _extent(self, i: int, j: int) -> tuple[int, int]:
        (height, width), (rows, columns) = self._writer.tile_shape, self._shape
        return height if rows is None else min(height, rows - i * height), min(
            width, columns - j * width
        )

    def _values(self, tile: _Unfinished) -> Array:
        if isinstance(tile.values, str):
            dtype, shape = self._writer.dtype, self._writer.tile_shape
            with writing(tile.values):
                if not tile.filled:
                    _allocate(tile.values, shape[0] * shape[1] * dtype.itemsize)
                return np.memmap(tile.values, dtype, "r+", shape=shape)
        return tile.values

    def _fill(self, i: int, j: int, region: tuple[slice, slice], part: Array) -> None:
        with self._lock:
            tile = self._unfinished.get((i, j))
            if tile is None and self._spare:
                tile = _Unfinished(self._spare.pop())
            elif tile is None and self._room > 0:
                self._room -= 1
                tile = _Unfinished(np.empty(self._writer.tile_shape, self._writer.dtype))
            tile = tile or _Unfinished(os.path.join(self._scratch, f"{i}_{j}"))
            self._unfinished[i, j] = tile
        height, width = self._extent(i, j)
        with tile.lock:
            self._values(tile)[region] = part
            tile.filled += part.size
            if tile.filled == height * width:
                self._seal(i, j)

    def _seal(self, i: int, j: int) -> None:
        tile = self._unfinished.pop((i, j))
        height, width = self._extent(i, j)
        if tile.filled != height * width:
            raise InputError(f"The source did not deliver all of tile ({i}, {j}).")
        self._writer.write(i, j, self._values(tile)[:height, :width])
        if isinstance(tile.values, str):
            host.patiently(os.remove, tile.values)
        else:
            self._spare.append(tile.values)

    def finish(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        for i, j in list(self._unfinished):
            self._seal(i, j)


class SparseAssembler:
    """Sorts entries into a bucket for each tile. Buckets past the budget wait on disk."""

    def __init__(self, writer: StoreWriter, budget: int, scratch: str) -> None:
        self._writer, self._budget, self._scratch = writer, budget, scratch
        # A narrow type comes last, once duplicates have added up.
        self._dtype = np.dtype(np.float64) if is_narrow(writer.dtype) else writer.dtype
        self._index = np.int32 if max(writer.tile_shape) < 2**31 else np.int64
        self._buckets: dict[tuple[int, int], list[tuple[Array, ...]]] = defaultdict(list)
        self._spilled: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._held = 0
        self._lock = threading.Lock()

    def add(self, row: int, column: int, piece: Tile) -> None:
        entries = sparse.coo_array(widened(piece))
        if not entries.nnz:
            return
        height, width = self._writer.tile_shape
        # Narrow integers where they suffice, since dividing them is several times faster.
        kind = (
            np.int32
            if max(row + piece.shape[0], column + piece.shape[1], height, width) < 2**31
            else np.int64
        )
        rows, columns = entries.row + kind(row), entries.col + kind(column)
        i, j = rows // kind(height), columns // kind(width)
        across = int(j.max()) + 1
        places = i * across + j
        parts = [
            (rows - i * height).astype(self._index, copy=False),
            (columns - j * width).astype(self._index, copy=False),
            cast(entries.data, self._dtype),
        ]
        if (places[1:] < places[:-1]).any():
            # The narrowest type, because NumPy sorts 16-bit integers by radix.
            order = np.argsort(places.astype(np.min_scalar_type(places.max())), kind="stable")
            places, parts = places.take(order), [part.take(order) for part in parts]
        starts = np.flatnonzero(np.append(True, places[1:] != places[:-1]))
        with self._lock:
            for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
                place = divmod(int(places[start]), across)
                self._buckets[place].append(tuple(part[start:stop] for part in parts))
            self._held += sum(part.nbytes for part in parts)
            if self._held > self._budget:
                self._spill()

    def _path(self, place: tuple[int, int]) -> str:
        return os.path.join(self._scratch, f"{place[0]}_{place[1]}")

    def _spill(self) -> None:
        for place, runs in self._buckets.items():
            with writing(path := self._path(place)), open(path, "ab") as file:
                for run in runs:
                    file.writelines(np.ascontiguousarray(part).data for part in run)
                    self._spilled[place].append(len(run[0]))
        self._buckets.clear()
        self._held = 0

    def _runs(self, place: tuple[int, int]) -> list[tuple[Array, ...]]:
        kinds = self._index, self._index, self._dtype
        runs = [tuple(np.empty(0, kind) for kind in kinds)]
        if place in self._spilled:
            with open(self._path(place), "rb") as file:
                runs += [
                    tuple(np.fromfile(file, kind, length) for kind in kinds)
                    for length in self._spilled[place]
                ]
            host.patiently(os.remove, self._path(place))
        return runs + self._buckets.pop(place, [])

    def finish(self, shape: tuple[int, int]) -> None:
        heights, widths = (side.sizes for side in regular_grid(shape, self._writer.tile_shape))

        def write(place: tuple[int, ...]) -> None:
            i, j = place
            rows, columns, values = map(np.concatenate, zip(*self._runs((i, j)), strict=True))
            tile = sparse.csr_array((values, (rows, columns)), shape=(heights[i], widths[j]))
            self._writer.write(i, j, tile)

        strips = range(self._writer.first_strips["A"], len(heights))
        in_parallel(write, product(strips, range(len(widths))), threads=2)
