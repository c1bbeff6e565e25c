"""Operators, which have only products, and lists of operators and matrices as blocks of rows."""

import operator as builtin
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr
from scipy import sparse

from rebk_dask.errors import operator_error
from rebk_dask.matrix.csr import canonical
from rebk_dask.matrix.tiles.guarded import Guarded, no_adjoint
from rebk_dask.matrix.tiles.linear_maps import BlockTiles, LinearMap
from rebk_dask.numeric import Tile, is_narrow, storage_dtype
from rebk_dask.readers.arrays.foreign import is_foreign
from rebk_dask.readers.tables.frames import is_frame


def is_operator(source: Any) -> bool:
    return callable(getattr(type(source), "matvec", None)) or callable(
        getattr(source, "__dict__", {}).get("matvec")
    )


def is_blocks(source: Any) -> bool:
    """An operator, or a list of operators or matrices; not a list of rows."""
    if not isinstance(source, list | tuple):
        return is_operator(source)
    if not source or isinstance(source[0], list | tuple):
        return False
    if np.isscalar(source[0]) and not isinstance(source[0], str):
        return False
    return _may_be_matrix(source[0]) or any(map(is_operator, source))


def _may_be_matrix(item: Any) -> bool:
    if isinstance(item, str | os.PathLike | zarr.Group) or is_frame(item):
        return True
    return getattr(item, "ndim", 2 * is_foreign(item)) == 2


def is_at_hand(item: Any) -> bool:
    return sparse.issparse(item) or type(item) is np.ndarray


def open_blocks(source: Any, name: str, in_memory: Callable[[Any], Tile]) -> BlockTiles:
    """``in_memory`` reads a matrix among them that is stored or lazy."""
    if not isinstance(source, list | tuple):
        return BlockTiles([_as_map(source, name)])
    blocks: list[Tile] = []
    plain = not any(is_operator(item) or sparse.issparse(item) for item in source)
    for number, item in enumerate(source):
        own = f"block {number} of {name}"
        block = _as_map(item, own) if is_operator(item) else _as_matrix(item, own, in_memory, plain)
        if blocks and block.shape[1] != blocks[0].shape[1]:
            raise operator_error(
                f"The blocks of {name} must have the same columns, but block {number} has "
                f"{block.shape[1]} and block 0 has {blocks[0].shape[1]}."
            )
        blocks.append(block)
    return BlockTiles(blocks)


def _shape(source: Any, name: str) -> tuple[int, int]:
    try:
        m, n = map(builtin.index, source.shape)
    except (AttributeError, TypeError, ValueError):
        given = getattr(source, "shape", None)
        raise operator_error(f"The shape of {name} must be two integers, not {given!r}.") from None
    if min(m, n) < 1:
        raise operator_error(f"The shape of {name} is {(m, n)}, so it is empty.")
    return m, n


def _as_map(source: Any, name: str) -> LinearMap:
    if not callable(getattr(source, "rmatvec", None)):
        raise no_adjoint(name)
    return LinearMap(Guarded(source, name, _shape(source, name)))


def _as_matrix(
    source: Any, name: str, in_memory: Callable[[Any], Tile], keeps_narrow: bool
) -> Tile:
    if not is_at_hand(source):
        source = in_memory(source)
    _shape(source, name)
    dtype = storage_dtype(source.dtype, name)
    if sparse.issparse(source):
        return canonical(source)
    return source if keeps_narrow and is_narrow(source.dtype) else source.astype(dtype, copy=False)
