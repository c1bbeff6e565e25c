import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import sparse

import rebk_dask as rk
from rebk_dask.matrix.tile_shape import dense_tile_shape

A = np.random.default_rng(0).standard_normal((45, 23))


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_a_store_is_plain_zarr(tmp_path, compress, dtype):
    path = tmp_path / "A.zarr"
    store = rk.prepare(A, path, block_size=(10, 8), compress=compress, dtype=dtype)
    assert (store.shape, store.dtype) == (A.shape, dtype)
    assert zarr.open_group(path)["A"].chunks == store.to_dask().chunksize == (10, 8)
    for values in (
        zarr.open_group(path)["A"][:],
        da.from_zarr(str(path), component="A"),
        xr.open_zarr(path, consolidated=False)["A"],
        store.to_dask(),
    ):
        np.testing.assert_array_equal(values, A.astype(dtype))


@pytest.mark.parametrize("seed", range(20))
def test_any_chunking_reaches_any_tiling(seed, tmp_path, scratch):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 120, 2)
    values = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.3)
    chunks, tiles = (
        tuple(int(rng.integers(1 + size // 8, size + 1)) for size in (m, n)) for _ in "ab"
    )
    source = da.from_array(values, chunks)
    if seed % 2:
        source = source.map_blocks(sparse.csr_array)
    limit = 70_000 + 16 * (m + n) + 24 * max(np.prod(chunks), np.prod(tiles))
    store = rk.prepare(source, tmp_path / "A.zarr", block_size=tiles, memory_limit=int(limit))
    back = store.to_dask().compute()
    np.testing.assert_array_equal(back.toarray() if seed % 2 else back, values)
    np.testing.assert_allclose(store.array("row_norms"), np.linalg.norm(values, axis=1))
    np.testing.assert_allclose(store.array("column_norms"), np.linalg.norm(values, axis=0))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(900, 70), (70, 900)])
def test_an_npy_file_larger_than_the_limit(shape, order, tmp_path):
    values = np.asarray(np.random.default_rng(0).standard_normal(shape), order=order)
    np.save(tmp_path / "A.npy", values)
    store = rk.prepare(tmp_path / "A.npy", tmp_path / "A.zarr", memory_limit="150kB")
    np.testing.assert_array_equal(store.to_dask(), values)


def test_opening_reads_no_chunk(tmp_path):
    rk.prepare(A, tmp_path / "A.zarr")
    for folder in list(tmp_path.glob("A.zarr/*/c")):
        shutil.rmtree(folder)
    assert rk.open_matrix(tmp_path / "A.zarr").to_dask().shape == A.shape


def test_only_a_store_is_replaced_and_only_when_told(tmp_path):
    path = tmp_path / "A.zarr"
    rk.prepare(A, path)
    with pytest.raises(rk.InputError, match="overwrite"):
        rk.prepare(2 * A, path)
    np.testing.assert_array_equal(rk.open_matrix(path).to_dask(), A)
    np.testing.assert_array_equal(rk.prepare(path, path, block_size=5, overwrite=True).to_dask(), A)

    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/draft.txt").write_text("precious")
    zarr.create_array(tmp_path / "own.zarr", data=A)
    for other in ("thesis", "thesis/draft.txt", "own.zarr"):
        with pytest.raises(rk.InputError, match="not a prepared store"):
            rk.prepare(A, tmp_path / other, overwrite=True)
    assert (tmp_path / "thesis/draft.txt").read_text() == "precious"


@pytest.mark.parametrize("shape", [(131072, 2048), (2048, 131072), (10**6, 4096), (20000, 5000)])
@pytest.mark.parametrize("limit", [256e6, 2e9])
def test_a_row_and_a_column_of_tiles_fit_the_limit(shape, limit):
    height, width = dense_tile_shape(shape, 8, limit)
    assert max(8 * shape[0] * width, 8 * shape[1] * height) <= 0.6 * limit
    assert 8 * height * width <= 5e6
