"""Making any input cheap to read again and again: in memory if it fits, else in a scratch store."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace

from rebk_dask.execution.graph import Stopped
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.store.ingest import collect, write_store
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.matrix.tile_shape import TILE_BYTES
from rebk_dask.numeric import Tile
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import stream_tiles
from rebk_dask.storage.location import Location
from rebk_dask.storage.scratch import has_room, require_scratch_room, scratch_root


def stage(
    opened: Opened, context: Context, local: bool, stop: threading.Event
) -> tuple[Found, str | None]:
    """The matrix as tiles and, if that took a pass, the reason for it."""
    if isinstance(opened, Stream):
        return _drain(opened, context, stop)
    nbytes = opened.tiles.tile_bytes().sum()
    # A matrix that fits is decoded once anyway, and workers could not see a local scratch store.
    pays = local and opened.tiles.compressed and nbytes > context.memory_limit / 2
    if pays and has_room(scratch_root(), 2 * nbytes):
        found, _ = _drain(stream_tiles(opened), context, stop)
        return replace(
            found, chunks=opened.chunks
        ), "A is compressed, so it was decoded once into a scratch store."
    return opened, None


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


def _drain(stream: Stream, context: Context, stop: threading.Event) -> tuple[Found, str]:
    limit = context.memory_limit
    stream.feed = _stoppable(stream.feed, stop)
    if stream.nbytes * stream.doubt * (5 if stream.sparse else 2) <= limit:
        tiles, where = in_memory(collect(stream, limit), limit, context.stacked_rows), "memory"
    else:
        require_scratch_room(stream.nbytes)
        target = Location(context.scratch()) / "A.zarr"
        shape = _chunk_shape(stream, limit)
        store = write_store(
            stream, target, limit, shape, gaps=context.selection.drops, with_b=False
        )
        tiles, where = StoreTiles(store), "a scratch store"
    chunks = None
    if stream.chunks is not None:
        chunks = Partition.of_sizes(stream.chunks[0]), Partition.of_sizes(stream.chunks[1])
    return Found(
        tiles, chunks, stream.b, stream.column_names, stream.no_b, stream.target_names
    ), f"A was read once into {where}."


def _chunk_shape(stream: Stream, limit: int) -> tuple[int, int] | None:
    """The input's own chunks, where they are regular and make good tiles."""
    if stream.chunks is None or any(
        len(set(sizes[:-1]) | {max(sizes)}) > 1 for sizes in stream.chunks
    ):
        return None
    (m, n), height, width = stream.shape, stream.chunks[0][0], stream.chunks[1][0]
    tile, strip = (
        stream.nbytes * height / m * width / n,
        stream.nbytes * (height / m if m >= n else width / n),
    )
    return (height, width) if tile >= TILE_BYTES / 16 and strip <= limit / 7 else None
