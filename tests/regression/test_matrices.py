"""`regress(X, y)`, against statsmodels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rebk_dask as rk
from tests.helpers import assert_clean

rng = np.random.default_rng(0)
X = np.round(rng.standard_normal((500, 4)) * 3) * (rng.random((500, 4)) < 0.4)
Y, WEIGHTS = X.sum(axis=1) + 7 + rng.standard_normal(500), rng.uniform(1, 2, 500)
GROUPS = np.array(list("abcdefghij"))[np.arange(500) % 10]


def saved(path, values):
    np.save(path, values)
    return str(path)


FORMS = {
    "array": lambda folder: (X, Y),
    "lists": lambda folder: (X.tolist(), Y.tolist()),
    "narrow": lambda folder: (X.astype("i1"), Y),
    "sparse": lambda folder: (sparse.csc_array(X), Y),
    "dask": lambda folder: (da.from_array(X, (120, 3)), da.from_array(Y, 70)),
    "frame": lambda folder: (pd.DataFrame(X, columns=list("abcd")), pd.Series(Y, name="y")),
    "files": lambda folder: (saved(folder / "X.npy", X), saved(folder / "y.npy", Y)),
    "store": lambda folder: (rk.prepare(X, folder / "X.zarr", block_size=(130, 2)), Y),
    "operator": lambda folder: (aslinearoperator(X), Y),
}


@pytest.mark.parametrize(
    ("form", "on_cluster"),
    [*((form, False) for form in FORMS), *((form, True) for form in ("sparse", "dask", "store"))],
)
def test_any_matrix_gets_standard_errors(form, on_cluster, tmp_path, request):
    client, (matrix, y) = (
        request.getfixturevalue("client") if on_cluster else None,
        FORMS[form](tmp_path),
    )
    fit = rk.regress(matrix, y, weights=WEIGHTS, cluster=GROUPS, client=client)
    groups = {"groups": np.arange(500) % 10}
    other = sm.WLS(Y, sm.add_constant(X), WEIGHTS).fit(cov_type="cluster", cov_kwds=groups)
    assert_allclose([fit.coefficients, fit.standard_errors], [other.params, other.bse], 1e-8)
    assert fit.names == [
        "intercept",
        *(list("abcd") if form == "frame" else ["x1", "x2", "x3", "x4"]),
    ]
    assert_allclose(fit.predict(matrix), other.fittedvalues)
    if client:
        assert_clean(client)


def test_gaps_effects_and_several_outcomes():
    gappy = np.where(np.arange(500)[:, None] == 3, np.nan, X)
    fits = rk.regress(sparse.csr_array(gappy), np.c_[Y, Y**2], absorb=[GROUPS, np.arange(500) % 7])
    dummies = np.c_[pd.get_dummies(GROUPS), np.eye(7)[np.arange(500) % 7, 1:]]
    other = sm.OLS(Y**2, np.c_[gappy, dummies], missing="drop").fit()
    assert_allclose(fits["y2"].to_frame().iloc[:, :2].T, [other.params[:4], other.bse[:4]], 1e-7)


@pytest.mark.parametrize(
    ("matrix", "y", "keywords", "message"),
    [
        (X * 1j, Y, {}, "complex"),
        (X, Y[1:], {}, "499 rows"),
        (X, Y, {"cluster": "firm"}, "a label for each"),
        (X, Y, {"where": "x1 > 0"}, "where needs a table"),
        (X, None, {}, "target is missing"),
        (pd.DataFrame(X), Y, {"cluster": pd.Series(GROUPS)[::-1]}, "index of cluster differs"),
        (X, pd.Series(Y), {"absorb": [GROUPS, pd.Series(GROUPS)[::-1]]}, "index of absorb differs"),
        (X, Y, {"absorb": [pd.Series(GROUPS), pd.Series(GROUPS)[::-1]]}, "index of absorb differs"),
    ],
)
def test_bad_input(matrix, y, keywords, message):
    with pytest.raises(rk.InputError, match=message):
        rk.regress(matrix, y, **keywords)
