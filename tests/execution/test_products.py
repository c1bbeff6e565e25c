"""The compiled products against NumPy's."""

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.execution import kernels, products
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.readers.arrays.in_process import in_memory


@pytest.mark.parametrize("seed", range(36))
def test_ragged_tiles_in_either_order_and_precision(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    rng = np.random.default_rng(seed)
    A = rng.standard_normal(rng.integers(1, 600, 2)).astype([np.float64, np.float32][seed % 2])
    is_sparse, transposed = seed % 3 == 0, seed % 4 > 1
    tile = int(rng.integers(40, 600)), 600 if is_sparse else int(rng.integers(40, 600))
    store = rk.prepare(
        sparse.csr_array(A) if is_sparse else A, tmp_path / "A.zarr", block_size=tile
    )
    matrix = TiledMatrix(StoreTiles(store), Cache("test", 0), transposed=transposed)
    rows = matrix.grid[0].span(len(matrix.grid[0]) - 1)
    B, panel, whole = (
        (A.T if transposed else A),
        Panel(matrix, rows),
        Panel(matrix, slice(0, matrix.shape[0])),
    )

    columns, unit = [(1, 1), (2, 1), (3, 1), (1, 1j), (2, 1j)][seed % 5]
    p, w, g, u = (
        rng.standard_normal((n, columns)) * unit
        for n in (B.shape[1], len(B[rows]), B.shape[1], len(B))
    )
    np.testing.assert_allclose(products.times(whole, p), B @ p, atol=1e-11)
    np.testing.assert_allclose(products.adjoint_times(whole, u), B.T @ u, atol=1e-11)
    expected = w + B[rows] @ p
    expected = expected, g + B[rows].T @ expected
    both = products.BothProducts(p)
    both.add(panel, w)
    g += both.total()
    np.testing.assert_allclose(w, expected[0], atol=1e-10)
    np.testing.assert_allclose(g, expected[1], atol=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_compiled_norms(seed, monkeypatch):
    monkeypatch.setattr(kernels, "COMPILED_BYTES", 0)
    rng = np.random.default_rng(seed)
    A = rng.standard_normal(rng.integers(1, 90, 2)).astype([np.float64, np.float32][seed % 2])
    scale = [1.0, 1e-200, 1e200][seed // 2 % 3] if A.itemsize == 8 else 1.0
    A *= rng.random(A.shape) < 0.7
    given = [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array][seed // 6](
        A * scale
    )
    matrix = TiledMatrix(in_memory(given, 40_000), Cache("test", 0))
    found = kernels.norms(None, matrix, range(len(matrix.grid[0])), None)
    for lengths, axis in ((found.rows, 1), (found.columns, 0)):
        np.testing.assert_allclose(
            lengths / scale, np.linalg.norm(A.astype(float), axis=axis), 1e-13
        )
