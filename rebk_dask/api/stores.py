"""Writing and opening stores."""

from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from dask.base import is_dask_collection

from rebk_dask.api.solution import PathLike
from rebk_dask.errors import InputError
from rebk_dask.execution.blas import blas_threads
from rebk_dask.formulation.options import block_shape, byte_count
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.store.commit import existing_store
from rebk_dask.matrix.store.ingest import writing_store
from rebk_dask.matrix.stream import Stream
from rebk_dask.planning.memory import current_client, limits_of, machine_memory
from rebk_dask.readers import appending
from rebk_dask.readers.common.context import Context, Found
from rebk_dask.readers.common.regions import as_stream
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.sources import open_source
from rebk_dask.solving.signals import Interrupts
from rebk_dask.solving.tables.preparing import write_source
from rebk_dask.storage.location import Location
from rebk_dask.storage.scratch import remove_abandoned_scratch

_NARROW = "int8", "uint8", "int16", "uint16", "float16"


def prepare(
    source: Any,
    path: PathLike,
    *,
    block_size: int | tuple[int, int] | None = None,
    dtype: Any = None,
    compress: bool = False,
    memory_limit: int | str | None = None,
    overwrite: bool = False,
    append: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    missing: str = "raise",
    **selection: Any,
) -> PreparedMatrix:
    """Stream an array or a file into a Zarr store that is laid out for solving.

    Parameters
    ----------
    source
        Anything that `solve` takes for A, except an operator. A lazy one is evaluated on the
        current cluster, if any.
    path
        A directory or URL.
    block_size
        The shape of a tile. By default a few MB, with a column of tiles within ``memory_limit``.
    dtype
        float32, float64, complex64 or complex128: by default the source's, and float64 for
        integers. Or int8, uint8, int16, uint16 or float16, which must hold each value exactly.
    compress
        Compress the tiles with zstd, which makes reading several times slower.
    memory_limit
        Bytes, or a size such as ``"2GB"``.
    overwrite
        Replace a prepared store at ``path``. Nothing else is ever replaced.
    append
        Add the rows to the store at ``path``, if there is one: all of them or none. Its tile shape
        and type stay.
    storage_options
        Passed to fsspec for a URL, be it ``source`` or ``path``.
    missing
        ``"raise"`` refuses a gap in the source. With ``"drop"``, each row that has one is left
        out of the fit.
    **selection
        As for `solve`. The store keeps any b and column names that the source holds.

    Returns
    -------
    PreparedMatrix
        The new store, which `solve` takes for A.

    Raises
    ------
    InputError
        When the source cannot be used, or ``path`` is taken.
    StoreError
        When the store cannot be written.
    """
    limit = (
        machine_memory() // 2 if memory_limit is None else byte_count("memory_limit", memory_limit)
    )
    target, tile_shape, dtype = (
        Location.of(path, storage_options),
        block_shape(block_size),
        _stored_type(dtype),
    )
    chosen = Selection.of({**selection, "missing": missing})
    if append and overwrite:
        raise InputError("Give append or overwrite, not both.")
    client = current_client(None, source) if is_dask_collection(source) else None
    remove_abandoned_scratch()
    with Interrupts() as interrupts, ExitStack() as cleanup, blas_threads(1):
        limits_of(limit, client, interrupts.stop)  # waits for workers, and checks them
        context = Context.of(limit, cleanup, storage_options, chosen, client)
        with existing_store(target) if append else nullcontext() as root:
            if root is not None:
                store = PreparedMatrix.open(target)
                _require_settings_of(store, tile_shape, dtype, compress)
                if store.description.get("drops"):
                    context = replace(context, selection=replace(chosen, missing="drop"))
                rows = _stream(source, context, client)
                with writing_store(target):
                    return PreparedMatrix(target, appending.append(rows, store, root, context))
        return write_source(
            _stream(source, context, client),
            target,
            limit,
            tile_shape,
            dtype,
            bool(compress),
            bool(overwrite),
            gaps=chosen.drops,
            watch=context.watch,
        )


def _stream(source: Any, context: Context, client: Any) -> Stream:
    opened = open_source(source, context, client=client)
    if isinstance(opened, Found) and opened.tiles.matrix_free:
        raise InputError("prepare stores entries, and an operator has none. Give it to solve.")
    return as_stream(opened)


def _require_settings_of(
    store: PreparedMatrix, tile_shape: Any, dtype: Any, compress: bool
) -> None:
    asked, own = (
        shape and tuple(map(min, shape, store.shape)) for shape in (tile_shape, store.block_size)
    )
    # A block_size that was more than the rows of the first source has been cut down to those.
    alike = not asked or (asked[1] == own[1] and asked[0] >= own[0])
    for name, differs, value in (
        ("block_size", not alike, store.block_size),
        ("dtype", dtype is not None and dtype != store.dtype, store.dtype),
        ("compress", compress and not store.compressed, False),
    ):
        if differs:
            raise InputError(f"{store.path} has {name}={value}, which an append cannot change.")


def _stored_type(dtype: Any) -> np.dtype | None:
    names = "float32", "float64", "complex64", "complex128", *_NARROW
    try:
        if dtype is None or np.dtype(dtype).name in names:
            return None if dtype is None else np.dtype(np.dtype(dtype).name)
    except TypeError:
        pass
    raise InputError(f"dtype must be one of {', '.join(names)}, not {dtype!r}.")


def open_matrix(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> PreparedMatrix:
    """Open a store that `prepare` wrote. No chunk is read.

    Parameters
    ----------
    path
        A directory or URL.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    PreparedMatrix
        The store, which `solve` takes for A.

    Raises
    ------
    InputError
        When there is no store at ``path``.
    StoreError
        When the store is incomplete, altered or of a newer format.
    """
    return PreparedMatrix.open(Location.of(path, storage_options))
