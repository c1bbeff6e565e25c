"""What `regress` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from rebk_dask.errors import InputError, require
from rebk_dask.numeric import Array
from rebk_dask.regression import display
from rebk_dask.regression.augmenting import augment
from rebk_dask.regression.constraints import constraints_of
from rebk_dask.regression.covariance import Covariance, WaldTest
from rebk_dask.regression.levels import Levels
from rebk_dask.regression.prediction import Predictor

_TABLE_HEADINGS = {
    "coefficient": "b",
    "standard_error": "se",
    "p_value": "p",
    "lower_95": "ci95l",
    "upper_95": "ci95u",
}
_TABLE_FIGURES = {
    "r2": "r_squared",
    "adj_r2": "adjusted_r_squared",
    "r2_within": "within_r_squared",
    "rmse": "rmse",
    "fvalue": "f_statistic",
    "f_statistic": "first_stage_f",  # which is what it means for pyfixest
}


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of a regression. What the data do not determine is NaN.

    ``maketables.ETable`` takes a list of them.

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
        For each absorbed effect, a pandas Series of its values by level.
    not_identified : list of str
        The columns that earlier ones, or the absorbed effects, explain to within rounding.
    rows_used : int
        The rows that were fitted.
    rows_dropped : int
        Among those that ``where`` selects, the rows that were left out. The summary says why.
    r_squared : float
        The share of the variance that is explained, by the absorbed effects too.
    adjusted_r_squared : float
        The same, adjusted for the number of parameters.
    within_r_squared : float
        The share of what the absorbed effects leave. NaN without any.
    rmse : float
        The root of the mean weighted square of the residuals, over N as in pyfixest.
    f_statistic : float
        Of the test that all coefficients but the constant are zero, with the fit's own errors.
    first_stage_f : float
        Of the instruments in the first stage, with the same kind of errors. Of several endogenous
        regressors, it is the least. NaN without instruments.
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
    # These have defaults, which a pickle from before them takes.
    adjusted_r_squared: float = field(default=np.nan, repr=False)
    within_r_squared: float = field(default=np.nan, repr=False)
    rmse: float = field(default=np.nan, repr=False)
    first_stage_f: float = field(default=np.nan, repr=False)
    _factors: Covariance | None = field(default=None, repr=False)
    _constant: Array | None = field(default=None, repr=False)  # see `constant_of`
    _observations: int | None = field(default=None, repr=False)
    _clusters: tuple[tuple[str, int], ...] = field(default=(), repr=False)
    _remarks: tuple[str, ...] = field(default=(), repr=False)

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
    def f_statistic(self) -> float:
        if self._factors is None:
            return np.nan
        kept = ~np.isnan(self.coefficients)
        slopes = np.eye(len(kept))[kept]
        if self._constant is not None:  # all that is left is some multiple of it
            k = np.abs(self._constant).argmax()
            slopes = np.delete(slopes - np.outer(self._constant, slopes[k]), k, axis=0)
        return self._factors.test(slopes, slopes[:, kept] @ self.coefficients[kept]).statistic

    @cached_property
    def effects(self) -> dict[str, Any]:
        pandas, effects = require("pandas", "all", "Fit.effects"), {}
        for name, levels, values in self._effects:
            effects[name] = pandas.Series(values, levels.index(name), name="effect").iloc[
                levels.order()
            ]
        return effects

    def _columns(self) -> dict[str, Array]:
        columns, errors = {"coefficient": self.coefficients}, self.standard_errors
        if errors is None:
            return columns
        t = self.coefficients / np.where(errors > 0, errors, np.nan)
        reach = errors * special.stdtrit(self._freedom, 0.975)
        return columns | {
            "standard_error": errors,
            "t": t,
            "p_value": 2 * special.stdtr(self._freedom, -np.abs(t)),
            "lower_95": self.coefficients - reach,
            "upper_95": self.coefficients + reach,
        }

    def test(self, constraints: Any) -> WaldTest:
        """A Wald test of linear constraints, such as ``"age = 0, union = 2 * tenure"``.

        They may also be a list, and a bare name means that it is zero. The result has
        ``statistic`` (F), ``p_value`` and ``degrees_of_freedom``, which is a pair.
        """
        if self.covariance is None or self.standard_errors is None:
            raise InputError("A test needs errors, and this fit was made with errors=None.")
        R, values = constraints_of(constraints, self.names)
        used, factors = R.any(axis=0), self._factors
        for k in np.flatnonzero(used & np.isnan(self.coefficients)):
            raise InputError(f"{self.names[k]!r} is not identified, so it cannot be tested.")
        if factors is None:
            errors = np.nan_to_num(self.standard_errors) + ~used
            meat = np.nan_to_num(self.covariance) / np.outer(errors, errors)
            factors = Covariance(np.diag(errors), meat, 0.0, self._freedom)
        return factors.test(R, R[:, used] @ self.coefficients[used] - values)

    def predict(self, data: Any, *, storage_options: Any = None) -> Array:
        """The fitted value of each row of a table, which needs no target.

        It is NaN for a row with a gap. It is NaN with a warning for a level that the fit has not
        seen, and for a row that the fitted rows do not determine.
        """
        return self._predictor(data, storage_options)

    def augment(
        self,
        data: Any,
        path: Any,
        keep: Any = None,
        *,
        client: Any = None,
        storage_options: Any = None,
    ) -> None:
        """Write Parquet with the columns ``keep``, ``fitted`` and ``residual``, for each row.

        ``path`` is a new folder, or a new file if it ends in ``.parquet``. Nothing is overwritten.
        A value is null where `predict` gives NaN, and a residual also where there is no target.
        """
        augment(self._predictor, data, path, keep, client, storage_options)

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
        notes += [display.collinear(self.not_identified)] * bool(self.not_identified)
        return [*notes, *self._remarks]

    @property
    def __maketables_coef_table__(self) -> Any:
        frame = self.to_frame().rename(columns=_TABLE_HEADINGS).dropna(subset="b")
        return frame.reindex(columns=["b", "se", "t", "p", "ci95l", "ci95u"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._facts["Target"]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(name for name, *_ in self._effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        kinds = {"classical": "iid", "robust": "hetero", "clustered": "CRV"}
        kind = kinds.get(self._facts["Errors"].replace(",", " ").split()[0])
        return {"vcov_type": kind, "clustervar": [name for name, _ in self._clusters] or None}

    def __maketables_stat__(self, key: str) -> Any:
        kind, clusters = self.__maketables_vcov_info__.values()
        others = {
            "N": self._observations or self.rows_used,
            "n_clusters": min((count for _, count in self._clusters), default=None),
            "se_type": f"by: {'+'.join(clusters)}" if clusters else kind,
        }
        value = getattr(self, _TABLE_FIGURES[key]) if key in _TABLE_FIGURES else others.get(key)
        return None if isinstance(value, float) and np.isnan(value) else value
