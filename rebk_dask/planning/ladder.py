"""The metrics that the planner can choose from. It never climbs down this list."""

from rebk_dask.metrics.blocks.diagonal import DiagonalSweeps
from rebk_dask.metrics.blocks.factors import BlockFactors
from rebk_dask.metrics.diagonal import Diagonal, DiagonalTakeover, Unscaled
from rebk_dask.metrics.interface import Rung
from rebk_dask.metrics.qr import StreamedQR
from rebk_dask.metrics.sketch import Sketch

LADDER: list[type[Rung]] = [
    Diagonal,
    DiagonalSweeps,
    BlockFactors,
    DiagonalTakeover,
    Unscaled,
    Sketch,
    StreamedQR,
]
