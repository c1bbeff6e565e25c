"""What is asked of a server: how much, how often, and how many at once."""

import fsspec
import numpy as np
import pytest
import zarr

import rebk_dask as rk
from tests.helpers import assert_solves, make_system
from tests.remote.server import Status, most_in_flight
from tests.remote.website import Website
from tests.storage.formats import frame, upload, write

A, b = make_system(4000, 8)


def test_only_the_parquet_columns_in_use_are_fetched(tmp_path):
    wide, rhs = make_system(20_000, 40)
    frame(wide, rhs).to_parquet(path := tmp_path / "A.parquet", use_dictionary=False)
    with Website(tmp_path) as site:
        result = rk.solve(site.link("A.parquet"), target="y", columns=["c3", "c20", "c21"])
        assert sum(request.sent for request in site.take_log()) < 0.12 * path.stat().st_size
    assert_solves(result, wide[:, [3, 20, 21]], rhs)


@pytest.mark.s3
def test_chunks_are_fetched_ahead_and_once(tmp_path, bucket, s3, proxy):
    zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(200, 8))
    url, proxy.latency = upload(tmp_path / "A.zarr", bucket, s3), 0.1
    assert_solves(rk.solve(url, b, method="accelerated", storage_options=proxy.options), A, b)
    assert most_in_flight(log := proxy.take_log()) >= 8
    assert sum("/c/" in request.key for request in log) == 20


@pytest.mark.s3
def test_an_array_that_the_user_opened_is_asked_again(tmp_path, bucket, s3, proxy, no_pauses):
    url = upload(write(tmp_path / "zstd.zarr", A, b), bucket, s3)
    once = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    array, seen = zarr.open_array(url, mode="r", storage_options=proxy.options | once), set()

    def busy_at_first(request):
        first = request.key not in seen
        seen.add(request.key)
        return Status(503) if first else None

    proxy.hook = busy_at_first
    assert_solves(rk.solve(array, b), A, b)


@pytest.mark.s3
def test_folder_markers_and_files_added_since_a_listing(bucket, s3):
    filesystem = fsspec.filesystem("s3", **s3)

    def put(key, data):
        filesystem.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key=key, Body=data)

    put("rows/", b"")
    for number, rows in enumerate(np.array_split(np.arange(4000), 2)):
        put(f"rows/{number}.parquet", frame(A[rows], b[rows]).to_parquet())
        filesystem.ls(f"{bucket}/rows")  # which fsspec keeps
        result = rk.solve(f"{bucket}/rows", target="y", storage_options=s3)
        assert_solves(result, A[: rows[-1] + 1], b[: rows[-1] + 1])
