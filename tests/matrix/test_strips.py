"""Version 2 of the store, in which whatever is as long as A lies in strips."""

import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import rebk_dask as rk
from rebk_dask.matrix.store import StoreTiles, strips, writer
from rebk_dask.matrix.store.tiles import stored_b
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.storage.location import Location

RANDOM = np.random.default_rng(0)


def test_version_2_keeps_opening(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/store_v2_dense.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    store, values = rk.open_matrix(tmp_path / "A.zarr"), np.cos(np.arange(50.0) ** 2).reshape(10, 5)
    store.verify()
    assert store.description["format_version"] == 2 and StoreTiles(store).has_gaps
    np.testing.assert_allclose(store.b, values[:, 3:])
    kept, result = np.delete(values, 4, axis=0), rk.solve(store)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(kept[:, :3], kept[:, 3:])[0])
    assert (result.column_names, result.target_names) == (tuple("pqr"), tuple("uv"))


def prepared(folder, b):
    np.savez(folder / "A.npz", A=RANDOM.standard_normal((len(b), 2)), b=b)
    return rk.prepare(folder / "A.npz", folder / "A.zarr", block_size=(3000, 2), memory_limit="2MB")


@pytest.mark.parametrize("trailing", [(), (5,), (5, 2)])
@pytest.mark.parametrize("version", [1, 2])
def test_a_long_b_is_read_in_place_and_verified(trailing, version, tmp_path, monkeypatch):
    if version == 2:
        monkeypatch.setattr(strips, "WHOLE_BYTES", 50_000)
        monkeypatch.setattr(strips, "TILE_BYTES", 50_000)
    store = prepared(tmp_path, b := RANDOM.standard_normal((10_000, *trailing)))
    assert store.description["format_version"] == version
    vectors = stored_b(store, 10**6)
    assert isinstance(vectors, Vectors)
    for values in (vectors.whole(), store.b, zarr.open_group(store.path)["b"][...]):
        np.testing.assert_array_equal(values, b, strict=True)
    chunk = max(path for path in (tmp_path / "A.zarr/b/c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[::-1])
    for use in (store.verify, lambda: rk.solve(store.path, memory_limit="2MB")):
        with pytest.raises(rk.StoreError, match=r"array b .* damaged"):
            use()


def test_copies_of_a_writer_share_the_strips(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "TILE_BYTES", 20)  # so that begun strips wait on disk
    A, b = RANDOM.standard_normal((23, 5)), RANDOM.standard_normal(23)
    first = writer.StoreWriter(Location.of(tmp_path), (4, 2), 5, A.dtype, False, False)
    for share in ([0, 2, 5], [4, 3, 1]):
        copy = pickle.loads(pickle.dumps(first))
        for j in range(3):
            for i in share:
                copy.write(i, j, A[4 * i : 4 * i + 4, 2 * j : 2 * j + 2])
        for i in share:
            copy.write_b(i, b[4 * i : 4 * i + 4])
        first.merge(pickle.loads(pickle.dumps(copy.records())))
    first.finish(A.shape, None, None)
    store = rk.open_matrix(tmp_path)
    np.testing.assert_array_equal(np.c_[store.to_dask().compute(), store.b], np.c_[A, b])
    for axis, name in enumerate(("column_norms", "row_norms")):
        np.testing.assert_allclose(store.array(name), np.linalg.norm(A, axis=axis))


PEAK = """
import sys, tracemalloc, dask.dataframe as dd, numpy as np, pandas as pd, rebk_dask as rk
part = lambda k: pd.DataFrame(np.full((100_000, 2), k + 1.0), columns=["a", "y"])
frame = dd.from_map(part, range(int(sys.argv[2])))
tracemalloc.start()
rk.prepare(frame, sys.argv[1], target="y", memory_limit="20MB")
print(tracemalloc.get_traced_memory()[1])
"""


@pytest.mark.slow
def test_prepare_takes_less_memory_than_one_column(tmp_path):
    command = [sys.executable, "-c", PEAK, tmp_path / "A.zarr", "60"]
    assert int(subprocess.check_output(command)) < 30e6 < 8 * 6_000_000
    b = rk.open_matrix(tmp_path / "A.zarr").b
    np.testing.assert_array_equal(b, np.repeat(np.arange(1.0, 61), 100_000))
