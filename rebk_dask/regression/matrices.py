"""A matrix and its vectors, in any form that `solve` takes, as a table for `regress`."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import as_vectors, check_b_shape
from rebk_dask.matrix.csr import canonical
from rebk_dask.matrix.tiles.sources import TileSource, stand_in
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Tile
from rebk_dask.readers.alignment import require_same_labels
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.dependencies import DependencyScan, Reachable
from rebk_dask.readers.common.workers import Visibility
from rebk_dask.readers.tables.column_parts import AtHand, Column, Computed, Parts, batch_rows
from rebk_dask.readers.tables.frame_columns import frame_batches
from rebk_dask.solving.opening import Opening
from rebk_dask.storage.raw_files import Access

MATRIX = "X"


class MatrixTable:
    """Its first column is all of the matrix. Then come the outcomes, and whatever else is given."""

    source, index = "The matrix", ()

    def __init__(
        self, X: Any, y: Any, options: Options, cleanup: ExitStack, stop: threading.Event
    ) -> None:
        opening = Opening.of(X, y, replace(options, cache=True), cleanup, stop)
        session = opening.session()
        found, data = session.found, session.data
        self._tiles, (height, width) = found.tiles, found.tiles.shape
        self.regressors = list(found.column_names or (f"x{k + 1}" for k in range(width)))
        self.names, self.outcomes, self.has_b = [MATRIX], list[int](), data.b is not None
        self._labelled = [("A", X), ("b", y), ("weights", options.weights)]
        self._vectors: list[Any] = []  # each is some column of `Vectors`, or a frame of one column
        if self.has_b:
            b = as_vectors(data.b, "y")
            check_b_shape(b.shape, height)
            names = opening.b_names or found.target_names or _names_for(y, b.tiles.shape[1])
            self.outcomes = [self._add(name, (b, k)) for k, name in enumerate(names)]
        self.weights = None
        if data.weights is not None:
            if (weights := as_vectors(data.weights, "weights")).tiles.shape != (height, 1):
                raise InputError(f"weights must have the shape {(height,)}, not {weights.shape}.")
            self.weights = self._add("weights", (weights, 0))
        vectors = (it[0].tiles for it in self._vectors)
        if any(source.dtype.kind == "c" for source in (self._tiles, *vectors)):
            raise InputError("Standard errors are for real numbers. For complex ones, use solve.")

    @property
    def width(self) -> int:
        return len(self.names)

    def _add(self, name: str, vector: Any) -> int:
        """Returns its position, counted from 1 as the keywords do."""
        self.names.append(name)
        self._vectors.append(vector)
        return len(self.names)

    def groups(self, role: str, given: Any) -> list[int]:
        """Adds a label for each row, or several columns of them."""
        import pandas as pd

        if given is None:
            return []
        several = isinstance(given, list | tuple) and all(np.ndim(it) == 1 for it in given)
        frames = []
        for labels in filter(np.ndim, given if several else [given]):
            for name, other in self._labelled:
                require_same_labels(other, labels, name, role)
            self._labelled.append((role, labels))
            frames.append(pd.DataFrame(labels))
        if not frames or any(len(frame) != self._tiles.shape[0] for frame in frames):
            raise InputError(f"Beside a matrix, {role} must hold a label for each of its rows.")
        columns = [frame.iloc[:, [k]] for frame in frames for k in range(frame.shape[1])]
        names = (
            it.columns[0] if isinstance(it.columns[0], str) else f"{role} {k + 1}"
            for k, it in enumerate(columns)
        )
        return list(map(self._add, names, columns))

    def parts(self, positions: Sequence[int], context: Context, client: Any) -> Parts:
        tiles, (rows, columns) = self._tiles, self._tiles.grid
        entries = (
            tiles.tile_bytes().sum() // (8 * tiles.shape[0]) if tiles.sparse else tiles.shape[1]
        )
        height = batch_rows(context.memory_limit, len(positions) + int(entries) // 4)
        visibility = None
        if client is not None and isinstance(tiles, PersistedTiles):
            visibility = tiles.visibility
        elif client is not None and tiles.travels_whole and (scan := DependencyScan(tiles)).travels:
            visibility = Visibility(client, [*scan.dependencies.values(), Reachable(tiles)])
        items: list[AtHand] = []
        for i in range(len(rows)):
            vectors = [
                partial(_some_rows, self._vectors[k - 1], rows.span(i)) for k in positions if k
            ]
            if visibility is not None:  # they go with the part
                vectors = [partial(_itself, read()) for read in vectors]
            read = partial(
                _batches, i, list(positions).index(0) if 0 in positions else None, vectors, height
            )
            if visibility is not None and isinstance(tiles, PersistedTiles):
                futures = [tiles.futures[i, j] for j in range(len(columns))]
                items.append(
                    Computed(self.source, partial(_held, read, stand_in(tiles, {}), i), futures)
                )
            else:
                items.append(AtHand(self.source, partial(read, tiles)))
        return Parts(items, visibility)


def _names_for(y: Any, count: int) -> list[str]:
    name = getattr(y, "name", None) if hasattr(y, "iloc") else None
    return [f"y{k + 1}" for k in range(count)] if count > 1 else [str(name or "y")]


def _itself(value: Any) -> Any:
    return value


def _some_rows(vector: tuple[Vectors, int] | Any, rows: slice) -> Column:
    import pyarrow as pa

    if not isinstance(vector, tuple):
        return next(frame_batches([0], rows.stop - rows.start, vector.iloc[rows]))[0]
    return Column(pa.array(vector[0].read(rows, slice(vector[1], vector[1] + 1))[:, 0]))


def _held(read: Any, outline: TileSource, i: int, *tiles: Tile) -> Iterator[list[Column]]:
    return read(stand_in(outline, {(i, j): tile for j, tile in enumerate(tiles)}))


def _batches(
    i: int, place: int | None, vectors: list[Any], height: int, source: TileSource
) -> Iterator[list[Column]]:
    tiles = [source.tile(i, j, Access(keep=True)) for j in range(len(source.grid[1]))]
    if source.sparse and not source.matrix_free:
        strip = canonical(sparse.hstack(tiles, "csr"))
    else:
        tiles = [tile if isinstance(tile, np.ndarray) else tile.toarray() for tile in tiles]
        strip = np.hstack(tiles) if tiles[1:] or not source.in_memory else tiles[0]
    others = [read() for read in vectors]
    for start in range(0, strip.shape[0], height):
        batch = [it._replace(values=it.values.slice(start, height)) for it in others]
        if place is not None:
            batch.insert(place, Column(strip[start : start + height]))
        yield batch
