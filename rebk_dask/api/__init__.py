"""The public functions."""

from rebk_dask.api.background import submit
from rebk_dask.api.drop_in import lstsq
from rebk_dask.api.named import attach, runs
from rebk_dask.api.regularization import regularize
from rebk_dask.api.run import Run
from rebk_dask.api.solution import solve
from rebk_dask.api.stores import open_matrix, prepare

__all__ = [
    "Run",
    "attach",
    "lstsq",
    "open_matrix",
    "prepare",
    "regularize",
    "runs",
    "solve",
    "submit",
]
