"""Tall tables that are reduced as they are read, against LAPACK."""

import gzip
import os
import signal
import warnings

import dask.array as da
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import get_task_stream

from rebk_dask import ConvergenceWarning, InputError, Status, prepare, solve, submit
from rebk_dask.readers.tables import parquet, text_parts
from rebk_dask.solving.tables import table
from tests.helpers import KILL, start_cluster

M, N = 30_000, 6
SMALL = "1MB"  # too little for z


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parquet, "PART_BYTES", 2**18)
    monkeypatch.setattr(text_parts, "PART_BYTES", 2**19)
    monkeypatch.setattr(table, "QUICKLY_STAGED", 0)
    monkeypatch.setattr(table, "LEAST_BYTES", 0)


@pytest.fixture(params=["BLAS", "compiled"])
def kernels(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(table, "COMPILED_BYTES", 0)


def problem(condition=1.0, noise=0.1, m=M):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((rows, N)))[0] for rows in (m, N))
    A = U * np.geomspace(1, 1 / condition, N) @ V.T * m**0.5
    return A, A @ rng.standard_normal(N) + noise * rng.standard_normal(m)


def write(path, A, **others):
    columns = {f"a{k}": A[:, k] for k in range(A.shape[1])} | others
    if path.suffix == ".parquet":
        pq.write_table(pa.table(columns), path, row_group_size=5000, use_dictionary=False)
    else:
        values = np.column_stack(list(columns.values()))
        np.savetxt(path, values, "%.17g", ",", header=",".join(columns), comments="")
    return path


def lapack(A, b, rcond=None):
    return np.linalg.lstsq(A, b, rcond)[0]


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def reduced(result):
    return "reduced to a triangle" in result.plan.reasons[0]


@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.csv.gz"])
@pytest.mark.parametrize(("limit", "passes"), [(SMALL, 1), ("2MB", 2), ("1GB", 1)])
def test_reads(tmp_path, scratch, name, limit, passes):
    A, b = problem()
    result = solve(write(tmp_path / name, A + 50, y=b), target="y", memory_limit=limit)
    assert reduced(result) and result.converged and not os.listdir(scratch)
    assert error(result.x, lapack(A + 50, b)) < 1e-11
    assert isinstance(result.z, da.Array if limit == SMALL else np.ndarray)
    assert result.passes == passes and result.rows_used == M
    assert result.target_names == ("y",) and result.column_names[0] == "a0"
    residual = b - (A + 50) @ result.x
    np.testing.assert_allclose(np.asarray(result.z), residual, atol=1e-10)
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual), 1e-10)


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="counts with Linux's /proc")
@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_the_file_is_read_once(tmp_path, name):
    def count():
        with open("/proc/self/io") as file:
            return int(file.readline().split()[1])

    A, b = problem(m=100_000)
    path = write(tmp_path / name, A, y=b)
    solve(path, target="y", memory_limit=SMALL)  # for the imports
    before = count()
    solve(path, target="y", memory_limit=SMALL)
    assert 0.95 < (count() - before) / path.stat().st_size < 1.25


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e7, 1e10, 1e13])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_any_condition(tmp_path, kernels, condition, noise):
    A, b = problem(condition, noise)
    with warnings.catch_warnings(action="ignore"):
        result = solve(write(tmp_path / "t.parquet", A, y=b), target="y", memory_limit=SMALL)
    exact = lapack(A, b, 1e-15)
    assert reduced(result) and result.converged and result.plan.rank == N
    assert result.passes <= 1 + (condition > 1e2)
    lapacks_own = 1e-15 * condition * (1 + condition * noise / np.linalg.norm(exact))
    assert error(result.x, exact) < result.error_estimate + lapacks_own


@pytest.mark.parametrize("start", [0, 1])
def test_dependent_columns_give_the_least_norm(tmp_path, kernels, start):
    A, b = problem()
    group = np.arange(M) % 3
    A = np.column_stack([A, A[:, 0] * 3, np.eye(3)[group], np.zeros(M), np.full(M, 0.1)])
    path, x0 = write(tmp_path / "t.parquet", A, y=b), start * np.arange(A.shape[1] + 1.0)
    result = solve(path, target="y", intercept=True, x0=x0)
    A = np.column_stack([np.ones(M), A])
    assert reduced(result) and result.converged and result.plan.rank == N + 3
    assert error(result.x, x0 + lapack(A, b - A @ x0)) < 1e-10


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_weights_gaps_damping_and_targets(tmp_path, name):
    A, b = problem()
    B, w = np.column_stack([b, b**2]), np.arange(M) % 5.0
    A[::7, 2] = B[::11] = w[::13] = np.nan
    path = write(tmp_path / name, A, w=w, y=B[:, 0], v=B[:, 1])
    result = solve(path, target=["y", "v"], weights="w", missing="drop", damp=30, intercept=True)
    kept = ~np.isnan(A.sum(1) + B.sum(1) + w)
    A, B = (np.sqrt(w)[kept, None] * v[kept] for v in (np.column_stack([np.ones(M), A]), B))
    exact = lapack(np.vstack([A, 30 * np.eye(N + 1)]), np.vstack([B, np.zeros((N + 1, 2))]))
    assert reduced(result) and error(result.x, exact) < 1e-11
    assert result.rows_used == kept.sum() and result.target_names == ("y", "v")
    np.testing.assert_allclose(result.z[kept], B - A @ exact, atol=1e-9)
    assert not result.z[~kept].any()


def test_different_gaps_are_staged(tmp_path):
    A, b = problem()
    path = write(tmp_path / "t.parquet", A, y=b, v=np.append(b[:-1], np.nan))
    result = solve(path, target=["y", "v"], missing="drop")
    assert list(result.rows_used) == [M, M - 1]


def test_arrays_rcond_and_single_precision(tmp_path):
    A, b = problem(1e3)
    A, w = A.astype("f4"), 1 + np.arange(M) % 3
    result = solve(write(tmp_path / "t.parquet", A), b, weights=w, rcond=0.01)
    assert reduced(result) and result.x.dtype == result.z.dtype == np.float32
    assert error(result.x, lapack(A * w[:, None] ** 0.5, b * w**0.5, 0.01)) < 1e-6


def test_errors_name_their_place(tmp_path, kernels):
    A, b = problem()
    w = np.ones(M)
    w[20_000] = -1
    with pytest.raises(InputError, match=r"t.csv, row 20001: weights must not be negative"):
        solve(write(tmp_path / "t.csv", A, y=b, w=w), target="y", weights="w")
    A[[20_000, 29_000], 1] = np.nan
    with pytest.raises(InputError, match=r"t.csv, line 20002: column 2"):
        solve(write(tmp_path / "t.csv", A, y=b), target="y")
    with pytest.raises(InputError, match=r"t.parquet, row 20001, column 2"):
        solve(write(tmp_path / "t.parquet", A, y=b), target="y")


def test_a_row_of_totals_is_noticed(tmp_path):
    A, b = problem()
    path = write(tmp_path / "t.csv", np.vstack([A, A.sum(0)]), y=np.append(b, b.sum()))
    with pytest.warns(UserWarning, match=f"line {M + 2}: the last row holds the sums"):
        assert reduced(solve(path, target="y"))


@pytest.mark.parametrize(
    ("end", "encoding", "note"),
    [
        ("\r\n", "utf-8-sig", "é"),
        ("\r", "utf-8", "x"),
        ("\n", "utf-16", "x"),
        ("\n", "utf-8", '"' + "\n1,2,3,4" * 9 + '"'),
    ],
)
def test_text_is_cut_only_between_rows(tmp_path, end, encoding, note):
    A, b = problem()
    rows = [f"{A[k, 0]},{A[k, 1]},{b[k]},{note if k > M / 2 else 'x'}" for k in range(M)]
    text = end.join(["A title", "p,q,y,note", *rows]).encode(encoding)
    (tmp_path / "t.csv").write_bytes(text)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text, 1))
    for name in ("t.csv", "t.csv.gz"):
        result = solve(tmp_path / name, target="y", columns=["p", "q"])
        assert reduced(result) and result.rows_used == M
        assert error(result.x, lapack(A[:, :2], b)) < 1e-11


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
@pytest.mark.parametrize("touch", [False, True])
def test_a_checkpoint_resumes_the_read(tmp_path, name, touch):
    A, b = problem()
    path, seen = write(tmp_path / name, A, y=b), []
    given = {"target": "y", "checkpoint": tmp_path / "c", "memory_limit": SMALL}
    with pytest.warns(ConvergenceWarning):
        stopped = solve(path, callback=lambda progress: progress.passes > 0.4, **given)
    assert stopped.status is Status.CALLBACK and error(stopped.x, lapack(A, b)) < 0.1
    with pytest.raises(InputError, match="its damp differs"):
        solve(path, damp=1, **given)
    if touch:
        os.utime(path)
    result = solve(path, callback=seen.append, **given)
    assert seen[0].passes > stopped.passes
    assert result.passes == pytest.approx(1 + touch * stopped.passes)
    assert error(result.x, lapack(A, b)) < 1e-11
    write(path, A[::-1], y=b)
    with pytest.raises(InputError, match="its A differs"):
        solve(path, **given)
    with pytest.raises(InputError, match="no longer as it was"):
        result.z.compute()


def test_reuse_budgets_and_watching(tmp_path, capsys):
    A, b = problem()
    path = write(tmp_path / "t.parquet", A, y=b)
    run = submit(path, target="y", progress=True)
    first = run.result()
    assert run.progress.error_estimate == first.error_estimate and "100%" in capsys.readouterr().err
    assert reduced(solve(path, target="y", reuse=first))
    with pytest.raises(InputError, match="another problem"):
        solve(path, target="a0", reuse=first)
    with pytest.warns(ConvergenceWarning):
        assert solve(path, target="y", time_limit=0).status is Status.TIME_LIMIT


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_workers_read_the_files(tmp_path, client, name):
    A, b = problem(1e7, 1e-6)
    path = write(tmp_path / name, A, y=b)
    result = solve(path, target="y", client=client, memory_limit=SMALL)
    assert reduced(result) and "cluster" in result.plan.scheduler and result.passes == 2
    assert error(result.x, lapack(A, b)) < 1e-6
    np.testing.assert_allclose(client.compute(result.z).result(), b - A @ result.x, atol=1e-9)


def test_the_client_reads_what_workers_cannot_see(tmp_path, client):
    A, b = problem()
    memory = fsspec.filesystem("memory")
    memory.pipe("/tall.parquet", write(tmp_path / "t.parquet", A, y=b).read_bytes())
    result = solve("memory://tall.parquet", target="y", client=client)
    memory.rm("/tall.parquet")
    assert "cannot see" in result.plan.reasons[-1] and error(result.x, lapack(A, b)) < 1e-11


@pytest.mark.parametrize("gap", [False, True])
def test_an_intercept_beside_large_means(tmp_path, kernels, gap):
    A, b = problem(m=M + 3)
    A, B = A + 100, np.column_stack([b, b**2])
    A[-1, 0] = np.nan if gap else A[-1, 0]
    path = write(tmp_path / "t.parquet", A, y=B[:, 0], v=B[:, 1])
    result = solve(path, target=["y", "v"], intercept=True, missing="drop")
    A, B = np.column_stack([np.ones(M + 3), A])[: M + 3 - gap], B[: M + 3 - gap]
    assert reduced(result) and error(result.x, lapack(A, B)) < 1e-10
    np.testing.assert_allclose(result.z[: len(A)], B - A @ result.x, atol=1e-9)


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
@pytest.mark.parametrize("tile", [(700, 4), (12_000, 7)])
@pytest.mark.parametrize("place", ["disk", "memory://tall.zarr"])
def test_prepare_in_parts(tmp_path, client, name, tile, place):
    A, b = problem()
    path, on_disk = write(tmp_path / name, A, y=b), place == "disk"
    place = tmp_path / "store" if on_disk else place
    with client.as_current(), get_task_stream(client) as ran:
        store = prepare(path, place, target="y", intercept=True, block_size=tile, overwrite=True)
    assert any("_write" in str(task["key"]) for task in ran.data) == on_disk
    A = np.column_stack([np.ones(M), A])
    np.testing.assert_array_equal(store.to_dask().compute(scheduler="sync"), A)
    assert error(solve(store).x, lapack(A, b)) < 1e-10 and store.target_names == ("y",)


@pytest.mark.slow
@pytest.mark.slow
def test_a_lost_worker_costs_only_its_parts(tmp_path):
    A, b = problem(m=100_000)
    path, killed = write(tmp_path / "t.parquet", A, y=b), []

    def kill(progress):
        if not killed:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], KILL)

    with start_cluster() as client:
        result = solve(path, target="y", client=client, callback=kill, memory_limit=SMALL)
    assert killed and "cluster" in result.plan.scheduler and result.passes == 1
    assert error(result.x, lapack(A, b)) < 1e-11


def test_ctrl_c_keeps_the_fit_so_far(tmp_path):
    A, b = problem()
    path = write(tmp_path / "t.parquet", A, y=b)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(path, target="y", callback=lambda progress: signal.raise_signal(signal.SIGINT))
    result = caught.value.result
    assert result.status is Status.CANCELLED and result.passes < 1
    assert error(result.x, lapack(A, b)) < 0.1 and "Stopped short" in result.summary()
