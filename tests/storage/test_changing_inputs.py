"""An input changes in the middle of a solve. The answer is for the old data, or there is none."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import rebk_dask as rk
from tests.helpers import assert_solves, make_system
from tests.storage.formats import WRITERS, files_of, solve, upload, write

OLD, b = make_system(400, 60, kappa=30)
NEW = make_system(400, 60, kappa=30, seed=1)[0]
SLOWLY = {"method": "accelerated"}


def rewrite(path):
    write(path, NEW, b)


def truncate(path):
    for file in files_of(path):
        file.write_bytes(b"")


def delete_one(path):
    max(files_of(path), key=lambda file: file.stat().st_size).unlink()


def old_answer_or_error(source, name, change, **keywords):
    """Whether it was the error."""
    done = []

    def once(progress):
        if not done:
            done.append(change())

    try:
        result = solve(source, b, callback=once, **SLOWLY, **keywords)
    except rk.StoreError as error:
        assert name in str(error)
        return True
    assert done
    assert_solves(result, OLD, b, 1e-5)
    return False


@pytest.mark.parametrize("change", [rewrite, truncate, delete_one])
@pytest.mark.parametrize("name", WRITERS)
def test_a_local_file(name, change, tmp_path):
    path = write(tmp_path / name, OLD, b)
    old_answer_or_error(path, name, lambda: change(path))


@pytest.mark.parametrize("change", [rewrite, truncate, delete_one])
@pytest.mark.parametrize("name", ["store", "plain.zarr", "A.npy"])
def test_a_file_that_workers_read(name, change, tmp_path, client):
    path = write(tmp_path / name, OLD, b)
    assert old_answer_or_error(path, name, lambda: change(path), client=client)


@pytest.mark.s3
@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize("name", ["store", "zstd.zarr", "A.npy", "folder"])
def test_an_object_in_a_bucket(name, on_workers, tmp_path, bucket, s3, client, monkeypatch):
    monkeypatch.setattr("rebk_dask.storage.spool._SHARE", 0)  # no room for a copy
    monkeypatch.setattr("rebk_dask.storage.downloads._SHARE", 0)
    url = upload(path := write(tmp_path / name, OLD, b), bucket, s3)

    def replace():
        upload(write(path, NEW, b), bucket, s3)

    old_answer_or_error(
        url, name, replace, storage_options=s3, client=client if on_workers else None
    )


OPENED = {
    "memmap": ("A.npy", lambda path: np.load(path, mmap_mode="r")),
    "part of a memmap": ("A.npy", lambda path: np.load(path, mmap_mode="r")[:, :]),
    "zarr": ("zstd.zarr", zarr.open_array),
    "dask": ("zstd.zarr", da.from_zarr),
    "graph": ("zstd.zarr", lambda path: da.from_zarr(path) * 1.0),
}


@pytest.mark.parametrize("change", [rewrite, truncate, delete_one])
@pytest.mark.parametrize("kind", OPENED)
def test_an_array_that_the_user_opened(kind, change, tmp_path):
    name, opener = OPENED[kind]
    path = write(tmp_path / name, OLD, b)
    old_answer_or_error(opener(path), name, lambda: change(path))


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize("name", ["zstd.zarr", "A.nc"])
def test_the_file_behind_a_graph_changes_while_it_is_evaluated(name, on_workers, tmp_path, client):
    path, other = write(tmp_path / name, OLD, b), tmp_path / "other"
    other.mkdir()
    other = write(other / name, NEW, b)
    lazy = xr.open_dataset(path, chunks={"i": 100}).A.data if name == "A.nc" else da.from_zarr(path)

    def meddle(chunk, block_id=None):
        if block_id == (1, 0):
            (shutil.copytree if other.is_dir() else shutil.copy)(other, path, **replacing)
        return chunk

    replacing = {"dirs_exist_ok": True} if other.is_dir() else {}
    graph = lazy.map_blocks(meddle, meta=np.empty((0, 0)))
    with pytest.raises(rk.StoreError, match=f"{name}.* changed"):
        rk.solve(graph, b, client=client if on_workers else None)


def test_an_array_that_was_resized_after_it_was_opened(tmp_path):
    array = zarr.open_array(write(tmp_path / "zstd.zarr", OLD, b))
    zarr.create_array(tmp_path / "zstd.zarr", data=NEW, chunks=(50, 60), overwrite=True)
    with pytest.raises(rk.StoreError, match="changed"):
        rk.solve(array, b)
