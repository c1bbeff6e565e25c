"""A few numbers that tell whether a chunk has come out the same again, but for rounding."""

from typing import Any

import dask.array as da
import numpy as np
import xxhash
from scipy import sparse

from rebk_dask.numeric import Array, Tile, double, norms
from rebk_dask.readers.arrays.chunks import plain

_ROUNDINGS, _LEAST_CHANGE = 16, 1e-11  # by which a chunk may differ
_LENGTH = 4


def arrays_of(tile: Tile) -> list[Array]:
    return [tile.data, tile.indices, tile.indptr] if sparse.issparse(tile) else [tile]


def _digest(tile: Tile) -> float:
    digest = xxhash.xxh3_64()
    for part in arrays_of(tile):
        digest.update(part.ravel("K").view(np.uint8).data)
    return float(digest.intdigest() % 2**52)


def signature(tile: Tile) -> Array:
    """A hash, and then numbers that move with any column by about its relative change."""
    digest = _digest(tile)
    if tile.dtype.kind in "biu":  # which have no rounding
        return np.full(_LENGTH, digest)
    down, across = (np.sin(np.arange(1, n + 1) * 12.9898) * 437.585 % 1 - 0.5 for n in tile.shape)
    tile = tile.astype(double(tile.dtype), copy=False)
    if not np.isfinite(tile.sum()):
        tile = tile.copy()
        np.nan_to_num(arrays_of(tile)[0], False, 0, 0, 0)
    lengths = np.sqrt(abs(tile).power(2).sum(axis=0)) if sparse.issparse(tile) else norms(tile)
    lengths, across = np.where(lengths > 0, lengths, 1), across / np.linalg.norm(across)
    turn = down @ tile / lengths @ across
    return np.array([digest, turn.real, turn.imag, np.log(lengths) @ across])


def agrees(tile: Tile, first: Array) -> bool:
    rounding = float(np.finfo(tile.dtype).eps) if tile.dtype.kind in "fc" else 0.0
    allowed = max(_LEAST_CHANGE, _ROUNDINGS * rounding)
    return _digest(tile) == first[0] or np.allclose(first[1:], signature(tile)[1:], 0, allowed)


def _of_chunk(chunk: Any) -> Array:
    tile = plain(chunk)
    return (signature(tile) if all(tile.shape) else np.zeros(_LENGTH))[None, None]


def signatures(array: da.Array) -> da.Array:
    return array.map_blocks(_of_chunk, new_axis=2, chunks=(1, 1, _LENGTH), meta=np.empty((0, 0, 0)))
