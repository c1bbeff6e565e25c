"""A matrix as the estimator fits it, which takes no copy of it."""

from dataclasses import dataclass, replace
from typing import Any

from rebk_dask.matrix.tiles.columns import ConstantLast, InDoubles, Rescaled
from rebk_dask.numeric import Array
from rebk_dask.readers.common.context import Context, Opened
from rebk_dask.readers.staging import stage


@dataclass(frozen=True, eq=False)
class Design:
    """X with each column times its factor, and then a column that holds the constant."""

    X: Any
    factors: Array | None = None
    constant: float | None = None
    precise: bool = False  # its values count as doubles, whatever their type

    def applied(self, opened: Opened, context: Context, local: bool) -> Opened:
        if self.factors is None and self.constant is None and not self.precise:
            return opened
        tiles = (found := stage(opened, context, local)).tiles
        tiles = InDoubles(tiles) if self.precise else tiles
        tiles = tiles if self.factors is None else Rescaled(tiles, self.factors)
        tiles = tiles if self.constant is None else ConstantLast(tiles, self.constant)
        return replace(found, tiles=tiles, chunks=None)
