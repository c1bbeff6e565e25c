"""Integers, booleans and half precision, which are widened only inside the kernels."""

import tarfile
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.preprocessing import StandardScaler

import rebk_dask as rk
from rebk_dask.estimators import LeastSquares
from rebk_dask.matrix.narrow import ScaledTile
from rebk_dask.matrix.tiles.panel import multiply
from tests.helpers import ROOT, assert_solves, error, lapack

TYPES = "bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "float16", ">i2"


def values_of(dtype, shape, seed=0):
    """Over the whole range of the type."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "bf":
        return (rng.random(shape) < 0.5 if dtype.kind == "b" else rng.normal(size=shape)).astype(
            dtype
        )
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, endpoint=True).astype(
        dtype
    )


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.tiles.weighted._SMALL_BYTES", 0)
    monkeypatch.setattr("rebk_dask.matrix.narrow._BLOCK_ENTRIES", 500)
    for name in ("products.COMPILED_BYTES", "products.BLOCKED_BYTES", "kernels.COMPILED_BYTES"):
        monkeypatch.setattr(f"rebk_dask.execution.{name}", 0)


@pytest.mark.parametrize("dtype", TYPES[:-1])
def test_products_agree_with_numpy(dtype, as_if_large):
    rng, tile = np.random.default_rng(1), values_of(dtype, (47, 35))
    rows, columns = rng.random(47), rng.random(35)
    wide, scaled = tile.astype(float), ScaledTile.of(tile, rows, columns)
    pairs = [
        (tile, wide),
        (tile[::-1, ::2], wide[::-1, ::2]),
        (scaled, rows[:, None] * wide * columns),
    ]
    for ours, exact in [*pairs, *((a.T, b.T) for a, b in pairs)]:
        for count, kind in (1, 1), (3, 1), (7, 1), (1, 1 + 2j):
            v = rng.standard_normal((exact.shape[1], count)) * kind
            assert error(multiply(ours, v), exact @ v) < 1e-14


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("route", ["diagonal", "dense Gram"], indirect=True)
def test_every_type_tall_and_wide(dtype, route, as_if_large):
    for A in (tall := values_of(dtype, (301, 19)), tall.T, np.ascontiguousarray(tall.T)):
        b = np.sin(np.arange(len(A)))
        result = rk.solve(A, b)
        assert_solves(result, A, b, 1e-4 if dtype == "float16" else 1e-7)
        assert result.x.dtype == ("float32" if dtype == "float16" else "float64")


WEIGHTS = np.arange(301.0) % 3


@pytest.mark.parametrize("route", ["diagonal", "QR", "sketch", "low-rank"], indirect=True)
@pytest.mark.parametrize(
    "keywords",
    [
        {"weights": WEIGHTS, "damp": 30.0},
        {"intercept": True},
        {"bounds": (-1e-4, 1e-4)},
        {"penalty": values_of("int8", (5, 19))},
        {"method": "rebk", "weights": WEIGHTS},
        {"method": "rdbk"},
        {"method": "accelerated", "block_size": (50, 5)},
        {"missing": "drop"},
    ],
    ids=str,
)
def test_with_other_features(keywords, route, as_if_large, tmp_path):
    A, b = values_of("int8", (301, 19)), np.sin(np.arange(301.0)[:, None] * np.arange(1, 7))
    b[5] = np.nan if "missing" in keywords else 0
    store = rk.prepare(A, tmp_path / "A.zarr", dtype="int8", block_size=(64, 8))
    result = rk.solve(store, b, **keywords)
    assert result.converged and error(result.x, rk.solve(A.astype(float), b, **keywords).x) < 1e-7


@pytest.mark.parametrize("weights", [None, np.arange(20_000.0) % 3], ids=["plain", "weighted"])
def test_no_wide_copy_is_made(weights):
    A, b = values_of("int8", (20_000, 500)), np.sin(np.arange(20_000.0))
    result, peak = peak_of(lambda: rk.solve(A, b, weights=weights))
    roots = np.sqrt(np.ones(len(A)) if weights is None else weights)
    assert_solves(result, roots[:, None] * A, roots * b)
    assert peak < 8 * A.size * 0.7


@pytest.mark.parametrize("form", ["lazy", "HDF5"])
def test_scratch_stays_narrow(form, scratch, tmp_path):
    A, b, sizes = values_of("uint8", (40_000, 100)), np.sin(np.arange(40_000.0)), []
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file.create_dataset("A", data=A, compression="lzf")

    def measure(_):
        sizes.append(sum(file.stat().st_size for file in scratch.rglob("*") if file.is_file()))

    source = da.from_array(A, 5000) + 0 if form == "lazy" else tmp_path / "A.h5"
    result = rk.solve(source, b, memory_limit="7MB", cache=True, callback=measure)
    assert_solves(result, A, b)
    assert A.nbytes <= max(sizes) < 1.5 * A.nbytes


@pytest.mark.parametrize("limit", ["1GB", "1MB"])
def test_chunks_that_only_claim_to_be_narrow_keep_their_values(limit):
    A, b = values_of("int8", (20_000, 30)), np.sin(np.arange(20_000.0))
    lazy = da.from_array(A, 1000).map_blocks(lambda a: a / 3, dtype="int8")
    assert_solves(rk.solve(lazy, b, memory_limit=limit, cache=True), A / 3, b)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint16", "float16"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_narrow_store(dtype, form, tmp_path):
    A, b = values_of(dtype, (90, 7)).astype(float), np.sin(np.arange(90.0))
    store = rk.prepare(form(A), tmp_path / "A.zarr", dtype=dtype, block_size=40, compress=True)
    assert store.dtype == dtype and store.description["format_version"] == 3
    assert_solves(rk.solve(store.path, b), A, b, 1e-4)
    assert (store.to_dask().compute() != form(A)).sum() == 0
    if form is np.asarray:
        np.testing.assert_array_equal(zarr.open_group(store.path)["A"][:], A)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("dtype", "value"),
    [
        ("int8", 128),
        ("uint8", -1),
        ("int16", 0.5),
        ("uint16", np.nan),
        ("float16", 0.1),
        ("float16", 1e6),
    ],
)
def test_a_value_that_would_change_is_refused(dtype, value, form, tmp_path):
    A = np.array([[1, 2], [3, value]])
    with pytest.raises(rk.InputError, match=f"{value}.*{dtype}|NaN"):
        rk.prepare(form(A), tmp_path / "A.zarr", dtype=dtype)
    assert not list(tmp_path.iterdir())


def test_the_default_type_is_as_released(tmp_path):
    for dtype, stored in ("int8", "float64"), ("bool", "float64"), ("float16", "float32"):
        store = rk.prepare(values_of(dtype, (9, 3)), tmp_path / dtype)
        assert store.dtype == stored and store.description["format_version"] == 1


def test_the_fixture_of_format_3(tmp_path):
    """An int8 store whose append was committed, and then interrupted."""
    with tarfile.open(ROOT / "tests/fixtures/store_v3_narrow_appending.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    A = np.arange(33.0).reshape(11, 3) ** 2 % 23 - 11
    store = rk.open_matrix(tmp_path / "A.zarr")
    assert store.dtype == "int8" and "appending" in store.description
    store.verify()
    assert_solves(rk.solve(store, np.arange(11.0)), A, np.arange(11.0))
    grown = rk.prepare(A[:2], store.path, append=True)
    np.testing.assert_array_equal(zarr.open_group(grown.path)["A"][:], np.vstack([A, A[:2]]))


FORMS = {
    "array": np.asarray,
    "float32": lambda X: X.astype("float32"),
    "float16": lambda X: X.astype("float16"),
    "sparse": sparse.csr_array,
    "lazy": lambda X: da.from_array(X, (40, 7)),
}


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:sklearn")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(150, 12), (12, 150)])
@pytest.mark.parametrize(("alpha", "intercept"), [(0.0, True), (5.0, True), (5.0, False)])
def test_standardize_agrees_with_scikit_learn(form, shape, alpha, intercept, as_if_large):
    rng = np.random.default_rng(0)
    X = (rng.integers(0, 3, shape) * rng.integers(1, 40, shape[1])).astype("int8")
    X[:, 3] = 7
    y, weights = rng.standard_normal((len(X), 2)), rng.random(len(X))
    scaler = StandardScaler(with_mean=intercept).fit(X, sample_weight=weights)
    peer = Ridge(alpha, fit_intercept=intercept) if alpha else LinearRegression()
    peer.fit(scaler.transform(X), y, weights)
    ours = LeastSquares(alpha, fit_intercept=intercept, standardize=True)
    ours.fit(given := FORMS[form](X), y, weights)
    tolerance = 1e-3 if form == "float32" else 1e-6
    assert error(ours.coef_, peer.coef_ / scaler.scale_) < tolerance
    assert error(np.asarray(ours.predict(given)), peer.predict(scaler.transform(X))) < tolerance


@pytest.mark.parametrize("standardize", [False, True])
def test_the_estimator_makes_no_copy(standardize, scratch):
    X = np.random.default_rng(0).integers(0, 3, (400, 40_000), dtype="int8")
    y, model = X[:, 0] + 1.0, LeastSquares(4e4, standardize=standardize, memory_limit="60MB")
    _, peak = peak_of(lambda: model.fit(X, y).predict(X))
    assert peak < 60e6
    Z = X - X.mean(axis=0)
    Z /= (spreads := Z.std(axis=0) if standardize else 1)
    exact = Z.T @ lapack(Z @ Z.T + 4e4 * np.eye(400), y - y.mean()) / spreads
    assert error(model.coef_, exact) < 1e-6


def test_the_estimator_and_narrow_tiles_on_a_cluster(client):
    X, y = values_of("int8", (6000, 400)), np.sin(np.arange(6000.0))
    scaler = StandardScaler().fit(X)
    exact = Ridge(9.0).fit(scaler.transform(X), y).coef_ / scaler.scale_
    for given in (X, da.from_array(X, 1500)):
        ours = LeastSquares(9.0, standardize=True, client=client).fit(given, y)
        assert error(ours.coef_, exact) < 1e-7
