"""Nominal seconds for passes and arithmetic.

The rates are fixed and not measured, so that the same call makes the same plan everywhere. Only
their ratios matter, and only roughly. What a user's own code costs has to be measured.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log, prod

from rebk_dask.matrix.tiles.tiled import TiledMatrix

_CORES = 2  # that the rates are for
_MEMORY_RATE = 15e9  # bytes a second
_SPARSE_RATE = 8e9
_ROW_SECONDS = 2e-9  # of a sparse matrix, beside its entries
_DISK_RATE = 2e9
_DECODING_RATE = 0.7e9
_FLOP_RATE = 4e10
_WIDENING_RATE = 5e9  # narrow entries a second
_SCATTER_RATE = 1.5e9  # entries added to a sketch a second
_GRAPH_SECONDS = 5e-4
_VECTOR_SECONDS = 1.5e-8  # the chain's own work, for each entry of a short vector
_WITHOUT_PROBE = 0.7  # of a sparse pass in memory. Damping soon ends the probe.
_ESTIMATE_MARGIN = 30  # by which an error estimate typically overstates the error


@dataclass(frozen=True)
class Costs:
    matrix: TiledMatrix
    rtol: float
    timed: float = 0.0  # a pass over an operator, whose cost nothing else can tell
    bulk: float | None = None  # of its products: the cost of one among many, over that of one alone

    @cached_property
    def one_pass(self) -> float:
        reading = max(self.timed, sum(map(self._reading, self.matrix.parts)))
        seconds = reading + _GRAPH_SECONDS + _VECTOR_SECONDS * min(self.matrix.shape)
        alone = self.matrix.damp and self.matrix.sparse and self.matrix.source.in_memory
        return seconds * (_WITHOUT_PROBE if alone else 1)

    def _reading(self, part: TiledMatrix) -> float:
        source = part.source
        rate = _SPARSE_RATE if source.sparse else _MEMORY_RATE
        if not source.in_memory and self.matrix.nbytes > part.cache.budget:
            if source.compressed or any("://" in (it.location or "") for it in source.leaves()):
                rate = _DECODING_RATE
            elif part.waits:
                rate = _DISK_RATE
        widening = 0.0 if source.narrow is None else prod(source.shape) / _WIDENING_RATE
        rows = _ROW_SECONDS * max(source.shape) * source.sparse
        return (
            max(float(source.tile_bytes().sum() / rate), widening)
            + rows
            + source.evaluation / _CORES
        )

    def products(self, count: float, columns: int) -> float:
        """Of an operator, many at a time. A pass forms two for each of its ``columns``."""
        return count * (self.bulk or 1.0) / (2 * columns) * self.one_pass

    def arithmetic(self, flops: float) -> float:
        return flops * (4 if self.matrix.dtype.kind == "c" else 1) / _FLOP_RATE

    def reading(self, nbytes: float) -> float:
        return nbytes / _MEMORY_RATE

    def scattering(self, entries: float) -> float:
        return entries / _SCATTER_RATE

    def steps_at(self, rate: float) -> float:
        return steps_at(rate, self.rtol)


def steps_at(rate: float, rtol: float) -> float:
    """The steps to the tolerance, if each multiplies the error by ``rate``."""
    return log(max(rtol, 1e-14) / _ESTIMATE_MARGIN) / log(rate)
