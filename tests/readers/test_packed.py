"""Packed and masked values, against netCDF4 and xarray."""

from contextlib import ExitStack

import fsspec
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import rebk_dask as rk
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.sources import read_vectors
from tests.helpers import assert_solves, make_system
from tests.readers.reading import read

A, b = make_system(40, 5)
CLASSIC = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"
pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated|multiple fill|_FillValue)")

STORED = {
    "default fill": ("f4", {}),
    "default integer fill": ("i4", {}),
    "packed": ("i2", {"scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -5}),
    "single": ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(3)}),
    "missing": ("f8", {"missing_value": [7.0, 9.0], "_FillValue": 1e20}),
    "unsigned": ("i1", {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5}),
    "range": ("i2", {"valid_range": np.array([-90, 80], "i2"), "scale_factor": 0.5}),
    "least": ("f4", {"valid_min": np.float32(-70)}),
}


def vectors(value):
    with ExitStack() as cleanup:
        return np.asarray(read_vectors(value, "b", Context(10**8, cleanup)))


def write_netcdf(path, kind, dtype, attrs):
    """The last rows of A are never written. Returns what the library reads."""
    attrs = dict(attrs)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("y", None), file.createDimension("x", 5)
        file.createVariable("y", "f8", "y")[:] = np.arange(40)
        file.title = "a title"
        variable = file.createVariable(
            "A", dtype, ("y", "x"), fill_value=attrs.pop("_FillValue", None)
        )
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[:36] = np.arange(-100, 80).reshape(36, 5)
    with netCDF4.Dataset(path) as file:
        return file["A"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF4_CLASSIC", *CLASSIC])
def test_netcdf_is_read_as_its_library_reads_it(kind, stored, tmp_path):
    expected = write_netcdf(path := tmp_path / "a.nc", kind, *STORED[stored])
    assert np.isnan(expected[36:]).all() and np.isfinite(expected).any()
    with ExitStack() as stack:
        files = [stack.enter_context(netCDF4.Dataset(path)) for _ in range(2)]
        files[1].set_auto_maskandscale(False)
        if kind in CLASSIC[:2]:
            files.append(stack.enter_context(scipy.io.netcdf_file(path, mmap=False)))
        if kind not in CLASSIC:
            files.append(stack.enter_context(h5py.File(path)))
        if stored not in ("range", "least"):  # which xarray ignores
            ways = [{}, {"mask_and_scale": False}, {"chunks": 16}]
            ways += [{"chunks": 16, "mask_and_scale": False}]
            ways += [{"engine": "scipy"}] * (kind in CLASSIC[:2])
            files += [stack.enter_context(xr.open_dataset(path, **way)) for way in ways]
        arrays = [f["A"] if hasattr(f, "__getitem__") else f.variables["A"] for f in files]
        for source in (path, *files, *arrays):
            matrix, stream = read(source, missing="drop")
            assert_array_equal(matrix, expected, str(source))
            assert_array_equal(vectors(source), expected, str(source))
            assert stream.b is None  # y is a coordinate
            assert stream.dtype == ("f4" if STORED[stored][0] == "f4" else "f8")
        assert files[0]["A"].mask and not files[1]["A"].mask


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.002, "add_offset": 1.5, "_FillValue": -32768},
        {"dtype": "i2", "scale_factor": 0.5, "missing_value": -99},
        {
            "dtype": "i1",
            "scale_factor": 0.1,
            "add_offset": -15,
            "_Unsigned": "true",
            "_FillValue": -1,
        },
        {"dtype": "f4", "_FillValue": -999.9},
        {"_FillValue": 0.0},
        {},
    ],
)
def test_zarr_is_read_as_xarray_reads_it(version, encoding, tmp_path):
    values, path = A.copy(), tmp_path / "a.zarr"
    values[3, 1], values[4, 2] = np.nan, 0
    encodings = {"A": {**encoding, "chunks": (7, 3)}}
    xr.Dataset({"A": (("i", "j"), values)}).to_zarr(path, encoding=encodings, zarr_format=version)
    expected = xr.open_zarr(path).A.values
    assert np.isnan(expected[3, 1])
    group, raw = zarr.open(path), xr.open_zarr(path, mask_and_scale=False)
    for source in (path, path / "A", group, group["A"], raw, raw.A, raw.A.compute()):
        assert_array_equal(read(source, missing="drop")[0], expected)
        assert_array_equal(vectors(source), expected)


@pytest.mark.parametrize("version", [2, 3])
def test_zeros_in_plain_zarr_and_hdf5_are_data(version, tmp_path):
    values = (A * 3).astype("i2")
    values[0] = 0, -32767, 0, 0, 1
    zarr.create_array(tmp_path / "a.zarr", data=values, zarr_format=version, fill_value=0)
    xr.Dataset({"A": (("i", "j"), values)}).to_zarr(tmp_path / "x.zarr", zarr_format=version)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=values, fillvalue=1)
    opened = xr.open_zarr(tmp_path / "x.zarr"), xr.DataArray(values)
    for source in (*tmp_path.iterdir(), *opened):
        assert_array_equal(read(source)[0], values)


def test_a_packed_array_is_decoded_on_the_workers(tmp_path, client):
    packing = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 1.5, "_FillValue": -32768}
    data, path = xr.Dataset({"A": (("i", "j"), A), "b": ("i", b / 9)}), tmp_path / "a.zarr"
    data.to_zarr(path, encoding={"A": {**packing, "chunks": (10, 5)}, "b": packing})
    decoded = xr.open_zarr(path).compute()
    for source in (path, xr.open_zarr(path, mask_and_scale=False)):
        assert_solves(rk.solve(source, client=client), decoded.A.values, decoded.b.values)


def test_gaps_are_refused_or_dropped(tmp_path):
    expected = write_netcdf(tmp_path / "a.nc", "NETCDF4", "f8", {"valid_max": 1e3})
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["A"][:36] = A[:36]
    masked = np.ma.array(A, mask=np.isnan(expected))
    for source in (tmp_path / "a.nc", masked, list(masked)):
        with pytest.raises(rk.InputError, match="missing="):
            rk.solve(source, b)
        np.testing.assert_allclose(
            rk.solve(source, b, missing="drop").x, np.linalg.lstsq(A[:36], b[:36])[0], rtol=1e-6
        )
    assert np.isfinite(masked.data).all()


@pytest.mark.parametrize("kind", CLASSIC)
def test_classic_files_remote_and_truncated(kind, tmp_path):
    expected = write_netcdf(path := tmp_path / "a.nc", kind, "f8", {"units": "m"})
    fsspec.filesystem("memory").pipe(remote := f"memory://{tmp_path}/a.nc", path.read_bytes())
    assert_array_equal(read(remote)[0], expected)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(rk.InputError, match="a.nc is truncated"):
        read(path)


@pytest.mark.parametrize("suffix", ["nc", "nc3", "zarr", "open"])
def test_axes_are_paired_by_name_and_coordinates_are_no_candidates(suffix, tmp_path):
    cube = np.random.default_rng(0).random((3, 40, 2))
    data = xr.Dataset(
        {
            "design": (("time", "term"), A),
            "pixels": (("y", "time", "x"), cube),
            "edges": (("time", "side"), np.ones((40, 2))),
            "prior": ("term", A[0]),
        },
        {"time": ("time", b, {"bounds": "edges"}), "height": (("y", "x"), cube[:, 0])},
    )
    source = data if suffix == "open" else tmp_path / f"a.{suffix}"
    if suffix != "open":
        kind = {"nc": "NETCDF4", "nc3": CLASSIC[0]}.get(suffix)
        data.to_netcdf(source, format=kind) if kind else data.to_zarr(source)
    matrix, stream = read(source, target="pixels")
    assert_array_equal(matrix, A)
    assert_array_equal(stream.b, cube.transpose(1, 0, 2))
    assert_array_equal(read(source, target="time")[1].b, b)
    with pytest.raises(rk.InputError, match="runs along 'term'"):
        read(source, target="prior")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "zarr"])
def test_b_of_three_dimensions_from_a_file(suffix, tmp_path):
    cube, path = np.asfortranarray(A.reshape(40, 1, 5)), tmp_path / f"b.{suffix}"
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file["cube"] = cube
    elif suffix == "mat":
        scipy.io.savemat(path, {"cube": cube})
    else:
        {"npy": np.save, "npz": np.savez, "zarr": zarr.save}[suffix](path, cube)
    assert_array_equal(vectors(path), cube, strict=True)
    with pytest.raises(rk.InputError, match="2 dimensions"):
        read(path)


def test_a_scale_that_is_no_number_is_named(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=A, attributes={"scale_factor": [1, 2]})
    with pytest.raises(rk.InputError, match=r"scale_factor of .*a\.zarr"):
        read(tmp_path / "a.zarr")
