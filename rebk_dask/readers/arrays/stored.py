"""An array of a self-describing format, read a region at a time as the values it stands for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from rebk_dask.matrix.stream import Stream, check_bytes, check_chunks, check_shape
from rebk_dask.numeric import Array, storage_dtype
from rebk_dask.readers.arrays.long_vectors import Flattened
from rebk_dask.readers.arrays.packing import Packing, text_of
from rebk_dask.readers.arrays.small_chunks import read_in_parts
from rebk_dask.readers.arrays.variables import Variable, reading
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.regions import stream_array

_COMPLEX_PARTS = ("real", "imag"), ("r", "i"), ("re", "im")
#: The CF attributes by which one variable names others that only describe it.
LINKING = "coordinates", "bounds", "climatology"


def _parts(dtype: np.dtype) -> list[str]:
    """The fields of a record that is a complex number: the real one first."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    whole = len(dtype.names or ()) == 2
    pairs = (pair for pair in _COMPLEX_PARTS if whole and set(pair) == names.keys())
    return [names[part] for part in next(pairs, ())]


def number_type(dtype: Any) -> np.dtype | None:
    if not isinstance(dtype, np.dtype):
        return None
    if parts := _parts(dtype):
        return np.result_type(np.complex64, *(storage_dtype(dtype[part]) for part in parts))
    return dtype if dtype.kind in "biufc" else None


@dataclass
class Stored:
    name: str  # for messages
    kind: str  # the format's name
    shape: tuple[int, ...]
    stored_dtype: Any
    raw: Callable[[Any], Any]  # the stored numbers in a tuple of slices
    attrs: Mapping[str, Any] = field(default_factory=dict)
    netcdf: bool = False
    chunks: tuple[int, ...] | None = None
    dims: tuple[Any, ...] = ()
    file_chunks: tuple[int, ...] | None = None  # of the file behind a view, which may be offset

    @property
    def numeric(self) -> bool:
        return number_type(self.stored_dtype) is not None

    @cached_property
    def _numbers(self) -> np.dtype:
        return number_type(self.stored_dtype) if self.numeric else self.stored_dtype  # type: ignore[return-value]

    @cached_property
    def packing(self) -> Packing | None:
        return Packing.of(self.attrs, self._numbers, self.name, self.netcdf)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype(self._numbers) if self.packing else self._numbers

    def check_limits(self) -> None:
        if len(self.shape) == 2:
            check_shape(self.shape)
            check_bytes(prod(self.shape) * storage_dtype(self.dtype).itemsize)
        check_chunks(self.shape, self.chunks or self.file_chunks, self.name)

    def _read(self, region: tuple[slice, ...]) -> Array:
        if not (chunks := self.chunks or self.file_chunks) or not all(self.shape):
            return np.asarray(self.raw(region))
        check_chunks(self.shape, chunks, self.name)
        return read_in_parts(self.raw, region, self.shape, chunks)

    def __getitem__(self, region: Any) -> Array:
        with reading(self.name, self.kind):
            values = self._read(region if isinstance(region, tuple) else (region,))
        if parts := _parts(values.dtype):
            records, values = values, np.empty(values.shape, self._numbers)
            values.real, values.imag = records[parts[0]], records[parts[1]]
        return self.packing.decode(values) if self.packing else values

    def whole(self) -> Array:
        return self[tuple(slice(0, length) for length in self.shape)]

    def stream(self, transpose: bool = False) -> Stream:
        self.check_limits()
        return stream_array(self, transpose)

    def open(self, context: Context, transpose: bool = False) -> Opened:
        if len(self.shape) == 2:
            return self.stream(transpose)
        self.check_limits()
        return Flattened.of(self.whole().T if transpose and self.shape[1:] else self)

    def variable(self) -> Variable:
        return Variable(self.shape, self.open, dims=self.dims, described_by=self._described_by())

    def _described_by(self) -> tuple[str, ...]:
        return tuple(word for key in LINKING for word in text_of(self.attrs.get(key)).split())


def without_coordinates(variables: Iterable[tuple[str, Variable]]) -> dict[str, Variable]:
    """The same, with coordinates and their bounds set aside: they say where, and are no data."""
    found = dict(variables)
    described = set()
    for key, variable in found.items():
        group = key[: key.rfind("/") + 1]
        described |= {f"{group}{name}" for name in variable.described_by}
        if variable.dims == (key.removeprefix(group),):
            described.add(key)
    return {key: replace(v, aside=True) if key in described else v for key, v in found.items()}
