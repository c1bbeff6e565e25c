"""The rank is cut only where the rounding of the data explains it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rebk_dask as rk
from tests.helpers import error, lapack


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return rk.solve(*arguments, **keywords)


@pytest.mark.parametrize("rows", [50, 300_000])
@pytest.mark.parametrize("others", [0, 30])
@pytest.mark.parametrize(("first", "span"), [(2014, 7), (2018, 5), (1990, 30)])
@pytest.mark.filterwarnings("ignore:The terms of the columns")
def test_a_quadratic_in_single_precision_years(rows, others, first, span):
    rng = np.random.default_rng(0)
    years, more = first + np.arange(rows) % span, rng.standard_normal((rows, others), np.float32)
    b = (years - years.mean()) ** 2 + rng.standard_normal(rows)
    centred = np.column_stack([np.vander(years - years.mean(), 3), more])
    result = rk.solve(np.column_stack([np.vander(years, 3).astype(np.float32), more]), b)
    assert result.plan.rank == 3 + others
    assert result.x[0] == pytest.approx(lapack(centred, b)[0], rel=1e-4)


@pytest.mark.parametrize("rows", [1000, 2_000_000])
@pytest.mark.parametrize("ticks", [2**15, 2**21])
def test_a_slope_over_nanosecond_timestamps(rows, ticks):
    rng = np.random.default_rng(0)
    since = 256.0 * rng.integers(ticks, size=rows)
    b = 16 * since / since.max() + rng.standard_normal(rows)
    result = rk.solve(np.column_stack([since**0, 1.7e18 + since]), b)
    assert result.x[1] == pytest.approx(np.polyfit(since, b, 1)[0], rel=1e-3)


@pytest.mark.parametrize("route", ["QR", "sketch", "dense Gram"], indirect=True)
def test_a_long_matrix_that_lacks_rank_is_still_cut(route):
    rng, rows = np.random.default_rng(0), 1_500_000
    levels, b = rng.integers(3, size=rows), rng.standard_normal(rows) + 1
    A = np.column_stack([np.full(rows, 0.1), np.full(rows, 0.7), np.eye(3)[levels]])
    means = np.bincount(levels, b) / np.bincount(levels)
    result = quietly(A, b)
    assert result.plan.rank == 3
    assert error(result.x, lapack(A[np.unique(levels, return_index=True)[1]], means)) < 1e-8


@pytest.mark.parametrize("seed", range(60))
def test_single_precision_that_truly_lacks_rank(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 5, 10, 40, 300]))
    m, rank = int(n * rng.choice([1, 1.5, 10, 40])), int(rng.integers(1, n * 3 // 4 + 1))
    left, right = rng.standard_normal((m, rank)), np.linalg.qr(rng.standard_normal((n, rank)))[0].T
    kind = np.float32 if seed % 2 else float  # in which the product is formed
    A = (left.astype(kind) @ right.astype(kind)).astype(np.float32)
    A = A.T if seed % 3 == 0 else A
    b = rng.standard_normal(len(A)) if seed % 5 else A @ rng.standard_normal(A.shape[1])
    assert error(quietly(A, b).x, lapack(A, b, 1e-5)) < 1e-4


def test_a_cut_that_costs_fit_names_its_columns():
    rng = np.random.default_rng(0)
    year = rng.integers(2014, 2021, 500).astype(float)
    frame = pd.DataFrame(
        {"age": rng.random(500), "one": 1.0, "year": year, "next": year + 1e-11 * (year % 2)}
    )
    with pytest.warns(UserWarning, match="columns 'year', 'next' are dependent") as caught:
        result = rk.solve(frame, year % 2 + 0.1 * rng.standard_normal(500))
    assert str(caught[0].message) in result.summary()
    quietly(frame, rng.standard_normal(500))


def test_an_x_too_coarse_for_its_fit_names_its_columns():
    rng = np.random.default_rng(0)
    year = rng.integers(2014, 2021, 500)
    A = np.column_stack([rng.random(500), np.vander(year, 3)]).astype(np.float32)
    b = 1.37 * (year - 2017) ** 2 + 0.001 * rng.standard_normal(500)
    with pytest.warns(UserWarning, match=r"columns [1-3, ]+ \(counting from 0\) cancel"):
        result = rk.solve(A, b)
    assert np.linalg.norm(b - A.astype(float) @ result.x) > 1.02 * result.residual_norm
    quietly(A.astype(float), b)
