"""Opening the penalty: a vector, which is a diagonal, or anything that A may be."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.readers.arrays.foreign import is_foreign
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.operators import is_blocks, is_operator
from rebk_dask.readers.sources import open_source
from rebk_dask.readers.tables.frames import is_frame

_FILL = "Fill the gap."  # no row of a penalty is ever dropped


@contextmanager
def naming_the_penalty() -> Iterator[None]:
    """Readers and passes call whatever matrix they have A."""
    try:
        yield
    except InputError as error:
        if error._names_its_operand:
            raise
        if (fault := error._fault) is None or fault.name != "A":
            message = str(error) if fault is None else fault.worded(fault.name, _FILL)
            raise InputError(f"penalty: {message}") from error.__cause__
        message = fault.worded("the penalty", _FILL)
        raise InputError(message[0].upper() + message[1:]) from error.__cause__


def as_diagonal(penalty: Any) -> Any:
    """The vector that ``penalty`` is, or that it has for its only entries. Else None."""
    if is_blocks(penalty) or isinstance(penalty, str | os.PathLike) or is_frame(penalty):
        return None
    if isinstance(penalty, list | tuple):
        return None if penalty and np.ndim(penalty[0]) else penalty
    if not hasattr(type(penalty), "shape") and not hasattr(penalty, "shape"):
        return None if isinstance(penalty, zarr.Group) or is_foreign(penalty) else penalty
    if len(penalty.shape) != 2:
        return None if len(penalty.shape) > 2 else penalty
    if sparse.issparse(penalty) and penalty.nnz <= penalty.shape[0] == penalty.shape[1]:
        entries = penalty.tocoo()
        return penalty.diagonal() if (entries.row == entries.col).all() else None
    return None


def rows_of(source: Any) -> int:
    """Those of a matrix that shows them before it is opened; else 0."""
    if is_blocks(source) and not is_operator(source):
        return sum(map(rows_of, source))
    shape = getattr(source, "shape", None) if not is_frame(source) else None
    known = isinstance(shape, tuple) and shape and isinstance(shape[0], int | np.integer)
    return int(shape[0]) if known else 0  # type: ignore[index]


def penalty_context(context: Context, rows_above: int) -> Context:
    """How A is read, and which part of it, says nothing of the penalty."""
    names = "penalty", "L"
    return replace(context, selection=Selection(), names=names, vectors={}, stacked_rows=rows_above)


def open_penalty(penalty: Any, context: Context, client: Any) -> Opened:
    with naming_the_penalty():
        return open_source(penalty, context, client=client)
