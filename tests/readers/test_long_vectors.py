"""b and the weights are never whole in memory, whatever holds them."""

from contextlib import ExitStack

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

import rebk_dask as rk
from rebk_dask.formulation.options import Options
from rebk_dask.matrix.gathering import Gatherer
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.solving.opening import Opening

ROWS, LIMIT = 30_000, 1_400_000
RANDOM = np.random.default_rng(0)
A, W = RANDOM.standard_normal((ROWS, 3)), RANDOM.random(ROWS)


def opened(cleanup, A, b=None, **keywords):
    opening = Opening.of(A, b, Options.of(memory_limit=LIMIT, **keywords), cleanup)
    session = opening.session()
    return session, session.data.weights


def weighted_fit(b):
    return np.linalg.lstsq(A * np.sqrt(W)[:, None], (b.T * np.sqrt(W)).T)[0]


def saved(save, name):
    def holder(b, folder, cleanup):
        save(folder / name, b)
        return folder / name

    return holder


def in_zarr(b, folder, cleanup=None, **settings):
    return zarr.create_array(folder / "b.zarr", data=b, chunks=(7000, *b.shape[1:]), **settings)


def in_hdf5(b, folder, cleanup):
    file = cleanup.enter_context(h5py.File(folder / "b.h5", "w"))
    return file.create_dataset("b", data=b, chunks=True)


def in_xarray(b, folder, cleanup):
    xr.DataArray(b, name="b").to_netcdf(folder / "b.nc")
    return cleanup.enter_context(xr.open_dataarray(folder / "b.nc"))


def mapped(b, folder, cleanup):
    np.save(folder / "b.npy", b)
    return np.load(folder / "b.npy", mmap_mode="r")


HOLDERS = {
    "npy": saved(np.save, "b.npy"),
    "npz": saved(lambda path, b: np.savez(path, b=b), "b.npz"),
    "zarr path": saved(lambda path, b: in_zarr(b, path.parent), "b.zarr"),
    "zarr": in_zarr,
    "bare zarr": lambda b, folder, _: in_zarr(b, folder, compressors=None),
    "from_zarr": lambda b, folder, _: da.from_zarr(in_zarr(b, folder)),
    "hdf5": in_hdf5,
    "xarray": in_xarray,
    "data set": lambda *given: in_xarray(*given).to_dataset(),
    "memmap": mapped,
    "dask": lambda b, *_: da.from_array(b, chunks=(7000, *[2] * (b.ndim - 1))),
    "unknown rows": lambda b, *_: da.from_array(b, 7000).map_blocks(
        np.copy, chunks=((np.nan,) * 5, *b.shape[1:])
    ),
}
FLAT = {
    "csv": saved(np.savetxt, "b.csv"),
    "parquet": saved(lambda path, b: pd.DataFrame({"b": b}).to_parquet(path), "b.parquet"),
    "one row": saved(lambda path, b: np.save(path, b[None]), "b.npy"),
    "sparse": saved(lambda path, b: sparse.save_npz(path, sparse.csr_array(b[:, None])), "b.npz"),
    "series": lambda b, *_: dd.from_pandas(pd.Series(b), npartitions=3),
}


@pytest.mark.parametrize(
    ("holder", "trailing"),
    [(name, trailing) for name in HOLDERS for trailing in [(), (3,), (3, 2)]]
    + [(name, ()) for name in FLAT],
)
def test_a_long_b_stays_out_of_memory(holder, trailing, tmp_path):
    b = RANDOM.standard_normal((ROWS, *trailing))
    b[5] = np.nan if holder != "csv" else 0
    (scratch := tmp_path / "scratch").mkdir()
    with dask.config.set(temporary_directory=scratch), ExitStack() as cleanup:
        given = (HOLDERS | FLAT)[holder](b, tmp_path, cleanup)
        session, _ = opened(cleanup, A, given, missing="drop")
        assert isinstance(session.data.b, Vectors) and not session.data.b.tiles.in_memory
        np.testing.assert_array_equal(session.data.b.whole(), b, strict=True)
        if holder in ("npy", "zarr path", "zarr", "from_zarr", "memmap") and len(trailing) < 2:
            assert not any(scratch.iterdir())
    assert not any(scratch.iterdir())


@pytest.mark.parametrize("rows", [50, 20_000])
@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array])
def test_pieces_are_gathered_in_any_order(rows, kind, tmp_path):
    whole = RANDOM.standard_normal((rows, 5))
    gatherer = Gatherer(5, float, 1, lambda: tmp_path)
    for row in RANDOM.permutation(range(0, rows, step := rows // 7)):
        for columns in (slice(3, 5), slice(0, 3)):
            gatherer.add(row, columns.start, kind(whole[row : row + step, columns]))
    found = gatherer.finish(whole.shape)
    np.testing.assert_array_equal(found.whole() if rows > 50 else found, whole)


def test_lazy_vectors_stay_on_the_workers(client):
    b = RANDOM.standard_normal(ROWS)
    frame = dd.from_pandas(pd.DataFrame(A).assign(y=b, w=W).rename(columns=str), npartitions=3)
    with ExitStack() as cleanup:
        session, weights = opened(cleanup, frame, target="y", weights="w", client=client)
        for vectors, expected in ((session.data.b, b), (weights, W)):
            assert isinstance(vectors.tiles, PersistedTiles)
            np.testing.assert_array_equal(vectors.whole(), expected)
    assert not weights.tiles.futures


TABLES = {
    "pandas": lambda frame, folder: frame,
    "sparse": lambda frame, folder: frame.astype(pd.SparseDtype(float, 0)),
    "dask": lambda frame, folder: dd.from_pandas(frame, npartitions=3),
    "csv": lambda frame, folder: frame.to_csv(folder / "t.csv", index=False) or folder / "t.csv",
    "parquet": lambda frame, folder: frame.to_parquet(folder / "t.pq") or folder / "t.pq",
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("targets", [[], ["y"], ["y", "v"]])
@pytest.mark.parametrize("limit", [None, "4MB"])
def test_weights_name_a_column(table, targets, limit, tmp_path):
    b = RANDOM.standard_normal((ROWS, 2) if targets[1:] else ROWS)
    frame = pd.DataFrame({"w (kg)": W} | dict(zip("pqr", A.T, strict=True)))
    if targets:
        frame[targets] = b.reshape(ROWS, -1)
    result = rk.solve(
        TABLES[table](frame, tmp_path),
        None if targets else b,
        target=targets or None,
        weights="w (kg)",
        memory_limit=limit,
    )
    np.testing.assert_allclose(result.x, weighted_fit(b), rtol=1e-7, strict=True)
    assert (result.column_names, result.target_names) == (tuple("pqr"), tuple(targets) or None)


def test_a_file_of_weights_wins_over_a_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("w", W)
    b, frame = RANDOM.standard_normal(ROWS), pd.DataFrame(A, columns=list("pqw"))
    np.testing.assert_allclose(rk.solve(frame, b, weights="w").x, weighted_fit(b), rtol=1e-7)
    with pytest.raises(rk.InputError, match=r"file v does not exist.*no column named 'v'"):
        rk.solve(frame, b, weights="v")
    with pytest.raises(rk.InputError, match="only of a table"):
        rk.solve(A, b, weights="v")


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_an_intercept_needs_no_copy(kind, tmp_path):
    store, b = rk.prepare(kind(A), tmp_path / "A.zarr", block_size=(2000, 2)), W
    with ExitStack() as cleanup:
        assert opened(cleanup, store, b, intercept=True)[0].found.passes == 0
    result = rk.solve(store, b, intercept=True, memory_limit=1_400_000)
    expected = np.linalg.lstsq(np.c_[np.ones(ROWS), A], b)[0]
    np.testing.assert_allclose(result.x, expected, atol=1e-9)
