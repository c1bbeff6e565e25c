"""Making any input cheap to read again and again: in memory if it fits, else in a scratch store."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace

from rebk_dask.errors import Stopped
from rebk_dask.matrix.narrow import Inexact
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.store.ingest import collect, write_store
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.matrix.tile_shape import TILE_BYTES
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Tile
from rebk_dask.readers.arrays.chunks import grid_of
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import stream_tiles
from rebk_dask.storage.location import Location
from rebk_dask.storage.scratch import has_scratch_room, require_scratch_room


def stage(opened: Opened, context: Context, local: bool) -> Found:
    if isinstance(opened, Stream):
        return _drain(opened, context)
    nbytes = opened.tiles.tile_bytes().sum()
    # A matrix that fits is decoded once anyway, and workers could not see a local scratch store.
    pays = local and opened.tiles.compressed and nbytes > context.memory_limit / 2
    if pays and context.cache is not False and has_scratch_room(2 * nbytes):
        found = _drain(stream_tiles(opened), context)
        why = "A is compressed, so it was decoded once into a scratch store."
        return replace(found, chunks=opened.chunks, remarks=(why,))
    return opened


def _stoppable(
    feed: Callable[[Sink, int], None], stop: threading.Event
) -> Callable[[Sink, int], None]:
    # A read that is over in a moment is left to end, so that the solve still has a result.
    patience = time.monotonic() + 2

    def watched(sink: Sink, budget: int) -> None:
        def deliver(row: int, column: int, piece: Tile) -> None:
            if stop.is_set() and time.monotonic() > patience:
                raise Stopped
            sink(row, column, piece)

        feed(deliver, budget)

    return watched


def _drain(stream: Stream, context: Context) -> Found:
    stream.feed = _stoppable(stream.feed, context.stop)
    try:
        tiles, where = _copy(stream, context)
    except Inexact:  # it has only claimed to be narrow, as a Dask array with masked chunks does
        stream.narrow = None
        tiles, where = _copy(stream, context)
    chunks = None if stream.chunks is None else grid_of(stream.chunks)
    described = stream.b, stream.column_names, stream.no_b, stream.target_names
    return Found(tiles, chunks, *described, (*stream.remarks, f"A was read once into {where}."), 1)


def _copy(stream: Stream, context: Context) -> tuple[TileSource, str]:
    limit, nbytes = context.memory_limit, stream.bytes_as(stream.stored)
    if nbytes * stream.doubt * (5 if stream.sparse else 2) <= context.share * limit:
        return in_memory(collect(stream, limit, narrow=True), limit, context.stacked_rows), "memory"
    require_scratch_room(nbytes)
    target, shape = Location(context.scratch()) / "A.zarr", _chunk_shape(stream, limit)
    drops = context.selection.drops
    store = write_store(stream, target, limit, shape, stream.stored, gaps=drops, with_b=False)
    return StoreTiles(store), "a scratch store"


def _chunk_shape(stream: Stream, limit: int) -> tuple[int, int] | None:
    """The input's own chunks, where they are regular and make good tiles."""
    if stream.chunks is None or any(
        len(set(sizes[:-1]) | {max(sizes)}) > 1 for sizes in stream.chunks
    ):
        return None
    (m, n), height, width = stream.shape, stream.chunks[0][0], stream.chunks[1][0]
    nbytes = stream.bytes_as(stream.stored)
    tile, strip = (
        nbytes * height / m * width / n,
        nbytes * (height / m if m >= n else width / n),
    )
    return (height, width) if tile >= TILE_BYTES / 16 and strip <= limit / 7 else None
