"""Some rows as numbers and codes, in memory while there is room and otherwise in scratch files."""

import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from scipy import sparse

from rebk_dask.errors import writing
from rebk_dask.matrix.csr import csr_rows
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.packing import packed, unpacked
from rebk_dask.regression.expressions import Expression
from rebk_dask.result.files import save_npy
from rebk_dask.storage.scratch import require_scratch_room

#: A variable's numbers, its codes, and what those stand for until all parts agree on them.
NUMBERS, CODES, VALUES = "numbers", "codes", "values"


def bytes_of(value: Any) -> int:
    if sparse.issparse(value):
        return value.data.nbytes + value.indices.nbytes + value.indptr.nbytes
    return value.nbytes


class Saved(NamedTuple):
    paths: tuple[str, ...]
    shape: tuple[int, ...] | None  # None for an Arrow array
    nbytes: int
    entries: int = -1  # of a sparse matrix

    def load(self) -> Any:
        arrays = tuple(map(np.load, self.paths))
        if self.shape is not None:
            return arrays[0] if self.entries < 0 else sparse.csr_array(arrays, self.shape)
        return unpacked(arrays[0])[0]


class Shelf:
    """Keeps so many bytes in this process, and writes the rest to a folder that it asks for."""

    def __init__(self, room: float, folder: Callable[[], str]) -> None:
        self.held, self.folder, self._room, self._new_folder = 0, "", room, folder
        self._lock, self._numbers = threading.RLock(), count()

    def put(self, value: Any) -> Any:
        with self._lock:
            if fits := self.held + (nbytes := bytes_of(value)) <= self._room:
                self.held += nbytes
                weakref.finalize(value, self._free, nbytes).atexit = False
        return value if fits else self.save(value)

    def _free(self, nbytes: int) -> None:
        with self._lock:
            self.held -= nbytes

    def save(self, value: Any) -> Saved:
        if isinstance(value, Saved):
            return value
        with self._lock:
            self.folder = self.folder or self._new_folder()
        require_scratch_room(nbytes := bytes_of(value))
        arrays = _arrays_of(value)
        paths = tuple(os.path.join(self.folder, f"{next(self._numbers)}.npy") for _ in arrays)
        for path, array in zip(paths, arrays, strict=True):
            with writing(path):
                save_npy(path, array)
        return Saved(paths, getattr(value, "shape", None), nbytes, getattr(value, "nnz", -1))


def _arrays_of(value: Any) -> tuple[Array, ...]:
    if isinstance(value, np.ndarray):
        return (value,)
    if sparse.issparse(value):
        return value.data, value.indices, value.indptr
    return (packed([value], ["values"]),)


@dataclass(frozen=True)
class Piece:
    """A worker has no shelf, since Dask spills for it."""

    height: int
    kept: Mapping[Hashable, Any] = field(default_factory=dict)
    shelf: Shelf | None = None

    def __getitem__(self, key: Hashable) -> Any:
        return value.load() if isinstance(value := self.kept[key], Saved) else value

    def number(self, variable: Expression) -> Any:
        return self[NUMBERS, variable]

    def code(self, variable: Expression) -> Array:
        return self[CODES, variable]

    def changed(self, values: Mapping[Any, Any]) -> "Piece":
        """With these too. None takes one away."""
        put = (lambda value: value) if self.shelf is None else self.shelf.put
        new = {key: put(value) for key, value in values.items() if value is not None}
        return replace(self, kept={k: v for k, v in self.kept.items() if k not in values} | new)

    def only(self, rows: Array) -> "Piece":
        if rows.all():
            return self
        (places,) = np.nonzero(rows)
        return Piece(len(places), {}, self.shelf).changed({k: self[k][places] for k in self.kept})

    def cut(self, height: int) -> Iterator["Piece"]:
        """At hand, in runs that suit the cache."""
        loaded = {key: self[key] for key in self.kept}
        for start in range(0, self.height, height):
            rows = slice(start, min(start + height, self.height))
            yield Piece(rows.stop - start, {key: _rows(it, rows) for key, it in loaded.items()})

    @property
    def nbytes(self) -> int:
        return sum(map(bytes_of, self.kept.values()))


def _rows(values: Any, rows: slice) -> Any:
    return csr_rows(values, rows) if sparse.issparse(values) else values[rows]


@dataclass(frozen=True)
class Run:
    """The pieces of one part, with what reading it has shown."""

    pieces: list[Piece]
    report: Any = None


@sizeof.register(Run)
def _run_bytes(run: Run) -> int:
    return 1000 + sum(piece.nbytes for piece in run.pieces)
