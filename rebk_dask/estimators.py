"""`solve` as a scikit-learn regressor."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import zarr

from rebk_dask.api import regularize, solve
from rebk_dask.dask_internals import meta_of
from rebk_dask.errors import InputError, require
from rebk_dask.matrix.moments import moments
from rebk_dask.matrix.narrow import widening_product
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.stream import check_chunks
from rebk_dask.numeric import EPS, Array, norm
from rebk_dask.readers.alignment import require_fixed_order
from rebk_dask.readers.arrays.chunks import check_lazy
from rebk_dask.readers.design import Design
from rebk_dask.readers.tables.taking import heights_of, lend_take
from rebk_dask.submission import computed

require("sklearn", "sklearn", "rebk_dask.estimators")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["LeastSquares"]

#: Those that X may stay in. Any other becomes the first.
_KEPT = (
    "float64",
    "float32",
    "float16",
    "bool",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)
_FLAT = 4 * EPS  # a column that varies by less than this share of its mean is constant


class LeastSquares(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear or ridge regression on arrays, sparse matrices, frames and Dask collections.

    Minimises Σ wᵢ·(yᵢ − Xᵢ·coef − intercept)² + alpha·‖coef‖². Where that leaves a choice, ``coef``
    has the least norm.

    Parameters
    ----------
    alpha
        As in ``sklearn.linear_model.Ridge``: a number, or one for each target. ``"gcv"`` chooses
        it for each target by generalised cross-validation, through `rebk_dask.regularize`.
    fit_intercept
        The intercept is never penalised, and does not count in the norm.
    positive
        Keeps ``coef`` from being negative; the intercept stays free. Where there is a choice,
        the intercept then has a share in the norm.
    standardize
        Fits as if each column were scaled to unit variance, which changes what ``alpha`` and the
        least norm mean. ``coef_`` is in the original units.
    rtol
        The wanted relative error. This and the rest are passed to `rebk_dask.solve`.
    max_passes
        A budget of reads of X.
    time_limit
        A budget of seconds.
    memory_limit
        Bytes, or a size such as ``"2GB"``, for each process.
    client
        A ``distributed.Client``. A clone shares it, and a pickle leaves it out.
    progress
        Whether to show progress.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        Zero without ``fit_intercept``.
    alpha_ : float or ndarray of shape (n_targets,)
        The one that was used.
    converged_ : bool
        Whether every solve converged.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X was a frame.

    Examples
    --------
    >>> LeastSquares().fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6)
    array([7.])
    """

    standardize = False  # for a pickle from before it was a parameter

    def __init__(
        self,
        alpha: Any = 0.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        standardize: bool = False,
        rtol: float | None = None,
        max_passes: float | None = None,
        time_limit: float | None = None,
        memory_limit: int | str | None = None,
        client: Any = None,
        progress: bool | None = False,
    ) -> None:
        self.alpha, self.fit_intercept, self.positive = alpha, fit_intercept, positive
        self.standardize = standardize
        self.rtol, self.max_passes, self.time_limit = rtol, max_passes, time_limit
        self.memory_limit, self.client, self.progress = memory_limit, client, progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        X
            A NumPy, SciPy sparse, Dask or Zarr array, a prepared matrix, or a pandas or Dask
            frame. A lazy one is never held whole.
        y
            A vector, or a column for each target. It is brought into memory.
        sample_weight
            A weight for each row, none of them negative.
        """
        for name in ("fit_intercept", "positive", "standardize"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if y is None:
            raise InputError("LeastSquares requires y to be passed, but the target y is None.")
        self._check_lazy_inputs(X=X, y=y, sample_weight=sample_weight)
        X = self._matrix(X, reset=True)
        if isinstance(X, da.Array) and np.isnan(X.shape[0]):
            counts = X.map_blocks(_height, chunks=(1, 1), meta=np.empty((0, 0), int))[:, 0]
            chunks = tuple(self._computed(counts).tolist()), X.chunks[1]
            X = da.Array(X.__dask_graph__(), X.name, chunks, meta=meta_of(X))
        y = check_array(self._computed(y), ensure_2d=False, dtype=float, input_name="y")
        if len(y) != X.shape[0]:
            raise InputError(f"y has {len(y)} rows, but X has {X.shape[0]}.")
        weights = _weights(self._computed(sample_weight), len(y))
        targets = y.reshape(len(y), -1)
        chooses = isinstance(self.alpha, str) and self.alpha == "gcv"
        if chooses and self.positive:
            raise InputError("alpha='gcv' does not go with positive=True, whose fit is not linear.")
        alphas = None if chooses else _alphas(self.alpha, targets.shape[1])

        self.converged_, design = True, self._design(X, weights)
        if alphas is None:
            coef, intercept, alphas = self._fit_by_gcv(design, targets, weights)
        else:
            coef, intercept = self._fit_at(design, targets, weights, alphas)
        coef = coef * (1 if design.factors is None else design.factors)
        dtype, which = (
            np.float32 if X.dtype == np.float32 else np.float64,
            0 if y.ndim == 1 else slice(None),
        )
        self.coef_ = coef.astype(dtype)[which]
        self.intercept_ = intercept.astype(dtype)[which] if self.fit_intercept else 0.0
        self.alpha_ = alphas[which]
        return self

    def _fit_at(
        self, A: Design, y: Array, weights: Array | None, alphas: Array
    ) -> tuple[Array, Array]:
        coef, intercept = np.empty((len(alphas), A.X.shape[1])), np.zeros(len(alphas))
        for alpha in np.unique(alphas):
            some = alphas == alpha
            if self.fit_intercept:
                x, intercept[some] = self._solve_with_intercept(A, y[:, some], weights, alpha)
            else:
                bounds = (0.0, np.inf) if self.positive else None
                x = self._solve(A, y[:, some], weights, damp=np.sqrt(alpha), bounds=bounds)
            coef[some] = x.T
        return coef, intercept

    def _fit_by_gcv(self, A: Design, y: Array, weights: Array | None) -> tuple[Array, Array, Array]:
        n, levels, penalty = A.X.shape[1], np.zeros(y.shape[1]), None
        if A.constant is not None:
            levels, penalty = _levels(y, weights), 1.0 * (np.arange(n + 1) < n)
        path = regularize(A, y - levels, penalty=penalty, weights=weights, **self._settings())
        self.converged_, x = path.converged, path.x.astype(float)
        return x[:n].T, levels + (A.constant or 0) * x[-1], np.nan_to_num(path.strength) ** 2

    def predict(self, X: Any) -> Any:
        """A Dask array if X is lazy, and else a NumPy array."""
        check_is_fitted(self)
        self._check_lazy_inputs(X=X)
        X, coef = self._matrix(X, reset=False), self.coef_.T
        if not isinstance(X, da.Array):
            return _product(X, coef) + self.intercept_
        return _lazy_product(X, coef) + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², as for any scikit-learn regressor."""
        from sklearn.metrics import r2_score

        self._check_lazy_inputs(y=y, sample_weight=sample_weight)
        y, predicted, weights = map(self._computed, (y, self.predict(X), sample_weight))
        return r2_score(y, predicted, sample_weight=weights)

    def _check_lazy_inputs(self, **sides: Any) -> None:
        """Each is evaluated apart from the others, and X more than once."""
        for name, side in sides.items():
            check_lazy(side, name)
            require_fixed_order(side, name, self.client)

    def _matrix(self, X: Any, reset: bool) -> Any:
        X = X.to_dask() if isinstance(X, PreparedMatrix) else X
        if isinstance(X, zarr.Array):
            check_chunks(X.shape, X.chunks, "X")
            X = da.from_zarr(X)
        if not dask.is_dask_collection(X):
            return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=_KEPT)
        if X.ndim != 2:
            raise InputError(f"X must have two dimensions, but it has {X.ndim}.")
        if hasattr(X, "to_dask_array"):
            validate_data(self, meta_of(X), reset=reset, skip_check_array=True)
            for name, dtype in X.dtypes.items():
                if dtype.kind not in "biuf":
                    raise InputError(f"X must hold numbers, but its column {name!r} is {dtype}.")
            return X.astype(float).to_dask_array(heights_of(X))
        X = da.asarray(X)
        if X.dtype.kind not in "biuf":
            raise InputError(f"X must hold real numbers, not {X.dtype}.")
        validate_data(self, np.empty((0, X.shape[1])), reset=reset, skip_check_array=True)
        return X if X.dtype.name in _KEPT else X.astype(float)

    def _computed(self, value: Any) -> Any:
        return computed(value, self.client)

    def _design(self, X: Any, weights: Array | None) -> Design:
        # Half precision is taken for exact, as scikit-learn takes it.
        design = Design(X, precise=X.dtype == np.float16)
        if not (self.fit_intercept or self.standardize):
            return design
        _, means, variances = self._computed(moments(X, _shares(weights, X.shape[0])))
        if len(bad := np.flatnonzero(~np.isfinite(means))):
            raise InputError(f"X holds NaN or infinity in column {bad[0]} (counting from 0).")
        if self.standardize:
            spreads = np.sqrt(variances)
            factors = 1 / np.where(spreads > _FLAT * abs(means), spreads, 1)
            means, variances = means * factors, variances * factors**2
            design = replace(design, factors=factors)
        if not self.fit_intercept:
            return design
        # From ‖means‖ on, u[-1] outweighs the rest of u, so dividing by it magnifies no error.
        with np.errstate(over="ignore"):
            height = max(norm(means), np.sqrt(np.mean(variances + means**2)))
        height = height if 0 < height < np.inf else 1
        return replace(
            design, constant=float(np.float32(height) if X.dtype == np.float32 else height)
        )

    def _settings(self) -> dict[str, Any]:
        names = "rtol", "max_passes", "time_limit", "memory_limit", "client", "progress"
        return {name: getattr(self, name) for name in names}

    def _solve(self, A: Any, b: Array, weights: Array | None, **terms: Any) -> Array:
        result = solve(A, b, weights=weights, **terms, **self._settings())
        self.converged_ &= result.converged
        return result.x.astype(float)

    def _solve_with_intercept(
        self, A: Design, y: Array, weights: Array | None, alpha: float
    ) -> tuple[Array, Array]:
        """Centring X would fill a sparse one, and its rounding would hide a lack of rank.

        So X gains a constant column. `solve` counts that column's coefficient in the damping and
        in the least norm, and the fit u of the column itself, in the same passes, takes it out
        again (Sherman–Morrison). Bounds make the fit nonlinear, so with them a `penalty` frees
        the column, of the damping alone.
        """
        (m, n), height, damp = A.X.shape, A.constant, np.sqrt(alpha)
        levels = _levels(y, weights)
        assert height is not None
        if self.positive:
            free = np.arange(n + 1) == n
            bounds = np.where(free, -np.inf, 0.0), np.inf
            x = self._solve(A, y - levels, weights, penalty=damp * ~free, bounds=bounds)
            return x[:-1], levels + height * x[-1]
        x = self._solve(A, np.column_stack([y - levels, np.full(m, height)]), weights, damp=damp)
        x, u = x[:, :-1], x[:, -1:]
        constant = x[-1] / (u[-1, 0] or 1)  # zero if the solve was stopped at its start
        return x[:-1] - u[:-1] * constant, levels + height * constant

    def __sklearn_tags__(self) -> Any:
        lend_take()  # scikit-learn asks for the tags before it splits X, in whichever process
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}

    def __sklearn_clone__(self) -> Self:
        clone = super(LeastSquares, copy(self)).__sklearn_clone__()  # a client cannot be copied
        clone.client = self.client
        return clone


def _alphas(alpha: Any, targets: int) -> Array:
    alphas = np.asarray(alpha)
    if alphas.dtype.kind not in "iuf" or not (np.isfinite(alphas) & (alphas >= 0)).all():
        raise InputError(f"alpha must be 'gcv' or a number that is not negative, not {alpha!r}.")
    if alphas.shape not in ((), (1,), (targets,)):
        raise InputError(f"alpha has the shape {alphas.shape}, but y has {targets} targets.")
    return np.full(targets, alphas, float)


def _weights(value: Any, rows: int) -> Array | None:
    if value is None:
        return None
    value = np.full(rows, value) if np.isscalar(value) else value
    weights = check_array(value, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight must have the shape {(rows,)}, not {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must have no negative weight, and not all weights zero.")
    return weights


def _shares(weights: Array | None, rows: int) -> Array:
    return np.full(rows, 1 / rows) if weights is None else weights / weights.sum()


def _levels(y: Array, weights: Array | None) -> Array:
    shares = _shares(weights, len(y))
    first = y[np.argmax(shares)]
    return first + shares @ (y - first)  # exact for a constant target


def _product(X: Any, coef: Array) -> Array:
    """Without a wide copy of X."""
    if not (isinstance(X, np.ndarray) and X.size and X.dtype.name not in _KEPT[:2]):
        return X @ coef
    columns = coef.reshape(len(coef), -1).astype(float)
    return widening_product(X, columns).reshape(len(X), *coef.shape[1:])


def _height(block: Any) -> Array:
    return np.array([block.shape[:1]])


def _lazy_product(X: da.Array, coef: Array) -> da.Array:
    """Block by block, since Dask's own product takes neither sparse nor unsized chunks."""
    columns = coef.reshape(len(coef), -1)
    lazy = da.from_array(columns, (X.chunks[1], -1))
    meta = np.empty((0, 0, 0), np.result_type(X.dtype, coef.dtype))
    settings: dict[str, Any] = {"adjust_chunks": {"j": 1}, "meta": meta, "align_arrays": False}
    parts = da.blockwise(
        lambda a, b: _product(a, b)[:, None], "ijk", X, "ij", lazy, "jk", **settings
    )
    return parts.sum(axis=1)[:, 0] if coef.ndim == 1 else parts.sum(axis=1)
