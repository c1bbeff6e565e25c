"""Draining a stream, into a store or into memory."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError, StoreError, require_memory
from rebk_dask.matrix.narrow import cast, widened
from rebk_dask.matrix.store.assembly import DenseAssembler, SparseAssembler
from rebk_dask.matrix.store.commit import new_store
from rebk_dask.matrix.store.prepared import PreparedMatrix
from rebk_dask.matrix.store.writer import StoreWriter
from rebk_dask.matrix.stream import MOST_CHUNKS, Stream
from rebk_dask.matrix.tile_shape import dense_tile_shape, strip_shape
from rebk_dask.numeric import Array, Tile, is_narrow
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import free_buffers
from rebk_dask.storage.scratch import require_room, scratch_directory
from rebk_dask.storage.uploads import Uploads
from rebk_dask.storage.watch import Watch


def _too_many(shape: tuple[int, int], height: int, width: int) -> bool:
    return ceil(shape[0] / height) * ceil(shape[1] / width) > MOST_CHUNKS


def _tile_shape(
    stream: Stream, block_size: tuple[int, int] | None, dtype: np.dtype, memory_limit: int
) -> tuple[int, int]:
    rows, columns = stream.shape
    require_memory(16 * columns + 2**16, memory_limit, "preparing A")
    if block_size is None:
        height, width = (
            strip_shape(stream.shape, stream.nbytes, memory_limit)
            if stream.sparse
            else dense_tile_shape(stream.shape, dtype.itemsize, memory_limit)
        )
        if _too_many(stream.shape, height, width):
            raise InputError(f"A needs over {MOST_CHUNKS:.0e} tiles. Raise memory_limit.")
        return height, width
    height = block_size[0] if stream.estimated else min(block_size[0], rows)
    width = min(block_size[1], columns)
    if _too_many(stream.shape, height, width):
        raise InputError(f"block_size {block_size} gives over {MOST_CHUNKS:.0e} tiles. Enlarge it.")
    nbytes = stream.bytes_as(dtype) if is_narrow(dtype) else stream.nbytes
    tile_bytes = nbytes * min(height / rows, 1) * width / columns
    require_memory(3 * tile_bytes, memory_limit, "writing a tile", ", or lower block_size")
    return height, width


def write_store(
    stream: Stream,
    target: Location,
    memory_limit: int,
    block_size: tuple[int, int] | None = None,
    dtype: np.dtype | None = None,
    compress: bool = False,
    overwrite: bool = False,
    gaps: bool = False,
    with_b: bool = True,
    watch: Watch | None = None,
) -> PreparedMatrix:
    dtype = stream.dtype if dtype is None else dtype
    require_kind(stream, dtype)
    tile_shape = _tile_shape(stream, block_size, dtype, memory_limit)
    with writing_store(target), new_store(target, overwrite) as root:
        require_disk(root, stream, dtype, compress)
        with Uploads(memory_limit // 6) as uploads:
            writer = StoreWriter(
                root, tile_shape, stream.shape[1], dtype, stream.sparse, compress, gaps, uploads
            )
            assemble(stream, writer, memory_limit)
            b = stream.b if with_b else None
            description = writer.finish(
                stream.shape, b, stream.column_names, stream.target_names, watch
            )
    return PreparedMatrix(target, description)  # by now another writer may have begun there


def require_kind(stream: Stream, dtype: np.dtype) -> None:
    if stream.dtype.kind == "c" and dtype.kind != "c":
        raise InputError(f"A is complex, and dtype={dtype} would drop its imaginary part.")


def require_disk(root: Location, stream: Stream, dtype: np.dtype, compress: bool) -> None:
    if root.local and not (compress or stream.estimated):
        remedy = "Choose another disk, or pass compress=True or dtype='float32'."
        require_room(os.path.dirname(root.address), stream.bytes_as(dtype), remedy)


@contextmanager
def writing_store(target: Location) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        problem = target.redact(str(error))
        raise StoreError(
            f"Could not write {target}: {problem}. What was there is intact."
        ) from None
    finally:
        free_buffers()


def assemble(stream: Stream, writer: StoreWriter, memory_limit: int) -> None:
    """Give the writer all the tiles that the stream delivers."""
    known = None if stream.estimated else stream.shape[0], stream.shape[1]
    with scratch_directory() as scratch:
        assembler = (
            SparseAssembler(writer, memory_limit // 3, scratch)
            if writer.sparse
            else DenseAssembler(writer, known, memory_limit // 3, scratch)
        )
        stream.feed(assembler.add, memory_limit // 2)
        assembler.finish(stream.shape)


def collect(stream: Stream, memory_limit: int, narrow: bool = False) -> Any:
    """The whole matrix, as a NumPy or SciPy sparse array. Only if asked may it be ``narrow``."""
    if stream.sparse:
        return _collect_sparse(stream, memory_limit)
    whole = np.empty(stream.shape, stream.stored if narrow else stream.dtype)
    beyond: list[tuple[int, int, Array]] = []  # past an estimated number of rows

    def place(row: int, column: int, piece: Array) -> None:
        if row + piece.shape[0] > len(whole):
            beyond.append((row, column, piece))
        else:
            piece = cast(piece, whole.dtype) if is_narrow(whole.dtype) else piece
            whole[row : row + piece.shape[0], column : column + piece.shape[1]] = piece

    stream.feed(place, memory_limit // 3)
    whole.resize(stream.shape, refcheck=False)
    for item in beyond:
        place(*item)
    return whole


def _collect_sparse(stream: Stream, memory_limit: int) -> Any:
    parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, stream.dtype))]
    lock = threading.Lock()

    def keep(row: int, column: int, piece: Tile) -> None:
        entries = sparse.coo_array(widened(piece))
        part = entries.row + np.int64(row), entries.col + np.int64(column), entries.data
        with lock:
            parts.append(part)

    stream.feed(keep, memory_limit // 3)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    parts.clear()
    index = np.int32 if max(*stream.shape, len(values)) < 2**31 else np.int64
    coordinates = rows.astype(index), columns.astype(index)
    return sparse.csr_array((values.astype(stream.dtype), coordinates), shape=stream.shape)
