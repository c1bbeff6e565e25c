"""What `regress` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from rebk_dask.errors import require
from rebk_dask.numeric import Array
from rebk_dask.regression import display
from rebk_dask.regression.levels import Levels
from rebk_dask.regression.prediction import Predictor


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of a regression. A column that is not identified has NaN throughout.

    Attributes
    ----------
    names : list of str
        Of the coefficients, such as ``intercept``, ``distance`` and ``carrier[UA]``.
    coefficients : numpy.ndarray
        In the order of ``names``.
    covariance : numpy.ndarray or None
        Of the coefficients. With ``errors=None`` it is None, as are the next two.
    standard_errors : numpy.ndarray or None
        The square roots of its diagonal.
    p_values : numpy.ndarray or None
        Two-sided, from Student's t.
    effects : dict
        For each absorbed column, a pandas Series of its effects by level.
    not_identified : list of str
        The columns that earlier ones, or the absorbed effects, explain to within rounding.
    rows_used : int
        The rows that were fitted.
    rows_dropped : int
        The rows that were left out for a missing value.
    r_squared : float
        The share of the variance that is explained, by the absorbed effects too.
    converged : bool
        Whether every solve converged. If not, do not rely on the figures.
    """

    names: list[str]
    coefficients: Array
    covariance: Array | None = field(repr=False)
    rows_used: int
    rows_dropped: int
    r_squared: float
    converged: bool
    _freedom: int = field(repr=False)
    _facts: dict[str, str] = field(repr=False)
    _effects: list[tuple[str, Levels, Array]] = field(repr=False)
    _predictor: Predictor = field(repr=False)

    @property
    def not_identified(self) -> list[str]:
        return [self.names[k] for k in np.flatnonzero(np.isnan(self.coefficients))]

    @cached_property
    def standard_errors(self) -> Array | None:
        return None if self.covariance is None else np.sqrt(self.covariance.diagonal().clip(0))

    @cached_property
    def p_values(self) -> Array | None:
        return self._columns().get("p_value")

    @cached_property
    def effects(self) -> dict[str, Any]:
        pandas, effects = require("pandas", "all", "Fit.effects"), {}
        for name, levels, values in self._effects:
            order = levels.order()
            index = pandas.Index(levels.values.take(order).to_pandas(), name=name)
            effects[name] = pandas.Series(values[order], index, name="effect")
        return effects

    def _columns(self) -> dict[str, Array]:
        columns, errors = {"coefficient": self.coefficients}, self.standard_errors
        if errors is None:
            return columns
        with np.errstate(all="ignore"):
            t, reach = self.coefficients / errors, errors * special.stdtrit(self._freedom, 0.975)
        return columns | {
            "standard_error": errors,
            "t": t,
            "p_value": 2 * special.stdtr(self._freedom, -np.abs(t)),
            "lower_95": self.coefficients - reach,
            "upper_95": self.coefficients + reach,
        }

    def predict(self, data: Any, *, storage_options: Any = None) -> Array:
        """The fitted value of each row of a table, which needs no target.

        It is NaN for a row with a gap, and with a warning for a level that the fit has not seen.
        """
        return self._predictor(data, storage_options)

    def to_frame(self) -> Any:
        """The table as a pandas frame, with a row for each name."""
        pandas = require("pandas", "all", "Fit.to_frame")
        return pandas.DataFrame(self._columns(), pandas.Index(self.names, name="name"))

    def summary(self) -> str:
        """The table as text."""
        return display.text(self._facts, self.names, self._columns(), self._notes())

    def _repr_html_(self) -> str:
        return display.html(self._facts, self.names, self._columns(), self._notes())

    def _notes(self) -> list[str]:
        notes = [] if self.converged else ["The solve stopped short: do not rely on these figures."]
        return notes + [display.collinear(self.not_identified)] * bool(self.not_identified)
