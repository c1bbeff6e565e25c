"""Some columns of a row of tiles, for a penalty whose tiles do not line up with A's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.matrix.partition import count
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.numeric import Tile


def side_by_side(parts: Sequence[tuple[Tile, Any]]) -> Tile:
    """These columns of each tile. It is a view where one dense tile or operator holds them all."""
    tiles = [_columns_of(*part) for part in parts]
    if len(tiles) == 1:
        return tiles[0]
    return sparse.hstack(tiles, format="csr") if sparse.issparse(tiles[0]) else np.hstack(tiles)


def _columns_of(tile: Tile, columns: Any) -> Tile:
    if count(columns) == tile.shape[1]:
        return tile
    return replace(tile, columns=columns) if isinstance(tile, LinearMap) else tile[:, columns]
