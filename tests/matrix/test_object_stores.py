"""Against a local S3 server."""

import traceback

import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from scipy import sparse

import rebk_dask as rk
from rebk_dask.storage.location import Location
from tests.helpers import SECRET, assert_solves, make_system

A, b = make_system(60, 12)


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("rebk_dask.storage.retries.PAUSES", (0, 0))


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_prepare_solve_and_overwrite(wrap, bucket, s3):
    url, filesystem = f"{bucket}/A.zarr", fsspec.filesystem("s3", **s3)
    rk.prepare(2 * A, url, block_size=20, storage_options=s3)
    with pytest.raises(rk.InputError, match="overwrite"):
        rk.prepare(A, url, storage_options=s3)
    store = rk.prepare(wrap(A), url, block_size=(30, 12), storage_options=s3, overwrite=True)
    result = rk.solve(url, b, storage_options=s3)
    assert_solves(result, A, b)
    filesystem.invalidate_cache()
    contents = filesystem.cat(filesystem.find(url))
    assert not any("/next" in key or "A/c/2" in key for key in contents)
    assert SECRET not in f"{contents} {store} {store._repr_html_()} {result} {result.plan}"


def test_files_and_zarr_arrays_at_a_url(bucket, s3):
    with fsspec.open(f"{bucket}/A.npy", "wb", **s3) as file:
        np.save(file, A)
    zarr.create_array(f"{bucket}/own.zarr", data=A, storage_options=s3)
    for k in range(2):
        part = pd.DataFrame(A[30 * k : 30 * k + 30]).add_prefix("c")
        part.to_parquet(f"{bucket}/{k}.parquet", storage_options=s3)
        part.to_csv(f"{bucket}/{k}.csv.gz", index=False, storage_options=s3)
    for name in ("A.npy", "own.zarr", "*.parquet", "*.csv.gz"):
        assert_solves(rk.solve(f"{bucket}/{name}", b, storage_options=s3), A, b)


def test_failures_are_retried_and_never_show_credentials(bucket, s3, monkeypatch, no_pauses):
    store = rk.prepare(A, f"{bucket}/A.zarr", block_size=30, storage_options=s3)
    call, failures = s3fs.S3FileSystem._call_s3, [2]

    async def flaky(self, method, **request):
        if request.get("Key", "").endswith("A/c/1/0") and failures[0]:
            failures[0] -= 1
            raise ConnectionError(f"reset while signing with {SECRET}")
        return await call(self, method, **request)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", flaky)
    assert_solves(rk.solve(store, b), A, b)
    failures[0] = 99
    with pytest.raises(rk.StoreError, match="Cannot reach.*A/c/1/0") as failure:
        rk.solve(store, b)
    assert SECRET not in "".join(traceback.format_exception(failure.value))


@pytest.mark.parametrize(("method", "survivor"), [("write", 1), ("copy_to", 2)])
def test_a_failed_overwrite_leaves_a_whole_store(method, survivor, bucket, s3, monkeypatch):
    url, call = f"{bucket}/A.zarr", getattr(Location, method)
    rk.prepare(A, url, block_size=30, storage_options=s3)

    def failing(location, argument):
        if location.address.endswith("A/c/1/0"):
            raise OSError("the connection is gone")
        return call(location, argument)

    with monkeypatch.context() as patch:
        patch.setattr(Location, method, failing)
        for _ in range(2):
            with pytest.raises(rk.StoreError):
                rk.prepare(2 * A, url, block_size=30, storage_options=s3, overwrite=True)
    np.testing.assert_array_equal(rk.open_matrix(url, storage_options=s3).to_dask(), survivor * A)
    np.testing.assert_array_equal(
        rk.prepare(3 * A, url, storage_options=s3, overwrite=True).to_dask(), 3 * A
    )


def test_a_whole_bucket_can_be_the_store(bucket, s3):
    assert_solves(rk.solve(rk.prepare(A, bucket, storage_options=s3), b), A, b)


@pytest.mark.parametrize(
    "url", ["s3://key:pa/ss@host/A", "s3://token@host/A", "s3://host/A?signature=pass"]
)
def test_credentials_in_a_url_are_never_shown(url):
    assert str(Location.of(url)) == "s3://host/A"
