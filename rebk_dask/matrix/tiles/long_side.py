"""What goes with A's rows, and is read with its strips: the weights, and a streamed b."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.matrix.norms import not_finite
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.numeric import Array


class GapsDiffer(Exception):
    """The right-hand sides of one pass do not all have the same gaps."""


@dataclass(frozen=True, eq=False)
class StreamedB:
    """Stands for a b that each pass takes from its matrix's `LongSide`."""

    dtype: np.dtype
    norms: Array


@dataclass(frozen=True, eq=False)
class LongSide:
    weights: Vectors | None = None
    b: Vectors | None = None
    columns: slice | None = None  # of b
    b_scale: Array | float = 1.0
    gaps_in_A: bool = False  # rows whose factor is zero may hold NaN
    gaps_in_vectors: bool = False
    own_gaps: bool = False  # those of b stay NaN, and mask no row

    @property
    def scans(self) -> bool:
        """Whether A's gaps are found at each read. For a b in memory the weights show them."""
        return self.gaps_in_A and self.b is not None

    def read(self, rows: slice, gaps: Array | None) -> tuple[Array | None, Array | None, int]:
        """The factors of these rows if any is not 1, b times them, and how many are dropped.

        ``gaps`` are the rows in which A has one.
        """
        weights = None if self.weights is None else self.weights.read(rows)
        if self.b is None:
            return None if weights is None else np.sqrt(weights[:, 0]), None, 0
        b = self.b.read(rows, self.columns)
        gaps = np.zeros(len(b), bool) if gaps is None else gaps
        for name, values in (("weights", weights), ("b", b)):
            if values is not None and not np.isfinite(values).all():
                gaps = self._with_gaps_of(values, name, gaps, rows.start)
        if weights is not None and (weights < 0).any():
            row = int(np.argmax(weights < 0))
            raise InputError(
                f"weights must not be negative, but entry {rows.start + row} is {weights[row, 0]}."
            )
        factors = None if weights is None else np.sqrt(weights[:, 0])
        if dropped := np.count_nonzero(gaps):
            factors, b[gaps] = np.where(gaps, 0, 1.0 if factors is None else factors), 0
        if factors is not None:
            b *= factors[:, None]
        return factors, b * self.b_scale if np.any(self.b_scale != 1) else b, int(dropped)

    def _with_gaps_of(self, values: Array, name: str, gaps: Array, first: int) -> Array:
        bad = np.isinf(values) if self.gaps_in_vectors else ~np.isfinite(values)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            where = f"row {first + row}"
            if name == "b" and self.b is not None and self.b.trailing:
                where += f", column {column + (self.columns.start if self.columns else 0)}"
            raise not_finite(name, values[row, column], where)
        if name == "b" and self.own_gaps:
            return gaps
        own = np.isnan(values)
        if (own != own[:, :1])[~gaps].any():
            raise GapsDiffer
        return gaps | own[:, 0]

    def needs(self, rows: list[slice]) -> dict[str, tuple[TileSource, list[tuple[int, int]]]]:
        """By field, the tiles that these rows are read from."""
        found = {}
        for name, columns in (("weights", None), ("b", self.columns)):
            if (vectors := getattr(self, name)) is not None:
                columns = columns or slice(0, vectors.tiles.shape[1])
                places = {place for span in rows for place in vectors.places(span, columns)}
                found[name] = vectors.tiles, sorted(places)
        return found

    def with_tiles(self, tiles_of: Callable[[str], Any]) -> "LongSide":
        given: dict[str, Any] = {
            name: Vectors(tiles_of(name), vectors.trailing)
            for name in ("weights", "b")
            if (vectors := getattr(self, name)) is not None
        }
        return replace(self, **given)
