"""β = ‖B_i‖²₂ / ‖B_i‖²_F of one block, where it matters only if it is above a floor.

Each function gives 0 for a block of zeros, and may do so for a β below the floor.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from math import inf
from operator import call

import numpy as np
from scipy import sparse

from rebk_dask.execution.products import BothProducts, Product
from rebk_dask.matrix.narrow import widened
from rebk_dask.matrix.tiles.panel import Panel, Piece, readers
from rebk_dask.metrics.blocks import largest_eigenvalue
from rebk_dask.metrics.blocks.metric import gram_of
from rebk_dask.numeric import Array, Tile, adjoint, double, norm, norms, ratio

LARGEST_GRAM = 512  # beyond this many rows and columns, a block's norm comes from Lanczos
_SINGLE_MARGIN = 1e-3  # far more than rounding to single precision moves a β


def _length(tile: Tile) -> float:
    entries = tile.data if sparse.issparse(tile) else tile.ravel("K")
    return float(norms(entries.astype(double(tile.dtype), copy=False)[:, None])[0])


def of_gram(gram: Array, floor: float) -> float:
    trace = gram.trace().real
    return float(ratio(largest_eigenvalue.of_matrix(gram, floor * trace), trace))


def of_array(block: Tile, floor: float) -> float:
    if not (length := _length(block)):
        return 0.0
    if not 1e-50 < length < 1e50:
        return of_array(block / length, floor)
    if block.shape[0] > block.shape[1]:
        block = adjoint(block)
    size, other = block.shape[0], adjoint(block)
    if size <= LARGEST_GRAM:
        return of_gram(gram_of(block), floor)
    return largest_eigenvalue.of_operator(
        lambda v: block @ (other @ v) / length**2, size, block.dtype, floor
    )


def roughly_below(slabs: Iterable[Tile], floor: float) -> bool:
    """Whether single precision, which takes half the time, shows the β of these to be below."""
    singles = (s.astype(np.complex64 if s.dtype.kind == "c" else np.float32) for s in slabs)
    with np.errstate(all="ignore"):
        gram = reduce(np.add, map(gram_of, singles))
        trace = float(gram.trace().real)
    in_range = 1e-20 < trace < 1e30
    return in_range and largest_eigenvalue.is_below(gram, (1 - _SINGLE_MARGIN) * floor * trace)


def of_tiles(panel: Panel, floor: float, threads: int, patience: float = inf) -> float:
    """By Lanczos with the products of a step. It leaves the panel holding its tiles."""
    each: Callable = readers().map if threads > 1 else map
    panel.held = held = list(each(call, panel.reads()))
    if not (length := norm(np.array(list(each(lambda piece: _length(widened(piece[2])), held))))):
        return 0.0
    shares = [held[first::threads] for first in range(min(threads, len(held)))]
    wide = panel.shape[0] < panel.shape[1]

    def share_of(v: Array, adjoint: bool, pieces: list[Piece]) -> Array:
        product = Product(panel, v, adjoint)
        product.add(pieces)
        return product.total()

    def times(v: Array, adjoint: bool) -> Array:
        return reduce(np.add, each(partial(share_of, v, adjoint), shares))

    def gram(v: Array) -> Array:
        return times(times(v / length, wide), not wide) / length

    def gram_of_strip(v: Array) -> Array:
        both = BothProducts(v / length)
        both.add(panel, np.zeros((panel.shape[0], v.shape[1]), v.dtype))
        return both.total() / length

    in_one_strip = all(tile.shape[0] == panel.shape[0] for *_, tile in held)
    if in_one_strip and threads == 1 and not panel.sparse:  # both products from one reading
        G, size = gram_of_strip, panel.shape[1]
    else:
        G, size = gram, min(panel.shape)
    return largest_eigenvalue.of_operator(G, size, panel.dtype, floor, patience)
