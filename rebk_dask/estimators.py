"""`solve` as a scikit-learn regressor."""

from copy import copy
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import zarr
from scipy import sparse

from rebk_dask.api import solve
from rebk_dask.dask_internals import meta_of
from rebk_dask.errors import InputError, require
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.stream import check_chunks
from rebk_dask.numeric import Array, norm
from rebk_dask.readers.alignment import require_fixed_order
from rebk_dask.readers.arrays.chunks import check_lazy

require("sklearn", "sklearn", "rebk_dask.estimators")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["LeastSquares"]

_FLOATS = np.float64, np.float32


class LeastSquares(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear or ridge regression on arrays, sparse matrices, frames and Dask collections.

    Minimises Σ wᵢ·(yᵢ − Xᵢ·coef − intercept)² + alpha·‖coef‖². Where that leaves a choice, ``coef``
    has the least norm.

    Parameters
    ----------
    alpha
        As in ``sklearn.linear_model.Ridge``: a number, or one for each target.
    fit_intercept
        The intercept is never penalised, and does not count in the norm.
    positive
        Keeps ``coef`` from being negative; the intercept stays free. Where there is a choice,
        the intercept then has a share in the norm.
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

    def __init__(
        self,
        alpha: Any = 0.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        rtol: float | None = None,
        max_passes: float | None = None,
        time_limit: float | None = None,
        memory_limit: int | str | None = None,
        client: Any = None,
        progress: bool | None = False,
    ) -> None:
        self.alpha, self.fit_intercept, self.positive = alpha, fit_intercept, positive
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
        for name in ("fit_intercept", "positive"):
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
        alphas = _alphas(self.alpha, targets.shape[1])

        coef, intercept = np.empty((len(alphas), X.shape[1])), np.zeros(len(alphas))
        self.converged_ = True
        for alpha in np.unique(alphas):
            some = alphas == alpha
            if self.fit_intercept:
                x, intercept[some] = self._solve_with_intercept(X, targets[:, some], weights, alpha)
            else:
                bounds = (0.0, np.inf) if self.positive else None
                x = self._solve(X, targets[:, some], weights, damp=np.sqrt(alpha), bounds=bounds)
            coef[some] = x.T
        dtype, which = np.result_type(X.dtype, np.float32), 0 if y.ndim == 1 else slice(None)
        self.coef_ = coef.astype(dtype)[which]
        self.intercept_ = intercept.astype(dtype)[which] if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> Any:
        """A Dask array if X is lazy, and else a NumPy array."""
        check_is_fitted(self)
        self._check_lazy_inputs(X=X)
        X, coef = self._matrix(X, reset=False), self.coef_.T
        if not isinstance(X, da.Array):
            return X @ coef + self.intercept_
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
            return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=_FLOATS)
        if X.ndim != 2:
            raise InputError(f"X must have two dimensions, but it has {X.ndim}.")
        if hasattr(X, "to_dask_array"):
            validate_data(self, meta_of(X), reset=reset, skip_check_array=True)
            for name, dtype in X.dtypes.items():
                if dtype.kind not in "biuf":
                    raise InputError(f"X must hold numbers, but its column {name!r} is {dtype}.")
            return X.astype(float).to_dask_array()
        X = da.asarray(X)
        if X.dtype.kind not in "biuf":
            raise InputError(f"X must hold real numbers, not {X.dtype}.")
        validate_data(self, np.empty((0, X.shape[1])), reset=reset, skip_check_array=True)
        return X if X.dtype in _FLOATS else X.astype(float)

    def _computed(self, value: Any) -> Any:
        return dask.compute(value, scheduler=self.client, traverse=False)[0]

    def _solve(self, A: Any, b: Array, weights: Array | None, **terms: Any) -> Array:
        names = "rtol", "max_passes", "time_limit", "memory_limit", "client", "progress"
        settings = {name: getattr(self, name) for name in names}
        result = solve(A, b, weights=weights, **terms, **settings)
        self.converged_ &= result.converged
        return result.x.astype(float)

    def _solve_with_intercept(
        self, X: Any, y: Array, weights: Array | None, alpha: float
    ) -> tuple[Array, Array]:
        """Centring X would fill a sparse one, and its rounding would hide a lack of rank.

        So X gains a constant column. `solve` counts that column's coefficient in the damping and
        in the least norm, and the fit u of the column itself, in the same passes, takes it out
        again (Sherman–Morrison). Bounds make the fit nonlinear, so with them a `penalty` frees
        the column, of the damping alone.
        """
        m = len(y)
        shares = np.full(m, 1 / m) if weights is None else weights / weights.sum()
        levels = y[np.argmax(shares)]
        levels = levels + shares @ (y - levels)  # exact for a constant target
        sums = _lazy_moments(X, shares) if isinstance(X, da.Array) else _moments(X, shares)
        means, squares = self._computed(sums)
        if len(bad := np.flatnonzero(~np.isfinite(means))):
            raise InputError(f"X holds NaN or infinity in column {bad[0]} (counting from 0).")
        # From ‖means‖ on, u[-1] outweighs the rest of u, so dividing by it magnifies no error.
        height = max(norm(means), np.sqrt(squares.mean()))
        height = float(X.dtype.type(height if 0 < height < np.inf else 1))
        A, damp = _with_constant(X, height), np.sqrt(alpha)
        if self.positive:
            free = np.arange(A.shape[1]) == X.shape[1]
            bounds = np.where(free, -np.inf, 0.0), np.inf
            x = self._solve(A, y - levels, weights, penalty=damp * ~free, bounds=bounds)
            return x[:-1], levels + height * x[-1]
        x = self._solve(A, np.column_stack([y - levels, np.full(m, height)]), weights, damp=damp)
        x, u = x[:, :-1], x[:, -1:]
        constant = x[-1] / (u[-1, 0] or 1)  # zero if the solve was stopped at its start
        return x[:-1] - u[:-1] * constant, levels + height * constant

    def __sklearn_tags__(self) -> Any:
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
        raise InputError(f"alpha must be a number that is not negative, not {alpha!r}.")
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


def _height(block: Any) -> Array:
    return np.array([block.shape[:1]])


def _moments(X: Any, shares: Array) -> Array:
    """The mean of each column, and of its squares."""
    if sparse.issparse(X):
        return np.array([X.T @ shares, X.astype(float).multiply(X).T @ shares])
    return np.array([np.einsum("i,ij->j", shares, X), np.einsum("i,ij,ij->j", shares, X, X)])


def _lazy_moments(X: da.Array, shares: Array) -> da.Array:
    lazy, meta = da.from_array(shares, X.chunks[:1]), np.empty((0, 0, 0))
    settings: dict[str, Any] = {"adjust_chunks": {"i": 1}, "new_axes": {"k": 2}, "meta": meta}
    parts = da.blockwise(lambda *b: _moments(*b)[None], "ikj", X, "ij", lazy, "i", **settings)
    return parts.sum(axis=0)


def _lazy_product(X: da.Array, coef: Array) -> da.Array:
    """Block by block, since Dask's own product takes neither sparse nor unsized chunks."""
    columns = coef.reshape(len(coef), -1)
    lazy = da.from_array(columns, (X.chunks[1], -1))
    meta = np.empty((0, 0, 0), np.result_type(X.dtype, coef.dtype))
    settings: dict[str, Any] = {"adjust_chunks": {"j": 1}, "meta": meta, "align_arrays": False}
    parts = da.blockwise(lambda a, b: (a @ b)[:, None], "ijk", X, "ij", lazy, "jk", **settings)
    return parts.sum(axis=1)[:, 0] if coef.ndim == 1 else parts.sum(axis=1)


def _with_constant(X: Any, height: float) -> Any:
    if isinstance(X, da.Array):
        *widths, last = X.chunks[1]
        chunks = X.chunks[0], (*widths, last + 1)
        return X.map_blocks(
            _block_with_constant, height, len(widths), chunks=chunks, meta=meta_of(X)
        )
    column = np.full((X.shape[0], 1), height, X.dtype)
    if sparse.issparse(X):
        return sparse.hstack([sparse.csr_array(X), sparse.csr_array(column)], format="csr")
    return np.hstack([X, column])


def _block_with_constant(block: Any, height: float, last: int, block_id: Any = None) -> Any:
    return _with_constant(block, height) if block_id[1] == last else block
