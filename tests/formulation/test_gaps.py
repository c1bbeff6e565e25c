"""missing="drop", and b of more than two dimensions. The oracle is LAPACK on the rows kept."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import SHAPES, error, lapack, make_system


def holed(array, rng, share):
    return np.where(rng.random(array.shape) < share, np.nan, array)


def oracle(A, b, weights=1.0, damp=0.0):
    def one(y):
        roots = np.sqrt(weights * np.ones(len(y)))
        kept = np.isfinite(A).all(axis=1) & np.isfinite(y) & np.isfinite(roots)
        stacked = np.vstack([(roots[:, None] * A)[kept], damp * np.eye(A.shape[1])])
        return lapack(stacked, np.append((roots * y)[kept], np.zeros(A.shape[1])), 1e-11)

    return np.apply_along_axis(one, 0, b)


FORMS = {
    "array": lambda A, path: A,
    "sparse": lambda A, path: sparse.csr_array(A),
    "masked": lambda A, path: np.ma.masked_invalid(A),
    "dask": lambda A, path: da.from_array(A, 20),
    "store": lambda A, path: rk.prepare(A, path, block_size=20, missing="drop"),
    "sparse store": lambda A, path: rk.prepare(
        sparse.csr_array(A), path, block_size=20, missing="drop"
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("damp", [0, 0.3])
def test_rows_with_gaps_are_left_out(form, shape, damp, tmp_path):
    rng = np.random.default_rng(0)
    A, b = make_system(*SHAPES[shape], dtype=complex if damp else float)
    A, b = holed(A, rng, 0.002), holed(b, rng, 0.1)
    weights = holed(rng.uniform(0.5, 2, len(b)), rng, 0.1)
    given = FORMS[form](A, tmp_path / "A.zarr")
    result = rk.solve(given, b, weights=weights, damp=damp, missing="drop")
    kept = np.isfinite(A.sum(axis=1) + b + weights)
    assert error(result.x, oracle(A, b, weights, damp)) < 1e-7
    assert result.rows_used == kept.sum()
    assert f"{(~kept).sum()} of {len(b)} rows were dropped" in result.summary()
    assert not result.z[~kept].any()


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk"])
def test_on_a_cluster_with_a_checkpoint(method, client, tmp_path):
    rng = np.random.default_rng(1)
    A, b = make_system(200, 12)
    A, b = holed(A, rng, 0.01), holed(b, rng, 0.1)
    settings = {"method": method, "client": client, "checkpoint": tmp_path / "run"}
    for _ in range(2):
        result = rk.solve(da.from_array(A, (50, 12)), b, missing="drop", **settings)
        assert error(result.x, oracle(A, b)) < 1e-7


@pytest.mark.parametrize("name", ["A", "b", "weights"])
def test_the_default_refuses_and_names_the_keyword(name):
    given = dict(zip("Ab", make_system(20, 3), strict=True), weights=np.ones(20))
    given[name][7] = np.nan
    with pytest.raises(rk.InputError, match=f"{name} holds NaN at row 7.*missing='drop'"):
        rk.solve(**given)
    given[name][7] = np.inf
    with pytest.raises(rk.InputError, match=f"{name} holds infinity at row 7"):
        rk.solve(**given, missing="drop")


def test_masked_vectors_and_none_are_gaps():
    A, b = make_system(20, 3)
    expected = lapack(A[1:], b[1:])
    for given in (np.ma.array(b, mask=np.arange(20) == 0), [None, *b[1:]]):
        assert error(rk.solve(A, given, missing="drop").x, expected) < 1e-9
        with pytest.raises(rk.InputError, match="missing='drop'"):
            rk.solve(A, given)


def test_no_row_left_and_a_bad_keyword():
    with pytest.raises(rk.InputError, match="Every row has a gap"):
        rk.solve([[1, np.nan], [np.nan, 2]], [1, 2], missing="drop")
    with pytest.raises(rk.InputError, match="missing must be"):
        rk.solve(np.eye(2), [1, 2], missing="skip")


def test_a_store_drops_its_own_gaps_but_not_those_of_a_new_b(tmp_path):
    rng = np.random.default_rng(0)
    A, b = make_system(100, 4)
    A, gappy = holed(A, rng, 0.03), holed(b, rng, 0.1)
    np.savez(tmp_path / "data.npz", A=A, b=gappy)
    with pytest.raises(rk.InputError, match="missing='drop'"):
        rk.prepare(tmp_path / "data.npz", tmp_path / "A.zarr")
    store = rk.prepare(tmp_path / "data.npz", tmp_path / "A.zarr", missing="drop")
    np.testing.assert_array_equal(store.to_dask().compute(), A)
    assert error(rk.solve(store).x, oracle(A, gappy)) < 1e-9
    assert error(rk.solve(store, b).x, oracle(A, b)) < 1e-9
    with pytest.raises(rk.InputError, match="b holds NaN"):
        rk.solve(store, gappy)
    with pytest.raises(rk.InputError, match="gaps"):
        rk.theory.analyze(store)


@pytest.mark.parametrize("seed", range(40))
def test_each_right_hand_side_has_its_own_gaps(seed):
    rng = np.random.default_rng(seed)
    m, n = int(rng.integers(4, 60)), int(rng.choice([1, 3, 6, 12, 70]))
    rank = int(rng.integers(1, min(m, n) + 1)) if seed % 4 == 0 else None
    A = make_system(m, n, rank, seed=seed, dtype=complex if seed % 5 == 0 else float)[0]
    A = A * 10 ** rng.uniform(-1, 1, n)
    if seed % 3 == 0:
        A[2:, 0] = 0  # a column that gaps can wipe out
    A[-1, -1] = np.nan if seed % 2 else A[-1, -1]
    b = holed(rng.standard_normal((m, 4, 3)), rng, rng.random((4, 3)))
    b[:, 0, 0] = np.nan
    weights, damp = rng.uniform(0.5, 2, m) ** (seed % 7 < 3), 0.2 * (seed % 6 == 1)
    result = rk.solve(A, b, weights=weights, damp=damp, missing="drop")
    used = np.isfinite(b) & np.isfinite(A).all(axis=1)[:, None, None]
    assert result.converged
    np.testing.assert_allclose(result.x, oracle(A, b, weights, damp), rtol=1e-6, atol=1e-8)
    np.testing.assert_array_equal(result.rows_used, used.sum(axis=0))
    residual = np.where(used, b - np.tensordot(A, result.x, 1), 0) * np.sqrt(weights)[:, None, None]
    np.testing.assert_allclose(result.z, residual, atol=1e-7)
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual), abs=1e-7)
    assert "no row was left" in result.summary()


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_own_gaps_from_a_store_on_a_cluster(method, client, tmp_path):
    rng = np.random.default_rng(0)
    A, b = make_system(300, 10)[0], holed(rng.standard_normal((300, 3)), rng, 0.2)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(100, 10))
    result = rk.solve(store, b, method=method, client=client, missing="drop")
    assert error(result.x, oracle(A, b)) < 1e-7
    saved = rk.solve(store, b, method=method, missing="drop", checkpoint=tmp_path / "run")
    assert error(saved.x, oracle(A, b)) < 1e-7


def test_own_gaps_that_stop_short_say_so():
    rng = np.random.default_rng(0)
    A, b = make_system(300, 80, kappa=50)[0], holed(rng.standard_normal((300, 3)), rng, 0.2)
    with pytest.warns(rk.ConvergenceWarning, match="max_passes"):
        result = rk.solve(A, b, method="accelerated", max_passes=12, missing="drop")
    assert result.passes <= 15


@pytest.mark.parametrize("trailing", [(1,), (2, 3), (2, 1, 2)])
def test_x_keeps_the_trailing_dimensions_of_b(trailing):
    A = make_system(30, 4)[0]
    b = np.random.default_rng(0).standard_normal((30, *trailing))
    result = rk.solve(A, b, x0=np.ones((4, *trailing)))
    assert (result.x.shape, result.z.shape) == ((4, *trailing), b.shape)
    assert error(result.x, oracle(A, b)) < 1e-9
