"""Runs that have a name, on a cluster that stays up."""

import json
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from distributed import Client
from scipy import sparse

import rebk_dask as rk
from tests.contract.cases import LONG, TIGHT, parquet_folder
from tests.contract.trial import Place
from tests.helpers import (
    ENDLESS,
    assert_clean,
    assert_solves,
    error,
    lapack,
    make_system,
    wait_until,
)
from tests.operators import Duck

A, b = make_system(300, 60)
pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")


@pytest.fixture(autouse=True)
def nothing_is_left(client):
    yield
    for run in rk.runs(client):
        run.forget()
    assert_clean(client)


@pytest.fixture
def another(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        yield other


def test_another_client_finds_it_and_takes_the_result(client, another):
    run = rk.submit(A, b, name="<b>survey</b>", client=another, **ENDLESS)
    assert run.name == "<b>survey</b>" and not run.done()
    another.close()
    (listed,) = found = rk.runs(client)
    assert "&lt;b&gt;survey" in found._repr_html_()
    run = rk.attach(listed.name, client=client)
    wait_until(lambda: run.progress and run.progress.passes > 50)
    assert "running" in repr(run)
    assert np.linalg.norm(b - A @ run.x) < np.linalg.norm(b)
    with pytest.raises(TimeoutError):
        run.result(timeout=0)
    run.cancel()
    assert run.result().status == "cancelled" and listed.done()
    assert np.array_equal(listed.x, run.result().x)
    run.forget()
    assert rk.runs(client) == []
    with pytest.raises(rk.InputError, match="no run named"):
        rk.attach(listed.name, client=client)


@pytest.mark.parametrize(
    "kind", ["array", "sparse", "lazy", "operator", "path", "store", "h5py", "zarr"]
)
def test_the_same_problem_attaches_and_another_is_refused(kind, client, another, tmp_path):
    def given(A):
        if kind in ("path", "store"):
            np.save(tmp_path / "A.npy", A)
        if kind == "zarr":
            path = tmp_path / "plain.zarr"
            if not path.exists() or (zarr.open_array(path)[:] != A).any():
                zarr.create_array(path, data=A, overwrite=True)
            return zarr.open_array(path)
        if kind == "h5py":
            if not (path := tmp_path / f"{A[0, 0]}.h5").exists():
                with h5py.File(path, "w") as file:
                    file["A"] = A
            return h5py.File(path)["A"]
        if kind == "store":
            return rk.prepare(A, tmp_path / "A.zarr", overwrite=True).path
        made = {"array": np.array, "sparse": sparse.csr_array, "operator": Duck}
        made |= {"lazy": lambda A: da.from_array(A, 100) + 0, "path": lambda _: tmp_path / "A.npy"}
        return made[kind](A.copy())

    first = rk.submit(given(A), b, name="cell", client=client).result()
    assert_solves(first, A, b)
    again = rk.submit(given(A), b.copy(), name="cell", client=another, memory_limit="1GB")
    assert again.result().elapsed == first.elapsed
    for name, change in {"b": {"b": -b}, "rtol": {"rtol": 1e-12}, "damp": {"damp": 1}}.items():
        with pytest.raises(
            rk.InputError, match=f"'cell' is of another problem: its {name} differs"
        ):
            rk.submit(**{"A": given(A), "b": b} | change, name="cell", client=client)
    with pytest.raises(rk.InputError, match="its A differs"):
        rk.submit(given(A[::-1]), b, name="cell", client=client)
    assert len(rk.runs(client)) == 1


def test_two_clients_that_submit_together_share_one_run(client, another):
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda c: rk.submit(A, b, name="race", client=c), [client, another]))
    assert runs[0].result().elapsed == runs[1].result().elapsed


def test_what_only_the_client_holds_is_sent_first(client, another, scratch, tmp_path):
    A, b = make_system(6000, 40)
    np.savez_compressed(tmp_path / "A.npz", A=A)
    settings = {"memory_limit": "2MB", "method": "accelerated", "client": another}
    rk.submit(tmp_path / "A.npz", b, name="staged", **settings)
    assert not list(scratch.glob("rebk*"))
    (tmp_path / "A.npz").unlink()
    another.close()
    result = rk.attach("staged", client=client).result()
    assert_solves(result, A, b)
    assert "scratch store" in str(result.plan)


@pytest.mark.parametrize("gaps_differ", [False, True])
def test_a_long_table(gaps_differ, client, another, tmp_path):
    A, b = make_system(*LONG)
    B = np.column_stack([b, -b])
    B[-1, : 2 - gaps_differ] = np.nan
    table = parquet_folder(A, B, Place(tmp_path, ""))
    rk.submit(**table, **TIGHT, missing="drop", name="table", client=another)
    another.close()
    result = rk.attach("table", client=client).result()
    assert result.converged and error(result.x[:, 0], lapack(A[:-1], b[:-1])) < 1e-7
    assert ("triangle as the table is read" in str(result.plan)) != gaps_differ
    np.testing.assert_allclose(
        np.asarray(result.z)[:-1, 0], (b - A @ result.x[:, 0])[:-1], atol=1e-8
    )


def test_what_cannot_outlive_the_client_is_refused(client):
    held = Duck(A)
    held.lock = threading.Lock()
    for message, call in {
        "needs a cluster": lambda: rk.submit(A, b, name="x"),
        "does not go with callback": lambda: rk.submit(
            A, b, name="x", callback=print, client=client
        ),
        "name must be": lambda: rk.submit(A, b, name=7, client=client),
        "cannot do without its client.*pickle": lambda: rk.submit(held, b, name="x", client=client),
        "b has 299 rows": lambda: rk.submit(A, b[1:], name="x", client=client),
    }.items():
        with pytest.raises(rk.InputError, match=message):
            call()
    assert rk.runs(client) == []


def test_an_error_reaches_whoever_attaches_and_frees_the_name(client):
    rk.submit(np.where(A > 0.2, np.inf, A), b, name="bad", client=client)
    with pytest.raises(rk.InputError, match="infinity"):
        rk.attach("bad", client=client).result()
    assert "failed" in repr(rk.attach("bad", client=client))
    assert_solves(rk.submit(A, b, name="bad", client=client).result(), A, b)


def test_forgetting_stops_it_for_every_client(client, another):
    run = rk.submit(A, b, name="endless", client=another, **ENDLESS)
    wait_until(lambda: run.progress)
    rk.attach("endless", client=client).forget()
    wait_until(run.done)
    with pytest.raises(CancelledError, match="forgotten"):
        run.result()


@pytest.mark.parametrize("where", ["disk", "bucket"])
def test_a_checkpoint_in_use_is_refused(where, client, tmp_path, bucket, s3):
    settings = ENDLESS | {"checkpoint": tmp_path / "run"}
    if where == "bucket":
        settings |= {"checkpoint": f"{bucket}/run", "storage_options": s3}
    run = rk.submit(A, b, name="first", client=client, **settings)
    for second in {"name": "second", "client": client}, {"client": client}, {}:
        with pytest.raises(rk.InputError, match="Another run is using the checkpoint"):
            rk.submit(A, b, **settings, **second).result()
    wait_until(lambda: run.progress and run.progress.passes > 50)
    run.cancel()
    passes = run.result().passes
    assert rk.solve(A, b, **settings, max_passes=1).passes >= passes - 2
    assert [run.name for run in rk.runs(client)] == ["first"]
    assert [path.name for path in tmp_path.iterdir()] == ["run"] * (where == "disk")


def test_the_commands(client, rebk):
    np.save("A.npy", A), np.save("b.npy", b)
    there = "--scheduler", client.scheduler.address
    assert "no named runs" in rebk("runs", *there)[1]
    for _ in range(2):
        assert rebk("solve", "A.npy", "b.npy", "--name", "night", "--detach", *there)[0] == 0
    assert rebk("attach", "night", "-o", "b.npy", *there)[0] == 2
    assert np.array_equal(np.load("b.npy"), b)
    assert rebk("attach", "night", "-o", "x.npy", *there)[0] == 0
    assert error(np.load("x.npy"), lapack(A, b)) < 1e-7
    assert "converged" in rebk("runs", *there)[1]
    assert json.loads(rebk("runs", "--json", *there)[1])[0]["name"] == "night"
    assert "Did you mean 'night'" in rebk("attach", "nigth", *there)[2]
    assert rebk("attach", "night", "--forget", *there)[0] == 0

    rk.submit(A, b, name="long", client=client, **ENDLESS)
    assert rebk("attach", "long", "--cancel", "--forget", "-o", "y.npy", *there)[0] == 1
    assert np.load("y.npy").shape == (60,) and rk.runs(client) == []
    for flags in (
        ["--detach"],
        ["--name", "x", "--detach"],
        ["--name", "x", "--workers", 1, "-o", "z.npy"],
    ):
        assert rebk("solve", "A.npy", "b.npy", *flags)[0] == 2
