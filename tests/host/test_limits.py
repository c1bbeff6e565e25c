"""The limits on chunks, in a process that has too little memory to list so many."""

import json

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import rebk_dask as rk
from rebk_dask.matrix.store import layout
from rebk_dask.readers.arrays import small_chunks
from tests.host.processes import linux_only, output_of

SHAPE = 100_000, 2000
A, b, _ = rk.problems.type2(40, 3)

CAPPED = """
import json, resource, sys
import dask.array as da, h5py, netCDF4, numpy as np, psutil, xarray as xr, zarr
import rebk_dask as rk
from rebk_dask.estimators import LeastSquares
small, b = np.eye(3), np.ones(100_000)
many = da.ones((100_000, 2000), chunks=1)
unmasked = xr.open_dataset('a.nc', decode_cf=False).A
unmasked.attrs.clear()
rk.solve(small, b[:3])
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 2**29,) * 2)
said = {}
for call in sys.argv[1:]:
    try:
        said[call] = str(eval(call))
    except Exception as error:
        said[call] = repr(error)
print(json.dumps(said))
"""
TOO_MANY = [
    "rk.solve('a.zarr', b)",
    "rk.solve('sharded.zarr', b)",
    "rk.solve('group.zarr', b)",
    "rk.solve(zarr.open('a.zarr'), b)",
    "rk.solve(small, b[:3], x0=zarr.open('vector.zarr'))",
    "rk.solve(small, 'vector.zarr')",
    "rk.solve(small, b[:3], penalty='a.zarr')",
    "rk.prepare('a.zarr', 'new')",
    "rk.solve(da.from_zarr('a.zarr', chunks=10_000), b)",
    "rk.solve(xr.open_zarr('group.zarr', chunks=None, consolidated=False), b)",
    "LeastSquares().fit(zarr.open('a.zarr'), b)",
    "rk.solve('a.h5', b, variable='A')",
    "rk.solve(h5py.File('a.h5')['A'], b)",
    "rk.solve(h5py.File('a.h5')['A'].astype('f4'), b)",
    "rk.solve(da.from_array(h5py.File('a.h5')['A'], chunks=10_000), b)",
    "rk.solve(small, h5py.File('a.h5')['cube'])",
    "rk.solve('a.h5', b[:2], variable='sparse')",
    "rk.solve('a.nc', b)",
    "rk.solve(netCDF4.Dataset('a.nc')['A'], b)",
    "rk.solve(xr.open_dataset('a.nc'), b)",
    "rk.solve(xr.open_dataset('a.nc', chunks=10_000).A, b)",
    "rk.solve(many, b)",
    "rk.solve([many, many], b)",
    "rk.solve(xr.DataArray(many), b)",
    "rk.solve(xr.Dataset({'A': (('i', 'j'), many)}), b)",
    "rk.solve(small, many)",
    "rk.solve(small, b[:3], weights=many)",
    "rk.solve(small, b[:3], bounds=(many, None))",
    "rk.submit(many, b).result()",
    "rk.lstsq(many, b)",
    "rk.prepare(many, 'new')",
    "LeastSquares().fit(many, b)",
    "rk.open_matrix('store')",
]
# With 400,000 chunks, which HDF5 could not read at once under the cap.
ALLOWED = [
    "rk.solve(h5py.File('a.h5')['fewer'], b[:2000]).converged",
    "rk.solve(unmasked[:2000, :200], b[:2000]).converged",
]


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    tiny = {"shape": SHAPE, "chunks": (1, 1), "dtype": "f8"}
    zarr.create_array(folder / "a.zarr", **tiny)
    zarr.create_array(folder / "sharded.zarr", shards=(1000, 1000), **tiny)
    zarr.create_group(folder / "group.zarr").create_array("A", dimension_names=["i", "j"], **tiny)
    zarr.create_array(folder / "vector.zarr", shape=(2 * 10**8,), chunks=(1,), dtype="f8")
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("A", **tiny)
        file.create_dataset("fewer", (2000, 200), "f8", chunks=(1, 1), fillvalue=1)
        file.create_dataset("cube", (2000, 1000, 100), "f8", chunks=(1, 1, 1))
        file["sparse/indptr"] = [0, 10**8, 2 * 10**8]
        file["sparse"].attrs["shape"] = 2, 3
        for name in ("data", "indices"):
            file["sparse"].create_dataset(name, (2 * 10**8,), "i1", chunks=(1,))
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        for name, length in zip("ij", SHAPE, strict=True):
            file.createDimension(name, length)
        file.createVariable("A", "f8", ("i", "j"), chunksizes=(1, 1), fill_value=1)
    store = rk.prepare(A, folder / "store")
    layout.write_description(store.root, store.description | {"shape": SHAPE, "tile_shape": (1, 1)})
    return json.loads(output_of(CAPPED, *ALLOWED, *TOO_MANY, cwd=folder))


@linux_only
@pytest.mark.parametrize("call", TOO_MANY)
def test_too_many_chunks_are_refused(call, said):
    assert said[call].startswith("InputError")
    assert "has 200,000,000 chunks, and the limit is 1e+07" in said[call]


@linux_only
@pytest.mark.parametrize("call", ALLOWED)
def test_many_chunks_within_the_limit_take_little_memory(call, said):
    assert said[call] == "True"


def test_the_chunks_of_a_file_do_not_count_once_it_is_loaded(monkeypatch):
    loaded = xr.DataArray(A, dims=("i", "j"))
    loaded.encoding["preferred_chunks"] = {"i": 1, "j": 1}
    monkeypatch.setattr("rebk_dask.matrix.stream.MOST_CHUNKS", 100)
    assert rk.solve(loaded, b).converged


def test_an_array_that_is_read_in_place_has_the_limit_on_bytes():
    vast = zarr.create_array({}, shape=(10**10, 10**5), chunks=(10**6, 10**4), dtype="f8")
    with pytest.raises(rk.InputError, match="claims 8e.15 bytes"):
        rk.solve(vast, b)


def test_chunks_that_hold_nothing_are_refused(tmp_path):
    zarr.create_array(tmp_path, data=A, zarr_format=2)
    metadata = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(json.dumps(metadata | {"chunks": [0, 3]}))
    with pytest.raises(rk.InputError):
        rk.solve(tmp_path, b)


def test_no_store_is_begun_that_would_have_too_many_tiles(tmp_path):
    vast = zarr.create_array({}, shape=(10**10, 1000), chunks=(10**4, 1000), dtype="f8")
    with pytest.raises(rk.InputError, match="over 1e.07 tiles. Raise memory_limit"):
        rk.prepare(vast, tmp_path / "store", memory_limit="10MB")
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("chunks", [(1, 1, 1), (2, 3, 2), (4, 1, 9), (20, 20, 20)])
@pytest.mark.parametrize("region", [np.s_[:,], np.s_[3:12, 1:6], np.s_[5:5,], np.s_[1:99, :, 2:]])
def test_parts_make_up_the_region(region, chunks, monkeypatch):
    monkeypatch.setattr(small_chunks, "CHUNKS_A_READ", 7)
    values = np.arange(13 * 8 * 5).reshape(13, 8, 5)
    chunk_of = np.ravel_multi_index(
        [index // size for index, size in zip(np.indices(values.shape), chunks, strict=True)],
        values.shape,
    )
    touched = []

    def read(part):
        touched.append(np.unique(chunk_of[part]))
        return values[part]

    whole = small_chunks.read_in_parts(read, region, values.shape, chunks)
    np.testing.assert_array_equal(whole, values[region], strict=True)
    assert max(map(len, touched)) <= 7
    assert sum(map(len, touched)) == len(np.unique(chunk_of[region]))  # none is read twice
