import re

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import assert_solves, make_system

A, b = make_system(30, 8)


@pytest.mark.parametrize(
    ("matrix", "vector", "message"),
    [
        (A, b[:-1], "b has 29 rows, but A has 30"),
        (A, None, "b is missing"),
        (A, np.ones((len(A), 2, 0)), "vector or a matrix"),
        (A, 3.0, "vector or a matrix"),
        (A[:, 0], b, "2 dimensions"),
        (A[None], b, "2 dimensions"),
        (A[:, :0], b, "empty"),
        (A.astype(str), b, "A must be numeric"),
        (A.astype(object), b, "A must be numeric"),
        (A, b.astype(str), "b must be numeric"),
        ([[1, 2], [3]], b, "rectangular"),
        ({"a": 1}, b, "not a dict"),
        (np.ma.masked_less(A, 0), b, "masked"),
        ("no-such-file.npy", b, "does not exist"),
        (A, np.where(np.arange(30) == 7, np.inf, b), "b holds infinity at row 7"),
    ],
)
def test_bad_arrays(matrix, vector, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(matrix, vector)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.coo_array, lambda M: da.from_array(M, 4)])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("wide", [False, True])
def test_a_value_that_is_not_finite_is_located(wrap, value, word, wide, tmp_path):
    bad = A.copy()
    bad[17, 5] = value
    bad, place = (bad.T, "row 5, column 17") if wide else (bad, "row 17, column 5")
    with pytest.raises(rk.InputError, match=f"{word} at {place}"):
        rk.solve(wrap(bad), np.ones(len(bad)))
    with pytest.raises(rk.InputError, match=f"{word} at {place}"):
        rk.prepare(wrap(bad), tmp_path / "A.zarr", block_size=4)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rebkk"}, "Did you mean 'rebk'"),
        ({"rtol": 0}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"rtol": "tight"}, "rtol"),
        ({"block_size": 0}, "block_size"),
        ({"block_size": 2.5}, "block_size"),
        ({"block_size": (1, 2, 3)}, "block_size"),
        ({"method": "rebk", "stepsize": -1}, "stepsize"),
        ({"method": "rebk", "stepsize": 1, "relative_stepsize": 1}, "not both"),
        ({"stepsize": 1}, "does not apply"),
        ({"atol": 1e-3}, "needs a reference"),
        ({"reference": np.ones(3), "atol": 1}, "reference must have the shape"),
        ({"x0": np.ones(9)}, "x0 must have the shape"),
        ({"x0": np.full(8, np.nan)}, "x0 holds NaN at row 0"),
        ({"max_iter": -1}, "max_iter"),
        ({"max_passes": 0}, "max_passes"),
        ({"time_limit": -1}, "time_limit"),
        ({"seed": "a"}, "seed"),
        ({"memory_limit": "plenty"}, "memory_limit"),
        ({"memory_limit": -5}, "memory_limit"),
        ({"callback": 3}, "callback"),
        ({"client": "127.0.0.1:8786"}, "distributed.Client"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(A, b, **options)


def test_a_memory_limit_too_small_says_what_is_enough(tmp_path):
    A, b = make_system(2000, 100)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(500, 50))
    with pytest.raises(rk.InputError, match="needs at least") as refusal:
        rk.solve(store, b, memory_limit=1000)
    needed = re.search(r"at least ([\d.]+ \w+)", str(refusal.value))[1]
    assert_solves(rk.solve(store, b, memory_limit=needed), A, b)


@pytest.mark.parametrize(
    ("keyword", "meant"),
    [
        *[("bound", "bounds"), ("maxiter", "max_iter"), ("tol", "rtol"), ("Weight", "weights")],
        *[("iter_lim", None), ("lambda", None), ("positive", None), ("constraints", None)],
    ],
)
def test_only_a_slip_gets_a_suggestion(keyword, meant):
    with pytest.raises(rk.InputError, match=f"Unknown keyword '{keyword}'") as refusal:
        rk.solve(A, b, **{keyword: 1})
    assert re.findall(r"Did you mean '(\w+)'", str(refusal.value)) == [meant] * bool(meant)
