"""One random problem, written in every format and container, gives one x."""

import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import xarray as xr
import zarr
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import rebk_dask as rk
from tests.helpers import error, lapack

TARGET = {"target": "y"}


def table(A, b):
    return pd.DataFrame(A, columns=[f"c{k}" for k in range(A.shape[1])]).assign(y=b)


def data_set(A, b):
    return xr.Dataset({"A": (("row", "column"), A), "b": ("row", b)})


def hdf5(A, b, path):
    with h5py.File(path, "w") as file:
        file["A"], file["b"] = A, b


def anndata(A, b, path):
    S = sparse.csc_array(A)
    with h5py.File(path, "w") as file:
        file["X/data"], file["X/indices"], file["X/indptr"] = S.data, S.indices, S.indptr
        file["X"].attrs.update({"encoding-type": "csc_matrix", "shape": S.shape})


def partitioned(A, b, path):
    dd.from_pandas(table(A, b), npartitions=3).to_parquet(path)


#: name: the writer, and whether the file holds b (True), a target column, or neither
FILES = {
    "a.npy": (lambda A, b, path: np.save(path, A), False),
    "a.npz": (lambda A, b, path: np.savez(path, A=A, b=b), True),
    "sparse.npz": (lambda A, b, path: sparse.save_npz(path, sparse.csr_array(A)), False),
    "a.mtx": (lambda A, b, path: scipy.io.mmwrite(path, sparse.coo_array(A)), False),
    "a.mat": (lambda A, b, path: scipy.io.savemat(path, {"A": A, "b": b}), True),
    "a.h5": (hdf5, True),
    "a.h5ad": (anndata, False),
    "a.nc": (lambda A, b, path: data_set(A, b).to_netcdf(path), True),
    "classic.nc": (lambda A, b, path: data_set(A, b).to_netcdf(path, format="NETCDF3_64BIT"), True),
    "a.zarr": (lambda A, b, path: data_set(A, b).to_zarr(path, consolidated=False), True),
    "a.libsvm": (lambda A, b, path: dump_svmlight_file(A, b, str(path), zero_based=False), True),
    "a.csv": (lambda A, b, path: table(A, b).to_csv(path, index=False), TARGET),
    "a.tsv.gz": (lambda A, b, path: table(A, b).to_csv(path, sep="\t", index=False), TARGET),
    "a.xlsx": (lambda A, b, path: table(A, b).to_excel(path, index=False), TARGET),
    "a.parquet": (lambda A, b, path: table(A, b).to_parquet(path), TARGET),
    "parts": (partitioned, TARGET),
}
FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.astype("Float64"),
    "pandas sparse": lambda frame: frame.astype(pd.SparseDtype(float, 0.0)),
    "dask frame": lambda frame: dd.from_pandas(frame, npartitions=3),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
}
ARRAYS = {
    "list": lambda A, folder: A.tolist(),
    "masked": lambda A, folder: np.ma.masked_invalid(A),
    "coo": lambda A, folder: sparse.coo_array(A),
    "dask": lambda A, folder: da.from_array(A, (17, 3)),
    "zarr": lambda A, folder: zarr.create_array({}, data=A, chunks=(17, 3)),
    "xarray": lambda A, folder: xr.DataArray(A),
    "memmap": lambda A, folder: np.load(folder / "a.npy", "r"),
    "h5py": lambda A, folder: h5py.File(folder / "a.h5")["A"],
    "netCDF4": lambda A, folder: netCDF4.Dataset(folder / "a.nc")["A"],
    "store": lambda A, folder: rk.prepare(A, folder / "store", missing="drop"),
}


@pytest.mark.parametrize("seed", range(4))
def test_every_format_gives_the_same_x(seed, tmp_path):
    rng = np.random.default_rng(seed)
    m, n = int(rng.integers(30, 120)), int(rng.integers(3, 9))
    A, b = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7), rng.standard_normal(m)
    settings = {}
    if seed % 2:
        A[rng.integers(m, size=3), rng.integers(n, size=3)] = b[rng.integers(m)] = np.nan
        settings = {"missing": "drop"}
    kept = np.isfinite(A.sum(axis=1) + b)
    results = {}
    for name, (write, holds) in FILES.items():
        if not (settings and name == "a.libsvm"):  # whose writer refuses NaN
            write(A, b, tmp_path / name)
            choice = holds if holds == TARGET else {}
            results[name] = rk.solve(tmp_path / name, None if holds else b, **choice, **settings)
    for name, convert in FRAMES.items():
        results[name] = rk.solve(convert(table(A, b)), **TARGET, **settings)
    for name, convert in ARRAYS.items():
        results[name] = rk.solve(convert(A, tmp_path), b, **settings)
    exact = lapack(A[kept], b[kept])
    assert [name for name, result in results.items() if error(result.x, exact) > 1e-10] == []
    assert {result.rows_used for result in results.values()} == {kept.sum()}
