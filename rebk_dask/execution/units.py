"""The units of a graph or a panel whose columns were scaled, as when they are normalised."""

import numpy as np

from rebk_dask.numeric import EPS, Array, Tile

_FIRST_LOOK = 4096  # entries


def column_units(strip: Tile) -> Array | None:
    """The size that all entries of each column have, or zero where it has none. None if they
    differ within a column, or do not differ at all."""
    units, first = np.zeros(strip.shape[1]), np.abs(strip.data[:_FIRST_LOOK])
    if first.min() == first.max() and len(first) == _FIRST_LOOK:
        return None
    for some in slice(_FIRST_LOOK), slice(None):
        sizes, columns = np.abs(strip.data[some]), strip.indices[some]
        units[columns] = sizes
        if not _alike(units[columns], sizes).all():
            return None
    return units


def agreed(first: Array | None, second: Array | None) -> Array | None:
    """Those of two strips together."""
    if first is None or second is None:
        return None
    agree = _alike(first, second) | (first == 0) | (second == 0)
    return np.maximum(first, second) if agree.all() else None


def _alike(first: Array, second: Array) -> Array:
    return np.abs(first - second) <= 8 * EPS * second
