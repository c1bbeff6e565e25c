"""A store from a table's parts, each task writing the strips that begin in its part."""

import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, suppress
from copy import copy
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, StoreError
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.narrow import cast
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.store.commit import new_store
from rebk_dask.matrix.store.ingest import _tile_shape, require_disk, write_store, writing_store
from rebk_dask.matrix.store.writer import StoreWriter
from rebk_dask.matrix.stream import Stream
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import Limits, current_client, limits_of
from rebk_dask.readers.common.workers import Visibility, running
from rebk_dask.readers.tables.parts import CutInQuotes, TablePart, dependencies_of
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.solving.tables import table
from rebk_dask.solving.tables.reader import PartReader
from rebk_dask.solving.tables.tasks import changed
from rebk_dask.storage.location import Location
from rebk_dask.storage.watch import Watch

_STRIPS = 5  # in a task's memory at once


@dataclass(frozen=True)
class _Mark:
    """A file in the new store, for as long as it may be written. It is also a dependency."""

    root: Location
    token: str

    @property
    def name(self) -> str:
        return f"the new store {self.root}, to write it,"

    @property
    def file(self) -> Location:
        return self.root / self.token

    def require(self) -> None:
        if self.file.stat() is None:
            raise StoreError(f"{self.root} is not being written here.")

    def fingerprint(self, depth: str) -> bool:
        self.require()
        self.file.write(b"written")
        return True


@dataclass(frozen=True)
class _Job:
    writer: StoreWriter
    mark: _Mark
    columns: int  # of A, without an intercept
    intercept: bool
    budget: int


def _count(part: TablePart, budget: int) -> tuple[int, Tally]:
    rows, tally = 0, Tally()
    for values in part.read(budget, tally):
        raise_if_stopped()
        rows += len(values)
    return rows, tally


def _strips(parts: list[TablePart], skip: int, rows: int, job: _Job) -> Iterator[Array]:
    """``rows`` rows after the first ``skip``. Of the last part no more is read than that takes."""
    height, held = job.writer.tile_shape[0], list[Array]()
    for values in chain.from_iterable(part.read(job.budget, Tally()) for part in parts):
        values, skip = values[skip:], max(0, skip - len(values))
        while room := min(height, rows) - sum(map(len, held)):
            held.append(values[:room])
            values = values[room:]
            if len(held[-1]) < room:
                break
            yield np.concatenate(held)
            held, rows = [], rows - min(height, rows)
        if not rows:
            return
    raise changed(parts[0])


def _write(job: _Job, parts: list[TablePart], skip: int, first: int, rows: int) -> Any:
    writer, n = copy(job.writer), job.columns  # a copy starts empty
    height, width = writer.tile_shape
    for i, strip in enumerate(_strips(parts, skip, rows, job), first // height):
        raise_if_stopped()
        job.mark.require()
        A = cast(strip[:, :n], writer.dtype)
        if job.intercept:
            A = np.hstack([np.ones((len(A), 1), A.dtype), A])
        for j, start in enumerate(range(0, A.shape[1], width)):
            writer.write(i, j, A[:, start : start + width])
        if strip.shape[1] > n:
            writer.write_b(i, strip[:, n] if strip.shape[1] == n + 1 else strip[:, n:])
    return writer.records()


def _cluster(memory_limit: int) -> tuple[Any, Limits]:
    """A cluster that is not ready is passed over, since the client can do without it."""
    stop = threading.Event()
    with suppress(InputError):
        if (client := current_client(None)) is not None and running(client):
            return client, limits_of(memory_limit, client, stop)
    return None, limits_of(memory_limit, None, stop)


def write_source(
    stream: Stream,
    target: Location,
    memory_limit: int,
    block_size: tuple[int, int] | None,
    dtype: np.dtype | None,
    compress: bool,
    overwrite: bool,
    gaps: bool,
    watch: Watch,
) -> PreparedMatrix:
    """`write_store`, but in parts where the stream is a large table that has such."""
    arguments = stream, target, memory_limit, block_size, dtype, compress, overwrite, gaps
    if stream.parts is None or stream.nbytes < table.LEAST_BYTES:
        return write_store(*arguments, watch=watch)
    client, limits = _cluster(memory_limit)
    dtype, n = stream.dtype if dtype is None else dtype, stream.shape[1]
    tile_shape = _tile_shape(stream, block_size, dtype, memory_limit)
    strip = 8 * tile_shape[0] * (n + stream.parts.targets)
    # On threads, Arrow parses text in parallel as it is.
    pays = client is not None or (stream.nbytes >= table.QUICKLY_STAGED and not stream.estimated)
    if not pays or _STRIPS * strip > limits.each:
        return write_store(*arguments, watch=watch)
    with writing_store(target), new_store(target, overwrite) as root:
        require_disk(root, stream, dtype, compress)
        writer = StoreWriter(root, tile_shape, n, dtype, False, compress, gaps)
        mark = _Mark(root, f"writing-{uuid.uuid4().hex}")
        mark.file.write(b"begun")
        try:
            rows = _fill(stream, writer, client, limits, mark, _STRIPS * strip)
        except BaseException:
            with suppress(OSError):  # which would hide the cause
                mark.file.delete()
            raise
        mark.file.delete()
        description = writer.finish(
            (rows, n), None, stream.column_names, stream.target_names, watch
        )
    return PreparedMatrix(target, description)


def _fill(
    stream: Stream, writer: StoreWriter, client: Any, limits: Limits, mark: _Mark, held: int
) -> int:
    """Returns the rows. Each task holds about ``held`` bytes of strips."""
    parts = stream.parts.cut(True)
    visibility = client and Visibility(client, [mark, *dependencies_of(parts)])
    with PartReader(client, limits, visibility, threading.Event(), held // 2) as reader:
        try:
            heights = _heights(parts, reader)
        except CutInQuotes:
            heights = _heights(parts := stream.parts.cut(False), reader)
        starts, height, n = np.cumsum([0, *heights]), writer.tile_shape[0], stream.parts.columns
        bounds = np.minimum(-(-starts // height) * height, starts[-1]).tolist()
        job, given = _Job(writer, mark, n, stream.shape[1] > n, reader.budget), []
        for k, (first, end) in enumerate(pairwise(bounds)):
            if end > first:
                needed = parts[k : int(np.searchsorted(starts, end))]
                given.append((job, needed, first - int(starts[k]), first, end - first))
        with closing(reader.each(_write, given, [needed for _, needed, *_ in given])) as results:
            for records in results:
                writer.merge(records)
    return bounds[-1]


def _heights(parts: list[TablePart], reader: PartReader) -> list[int]:
    """Text has to be read for these, since a store's strips are all of one height."""
    if parts[0].rows is not None:
        return [part.rows or 0 for part in parts]
    heights, tally, given = [], Tally(), [(part, reader.budget) for part in parts]
    with closing(reader.each(_count, given, [[part] for part in parts])) as counts:
        for part, (rows, own) in zip(parts, counts, strict=True):
            heights.append(rows)
            tally = part.review(tally, own)
    return heights
