"""β_max is exact, though most blocks get only a bound."""

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.metrics.blocks import averaging, beta, largest_eigenvalue
from tests.methods.transcription import beta_max, blocks

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


def matrix(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((240, 120))
    if kind == "the last block stands out":
        A[200:] += 0.3
    elif kind == "ties":
        A = np.tile(A[:40, :60], (6, 2))
    elif kind == "near ties":
        A = np.tile(A[:40], (6, 1)) + 1e-8 * A
    elif kind == "complex":
        A = A + 1j * rng.standard_normal(A.shape)
    elif kind == "zeros and a tiny block":
        A[:40], A[40:80] = 0, 1e-30 * (A[40:80] + 1)
    elif kind == "identities":
        A = np.tile(np.eye(120), (2, 1))
    return A


KINDS = "the last block stands out", "ties", "near ties", "complex", "zeros and a tiny block"


@pytest.mark.parametrize("path", ["in one task"], indirect=True)
@pytest.mark.parametrize("kind", [*KINDS, "Gaussian", "identities"])
@pytest.mark.parametrize("largest_gram", [8, 512], ids=["Lanczos", "Gram"])
def test_against_the_singular_values_of_every_block(kind, largest_gram, path, monkeypatch):
    monkeypatch.setattr(beta, "LARGEST_GRAM", largest_gram)
    monkeypatch.setattr(averaging, "_COSTLY_GRAM", 1)
    A = matrix(kind)
    for source, sizes in (A, (40, 60)), (sparse.csr_array(A), (40, 120)), (A.T, (120, 40)):
        whole = source.toarray() if sparse.issparse(source) else source
        rows, columns = (
            [index for index in blocks(len(B), size) if B[index].any()]
            for B, size in zip((whole, whole.T), sizes, strict=True)
        )
        expected = beta_max(whole, rows, columns)
        result = rk.solve(source, np.ones(len(whole)), method="rebk", block_size=sizes, max_iter=1)
        assert result.plan.beta_max == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("path", ["a graph of tasks"], indirect=True)
@pytest.mark.parametrize("steps", [1, 40], ids=["Lanczos gives up", "Lanczos goes on"])
@pytest.mark.parametrize("shift", [0, 1], ids=["the first side has it", "the second"])
def test_the_second_side_is_read_once_whatever_it_holds(shift, steps, path, tmp_path, monkeypatch):
    monkeypatch.setattr(beta, "LARGEST_GRAM", 16)
    monkeypatch.setattr(averaging, "_COSTLY_GRAM", 1)
    monkeypatch.setattr(averaging, "_ROWS_A_STEP", 20 / steps)
    A = np.random.default_rng(0).standard_normal((200, 160))
    A[:, -20:] += shift * 3 * np.linspace(-1, 1, 200)[:, None] * (np.arange(200) % 10 == 0)[:, None]
    store, reads, tile = (
        rk.prepare(A, tmp_path / "A.zarr", block_size=(10, 20)),
        [],
        TiledMatrix.tile,
    )
    monkeypatch.setattr(TiledMatrix, "tile", lambda *args: reads.append(0) or tile(*args))
    result = rk.solve(store, np.ones(200), method="rebk", callback=lambda record: True)
    assert result.plan.beta_max == pytest.approx(
        beta_max(A, blocks(200, 10), blocks(160, 20)), 1e-12
    )
    assert len(reads) == result.passes * 20 * 8


def test_an_eigenvalue_far_below_the_floor_takes_few_products():
    values, products = np.linspace(0, 1, 2000)[:, None], []

    def largest(floor):
        products.clear()
        return largest_eigenvalue.of_operator(
            lambda v: products.append(0) or values * v, len(values), np.dtype(float), floor
        )

    assert largest(2.0) == 0 and len(products) <= 12
    assert largest(1 - 1e-9) == largest(0.0) == pytest.approx(1, rel=1e-11)
    assert len(products) > 100
