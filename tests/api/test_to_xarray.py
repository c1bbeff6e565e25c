import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rebk_dask as rk
from tests.helpers import error, lapack, make_system


def trend(rows, columns=2):
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), columns - 1)


def test_a_cube_keeps_its_labels():
    rng, time = np.random.default_rng(0), pd.date_range("2000", periods=30)
    A = xr.DataArray(trend(30), {"time": time, "term": ["level", "slope"]})
    coords = {"lat": ("lat", [1.5, 2.5, 3.5], {"units": "°N"}), "time": time, "lon": [0, 10]}
    b = xr.DataArray(rng.standard_normal((3, 30, 2)), coords, ("lat", "time", "lon"))
    b = b.assign_coords(area=b.lat * b.lon, day=b.time.dt.day, height=2.0)
    found = pickle.loads(pickle.dumps(rk.solve(A, b))).to_xarray()
    assert found.x.dims == ("term", "lat", "lon") and found.lat.attrs == {"units": "°N"}
    assert set(found.coords) == {"term", "lat", "lon", "area", "height"}
    pixel, own = {"lat": 2.5, "lon": 10}, b.sel(lat=2.5, lon=10).values
    x = lapack(A.values, own)
    assert found.x.sel(term="slope", **pixel) == pytest.approx(x[1])
    assert found.residual_norm.sel(pixel) == pytest.approx(np.linalg.norm(own - A.values @ x))
    assert (found.rows_used == 30).all() and found.determined.all()


def test_frames_and_plain_arrays_get_names():
    A, b = make_system(20, 3)
    frame, targets = pd.DataFrame(A, columns=[*"abc"]), pd.DataFrame({"u": b, "v": 2 * b})
    found = rk.solve(frame, targets, intercept=True).to_xarray()
    assert [*found.column.values][1:] == [*"abc"] and [*found.target.values] == ["u", "v"]
    assert found.residual_norm[1] == pytest.approx(2 * float(found.residual_norm[0]))
    plain = rk.solve(A, b).to_xarray()
    assert plain.x.dims == ("column",) and plain.determined.item() is True
    unnamed = rk.solve(xr.DataArray(A), xr.DataArray(targets.values)).to_xarray()
    assert unnamed.x.shape == (3, 2) and len(set(unnamed.x.dims)) == 2


def test_an_image_with_a_dimension_x_and_stacked_pixels():
    values = np.random.default_rng(0).standard_normal((9, 2, 3))
    b = xr.DataArray(values, {"y": [1, 2], "x": [4, 5, 6]}, ("t", "y", "x"))
    found = rk.solve(trend(9), b).to_xarray()
    assert found.x.dims == ("column", "y", "x_") and [*found.x_.values] == [4, 5, 6]
    stacked = rk.solve(trend(9), b.stack(pixel=("y", "x"))).to_xarray().unstack("pixel")
    assert error(stacked.x.transpose(*found.x.dims).values, found.x.values) < 1e-12


@pytest.mark.parametrize("columns", [2, 70])
@pytest.mark.parametrize("repeated", [False, True])
def test_determined_is_false_where_gaps_cost_rank(columns, repeated):
    rng = np.random.default_rng(0)
    A = np.repeat(rng.standard_normal((columns + 5, columns)), 3, axis=0)
    A = np.column_stack([A, A[:, 0]]) if repeated else A
    B = rng.standard_normal((len(A), 5))
    B[::2, 1] = B[3 * (columns - 1) :, 2] = B[1:, 3] = B[:, 4] = np.nan
    expected = [True, True, False, False, False]
    assert rk.solve(A, B, missing="drop").to_xarray().determined.values.tolist() == expected
    for k in range(4):
        assert rk.solve(A, B[:, k], missing="drop").to_xarray().determined == expected[k]
