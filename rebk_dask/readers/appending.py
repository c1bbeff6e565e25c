"""Adding a source's rows to a store, with its last partial tiles the only ones written again."""

from math import ceil
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.matrix.norms import not_finite
from rebk_dask.matrix.store import PreparedMatrix, StoreTiles, commit, ingest
from rebk_dask.matrix.store.tiles import stored_b
from rebk_dask.matrix.store.writer import StoreWriter
from rebk_dask.matrix.stream import Sink, Stream, check_chunks
from rebk_dask.matrix.tiles.stacked import stacked_vectors
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.matching import Heading, feed_below
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.uploads import Uploads


def append(rows: Stream, store: PreparedMatrix, root: Location, context: Context) -> dict[str, Any]:
    """``root`` is the store as its only writer has it. Returns its new description."""
    names, limit = (store.column_names, store.target_names), context.memory_limit
    rows = Heading(f"the store {store.path}", store.shape[1], *names).fitted(rows, "the source")
    ingest.require_kind(rows, store.dtype)
    whole, staging = _below_last_strip(store, rows), commit.staging_in(root)
    check_chunks(whole.shape, store.block_size, store.path)
    kind = store.shape[1], store.dtype, store.sparse, store.compressed, context.selection.drops
    try:
        ingest.require_disk(staging, rows, store.dtype, store.compressed)
        with Uploads(limit // 6) as uploads:
            writer = StoreWriter(staging, store.block_size, *kind, uploads)
            writer.follow(store)
            ingest.assemble(whole, writer, limit)
            if (b := _whole_b(store, rows, limit, context.selection.drops)) is not None:
                writer.follow_in_strips(store, "b", b.tiles.dtype)
            description = writer.finish(whole.shape, b, *names, context.watch)
    except BaseException:
        commit.discard(staging)
        raise
    appending = {"folder": staging.name, "first_strips": writer.first_strips}
    return commit.commit_append(root, description | {"appending": appending})


def _below_last_strip(store: PreparedMatrix, rows: Stream) -> Stream:
    """The whole matrix, of which it delivers all but the store's whole strips."""
    (m, n), (height, width) = store.shape, store.block_size

    def feed(sink: Sink, budget: int) -> None:
        tiles = StoreTiles(store)
        for j in range(ceil(n / width) if m % height else 0):
            sink(m - m % height, j * width, tiles.tile(m // height, j, Access()))
        feed_below(rows, sink, budget, m, not store.sparse)
        whole.shape = m + rows.shape[0], n

    whole = Stream((m + rows.shape[0], n), store.dtype, feed, 1, rows.estimated)
    return whole


def _whole_b(store: PreparedMatrix, rows: Stream, memory_limit: int, drops: bool) -> Vectors | None:
    old, new = stored_b(store, memory_limit), rows.b
    if old is None and new is None:
        return None
    if old is None:
        raise InputError(f"The source holds a b, and {store.path} has none to append it to.")
    if new is None:
        raise InputError(
            f"{store.path} holds a b, and the source has none for its rows.{rows.no_b}"
        )
    if new.shape != (wanted := (rows.shape[0], *old.shape[1:])):
        raise InputError(
            f"The source's b has the shape {new.shape}, and {store.path} needs {wanted}."
        )
    # Rows cannot be taken back, so a value that every solve would refuse must not get in.
    vectors = new if isinstance(new, Vectors) else Vectors.of(new)
    strips = vectors.tiles.grid[0]
    for span in map(strips.span, range(len(strips))):
        values = vectors.read(span)
        for row, column in np.argwhere(np.isinf(values) if drops else ~np.isfinite(values))[:1]:
            raise not_finite("b", values[row, column], f"row {span.start + row} of the source")
    b = stacked_vectors([old, new])
    return b if isinstance(b, Vectors) else Vectors.of(b)
