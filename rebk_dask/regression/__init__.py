"""Regression on tables, as a layer above `solve`.

`roles` picks the columns, `rows` reads them once with `levels` for their text, and `design` turns
them into blocks. `estimation` has those solved, `triangle` finds what is collinear, and `inference`
the errors. `fit` is what the user gets.
"""

from rebk_dask.regression.fit import Fit
from rebk_dask.regression.regress import regress

__all__ = ["Fit", "regress"]
