"""LeastSquares, against scikit-learn's own regressors."""

import doctest
import pickle
import subprocess
import sys
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import rebk_dask as rk
from rebk_dask import estimators
from rebk_dask.estimators import LeastSquares
from tests.helpers import assert_clean, error

FORMS = {
    "array": np.asarray,
    "sparse": sparse.csc_matrix,
    "dask": lambda X: da.from_array(X, (25, 7)),
    "sparse dask": lambda X: da.from_array(X, (25, 7)).map_blocks(sparse.csr_array),
    "dask frame": lambda X: dd.from_pandas(pd.DataFrame(X), 3),
}


def data(kind, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 90 if kind == "wide" else 9)) * 3 + 5
    if kind == "dependent":  # on each other, and on the intercept
        X = np.c_[X, X[:, 0] - X[:, 1], np.eye(4)[rng.integers(4, size=60)], np.full(60, 0.1)]
    return X, rng.standard_normal((60, 2)) + X[:, :2] + 100, rng.uniform(0, 2, 60)


def reference(alpha, **settings):
    return Ridge(alpha, solver="svd", **settings) if np.any(alpha) else LinearRegression(**settings)


def assert_alike(ours, theirs, tolerance=1e-7):
    assert ours.converged_
    assert ours.coef_.shape == theirs.coef_.shape
    assert error(ours.coef_, theirs.coef_) < tolerance
    assert ours.intercept_ == pytest.approx(theirs.intercept_, rel=tolerance)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["tall", "dependent", "wide"])
@pytest.mark.parametrize("alpha", [0, 7.0])
def test_agrees_with_scikit_learn(form, kind, alpha):
    X, y, weights = data(kind)
    for targets, w, intercept in ((y, weights, True), (y[:, 0], None, kind != "tall")):
        ours = LeastSquares(alpha, fit_intercept=intercept).fit(FORMS[form](X), targets, w)
        theirs = reference(alpha, fit_intercept=intercept).fit(X, targets, w)
        assert_alike(ours, theirs)
        predicted = ours.predict(FORMS[form](X + 1))
        assert isinstance(predicted, da.Array if "dask" in form else np.ndarray)
        assert error(np.asarray(predicted), theirs.predict(X + 1)) < 1e-7


@pytest.mark.parametrize("alpha", [1e-4, 1e10, [0.5, 30]])
@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_any_strength_and_units(alpha, scale):
    X, y, _ = data("tall")
    ridge = reference(np.array(alpha)[()])  # scikit-learn 1.6 takes no list
    assert_alike(LeastSquares(alpha).fit(X * scale, y), ridge.fit(X * scale, y))


@pytest.mark.parametrize("positive", [False, True])
def test_check_estimator(positive):
    check_estimator(LeastSquares(positive=positive), on_skip=None)
    assert doctest.testmod(estimators) == (0, 1)


def test_in_a_pipeline_and_a_grid_search():
    rng = np.random.default_rng(0)
    X = rng.integers(6, size=(120, 3))
    y, searches = np.sin(X).sum(axis=1) + rng.standard_normal(120), []
    for last, is_sparse in ((LeastSquares(), True), (Ridge(), False)):
        pipeline = make_pipeline(OneHotEncoder(sparse_output=is_sparse), last)
        grid = {f"{pipeline.steps[-1][0]}__alpha": [0.01, 3, 100]}
        searches.append(GridSearchCV(pipeline, grid, cv=3).fit(X, y))
    assert error(*(search.cv_results_["mean_test_score"] for search in searches)) < 1e-7


def test_sparse_input_stays_sparse():
    rng = np.random.default_rng(0)
    X = sparse.random_array((20_000, 30_000), density=1e-4, rng=rng, format="csr")
    y = rng.standard_normal(20_000) + 3
    tracemalloc.start()
    ours = LeastSquares(2.0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert_alike(ours, Ridge(2.0, tol=1e-12).fit(X, y), 1e-6)


def test_frames_on_a_cluster(client):
    X, y, weights = data("tall")
    frame = pd.DataFrame(X, columns=list("abcdefghi")).assign(y=y[:, 0], w=weights)
    lazy, names = dd.from_pandas(frame, 3).query("a > 2"), list("abc")
    ours = clone(LeastSquares(1.0, client=client))
    assert ours.client is client
    ours.fit(lazy[names], lazy.y, lazy.w)
    frame = frame.query("a > 2")
    assert_alike(ours, theirs := Ridge(1.0).fit(frame[names], frame.y, frame.w))
    assert list(ours.feature_names_in_) == names
    assert ours.score(lazy[names], lazy.y) == pytest.approx(theirs.score(frame[names], frame.y))
    assert_alike(pickle.loads(pickle.dumps(ours)), theirs)
    with pytest.raises(ValueError, match="feature names should match"):
        ours.predict(lazy[names[::-1]])
    assert_clean(client)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"positive": "yes"}, "positive must be True or False"),
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": [1, 2, 3]}, "2 targets"),
        ({"fit_intercept": "no"}, "True or False"),
        ({"rtol": 2}, "rtol"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(rk.InputError, match=message):
        LeastSquares(**settings).fit(*data("tall"))


def test_a_gap_in_lazy_input_is_named():
    X, y, _ = data("tall")
    X[30, 8] = np.nan
    with pytest.raises(rk.InputError, match="NaN or infinity in column 8"):
        LeastSquares().fit(FORMS["dask"](X), y)


@pytest.mark.slow
def test_scikit_learn_is_optional():
    program = "import sys; sys.modules['sklearn'] = None; import rebk_dask; print('imported')"
    command = [sys.executable, "-c", f"{program}; import rebk_dask.estimators"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.stdout.strip() == "imported"
    assert "'sklearn' extra" in ended.stderr


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("alpha", "intercept"), [(0, True), (7.0, True), (7.0, False)])
def test_positive_coefficients_agree_with_nnls(form, alpha, intercept):
    X, y, weights = data("tall")
    ours = LeastSquares(alpha, fit_intercept=intercept, positive=True)
    ours.fit(FORMS[form](X), -y if intercept else y, weights)
    means, roots = np.average(X, 0, weights) * intercept, np.sqrt(weights)
    stacked = np.vstack([roots[:, None] * (X - means), np.sqrt(alpha) * np.eye(9)])
    for k, target in enumerate((-y if intercept else y).T):
        level = np.average(target, 0, weights) * intercept
        coef = nnls(stacked, np.append(roots * (target - level), np.zeros(9)))[0]
        assert error(ours.coef_[k], coef) < 1e-7
        assert np.array_equal(ours.coef_[k] == 0, coef == 0)
        assert ours.predict(X)[:, k] == pytest.approx((X - means) @ coef + level)
    assert ours.converged_


@pytest.mark.parametrize("lazy_y", [False, True])
def test_a_grid_search_over_a_dask_frame(lazy_y):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((90, 4)), rng.permutation(90), list("abcy"))
    frame["y"] += frame.a
    lazy = dd.from_pandas(frame, 4, sort=False)
    scoring, cv = "neg_mean_squared_error", ShuffleSplit(2, test_size=0.3, random_state=0)
    ours, theirs = (
        GridSearchCV(model, {"alpha": [1, 30]}, scoring=scoring, cv=cv, error_score="raise")
        for model in (LeastSquares(), Ridge())
    )
    ours.fit(lazy[list("abc")], lazy.y if lazy_y else frame.y.to_numpy())
    theirs.fit(frame[list("abc")], frame.y)
    for name in ("split0_test_score", "split1_test_score"):
        np.testing.assert_allclose(ours.cv_results_[name], theirs.cv_results_[name], 1e-6)
    assert list(ours.best_estimator_.feature_names_in_) == list("abc")
    assert lazy.rename(columns={"a": "take"}).take.name == "take"
