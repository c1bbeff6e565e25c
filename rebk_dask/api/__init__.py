"""The public functions."""

from rebk_dask.api.background import Run, submit
from rebk_dask.api.drop_in import lstsq
from rebk_dask.api.solution import solve
from rebk_dask.api.stores import open_matrix, prepare

__all__ = ["Run", "lstsq", "open_matrix", "prepare", "solve", "submit"]
