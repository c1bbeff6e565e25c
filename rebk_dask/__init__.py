"""Minimum-norm least squares for matrices larger than memory, on Dask and Zarr."""

from rebk_dask import problems, theory
from rebk_dask.api import Run, attach, lstsq, open_matrix, prepare, regularize, runs, solve, submit
from rebk_dask.errors import ConvergenceWarning, InputError, StoreError
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.regression import Fit, regress
from rebk_dask.result import Plan, Progress, Result, Status
from rebk_dask.result.path import RegularizationPath
from rebk_dask.version import __version__

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Plan",
    "PreparedMatrix",
    "Progress",
    "RegularizationPath",
    "Result",
    "Run",
    "Status",
    "StoreError",
    "__version__",
    "attach",
    "lstsq",
    "open_matrix",
    "prepare",
    "problems",
    "regress",
    "regularize",
    "runs",
    "solve",
    "submit",
    "theory",
]
