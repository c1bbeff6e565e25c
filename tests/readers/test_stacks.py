"""Lists of stores, paths and arrays."""

import itertools
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import rebk_dask as rk
from tests.helpers import assert_clean, assert_solves, error


def npy(rows, path):
    np.save(path := path.with_suffix(".npy"), rows)
    return path


def hdf5(rows, path):
    with h5py.File(path := path.with_suffix(".h5"), "w") as file:
        file["A"] = rows
    return str(path)


def csv(rows, path):
    np.savetxt(path := path.with_suffix(".csv"), rows, delimiter=",")
    return path


FORMS = {
    "store": lambda rows, path: rk.prepare(rows, path, block_size=(7, 5)),
    "narrow store": lambda rows, path: rk.prepare(rows, path, dtype="int8", block_size=(9, 3)).path,
    "sparse store": lambda rows, path: rk.prepare(sparse.csr_array(rows), path, compress=True),
    "Zarr": lambda rows, path: zarr.create_array(path, data=rows, chunks=(11, 4)),
    "array": lambda rows, path: rows,
    "single": lambda rows, path: rows.astype("float32"),
    "sparse": lambda rows, path: sparse.coo_array(rows),
    "lazy": lambda rows, path: da.from_array(rows, 6) + 0,
    "npy": npy,
    "HDF5": hdf5,
    "CSV": csv,
}


def drawn(seed, folder):
    rng = np.random.default_rng(seed)
    forms = ["store", *rng.choice(list(FORMS), rng.integers(1, 5))]
    n, density = rng.choice([12, 150]), rng.choice([0.2, 1])
    shapes = [(rng.integers(2, 25), n) for _ in forms]
    blocks = [rng.integers(-9, 9, shape) * (rng.random(shape) < density) * 1.0 for shape in shapes]
    given = [FORMS[form](blocks[k], folder / str(k)) for k, form in enumerate(forms)]
    order = rng.permutation(len(forms))
    A = np.vstack([blocks[k] for k in order])
    return [given[k] for k in order], A, rng.standard_normal(len(A))


@pytest.mark.parametrize("seed", range(30))
def test_blocks_of_any_format_chunking_and_type(seed, tmp_path):
    given, A, b = drawn(seed, tmp_path)
    assert_solves(rk.solve(given, b, cache=["auto", False][seed % 2]), A, b)
    store = rk.prepare(given, tmp_path / "whole.zarr").to_dask().compute()
    np.testing.assert_array_equal(store.toarray() if sparse.issparse(store) else store, A)
    keywords = [
        {"method": "rebk", "damp": 9.0},
        {"weights": np.arange(len(A)) + 1.0},
        {"intercept": True},
    ]
    keywords = keywords[seed % 3]
    assert error(rk.solve(given, b, **keywords).x, rk.solve(A, b, **keywords).x) < 1e-6


def test_on_a_cluster_each_block_travels_in_its_own_way(tmp_path, client):
    A = np.random.default_rng(0).integers(-9, 9, (20 * len(FORMS), 12)) * 1.0
    pairs = zip(FORMS.items(), np.split(A, len(FORMS)), strict=True)
    given, b = [form(rows, tmp_path / name) for (name, form), rows in pairs], np.sin(A[:, 0])
    for cache in ("auto", False):
        assert_solves(rk.solve(given, b, client=client, cache=cache), A, b)
    assert_clean(client)
    run = rk.submit(given, b, client=client, name="stack")
    assert_solves(run.result(), A, b)
    run.forget()


def test_stores_are_read_where_they_lie(tmp_path, scratch):
    A, b = np.random.default_rng(0).standard_normal((30_000, 100)), np.ones(30_000)
    stores = [
        rk.prepare(A[:29_000], tmp_path / "0", memory_limit="8MB"),
        rk.prepare(A[29_000:], tmp_path / "1"),
    ]
    tracemalloc.start()
    result = rk.solve(stores, b, memory_limit="12MB", callback=lambda _: any(scratch.iterdir()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_solves(result, A, b)
    assert peak < 14e6


@pytest.fixture
def table():
    values = np.random.default_rng(0).standard_normal((90, 5))
    return pd.DataFrame(values, columns=["a", "b", "c", "y", "z"])


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[::2])
def test_names_are_matched_and_own_bs_stack(order, long, table, tmp_path, monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.store.strips.WHOLE_BYTES", 0 if long else 2**20)
    table[30:60][["z", "c", "a", "y", "b"]].to_csv(tmp_path / "1.csv", index=False)
    store = rk.prepare(
        table[:30][["b", "c", "a", "y", "z"]], tmp_path / "0", target=["z", "y"], block_size=2
    )
    given = [[store, tmp_path / "1.csv", table[60:]][k] for k in order]
    result = rk.solve(given, target=["y", "z"])
    assert_solves(result, table[list(result.column_names)], table[list(result.target_names)])


def test_a_mismatch_names_the_block(table, tmp_path):
    store = rk.prepare(table, tmp_path / "0", target="y")
    table.rename(columns={"c": "see"}).to_parquet(tmp_path / "1.parquet")
    with pytest.raises(
        rk.InputError, match=r"block 1 of A \(.*1.parquet\).* lacks 'c' and has 'see'"
    ):
        rk.solve([store, tmp_path / "1.parquet"], target="y")
    with pytest.raises(rk.InputError, match="block 1 of A has 3 and block 0"):
        rk.solve([store, np.ones((2, 3))], np.ones(92))
    with pytest.raises(rk.InputError, match="b is missing.* not block 1 of A"):
        rk.solve([store, np.ones((2, 4))])
    with pytest.raises(rk.InputError, match="block 1 of A .*nothing.zarr does not exist"):
        rk.solve([store, tmp_path / "nothing.zarr"])
    with pytest.raises(rk.InputError, match="In block 1 of A: .* 2 dimensions"):
        rk.solve([store, np.ones(4)])
    with pytest.raises(rk.InputError, match="target does not apply"):
        rk.solve([store, store], target="y")


def test_a_lazy_b_belongs_to_the_lazy_blocks():
    blocks = [da.zeros((n, 3)).map_blocks(lambda a: np.random.rand(*a.shape)) for n in (9, 8)]
    b = da.concatenate([block @ np.arange(3.0) for block in blocks])
    assert error(rk.solve(blocks, b).x, np.arange(3.0)) < 1e-10
    frame = dd.from_array(np.eye(6), chunksize=2).shuffle(0, shuffle_method="disk")
    with pytest.raises(rk.InputError, match="block 1 of A comes from a shuffle"):
        rk.solve([np.eye(6), frame], np.arange(12.0))


def test_a_block_that_changes_is_an_error(tmp_path):
    A = np.random.default_rng(0).standard_normal((40, 5))
    given = [rk.prepare(A[:20], tmp_path / "0"), npy(A[20:], tmp_path / "1")]
    with pytest.raises(rk.StoreError, match="1.npy changed"):
        rk.solve(given, A[:, 0], callback=lambda _: npy(-A[20:], tmp_path / "1"))


def test_a_store_that_drops_gaps_does_so_in_a_stack(table, tmp_path):
    table.iloc[4, 1] = table.iloc[7, 3] = np.nan
    stores = [rk.prepare(table[:50], tmp_path / "0", target="y", missing="drop")]
    stores.append(rk.prepare(table[50:], tmp_path / "1", target="y"))
    assert_solves(rk.solve(stores), table.dropna().drop(columns="y"), table.dropna().y)
