"""Workers that do not see what the client sees.

A path under /proc/self/cwd means another folder to each process, as a path does to each machine.
"""

import os
import shutil
import sys
import uuid

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import rebk_dask as rk
from tests.helpers import assert_clean, assert_solves, make_system, start_cluster

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/self/cwd"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]

A, b = make_system(300, 6)
HERE = "/proc/self/cwd"


def write(folder, A, b):
    folder.mkdir()
    for name, values in (("A", A), ("b", b)):
        chunks = (100, 6)[: values.ndim]
        zarr.create_array(folder / f"{name}.zarr", data=values, chunks=chunks, compressors=None)
    np.save(folder / "A.npy", A)
    pd.DataFrame(A).rename(columns=str).to_parquet(folder / "A.parquet")
    xr.Dataset({"A": (("row", "column"), A)}).chunk(row=100).to_zarr(folder / "set.zarr")
    rk.prepare(A, folder / "store.zarr", block_size=(100, 6))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("machines")
    write(root / "client", A, b)
    old = np.arange(300) == 170
    write(root / "stale", A + old[:, None], b + old)
    shutil.copytree(root / "client", root / "copy")
    for name in ("A", "b", "set", "store"):
        (root / "empty" / f"{name}.zarr").mkdir(parents=True)
    return root


@pytest.fixture
def show(client, folders, monkeypatch):
    """Gives one worker that view, and the other the client's."""
    monkeypatch.chdir(folders / "client")
    before = client.run(os.getcwd)

    def move(view):
        client.run(os.chdir, folders / "client")
        client.run(os.chdir, folders / view, workers=[max(before)])

    yield move
    for worker, folder in before.items():
        client.run(os.chdir, folder, workers=[worker])


SOURCES = {
    "path": lambda: f"{HERE}/A.zarr",
    "npy": lambda: f"{HERE}/A.npy",
    "store": lambda: f"{HERE}/store.zarr",
    "file URL": lambda: zarr.open_array(zarr.storage.FsspecStore.from_url(f"file://{HERE}/A.zarr")),
    "from_zarr": lambda: da.from_zarr(f"{HERE}/A.zarr"),
    "arithmetic": lambda: da.from_zarr(f"{HERE}/A.zarr") * 2 / 2,
    "inlined": lambda: da.from_zarr(f"{HERE}/A.zarr", inline_array=True) + 0,
    "xarray": lambda: xr.open_zarr(f"{HERE}/set.zarr").A,
    "frame": lambda: dd.read_parquet(f"{HERE}/A.parquet"),
}


@pytest.mark.parametrize("view", ["empty", "stale"])
@pytest.mark.parametrize("kind", SOURCES)
def test_the_client_serves_what_a_worker_cannot_see(kind, view, client, show):
    show(view)
    assert_solves(rk.solve(SOURCES[kind](), b, client=client), A, b)
    assert_clean(client)


@pytest.mark.parametrize(("view", "served"), [("client", False), ("copy", False), ("stale", True)])
def test_workers_read_a_faithful_copy_themselves(view, served, client, show):
    show(view)
    result = rk.solve(f"{HERE}/A.zarr", b, client=client)
    assert ("served by the client" in result.plan.scheduler) == served


@pytest.mark.parametrize("method", ["auto", "rebk"])
def test_each_served_tile_is_read_once(method, client, show, monkeypatch):
    show("empty")
    reads, read = [], rk.matrix.store.StoreTiles.tile
    monkeypatch.setattr(
        rk.matrix.store.StoreTiles, "tile", lambda *args: reads.append(args[1:3]) or read(*args)
    )
    assert_solves(rk.solve(f"{HERE}/store.zarr", b, method=method, client=client), A, b)
    assert sorted(reads) == [(0, 0), (1, 0), (2, 0)]


@pytest.mark.parametrize("kind", ["numpy", "lazy", "persisted"])
def test_a_b_that_a_worker_cannot_see(kind, client, show):
    show("stale")
    lazy = da.from_array(A, 100) + 0
    source = {"numpy": A, "lazy": lazy}[kind] if kind != "persisted" else client.persist(lazy)
    assert_solves(rk.solve(source, da.from_zarr(f"{HERE}/b.zarr"), client=client), A, b)


@pytest.mark.parametrize("wrap", [str, lambda url: da.from_zarr(url) + 0])
def test_an_array_in_the_clients_memory(wrap, client):
    def store(url, values):
        zarr.create_array(url, data=values, chunks=(10, 6))

    url = f"memory://{uuid.uuid4().hex}"
    store(url, A)
    assert_solves(rk.solve(wrap(url), b, client=client), A, b)
    client.run(store, url, A + (np.arange(300) == 15)[:, None])
    assert_solves(rk.solve(wrap(url), b, client=client), A, b)


def test_workers_read_an_object_store_themselves(client, bucket, s3):
    zarr.create_array(f"{bucket}/A.zarr", data=A, chunks=(100, 6), storage_options=s3)
    result = rk.solve(f"{bucket}/A.zarr", b, storage_options=s3, client=client)
    assert_solves(result, A, b)
    assert "served" not in result.plan.scheduler


def test_a_graph_that_only_the_cluster_can_evaluate_is_refused(client, show):
    show("empty")
    with pytest.raises(rk.InputError, match=f"{max(client.nthreads())} cannot see .*A.zarr"):
        rk.solve(da.from_zarr(f"{HERE}/A.zarr").rechunk((300, 2), method="p2p"), b, client=client)


def test_a_share_that_does_not_fit_is_refused(client, show, monkeypatch):
    show("empty")
    monkeypatch.setattr("rebk_dask.readers.common.workers._room", lambda dask_worker: (1000, 0))
    with pytest.raises(rk.InputError, match=r"cannot see .*A.zarr.*no room.*shared disk"):
        rk.solve(f"{HERE}/A.zarr", b, client=client)


@pytest.mark.slow
def test_a_worker_that_joins_is_checked_too(folders, monkeypatch):
    def join(record):
        if len(client.nthreads()) < workers:
            client.cluster.scale(workers)
            client.wait_for_workers(workers, timeout=90)
            client.run(os.chdir, folders / "stale", workers=list(client.nthreads().keys() - first))

    monkeypatch.chdir(folders / "client")
    with start_cluster(workers=1) as client:
        first, workers = set(client.nthreads()), 2
        settings = {"method": "rebk", "callback": join, "client": client}
        assert_solves(rk.solve(f"{HERE}/A.zarr", b, **settings), A, b)
        client.run(os.chdir, folders / "client")
        workers = 3
        with pytest.raises(rk.InputError, match=r"cannot see .*A.zarr"):
            rk.solve(da.from_zarr(f"{HERE}/A.zarr") + 0, b, **settings)
