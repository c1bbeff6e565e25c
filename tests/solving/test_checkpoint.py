import os
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import nullcontext

import dask.array as da
import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.result import archive
from rebk_dask.solving.migration import from_version_1
from tests.helpers import (
    KILL,
    ROOT,
    assert_clean,
    assert_solves,
    error,
    lapack,
    make_system,
    patched_workers,
    posix_only,
    saving_at_each_check,
)

pytestmark = pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
RUNS = [
    {"method": "accelerated", "block_size": 10},
    {"method": "accelerated", "block_size": 999},
    *({"method": name} for name in ("rebk", "rek", "rdbk", "rabk", "rk", "rbk", "dsbgs")),
]


def resumed_at_every_check(A, b, path, **settings):
    """Each call makes two checks, so the state passes through the file in every phase."""
    for calls in range(1, 500):
        seen = []
        result = rk.solve(
            A,
            b,
            checkpoint=path,
            callback=lambda record, seen=seen: seen.append(record) or len(seen) == 2,
            **settings,
        )
        if result.status is not rk.Status.CALLBACK:
            return result, calls
    pytest.fail("no end")


@pytest.mark.parametrize("run", RUNS, ids=str)
@pytest.mark.parametrize("shape", [(80, 24, 24), (24, 80, 15)])
def test_every_method_resumes_where_it_was(run, shape, tmp_path):
    A, b = make_system(
        *shape, consistent=run["method"] in ("rabk", "rk", "rbk", "dsbgs"), kappa=1.5
    )
    whole = rk.solve(A, b, **run)
    result, calls = resumed_at_every_check(A, b, tmp_path / "run.ckpt", **run)
    assert calls > 1
    assert result.status is whole.status
    assert error(result.x, whole.x) < 1e-7
    if shape[0] > shape[1]:  # stopping a wide one-block chain restarts its recurrence
        assert result.iterations == whole.iterations
        assert error(result.x, whole.x) < 1e-13
    assert os.listdir(tmp_path) == ["run.ckpt"]


@pytest.mark.parametrize("route", ["QR", "sketch", "escalating"], indirect=True)
def test_a_factor_is_kept_and_the_workers_may_change(route, tmp_path, client):
    A, b = make_system(900, 30, 25, kappa=300)
    store, path = rk.prepare(A, tmp_path / "A.zarr", block_size=(100, 30)), tmp_path / "run.ckpt"
    first = rk.solve(
        store, b, checkpoint=path, callback=lambda record: record.phase in ("factor", "sketch")
    )
    second = rk.solve(store, b, checkpoint=path, client=client)
    assert first.status is rk.Status.CALLBACK
    assert_solves(second, A, b)
    assert (
        sum(
            record.phase in ("factor", "sketch") and record.passes > first.passes
            for record in second.history
        )
        == 0
    )
    assert second.passes <= rk.solve(store, b).passes + 1


@pytest.mark.parametrize("run", RUNS[:3], ids=str)
def test_a_larger_budget_or_tighter_rtol_continues(run, tmp_path):
    A, b = make_system(200, 40)
    settings = run | {"checkpoint": tmp_path / "run.ckpt"}
    results = [
        rk.solve(A, b, **settings, **more)
        for more in ({"max_passes": 8}, {"rtol": 1e-4}, {"rtol": 1e-11})
    ]
    assert [result.converged for result in results] == [False, True, True]
    assert results[2].history[:2] == results[0].history[:2]
    assert error(results[2].x, lapack(A, b)) < 1e-10
    assert rk.solve(A, b, **settings).iterations == results[2].iterations


@pytest.mark.parametrize(
    "change", ["A", "sign", "store", "b", "damp", "weights", "method", "seed", "x0", "partition"]
)
def test_a_checkpoint_of_another_problem_is_refused_and_left_alone(change, tmp_path):
    A, b = make_system(50, 10)
    path, other = tmp_path / "run.ckpt", A.copy()
    other[7, 3] += 1e-6
    first = rk.prepare(A, tmp_path / "A.zarr") if change == "store" else A
    rk.solve(first, b, checkpoint=path)
    saved = path.read_bytes()
    changes = {
        "A": {"A": other},
        "sign": {"A": -A},
        "store": {"A": rk.prepare(other, tmp_path / "other.zarr")},
        "b": {"b": b + 1e-9},
        "damp": {"damp": 0.1},
        "weights": {"weights": np.full(50, 2)},
        "method": {"method": "rebk"},
        "seed": {"seed": 1},
        "x0": {"x0": np.ones(10)},
        "partition": {"block_size": 3},
    }
    with pytest.raises(
        rk.InputError, match=f"its {'A' if change in ('sign', 'store') else change} differs"
    ):
        rk.solve(**{"A": first, "b": b} | changes[change], checkpoint=path)
    assert path.read_bytes() == saved


def test_other_files_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "notes").write_text("precious")
    with open(tmp_path / "newer", "wb") as file:
        archive.write({"format": "rebk-dask checkpoint", "version": 9}, None, file)
    for name, message in (
        ("notes", "not a checkpoint"),
        ("newer", "version 9"),
        ("no/folder", "Cannot write"),
    ):
        with pytest.raises(rk.InputError, match=message):
            rk.solve(np.eye(2), [1, 2], checkpoint=tmp_path / name)
    assert (tmp_path / "notes").read_text() == "precious"


SCRIPT = """
import os, signal, sys, numpy as np, rebk_dask as rk

def die(record):
    if record.passes < 9:
        return
    print(record.iterations, flush=True)
    if sys.argv[2] == "while saving":
        np.savez = lambda file, **_: (file.write(b"half"), file.flush(), os.kill(os.getpid(), 9))
        return True
    os.kill(os.getpid(), int(sys.argv[2]))

if __name__ == "__main__":
    from distributed import Client
    client = Client(sys.argv[3]) if len(sys.argv) > 3 else None
    rk.solving.checkpoint._SHARE = 1e-9
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    A, b = np.load(sys.argv[1] + ".npz").values()
    rk.solve(A, b, method="accelerated", block_size=10, checkpoint=sys.argv[1], callback=die)
"""


@posix_only
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, KILL, "while saving"])
@pytest.mark.slow
def test_a_signalled_process_resumes(how, tmp_path, request):
    path, (A, b) = tmp_path / "run.ckpt", make_system(300, 60)
    client = request.getfixturevalue("client") if how == KILL else None
    np.savez(f"{path}.npz", A=A, b=b)
    arguments = [path, str(how), *([client.scheduler.address] if client else [])]
    with patched_workers(client, saving_at_each_check) if client else nullcontext():
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT, *arguments], cwd=ROOT, capture_output=True, text=True
        )
    assert done.returncode == -(KILL if how == "while saving" else how), done.stderr
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(path).namelist())
    seen, settings = [], {"method": "accelerated", "block_size": 10}
    result = rk.solve(A, b, checkpoint=path, callback=seen.append, client=client, **settings)
    assert_solves(result, A, b)
    assert result.iterations == rk.solve(A, b, **settings).iterations
    assert (seen[0].iterations > int(done.stdout)) == (how != "while saving")
    if client:
        assert_clean(client)


@pytest.mark.parametrize("name", ["sweeps", "one_block", "factor", "paper"])
def test_checkpoints_of_version_1_resume(name, tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/checkpoints_v1.tar.gz", tmp_path, filter="data")
    settings = {
        "sweeps": {"method": "accelerated", "block_size": 2},
        "one_block": {"method": "accelerated"},
        "factor": {},
        "paper": {"method": "rdbk", "block_size": 2},
    }[name]
    A, b = (np.load(tmp_path / f"{key}.npy") for key in "Ab")
    result = rk.solve(A, b, checkpoint=tmp_path / name, **settings)
    assert_solves(result, A, b)
    assert result.history[0] == archive.load(str(tmp_path / name), from_version_1)[0].history[0]
    assert result.passes > rk.solve(A, b, **settings).passes  # the earlier call's are counted


def test_a_lazy_input_resumes_however_it_is_staged(tmp_path):
    A, b = make_system(2000, 40)
    settings = {"method": "accelerated", "checkpoint": tmp_path / "run.ckpt", "cache": True}
    first = rk.solve(da.from_array(A, (250, 40)), b, max_iter=3, memory_limit="600kB", **settings)
    assert "scratch store" in str(first.plan)
    assert_solves(rk.solve(da.from_array(A, (250, 40)), b, **settings), A, b)
