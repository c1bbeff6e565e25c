"""A matrix that arrives in pieces, which is the form in which every reader delivers one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, data_error
from rebk_dask.matrix.tile_shape import sparse_bytes
from rebk_dask.numeric import Tile, narrow_dtype, storage_dtype

MOST_ROWS = 10**10
MOST_BYTES = 10**15
MOST_CHUNKS = 10**7

#: Takes a piece and the row and column of its first entry, from any thread. Dense pieces cover
#: the matrix exactly once; sparse pieces add up.
Sink = Callable[[int, int, Tile], None]


@dataclass
class Stream:
    """``feed(sink, nbytes)`` delivers the matrix, working in about ``nbytes`` of memory.

    Where ``shape`` is only ``estimated``, feed sets the true one before it returns. It may also
    set ``b``.
    """

    shape: tuple[int, int]
    dtype: Any
    feed: Callable[[Sink, int], None]
    nonzeros: int | None = None  # about how many; None for a dense matrix
    estimated: bool = False
    doubt: int = 1  # by what factor the size may be underestimated
    b: Any = None  # an array or, if it is long, `Vectors`
    column_names: tuple[str, ...] | None = None
    no_b: str = ""  # what to tell a user who expected the source to hold b
    chunks: tuple[tuple[int, ...], ...] | None = None
    target_names: tuple[str, ...] | None = None  # of b's columns
    parts: Any = None  # of a table whose files or row groups can be read apart
    scratch: Callable[[], str] | None = None  # makes a folder in which feed may leave a long b
    narrow: Any = None  # the type that dense pieces claim, if it is smaller than dtype
    remarks: tuple[str, ...] = ()  # for the plan

    def __post_init__(self) -> None:
        check_shape(self.shape)
        self.shape = int(self.shape[0]), int(self.shape[1])
        if self.narrow is None and not self.sparse:
            self.narrow = narrow_dtype(self.dtype)
        self.dtype = storage_dtype(self.dtype)
        check_bytes(self.nbytes)

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None

    @property
    def stored(self) -> np.dtype:
        return self.dtype if self.narrow is None else self.narrow

    @property
    def nbytes(self) -> int:
        return self.bytes_as(self.dtype)

    def bytes_as(self, dtype: np.dtype) -> int:
        itemsize = dtype.itemsize
        if self.nonzeros is not None:
            return sparse_bytes(self.nonzeros, self.shape, itemsize)
        return self.shape[0] * self.shape[1] * itemsize


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        hint = " For a single column, pass A[:, None]." if len(shape) == 1 else ""
        raise data_error(f"{{name}} must have 2 dimensions, but its shape is {shape}.{hint}", "A")
    if min(shape) <= 0:
        raise data_error(f"{{name}} is empty: its shape is {shape}.", "A")
    if max(shape) > MOST_ROWS:
        raise InputError(f"A claims the shape {shape}, and the limit is {MOST_ROWS:.0e} a side.")


def check_bytes(nbytes: int) -> None:
    if nbytes > MOST_BYTES:
        raise InputError(f"A claims {nbytes:.3g} bytes, and the limit is {MOST_BYTES:.0e}.")


def check_chunks(shape: Sequence[Any], chunks: Sequence[Any] | None, name: object = "A") -> None:
    """Along each axis, ``chunks`` has one size or, as Dask's do, the size of every chunk."""
    if chunks is None:
        return
    if all(shape) and 0 in chunks:
        raise InputError(f"{name} claims chunks of the shape {tuple(chunks)}, which hold nothing.")
    count = prod(
        len(sizes) if isinstance(sizes, Sequence) else -(-int(length) // max(int(sizes), 1))
        for length, sizes in zip(shape, chunks, strict=True)
    )
    if count > MOST_CHUNKS:
        problem = f"{{name}} has {count:,} chunks, and the limit is {MOST_CHUNKS:.0e}"
        raise data_error(f"{problem}. Use larger chunks.", str(name))
