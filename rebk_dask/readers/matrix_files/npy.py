"""NumPy's .npy and .npz files, with SciPy's sparse ones. Pickled objects are never loaded."""

import zipfile
from collections.abc import Iterator
from functools import partial
from math import prod
from typing import IO, Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.matrix.stream import Sink, Stream, check_shape
from rebk_dask.matrix.tile_shape import TILE_BYTES
from rebk_dask.matrix.tiles.external import FlatFileTiles
from rebk_dask.numeric import Array, storage_dtype
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.arrays.long_vectors import Flattened
from rebk_dask.readers.arrays.variables import Variable, open_variables, reading
from rebk_dask.readers.common.compressed import entry_lines, mismatch
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import REGION_BYTES, deliver_flat
from rebk_dask.storage.location import Location


class _Values:
    """The values of one array, read in order."""

    def __init__(self, file: IO[bytes], size: int, location: Location) -> None:
        self._file, self._location = file, location
        with reading(location, "NumPy"):
            formats = np.lib.format
            first = formats.read_magic(file)[0] == 1
            read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
            self.shape: Any
            self.shape, self.fortran, self.dtype = read(file)
        self.offset, self.count = file.tell(), prod(self.shape)
        needed, available = self.count * self.dtype.itemsize, size - self.offset
        if needed > available and not self.dtype.hasobject:
            raise InputError(
                f"{location} is truncated: {self.shape} needs {needed} bytes, not {available}."
            )

    def read(self, count: int | None = None) -> Array:
        with reading(self._location, "NumPy"):
            data = self._file.read((self.count if count is None else count) * self.dtype.itemsize)
            return np.frombuffer(data, self.dtype)

    def matrix_shape(self, context: Context) -> Any:
        storage_dtype(self.dtype, str(self._location))
        return (*self.shape, 1) if len(self.shape) == 1 and context.names else self.shape

    def stream(self, shape: Any) -> Stream:
        if len(shape) > 2 and self.fortran:
            return Flattened.of(self.read().reshape(shape, order="F"))
        trailing, shape = shape[1:], (shape[0], prod(shape[1:])) if len(shape) > 2 else shape

        def feed(sink: Sink, budget: int) -> None:
            step = max(1, min(REGION_BYTES, budget // 4) // 8)
            for done in range(0, self.count, step):
                deliver_flat(
                    sink, shape, self.fortran, done, self.read(min(step, self.count - done))
                )

        return Flattened(shape, self.dtype, feed, trailing=trailing)


def open_npy(location: Location, context: Context) -> Opened:
    context.selection.allow_only(location)
    values = _Values(context.open(location), location.size, location)
    shape = values.matrix_shape(context)
    if not context.names:
        check_shape(shape)
    across = len(shape) == 2 and (shape[1] < shape[0] if values.fortran else shape[0] < shape[1])
    # A strip across long lines would take a request for each of them.
    if len(shape) > 2 or (across and not location.local):
        return values.stream(shape)
    layout = values.offset, shape, values.dtype, values.fortran
    limit = min(context.memory_limit, 16 * TILE_BYTES) if context.names else context.memory_limit
    return Found(FlatFileTiles(location, *layout, limit))


def open_npz(location: Location, context: Context) -> Opened:
    with reading(location, "NumPy"):
        archive = zipfile.ZipFile(context.open(location))
        members = {
            entry.filename.removesuffix(".npy"): _Values(
                archive.open(entry), entry.file_size, location
            )
            for entry in archive.infolist()
            if entry.filename.endswith(".npy")
        }
    if {"format", "shape", "data"} <= members.keys():
        context.selection.allow_only(location)
        with reading(location, "SciPy sparse"):
            return _open_sparse(location, members, context)

    def open_member(values: _Values, context: Context) -> Stream:
        return values.stream(values.shape if values.shape[1:] else (*values.shape, 1))

    numeric = {name: values for name, values in members.items() if values.dtype.kind in "biufc"}
    variables = {name: Variable(v.shape, partial(open_member, v)) for name, v in numeric.items()}
    return open_variables(location, variables, context)


def _open_sparse(location: Location, members: dict[str, _Values], context: Context) -> Opened:
    layout, shape = members["format"].read().astype(str)[0], tuple(members["shape"].read().tolist())
    check_shape(shape)
    if layout not in ("csr", "csc") and "row" not in members:
        whole = sparse.load_npz(context.open(location))
        if layout == "bsr":
            whole.check_format(full_check=True)
        return Found(in_memory(whole, context.memory_limit))
    data = members["data"]
    length = shape[layout == "csc"]
    if layout != "coo" and members["indptr"].count != length + 1:
        raise mismatch(location)

    def pointers(span: slice) -> Array:
        return members["indptr"].read(span.stop - span.start)

    def coordinates(step: int) -> Iterator[tuple[Array, Array]]:
        if layout == "coo":
            for first in range(0, data.count, step):
                count = min(step, data.count - first)
                yield members["row"].read(count), members["col"].read(count)
            return
        for _, lines in entry_lines(location, pointers, length, data.count, step):
            others = members["indices"].read(len(lines))
            yield (others, lines) if layout == "csc" else (lines, others)

    def feed(sink: Sink, budget: int) -> None:
        for places in coordinates(max(1024, min(budget // 200, 2**21))):
            with reading(location, "SciPy sparse"):
                entries = sparse.coo_array((data.read(len(places[0])), places), shape=shape)
            sink(0, 0, entries)

    return Stream(shape, data.dtype, feed, data.count)
