"""Arrays of every kind reach the same solution."""

import pickle
import threading
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, TransposeCodec

import rebk_dask as rk
from rebk_dask import host
from rebk_dask.matrix.tiles.external import FlatFileTiles
from rebk_dask.readers.arrays.in_process import in_memory
from tests.helpers import assert_solves, lapack, make_system

A, b = make_system(90, 14)
NAMES = [f"c{k}" for k in range(14)]
FRAME = pd.DataFrame(A, columns=NAMES)


def zarr_path(folder, name=None, data=A, **settings):
    zarr.create_array(folder / "own.zarr", name=name, data=data, **{"chunks": (20, 6)} | settings)
    return folder / "own.zarr"


def memmap(folder, order):
    np.save(folder / "A.npy", np.asarray(A, order=order))
    return np.load(folder / "A.npy", mmap_mode="r")


def hdf5_dataset(folder):
    return h5py.File(folder / "A.h5", "w").create_dataset(
        "A", data=A, chunks=(7, 5), compression="gzip"
    )


def unknown_size():
    padded = da.from_array(np.vstack([A, A[:25] + 100]), 20)
    return padded[padded[:, 0] < 50]


def xarray_file(folder):
    xr.Dataset({"A": (("i", "j"), A)}).to_zarr(folder / "x.zarr", consolidated=False)
    return xr.open_dataset(folder / "x.zarr", engine="zarr", consolidated=False)["A"]


SOURCES = {
    "irregular": lambda _: da.from_array(A, ((1, 50, 39), (13, 1))),
    "empty chunks": lambda _: da.from_array(A, ((0, 50, 0, 40), (4, 0, 10))),
    "unknown size": lambda _: unknown_size(),
    "tiny chunks": lambda _: da.from_array(A, (2, 2)),
    "from_zarr": lambda f: da.from_zarr(str(zarr_path(f))),
    "zarr 2": lambda f: zarr_path(f, zarr_format=2),
    "zarr 2, raw, Fortran": lambda f: zarr_path(f, zarr_format=2, order="F", compressors=None),
    "zarr 2, raw, big-endian": lambda f: zarr_path(
        f, data=A.astype(">f8"), zarr_format=2, compressors=None
    ),
    "zarr 3, big-endian": lambda f: zarr_path(
        f, serializer=BytesCodec(endian="big"), compressors=None
    ),
    "zarr 3, transposed": lambda f: zarr_path(
        f, filters=[TransposeCodec(order=(1, 0))], compressors=None
    ),
    "zarr 3, gzip": lambda f: zarr_path(f, compressors=GzipCodec()),
    "zarr 3, blosc": lambda f: zarr_path(f, compressors=BloscCodec()),
    "zarr 3, other keys": lambda f: zarr_path(
        f, compressors=None, chunk_key_encoding={"name": "v2", "separator": "."}
    ),
    "sharded": lambda f: zarr_path(f, shards=(40, 12), compressors=None),
    "in a group": lambda f: zarr_path(f, name="deep/matrix"),
    "member of a group": lambda f: zarr.open_group(
        zarr_path(f, name="deep/matrix", compressors=None)
    )["deep/matrix"],
    "memmap": lambda f: memmap(f, "C"),
    "Fortran memmap": lambda f: memmap(f, "F"),
    "view of a memmap": lambda f: memmap(f, "F").T.T,
    "h5py": hdf5_dataset,
    "xarray": lambda _: xr.DataArray(A),
    "lazy xarray": lambda _: xr.DataArray(A).chunk(30),
    "xarray file": xarray_file,
    "pandas": lambda _: FRAME,
    "dask frame": lambda _: dd.from_pandas(FRAME, npartitions=4),
    "lists": lambda _: A.tolist(),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_array(kind, tmp_path, monkeypatch):
    # Or chunks this small would be merged, and never read as bare files.
    monkeypatch.setattr("rebk_dask.matrix.tiles.external.TILE_BYTES", 64)
    source = SOURCES[kind](tmp_path)
    assert_solves(rk.solve(source, b), A, b)
    np.testing.assert_array_equal(
        rk.prepare(source, tmp_path / "A.zarr", block_size=8).to_dask(), A
    )


@pytest.mark.parametrize(
    "kind", ["empty chunks", "unknown size", "sharded", "memmap", "h5py", "dask frame"]
)
def test_on_a_cluster(kind, tmp_path, client):
    assert_solves(rk.solve(SOURCES[kind](tmp_path), b, client=client), A, b)


@pytest.mark.parametrize(
    "form",
    [
        list,
        pd.Series,
        xr.DataArray,
        lambda v: v[:, None],
        lambda v: da.from_array(v, 7),
        lambda v: dd.from_pandas(pd.Series(v), npartitions=3),
    ],
)
@pytest.mark.parametrize("source", [A, da.from_array(A, 25)])
def test_every_kind_of_b(form, source):
    x = rk.solve(source, form(b)).x
    assert x.ndim == np.ndim(np.asarray(form(b)))
    np.testing.assert_allclose(x.ravel(), lapack(A, b))


@pytest.mark.parametrize(
    "wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, npartitions=3)]
)
def test_a_frame_can_hold_b(wrap):
    frame = wrap(FRAME.assign(city="Oslo", y=b))
    with pytest.raises(rk.InputError, match="column 15 .'city'.*--columns 1-14"):
        rk.solve(frame, target="y")
    result = rk.solve(frame, target="y", columns=NAMES[:3], intercept=True)
    assert result.column_names == ("intercept", "c0", "c1", "c2")
    assert_solves(result, np.column_stack([np.ones(90), A[:, :3]]), b)


@pytest.mark.parametrize("memory_limit", [None, "400kB"])
def test_a_kept_lazy_input_is_evaluated_once_with_its_b(memory_limit, scratch):
    M, _ = make_system(2000, 40)
    calls, lock = Counter(), threading.Lock()

    def counted(chunk, block_id=None):
        with lock:
            calls[block_id] += 1
        return chunk

    lazy = da.from_array(M, (100, 40)).map_blocks(counted, meta=M[:0]).rechunk((150, 20))
    result = rk.solve(lazy, lazy @ np.ones(40), memory_limit=memory_limit, cache=True)
    assert_solves(result, M, M @ np.ones(40))
    assert set(calls.values()) == {1}
    assert ("scratch store" in str(result.plan)) == bool(memory_limit)
    assert not list(scratch.iterdir())


def test_a_compressed_array_is_staged_only_where_there_is_room(tmp_path, scratch, monkeypatch):
    M, v = make_system(2000, 40)
    stored, seen = zarr_path(tmp_path, data=M, chunks=(100, 40)), []
    staged = rk.solve(
        stored, v, memory_limit="600kB", callback=lambda _: seen.extend(scratch.iterdir())
    )
    assert seen
    assert not list(scratch.iterdir())
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 1000}))
    for result in (staged, rk.solve(stored, v, memory_limit="600kB")):
        assert_solves(result, M, v)
        assert ("scratch" in str(result.plan)) == (result is staged)
    with pytest.raises(rk.InputError, match="temporary-directory"):
        rk.solve(da.from_array(M, 100), v, memory_limit="600kB", cache=True)


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
def test_scratch_data_are_removed_after_a_failure(failure, scratch):
    def fail():
        raise failure

    late = da.from_delayed(dask.delayed(fail)(), (100, 40), float)
    with pytest.raises(failure):
        rk.solve(
            da.concatenate([da.ones((2000, 40), chunks=100), late]),
            np.ones(2100),
            memory_limit="400kB",
        )
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("compressors", [None, "auto"])
def test_a_missing_chunk_of_a_users_array_is_its_fill_value(tmp_path, compressors, monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.tiles.external.TILE_BYTES", 64)
    path = zarr_path(tmp_path, fill_value=0.25, compressors=compressors)
    (path / "c/1/0").unlink()
    filled = A.copy()
    filled[20:40, :6] = 0.25
    assert_solves(rk.solve(path, b), filled, b)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "A.npy", np.array([[Trap()]]))
    np.savez(tmp_path / "A.npz", A=np.array([[Trap()]]))
    (tmp_path / "A.pkl").write_bytes(pickle.dumps(Trap()))
    zarr.create_array(
        tmp_path / "A.zarr",
        shape=(1, 1),
        dtype=float,
        zarr_format=2,
        compressors=numcodecs.Pickle(),
    )
    (tmp_path / "A.zarr/0.0").write_bytes(pickle.dumps(Trap()))
    for name in ("A.npy", "A.npz", "A.pkl", "A.zarr"):
        with pytest.raises(rk.InputError):
            rk.solve(tmp_path / name, [1])


@pytest.mark.skipif(host.sys.platform == "win32", reason="Windows does not replace a mapped file")
def test_a_memmap_keeps_its_values_when_its_file_is_replaced(tmp_path):
    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    assert isinstance(in_memory(mapped, 10**8), FlatFileTiles)
    np.save(tmp_path / "new.npy", 2 * A)
    (tmp_path / "new.npy").replace(tmp_path / "A.npy")
    assert_solves(rk.solve(mapped, b), A, b)


def test_pandas_rows_are_never_paired_across_labels():
    shuffled = pd.Series(b).sort_values()
    with pytest.raises(rk.InputError, match="index of b differs"):
        rk.solve(FRAME, shuffled)
    with pytest.raises(rk.InputError, match="index of weights differs"):
        rk.solve(FRAME, b, weights=shuffled.abs())
    assert_solves(rk.solve(FRAME, shuffled.loc[FRAME.index]), A, b)


def test_a_column_name_given_for_b_points_to_target():
    with pytest.raises(rk.InputError, match="use target"):
        rk.solve(FRAME, "c3")
