"""What prepare must never delete."""

import fsspec
import numpy as np
import pytest
import s3fs

import rebk_dask as rk
from tests.helpers import assert_solves, make_system

A, b = make_system(60, 12)


def test_a_bucket_that_cannot_be_seen_is_not_taken_for_absent(bucket, s3, monkeypatch):
    filesystem = fsspec.filesystem("s3", **s3)
    filesystem.pipe_file(f"{bucket}/notes.txt", b"mine")
    call, failures = s3fs.S3FileSystem._call_s3, [ConnectionResetError()] * 2

    async def unreliable(self, *arguments, **keywords):
        if failures:
            raise failures.pop()
        return await call(self, *arguments, **keywords)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", unreliable)
    with pytest.raises(rk.InputError, match="not a prepared store"):
        rk.prepare(A, bucket, storage_options=s3)
    assert not failures
    assert filesystem.cat_file(f"{bucket}/notes.txt") == b"mine"


def test_a_name_is_not_a_pattern(bucket, s3):
    rk.prepare(A, f"{bucket}/a7", storage_options=s3)
    with pytest.raises(rk.InputError):
        rk.prepare(np.where(A.max() == A, np.nan, A), f"{bucket}/a[0-9]", storage_options=s3)
    rk.prepare(2 * A, f"{bucket}/a[0-9]", storage_options=s3)
    assert_solves(rk.solve(f"{bucket}/a7", b, storage_options=s3), A, b)
