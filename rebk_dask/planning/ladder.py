"""The metrics that the planner can choose from. From an exact one it only climbs upwards."""

from rebk_dask.metrics.approximate import Approximate
from rebk_dask.metrics.blocks.diagonal import DiagonalSweeps
from rebk_dask.metrics.blocks.factors import BlockFactors
from rebk_dask.metrics.deflated import Deflated
from rebk_dask.metrics.dense_gram import DenseGram
from rebk_dask.metrics.diagonal import Diagonal, DiagonalTakeover, Unscaled
from rebk_dask.metrics.interface import Rung
from rebk_dask.metrics.low_rank import LowRank
from rebk_dask.metrics.qr import StreamedQR
from rebk_dask.metrics.sketch import Sketch
from rebk_dask.metrics.sparse_gram import SparseGram

LADDER: list[type[Rung]] = [
    Diagonal,
    DiagonalSweeps,
    BlockFactors,
    DiagonalTakeover,
    Unscaled,
    Deflated,
    LowRank,
    Approximate,
    SparseGram,
    DenseGram,
    Sketch,
    StreamedQR,
]
