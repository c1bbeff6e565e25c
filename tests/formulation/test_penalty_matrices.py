"""A penalty that is a matrix or an operator, against LAPACK on the stacked system."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from scipy import sparse

import rebk_dask as rk
from tests.helpers import (
    RUNGS,
    SHAPES,
    SPARSE_KINDS,
    assert_clean,
    error,
    make_system,
    sparse_case,
    take_route,
)
from tests.operators import Duck, dense, differences, stacked_solution


def assert_close(result, x, tolerance=1e-7):
    assert result.converged, f"{result.summary()}\n{result.plan}"
    assert error(result.x, x) < tolerance, result.plan


def draw_penalty(rng, n):
    L = [
        differences(n),
        rng.standard_normal((int(rng.integers(1, 6)), n)),
        rng.standard_normal((2 * n, n)) / np.sqrt(n),
        sparse.random_array((n // 3 + 1, n), density=3 / n, rng=rng, format="csc"),
    ][rng.integers(4)]
    return L * (1 + 2j if rng.random() < 0.2 else 1.5)


@pytest.mark.parametrize(
    "route", ["auto", "diagonal", "QR", "sketch", "escalating", *RUNGS], indirect=True
)
@pytest.mark.parametrize("seed", range(10))
def test_random_problems_on_every_route(route, seed):
    rng = np.random.default_rng([seed, len(route)])
    if seed % 2:
        A = sparse_case(rng, rng.choice(SPARSE_KINDS))
        A = A.T.tocsr() if seed % 4 == 1 else A
    else:
        shape = list(SHAPES.values())[seed // 2 % 4]
        A = make_system(*shape, seed=seed, dtype=complex if rng.random() < 0.3 else float)[0]
    (m, n), damp = A.shape, rng.choice([0, 0, 0.5])
    b, L = rng.standard_normal((m, *[2][: rng.integers(2)])), draw_penalty(rng, n)
    weights = rng.uniform(0.5, 2, m) * (rng.random(m) > 0.1) if rng.random() < 0.5 else np.ones(m)
    given = da.from_array(A, (m // 2, n // 3)) if seed % 3 == 0 and not seed % 2 else A
    penalty = Duck(L) if rng.random() < 0.25 else L
    result = rk.solve(given, b, penalty=penalty, damp=damp, weights=weights)
    assert_close(result, x := stacked_solution(A, b, L, damp, weights))
    z = (np.sqrt(weights) * (b - A @ x).T).T
    assert np.linalg.norm(result.z - z) < 1e-6 * np.linalg.norm(b)
    assert result.residual_norm == pytest.approx(np.linalg.norm(z), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "accelerated", "rebk", "rek", "rdbk"])
@pytest.mark.parametrize("shape", [(40, 12, 6), (12, 30, 6)])
@pytest.mark.parametrize("forms", [(dense, sparse.csr_array), (sparse.csr_array, dense)])
def test_blocks_and_methods_keep_the_least_norm(method, shape, forms):
    (A, b), L = (
        make_system(*shape),
        2 * np.eye(3, shape[1], 1) - np.eye(3, shape[1]) + 0.5j * (shape[0] == 12),
    )
    settings = {"method": method, "block_size": None if method == "rek" else 5, "rtol": 1e-7}
    result = rk.solve(forms[0](A), b, penalty=forms[1](L), **settings)
    assert_close(result, stacked_solution(A, b, L), 1e-6)


def saved(L, kind, folder):
    path = folder / f"L.{kind}"
    if kind == "npy":
        np.save(path, L)
    elif kind == "npz":
        sparse.save_npz(path, sparse.csr_array(L))
    elif kind == "mtx":
        scipy.io.mmwrite(path, sparse.coo_array(L))
    elif kind == "mat":
        scipy.io.savemat(path, {"A": np.ones((2, 2)), "L": L})
    elif kind == "csv":
        np.savetxt(path, L, delimiter=",")
    elif kind == "parquet":
        pd.DataFrame(L).rename(columns=str).to_parquet(path)
    elif kind == "zarr":
        zarr.create_array(path, data=L, chunks=(4, 3))
    else:
        rk.prepare(sparse.csr_array(L) if kind == "sparse" else L, path, block_size=(3, 4))
    return path


@pytest.mark.parametrize(
    "kind", ["npy", "npz", "mtx", "mat", "csv", "parquet", "zarr", "store", "sparse"]
)
def test_files_hold_a_matrix_a_row_or_a_diagonal(kind, tmp_path_factory):
    for shape in (30, 9), (2, 9):
        A, b = make_system(*shape)
        for L in differences(9, 2).toarray()[:5], np.arange(9.0)[None], np.arange(9.0)[:, None]:
            path = saved(L, kind, tmp_path_factory.mktemp(kind))
            meant = np.diag(L[:, 0]) if L.shape[1] == 1 else L
            assert_close(rk.solve(A, b, penalty=path), stacked_solution(A, b, meant))


def test_objects_of_every_kind(tmp_path):
    (A, b), L = make_system(7, 12), differences(12).toarray()
    stored = zarr.open(saved(L, "zarr", tmp_path)), rk.open_matrix(saved(L, "store", tmp_path))
    blocks = [L[:4], sparse.csr_array(L[4:])], (Duck(L[:4]), da.from_array(L[4:]))
    plain = L.tolist(), L.astype(int), L.astype(np.float32), pd.DataFrame(L), da.from_array(L, 5)
    for penalty in *stored, *blocks, *plain, sparse.dia_matrix(L):
        assert_close(rk.solve(A, b, penalty=penalty), stacked_solution(A, b, L))


def test_the_selection_is_that_of_A_alone(tmp_path):
    (A, b), L = make_system(40, 3), np.array([[0, 1, -1, 0.0], [0, 0, 1, -1]])
    table = pd.DataFrame(np.c_[A, b, b], columns=list("uvwxy"))
    table.to_csv(tmp_path / "A.csv", index=False, sep=";")
    selection = {"target": "y", "columns": list("uvw"), "intercept": True, "delimiter": ";"}
    result = rk.solve(tmp_path / "A.csv", penalty=saved(L, "csv", tmp_path), **selection)
    assert_close(result, stacked_solution(np.c_[np.ones(40), A], b, L))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize("form", [dense, sparse.csr_array, Duck])
def test_extreme_scales(scale, form):
    (A, b), L = make_system(6, 9), differences(9).toarray()
    result = rk.solve(A * scale, b * scale, penalty=form(L * scale))
    assert_close(result, stacked_solution(A, b, L))


@pytest.mark.parametrize("n", [5, 70])
@pytest.mark.parametrize("form", [dense, Duck])
def test_right_hand_sides_with_their_own_gaps(n, form):
    A, L = make_system(150, n, n - 2)[0], differences(n).toarray()
    b = np.random.default_rng(1).standard_normal((150, 3))
    A[3, 1] = b[5, 0] = b[9:20, 2] = np.nan
    result = rk.solve(A, b, penalty=form(L), missing="drop")
    assert_close(result, np.transpose([stacked_solution(A, column, L) for column in b.T]))


@pytest.mark.parametrize("route", ["auto", "diagonal"], indirect=True)
@pytest.mark.parametrize("form", [sparse.csr_array, Duck])
def test_a_store_with_a_streamed_b(route, form, tmp_path):
    (A, b), L = make_system(60_000, 20, 15), differences(20).toarray()
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(1500, 8))
    result = rk.solve(store, b, penalty=form(L), damp=0.1, memory_limit="2MB")
    assert_close(result, x := stacked_solution(A, b, L, 0.1))
    assert isinstance(result.z, da.Array)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ x))


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
@pytest.mark.parametrize("shape", [(1500, 1000), (900, 1500)])
def test_neither_matrix_is_copied(route, shape):
    rng = np.random.default_rng(0)
    A, L = rng.standard_normal(shape), rng.standard_normal((2000, shape[1])) * (1 + 0j)
    tracemalloc.start()
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(A, np.ones(len(A)), penalty=L, max_passes=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * (A.nbytes + L.nbytes)


def test_two_sparse_matrices_get_a_sparse_factor():
    n = 4000
    A = sparse.eye_array(n, format="csr")[::200]
    L = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    b = np.sin(np.arange(20.0))
    result = rk.solve(A, b, penalty=L)
    assert_close(result, sparse.linalg.spsolve((A.T @ A + L.T @ L).tocsc(), A.T @ b))
    assert result.plan.metric in ("sparse Gram", "approximate factor")


@pytest.mark.parametrize("shape", [(90, 30), (20, 45)])
@pytest.mark.parametrize("kind", ["sparse", "dask", "store", "unseen"])
def test_on_a_cluster_in_the_background(client, shape, kind, tmp_path):
    (A, b), L = make_system(*shape), differences(shape[1]).toarray()[:20]
    forms = {"sparse": sparse.csr_array(L), "dask": da.from_array(L, 11)}
    if kind == "unseen":  # only this process has it
        forms[kind] = rk.prepare(L, f"memory://{tmp_path.name}/L.zarr", block_size=(7, 11))
    penalty = forms[kind] if kind in forms else saved(L, kind, tmp_path)
    result = rk.submit(da.from_array(A, (30, 25)), b, penalty=penalty, client=client).result()
    assert_close(result, stacked_solution(A, b, L))
    assert_clean(client)


@pytest.mark.parametrize("shape", [(80, 30), (30, 80)])
@pytest.mark.parametrize("form", [sparse.csr_array, Duck])
def test_checkpoints_and_reuse_know_their_penalty(shape, form, tmp_path):
    (A, b), L = make_system(*shape), differences(shape[1]).toarray()[:20]
    store, saving = rk.prepare(A, tmp_path / "A.zarr"), {"checkpoint": tmp_path / "run"}
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(store, b, penalty=form(L), max_iter=1, **saving)
    first = rk.solve(store, b, penalty=form(L))
    for settings in (saving, {"reuse": first}):
        for other in (form(abs(L)), form(2 * L), form(L[1:]), np.ones(shape[1]), None):
            with pytest.raises(rk.InputError, match=r"another problem: its .*(penalty|damp)"):
                rk.solve(store, b, penalty=other, **settings)
        assert_close(rk.solve(store, b, penalty=form(L), **settings), stacked_solution(A, b, L))


GAP = np.array([[1, 2, 3], [4, np.nan, 6]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": np.ones((2, 4))}, "penalty has 4 columns, but A has 3"),
        ({"penalty": Duck(np.ones((2, 4)))}, "penalty has 4 columns, but A has 3"),
        ({"penalty": np.ones((4, 1))}, "penalty has 4 entries, but A has 3"),
        ({"penalty": np.ones((2, 3, 3))}, "The penalty must have 2 dimensions"),
        ({"penalty": np.ones((0, 3))}, "penalty"),
        ({"penalty": [[1, 2, 3], [1]]}, "The penalty is not a rectangular"),
        ({"penalty": GAP, "missing": "drop"}, "The penalty holds NaN at row 1, column 1"),
        ({"penalty": sparse.csr_array(GAP)}, "The penalty holds NaN at row 1, column 1"),
        ({"penalty": da.from_array(GAP)}, "The penalty holds NaN at row 1, column 1"),
        ({"penalty": Duck(GAP)}, "matvec of the penalty returned NaN"),
        ({"penalty": "no-such.npy"}, "penalty: .*no-such.npy does not exist"),
        ({"penalty": np.ones((2, 3)), "rcond": 1e-3}, "rcond does not go with a penalty matrix"),
        ({"penalty": np.ones((2, 3)), "method": "rk"}, "'rk' needs a consistent system"),
        ({"penalty": Duck(np.eye(3)), "method": "rebk"}, "needs the entries of the penalty"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(*make_system(9, 3), **settings)


@pytest.mark.parametrize(
    ("cell", "message"),
    [("", "is empty.*--columns. Fill the gap.$"), ("A is {name}", "holds 'A is {name}', which")],
)
def test_a_fault_in_the_file_of_a_penalty_is_quoted_as_it_stands(cell, message, tmp_path):
    (tmp_path / "L.csv").write_text(f"1,2,3\n4,{cell},6\n7,8,9\n1,2,3\n5,5,5\n")
    with pytest.raises(rk.InputError, match=f"^penalty: .*L.csv, line 2: column 2 {message}"):
        rk.solve(*make_system(9, 3), penalty=tmp_path / "L.csv")


@pytest.mark.parametrize("route", ["sparse Gram", "approximate factor"], indirect=True)
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_few_dense_rows_above_a_sparse_penalty(route, phase):
    m, n = 24, 700
    A = np.exp(-200 * phase * (np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) ** 2)
    b, L = np.random.default_rng(0).standard_normal(m), differences(n)
    result = rk.solve(A, b, penalty=L)
    assert_close(result, stacked_solution(A, b, L))
    assert result.plan.metric == route


@pytest.mark.parametrize("n", [1024, 1001])
def test_compiled_passes_over_long_rows(n, monkeypatch):
    monkeypatch.setattr("rebk_dask.execution.products.COMPILED_BYTES", 0)
    take_route("diagonal", monkeypatch)
    rng, L = np.random.default_rng(0), 5 * differences(n)
    A, b = sparse.random_array((600, n), density=0.15, rng=rng, format="csr"), rng.random((600, 2))
    normal = (A.T @ A + L.T @ L).toarray()
    assert_close(rk.solve(A, b, penalty=L), np.linalg.solve(normal, A.T @ b))
