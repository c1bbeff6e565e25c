"""Nominal seconds for the choices of a plan.

The rates are fixed and not measured, so that the same call makes the same plan everywhere. Only
their ratios matter, and only roughly.
"""

from dataclasses import dataclass
from math import log

from rebk_dask.matrix.tiled import TiledMatrix
from rebk_dask.methods.factoring import Recipe

_MEMORY_RATE = 15e9  # bytes a second
_SPARSE_RATE = 3e9
_DISK_RATE = 2e9
_DECODING_RATE = 0.7e9
_FLOP_RATE = 4e10
_SCATTER_RATE = 1.5e9  # entries added to a sketch a second
_GRAPH_SECONDS = 1e-3


@dataclass(frozen=True)
class Costs:
    matrix: TiledMatrix
    rtol: float

    @property
    def one_pass(self) -> float:
        source, nbytes = self.matrix.source, self.matrix.nbytes
        rate = _SPARSE_RATE if source.sparse else _MEMORY_RATE
        if not source.in_memory and nbytes > self.matrix.cache.budget:
            if source.compressed or "://" in (source.location or ""):
                rate = _DECODING_RATE
            elif self.matrix.waits:
                rate = _DISK_RATE
        return nbytes / rate + _GRAPH_SECONDS

    def _seconds(self, flops: float) -> float:
        return flops * (4 if self.matrix.dtype.kind == "c" else 1) / _FLOP_RATE

    def passes_with(self, recipe: Recipe, short: int) -> float:
        """The passes to make this factor and to finish with it."""
        rate = recipe.rate(short)
        return 4 + (log(max(self.rtol, 1e-14) / 30) / log(rate) if rate else 0)

    def factor(self, recipe: Recipe, short: int) -> float:
        """To make this factor and to finish with it."""
        long = self.matrix.shape[0] * self.matrix.shape[1] / short
        rows = recipe.sketch_rows or long
        seconds = self._seconds(2.0 * rows * short**2 + float(short) ** 3)
        if recipe.sketch_rows:
            entries = self.matrix.nbytes / self.matrix.dtype.itemsize
            seconds += recipe.spread * entries / _SCATTER_RATE
        applying = 3 * 8.0 * short**2 / _MEMORY_RATE
        return seconds + self.passes_with(recipe, short) * (self.one_pass + applying)

    def block_factors(self, width: int) -> float:
        entries = self.matrix.nbytes / self.matrix.dtype.itemsize
        return self._seconds(2.0 * entries * width + 20.0 * min(self.matrix.shape) * width**2)
