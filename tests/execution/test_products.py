"""The compiled products against NumPy's."""

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.emitted import blocked, column_gram, tile_files, weighting
from rebk_dask.execution import grams, kernels, products, small_tiles
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.tiles.cache import Cache, lease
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
def test_a_sparse_step_that_keeps_no_long_vector(seed, monkeypatch):
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    monkeypatch.setattr(products, "_CACHED_COLUMNS", [0, 10**6][seed % 2])
    rng = np.random.default_rng(seed)
    n = [70, 1024][seed % 7 < 3]  # long rows over the second have gaps between their slots
    A = sparse.random_array((1100, n), density=[3 / n, 0.3][seed // 2 % 2], rng=rng, format="csr")
    damp, size = [0.0, 0.7][seed % 3 == 0], [1.0, 1e-170, 1e170][seed // 8]
    matrix = TiledMatrix(in_memory(A, 100_000), Cache("test", 0), damp=damp)
    p = rng.standard_normal((n, [1, 2, 3, 9, 40][seed % 5]))
    strips = range(len(matrix.grid[0]))
    found = kernels.normal_product(None, matrix, strips, None, size * p, 1, False)
    w = np.vstack([A @ p, damp * p])
    np.testing.assert_allclose(found.lengths / size, np.linalg.norm(w, axis=0), 1e-13)
    np.testing.assert_allclose(found.product / size, A.T @ (A @ p) + damp**2 * p, atol=1e-10)


@pytest.mark.parametrize("shape", [(1500, 30), (700, 600), (1301, 2100)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_strip_whose_columns_are_contiguous(shape, dtype, monkeypatch):
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    rng = np.random.default_rng(0)
    A, p = rng.standard_normal(shape[::-1]).astype(dtype).T, rng.standard_normal((shape[1], 2))
    matrix = TiledMatrix(in_memory(A, 10**9), Cache("test", 0))
    both, w = products.BothProducts(p), np.zeros((len(A), 2))
    both.add(Panel(matrix, slice(0, len(A))), w)
    np.testing.assert_allclose(w, A @ p, atol=1e-11)
    np.testing.assert_allclose(both.total(), A.T @ w, atol=1e-9)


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
    found = kernels.norms(None, matrix, range(len(matrix.grid[0])), None).whole()
    for lengths, axis in ((found.rows, 1), (found.columns, 0)):
        np.testing.assert_allclose(
            lengths / scale, np.linalg.norm(A.astype(float), axis=axis), 1e-13
        )


def _stored(A, path, tile, budget=0, **changes):
    return TiledMatrix(
        StoreTiles(rk.prepare(A, path, block_size=tile)), Cache(str(path), budget), **changes
    )


def _calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(1) or function(*args))
    return calls


@pytest.mark.parametrize("seed", range(16))
def test_many_vectors_and_thin_grams(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(products, "BLOCKED_BYTES", 0)
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 300), rng.integers(16, [129, 1400][seed % 4 == 3])
    A = rng.standard_normal((m, n)).astype([np.float64, np.float32][seed % 3 == 1])
    matrix = _stored(A, tmp_path / "A.zarr", (int(rng.integers(50, 200)), int(rng.integers(5, n))))
    shape = n, rng.integers(5, 24)
    p = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if seed % 5 == 0 else 0)
    b, strips = rng.standard_normal((m, shape[1])), range(len(matrix.grid[0]))
    calls = _calls(monkeypatch, blocked, "both")
    found = kernels.normal_product(None, matrix, strips, b, p, 1, True)
    assert calls
    np.testing.assert_allclose(np.vstack(kernels.in_order(found.kept)), b + A @ p, atol=1e-10)
    np.testing.assert_allclose(found.product, A.T @ (b + A @ p), atol=1e-9)

    calls, b = _calls(monkeypatch, blocked, "gram"), b if seed % 2 else None
    sums = grams._dense_gram(None, matrix, strips, b, p.real[:0], 1)
    assert bool(calls) == (n <= 128)
    np.testing.assert_allclose(np.triu(sums.G), np.triu(A.T @ A.astype(float)), atol=1e-10)
    np.testing.assert_allclose(sums.rhs, 0 if b is None else A.T @ b, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1, 1), (127, 2, 3), (256, 7, 1), (4099, 13, 2)], ids=str)
def test_columns_that_lie_apart(shape):
    (m, n, k), rng = shape, np.random.default_rng(0)
    columns = [rng.standard_normal(m) for _ in range(n + k)]
    addresses, table = np.array([each.ctypes.data for each in columns]), np.column_stack(columns)
    shift, fit = rng.standard_normal(1 + n + k), rng.standard_normal((1 + n, k))
    C, D = np.hsplit(np.column_stack([np.ones(m), table - shift[1:]]), [1 + n])
    whole, G = np.hstack([C, D - C @ fit]), column_gram.gram(addresses, m, shift, fit)
    np.testing.assert_allclose(G, np.triu(whole.T @ whole), atol=1e-9)
    column_gram.residual(addresses, fit[1:], fit[0], found := np.empty((k, m)))
    np.testing.assert_allclose(found.T, table[:, n:] - fit[0] - table[:, :n] @ fit[1:], atol=1e-12)


@pytest.mark.parametrize("seed", range(16))
def test_runs_of_small_tiles(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    monkeypatch.setattr(small_tiles, "_RUN_ROWS", 100)
    rng = np.random.default_rng(seed)
    A = rng.standard_normal(rng.integers(100, 200, 2)).astype([float, np.float32][seed % 3 == 1])
    transposed, damp = bool(seed % 2), 0.5 * (seed % 8 > 5)
    changes = {"transposed": transposed, "damp": damp, "damp_axis": int(transposed)}
    budget = [0, A.nbytes // 2, 10**9][seed // 2 % 3]
    matrix = _stored(A, tmp_path / "é.zarr", tuple(rng.integers(20, 45, 2)), budget, **changes)
    B = A.T if transposed else A
    B = np.vstack([B, damp * np.eye(B.shape[1])])[: matrix.shape[0]]
    strips = range(1, len(matrix.grid[0]))
    B = B[matrix.grid[0].span(1).start :]
    columns, unit = [(1, 1), (2, 1), (1, 1j)][seed % 3]
    p, b = (rng.standard_normal((length, columns)) * unit for length in B.shape[::-1])
    calls, held = _calls(monkeypatch, tile_files, "both"), lease(matrix.cache.solve)
    for verified in False, True:
        found = kernels.normal_product(None, matrix, strips, b, p, 1, True)
        assert bool(calls) == verified and held.seen
        np.testing.assert_allclose(np.vstack(kernels.in_order(found.kept)), b + B @ p, atol=1e-10)
        np.testing.assert_allclose(found.product, B.T @ (b + B @ p), atol=1e-9)


@pytest.mark.parametrize("size", [None, 100, 801])
def test_a_small_tile_that_changes_between_passes_is_named(size, tmp_path, monkeypatch):
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    matrix = _stored(np.ones((60, 20)), tmp_path / "A.zarr", (10, 10))
    held, arguments = lease(matrix.cache.solve), (matrix, range(6), None, np.ones((20, 1)), 1, True)
    kernels.normal_product(None, *arguments)
    assert len(held.seen) == 12
    file = tmp_path / "A.zarr/A/c/3/1"
    file.unlink() if size is None else file.write_bytes(bytes(size))
    with pytest.raises(rk.StoreError, match=r"Tile \(3, 1\)"):
        kernels.normal_product(None, *arguments)


@pytest.mark.parametrize("width", [1, 3, 4, 9, 32])
def test_weighted_short_rows(width, monkeypatch):
    monkeypatch.setattr("rebk_dask.matrix.tiles.weighted._COMPILED_BYTES", 0)
    calls, rng = _calls(monkeypatch, weighting, "scaled_rows"), np.random.default_rng(width)
    A, b, weights = rng.standard_normal((501, width)), rng.standard_normal(501), rng.random(501)
    roots = np.sqrt(weights)
    expected = np.linalg.lstsq(roots[:, None] * A, roots * b)[0]
    np.testing.assert_allclose(rk.solve(A, b, weights=weights).x, expected, atol=1e-13)
    assert calls
