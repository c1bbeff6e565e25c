"""The estimator, the command and a cluster."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.cli import run
from rebk_dask.estimators import LeastSquares
from tests.contract.cases import LONG, TIGHT
from tests.helpers import error
from tests.operators import differences
from tests.regularization.oracle import assert_is_exact, blur, exact_path, graded


@pytest.mark.parametrize("shape", [(150, 30), (40, 120)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, da.from_array])
def test_gcv_leaves_the_intercept_free(shape, form):
    rng = np.random.default_rng(0)
    X, y, *_ = graded(*shape, rng, decades=3, targets=(2,))
    X, y, weights = X + 5, y * [1, 10] + [100, -7], rng.uniform(0.5, 2, shape[0])
    model = LeastSquares("gcv").fit(form(X), y, weights)
    with_ones = np.column_stack([X, np.ones(len(X))])
    free = np.append(np.ones(shape[1]), 0)
    for k, alpha in enumerate(model.alpha_):
        near = np.sqrt(alpha) * 10 ** (np.array([-1, 0, 1]) / 8)
        exact = exact_path(with_ones, y[:, k], near, free, weights)
        assert model.converged_ and exact.gcv.argmin() == 1
        assert error(model.coef_[k], exact.solutions[1, :-1]) < 1e-6
        assert model.intercept_[k] == pytest.approx(exact.solutions[1, -1], rel=1e-6)


def test_gcv_is_a_fit_at_its_alpha():
    X, y, *_ = graded(100, 20, np.random.default_rng(0), decades=3)
    for keywords in {"fit_intercept": False}, {"standardize": True}:
        chosen = LeastSquares("gcv", **keywords).fit(X, y)
        fixed = LeastSquares(chosen.alpha_, **keywords).fit(X, y)
        assert isinstance(chosen.alpha_, float) and fixed.alpha_ == chosen.alpha_
        assert error(chosen.predict(X), fixed.predict(X)) < 1e-7
    with pytest.raises(rk.InputError, match="positive"):
        LeastSquares("gcv", positive=True).fit(X, y)


def test_a_long_table_counts_only_the_rows_that_weigh(tmp_path):
    rng = np.random.default_rng(0)
    A, b, *_ = graded(*LONG, rng, decades=4)
    weights, b[::7] = rng.uniform(0.5, 2, len(b)) * (rng.random(len(b)) < 0.5), np.nan
    frame = pd.DataFrame(A).add_prefix("a").assign(b=b, w=weights)
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=3000, use_dictionary=False)
    given = {"target": "b", "weights": "w", "missing": "drop"}
    path = rk.regularize(tmp_path / "t.parquet", **given, **TIGHT)
    assert "triangle" in str(path.result.plan) and path.passes <= 2
    assert_is_exact(path, exact := exact_path(A, b, path.strengths, weights=weights))
    assert path.strength == path.strengths[exact.gcv.argmin()]
    streamed = rk.regularize(A, b, weights=weights, missing="drop", memory_limit="1MB")
    assert path._rows == streamed._rows == np.count_nonzero(weights * ~np.isnan(b))


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, b, _, noise = blur(80, 60, width=0.05)
    np.save("A.npy", A), np.save("b.npy", b), np.save("L.npy", differences(60).toarray())
    files = ["A.npy", "b.npy", "-o", "x.npy"]
    assert run(["regularize", *files, "--penalty", "L.npy", "--table", "t.csv", "--json"]) == 0
    report, table = json.loads(capsys.readouterr().out), pd.read_csv("t.csv")
    exact = exact_path(A, b, report["strengths"], differences(60))
    assert error(np.load("x.npy"), exact.solutions[exact.gcv.argmin()]) < 1e-7
    assert table.strength[table.chosen == 1].item() == pytest.approx(report["strength"])
    assert error(table.degrees_of_freedom.to_numpy(), exact.degrees_of_freedom) < 1e-7
    assert run(["solve", *files, "--noise", str(noise), "--json"]) == 0
    assert np.array_equal(np.load("x.npy"), rk.solve(A, b, noise=noise).x)
    for flags in ["--strengths", "1;2"], ["--rule", "discrepancy"], ["--table", "A.npy"]:
        assert run(["regularize", *files, *flags]) == 2
    assert np.array_equal(np.load("A.npy"), A)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.filterwarnings("ignore:The rule")
def test_an_iteration_on_a_cluster_gives_the_path(smooth, client):
    rng = np.random.default_rng(0)
    A = sparse.random_array((6000, 4000), density=0.002, rng=rng, format="csr")
    b = A @ np.sin(np.arange(4000) / 50) + rng.standard_normal(6000)
    given = {"penalty": differences(4000) if smooth else None, "rtol": 1e-4}
    given |= {"strengths": [1, 2, 4, 8], "rule": "discrepancy", "noise": 0.85 * np.sqrt(6000)}
    there = rk.regularize(A, b, client=client, **given)
    assert there.converged and "cluster" in there.result.plan.scheduler
    assert there.result.plan.metric == "identity"
    for strength, x in zip(there.strengths, there.solutions, strict=True):
        L = strength * (differences(4000) if smooth else sparse.eye_array(4000))
        exact = sparse.linalg.cg(A.T @ A + L.T @ L, A.T @ b, rtol=1e-10)[0]
        assert error(x, exact) < 1e-4
