"""b, or the weights, from pieces: an array while it is short, and a scratch file once long."""

import os
import threading
from collections.abc import Callable
from math import inf, prod
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import writing
from rebk_dask.matrix.tile_shape import TILE_BYTES
from rebk_dask.matrix.tiles.external import FlatFileTiles
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.storage.location import Location
from rebk_dask.storage.scratch import require_scratch_room

_SHARE, _ALWAYS_SHORT = 20, 2**16


def is_long(nbytes: float, memory_limit: float) -> bool:
    return nbytes > max(memory_limit / _SHARE, _ALWAYS_SHORT)


def flat_vectors(
    path: str, offset: int, shape: tuple[int, ...], dtype: Any, limit: float, fortran: bool = False
) -> Vectors:
    """Those that lie in one piece in a file, in tiles of a few MB."""
    flat, limit = (shape[0], prod(shape[1:])), int(min(limit, 16 * TILE_BYTES))
    return Vectors(FlatFileTiles(Location(path), offset, flat, dtype, fortran, limit), shape[1:])


class Gatherer:
    """Takes pieces as a stream's sink does. Without ``scratch`` it keeps them all in memory."""

    def __init__(
        self, width: int, dtype: Any, memory_limit: int, scratch: Callable[[], str] | None
    ) -> None:
        self._width, self._dtype, self._scratch = width, storage_dtype(dtype), scratch
        self._limit = memory_limit if scratch else inf
        self._line = width * self._dtype.itemsize
        self._pieces: list[tuple[int, int, Tile]] = []
        self._rows, self._path = 0, ""
        self._lock = threading.Lock()

    def add(self, row: int, column: int, piece: Tile) -> None:
        with self._lock:
            self._pieces.append((row, column, piece.copy()))
            self._grow(row + piece.shape[0])

    def _grow(self, rows: int) -> None:
        before, self._rows = self._rows if self._path else 0, max(self._rows, rows)
        if self._scratch is None or not is_long(self._rows * self._line, self._limit):
            return
        self._path = self._path or os.path.join(self._scratch(), "vectors")
        require_scratch_room((self._rows - before) * self._line)
        with writing(self._path), open(self._path, "r+b" if before else "w+b") as file:
            file.truncate(self._rows * self._line)
            while self._pieces:
                self._write(file, *self._pieces.pop())

    def _write(self, file: Any, row: int, column: int, piece: Tile) -> None:
        step = max(1, TILE_BYTES // self._line)
        starts: Any = range(0, piece.shape[0], step)
        if sparse.issparse(piece):  # which may span all the rows, and touch few
            piece = sparse.coo_array(piece)
            starts = (np.unique(piece.row // step) * step).tolist()
        for start in starts:
            height, offset = min(step, piece.shape[0] - start), (row + start) * self._line
            file.seek(offset)
            if sparse.issparse(piece) or piece.shape[1] < self._width:
                lines = np.empty((height, self._width), self._dtype)
                file.readinto(lines)
                file.seek(offset)
                _place(lines, -start, column, piece)
            else:
                lines = np.ascontiguousarray(piece[start : start + height], self._dtype)
            file.write(lines)

    def finish(self, shape: tuple[int, ...]) -> Array | Vectors:
        self._grow(shape[0])
        if self._path:
            return flat_vectors(self._path, 0, shape, self._dtype, self._limit)
        whole = np.zeros((shape[0], self._width), self._dtype)
        while self._pieces:
            _place(whole, *self._pieces.pop())
        return whole.reshape(shape)


def _place(lines: Array, row: int, column: int, piece: Tile) -> None:
    """The part of a piece that falls within these lines. Sparse pieces add up."""
    if sparse.issparse(piece):
        entries = sparse.coo_array(piece)
        rows = entries.row + np.int64(row)
        inside = (rows >= 0) & (rows < len(lines))
        np.add.at(lines, (rows[inside], entries.col[inside] + column), entries.data[inside])
    else:
        part, row = piece[max(0, -row) : len(lines) - row], max(0, row)
        lines[row : row + len(part), column : column + part.shape[1]] = part
