"""One system in each format, and the calls that read it."""

import fsspec
import h5py
import numpy as np
import pandas as pd
import scipy.io
import xarray as xr
import zarr
from scipy import sparse

import rebk_dask as rk

TABLES = "A.csv", "A.csv.gz", "A.parquet", "folder"


def frame(A, b):
    return pd.DataFrame(A).add_prefix("c").assign(y=b)


def _hdf5(path, A, b):
    with h5py.File(path.with_name("new"), "w") as file:
        file["A"] = A
    path.write_bytes(path.with_name("new").read_bytes())  # in place, past HDF5's lock
    path.with_name("new").unlink()


def _folder(path, A, b):
    path.mkdir(exist_ok=True)
    for k, rows in enumerate(np.array_split(np.arange(len(A)), 3)):
        frame(A[rows], b[rows]).to_parquet(path / f"{k}.parquet")


def _zarr(**layout):
    return lambda path, A, b: zarr.create_array(
        path, data=A, chunks=(len(A) // 4, A.shape[1]), overwrite=True, **layout
    )


WRITERS = {
    "store": lambda path, A, b: rk.prepare(A, path, block_size=(len(A) // 4, 99), overwrite=True),
    "plain.zarr": _zarr(compressors=None),
    "zstd.zarr": _zarr(),
    "blosc.zarr": _zarr(zarr_format=2, compressors={"id": "blosc"}),
    "A.npy": lambda path, A, b: np.save(path, A),
    "A.npz": lambda path, A, b: np.savez(path, A=A),
    "A.h5": _hdf5,
    "A.nc": lambda path, A, b: path.write_bytes(
        xr.Dataset({"A": (("i", "j"), A)}).to_netcdf(engine="scipy")
    ),
    "A.mtx": lambda path, A, b: scipy.io.mmwrite(path, sparse.coo_array(A)),
    "A.csv": lambda path, A, b: frame(A, b).to_csv(path, index=False),
    "A.csv.gz": lambda path, A, b: frame(A, b).to_csv(path, index=False),
    "A.parquet": lambda path, A, b: frame(A, b).to_parquet(path, row_group_size=len(A) // 4),
    "folder": _folder,
}


def write(path, A, b):
    WRITERS[path.name](path, A, b)
    return path


def solve(source, b, **keywords):
    """Tables hold their own b."""
    if str(source).partition("?")[0].endswith(TABLES):
        return rk.solve(source, target="y", **keywords)
    return rk.solve(source, b, **keywords)


def files_of(path):
    return sorted(file for file in (path, *path.rglob("*")) if file.is_file())


def upload(path, folder, options):
    """Returns the URL of the copy."""
    filesystem = fsspec.core.url_to_fs(folder, **options)[0]
    for file in files_of(path):
        filesystem.pipe_file(
            f"{folder}/{file.relative_to(path.parent).as_posix()}", file.read_bytes()
        )
    return f"{folder}/{path.name}"
