"""Regression on tables, as a layer above `solve`. docs/architecture.md lists its steps."""

from rebk_dask.regression.fit import Fit
from rebk_dask.regression.regress import regress

__all__ = ["Fit", "regress"]
