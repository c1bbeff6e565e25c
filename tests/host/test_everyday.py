"""Work that touches the system. test_other_systems.py runs it again under others' limits."""

import io
import json
import os
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from scipy import sparse

import rebk_dask as rk
from rebk_dask import host
from rebk_dask.execution import waiting
from rebk_dask.storage.raw_files import Access, read_bytes
from rebk_dask.storage.scratch import scratch_directory
from tests.helpers import assert_solves, error, lapack, make_system
from tests.host.pretending import refusals

A, b = make_system(6000, 40)
on_windows = pytest.mark.skipif(host.sys.platform != "win32", reason="a rule of Windows")


@pytest.fixture
def nothing_held(scratch):
    refusals.clear()
    yield
    assert not refusals and not list(scratch.iterdir())


@pytest.mark.parametrize("access", [Access(), Access(keep=True), Access(direct=True)])
@pytest.mark.parametrize("offset", [0, 4096, 70_001])
def test_bytes_outlive_their_file(access, offset, tmp_path):
    content, path = np.random.default_rng(0).bytes(500_001), tmp_path / "bytes"
    path.write_bytes(content)
    found = read_bytes(str(path), access, offset)
    path.unlink()
    assert found.tobytes() == content[offset:]


def test_a_store_is_replaced_after_a_solve(tmp_path, nothing_held):
    for matrix in A, A[::-1], sparse.csr_array(A):
        store = rk.prepare(matrix, tmp_path / "A.zarr", overwrite=True)
        assert_solves(rk.solve(store, b), matrix, b)
    assert sorted(os.listdir(tmp_path)) == ["A.zarr", "scratch"]


def test_tiles_that_wait_on_disk_are_removed(tmp_path, nothing_held):
    source = da.from_array(A, (6000, 4))
    with patch("numpy.memmap.__new__", wraps=np.memmap.__new__) as mapping:
        store = rk.prepare(source, tmp_path / "A.zarr", block_size=(500, 40), memory_limit="2MB")
    assert mapping.called
    assert_solves(rk.solve(store, b, memory_limit="2MB"), A, b)


def test_a_checkpoint_is_replaced_and_resumed(tmp_path, nothing_held):
    settings = {"method": "accelerated", "block_size": (500, 10), "checkpoint": tmp_path / "run"}
    with pytest.warns(rk.ConvergenceWarning):
        rk.solve(A, b, max_passes=6, **settings)
    assert_solves(rk.solve(A, b, **settings), A, b)


@pytest.mark.parametrize("output", ["x.npy", "x.zarr"])
def test_a_solution_is_replaced(output, rebk, nothing_held):
    np.save("A.npy", A)
    for factor in 1, 2:
        np.save("b.npy", factor * b)
        assert rebk("solve", "A.npy", "b.npy", "-o", output)[0] == 0
    x = np.load(output) if output == "x.npy" else zarr.open_array(output)[:]
    assert error(x, lapack(A, 2 * b)) < 1e-7


def test_a_regression_spills_and_cleans_up(nothing_held):
    rng = np.random.default_rng(0)
    table = {"x": rng.random(100_000), "y": rng.random(100_000)}
    with patch("numpy.save", wraps=np.save) as spill:
        fit = rk.regress(table, "y", memory_limit="4MB")
    assert spill.called
    assert np.allclose(fit.to_frame().iloc[:, 0], np.polyfit(*table.values(), 1)[::-1])


@pytest.mark.skipif(host.sys.platform != "darwin", reason="a limit of macOS")
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_more_files_than_macos_keeps_open(suffix, tmp_path):
    for number, rows in enumerate(np.split(np.c_[A[:, :2], b], 300)):
        part = pd.DataFrame(rows, columns=["p", "q", "y"])
        getattr(part, f"to_{suffix}")(tmp_path / f"{number}.{suffix}", index=False)
    assert_solves(rk.solve(tmp_path / f"*.{suffix}", target="y"), A[:, :2], b)


def test_the_demo_reports_its_peak_memory(rebk, nothing_held):
    resident = psutil.Process().memory_info().rss
    report = json.loads(rebk("demo", "--size", "2MB", "--json")[1])
    assert report["converged"]
    assert resident / 2 < report["peak_memory"] < psutil.virtual_memory().total


def test_a_file_url_names_a_local_file(tmp_path):
    np.save(tmp_path / "A.npy", A)
    assert_solves(rk.solve(f"file:///{tmp_path.as_posix().lstrip('/')}/A.npy", b), A, b)


def test_a_memmap_is_told_from_the_file_that_replaced_it(tmp_path):
    np.save(path := tmp_path / "A.npy", A)
    np.save(tmp_path / "other.npy", -A)
    old = np.load(path, "r")
    assert host.still_named(old)
    if host.sys.platform == "win32":
        with pytest.raises(PermissionError):
            os.replace(tmp_path / "other.npy", path)
    else:
        os.replace(tmp_path / "other.npy", path)
        new = np.load(path, "r")
        assert not host.still_named(old)
        assert_solves(rk.solve(new, b), -A, b)
    assert_solves(rk.solve(old, b), A, b)


@pytest.mark.skipif(host.sys.platform == "linux", reason="Linux need not wait")
def test_an_exit_waits_for_abandoned_work():
    work = threading.Timer(0.5, lambda: None)
    work.name = waiting._THREAD_NAME
    work.start()
    waiting._leave_abandoned_work()
    assert not work.is_alive()


@on_windows
def test_a_drive_in_a_file_url():
    assert host.path_of("file:///C:/data/A.npy") == "C:/data/A.npy"
    assert host.path_of(r"C:\data\A.npy") == r"C:\data\A.npy"


@on_windows
def test_a_pipe_gets_utf_8(monkeypatch):
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    for name in "stderr", "stdout":
        monkeypatch.setattr(sys, name, pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    host.write_any_text()
    print("‖α‖", end="", flush=True)
    assert pipe.buffer.getvalue().decode() == "‖α‖"


@on_windows
def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path):
    (tmp_path / "new").write_bytes(b"new")
    with open(tmp_path / "old", "wb") as scanner:
        threading.Timer(0.1, scanner.close).start()
        host.patiently(os.replace, tmp_path / "new", tmp_path / "old")
    assert (tmp_path / "old").read_bytes() == b"new"


@on_windows
def test_files_that_stay_open_cost_no_work(rebk, scratch, monkeypatch):
    monkeypatch.setattr(host, "_PAUSES_FOR_A_HELD_FILE", ())
    store = rk.prepare(A, "A.zarr")
    np.save("b.npy", b)
    with open("x.csv", "wb"):
        status, _, err = rebk("solve", "A.zarr", "b.npy", "-o", "x.csv")
    assert status == 2 and "a program has it open" in err
    with open("A.zarr/zarr.json", "rb"), pytest.raises(rk.StoreError, match="is intact"):
        rk.prepare(-A, "A.zarr", overwrite=True)
    rk.solve(store, b, checkpoint="run")
    with open("run", "rb"), pytest.warns(UserWarning, match="could not be saved"):
        assert_solves(rk.solve("A.zarr", b, checkpoint="run"), A, b)
    with ExitStack() as later, scratch_directory() as folder:
        later.enter_context(Path(folder, "held").open("wb"))
    assert os.listdir(folder) == ["held"]
