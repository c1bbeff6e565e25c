import json
import re
import subprocess
import sys

import numpy as np
import pytest

from rebk_dask import api
from tests.helpers import error, lapack, make_system

A, b = make_system(120, 30, 20)


@pytest.fixture(autouse=True)
def files(tmp_path):
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", b)


def test_prepare_info_solve(rebk):
    assert rebk("prepare", "A.npy", "A.zarr", "--block-size", "40,10")[0] == 0
    report = json.loads(rebk("info", "A.zarr", "--json")[1])
    assert (report["shape"], report["blocks"]) == ([120, 30], [3, 3])
    assert report["frobenius_norm"] == pytest.approx(np.linalg.norm(A))
    status, out, err = rebk("solve", "A.zarr", "b.npy", "-o", "x.npy", "--method", "rebk", "--json")
    assert (status, err, json.loads(out)["status"]) == (0, "", "converged")
    assert error(np.load("x.npy"), lapack(A, b)) < 1e-7


def test_a_run_that_stops_short_exits_1_and_still_writes(rebk):
    status, out, err = rebk(
        "solve", "A.npy", "b.npy", "-o", "x.npy", "--method", "rebk", "--max-iter", 3, "--json"
    )
    assert (status, json.loads(out)["converged"]) == (1, False)
    assert "Infinity" not in out
    assert "max_iter" in err
    assert np.load("x.npy").any()


@pytest.mark.parametrize(
    "line",
    [
        "solve missing.npy b.npy -o x.npy",
        "solve A.npy A.npy b.npy -o x.npy",
        "solve A.npy -o x.npy",
        "solve b.npy b.npy -o x.npy",
        "solve A.npy b.npy",
        "solve A.npy b.npy -o b.npy",
        "solve A.npy b.npy -o x.txt",
        "solve A.npy b.npy -o nowhere/x.npy",
        "solve A.npy b.npy -o x.npy --method fast",
        "solve A.npy b.npy -o x.npy --rtol small",
        "solve A.npy b.npy -o x.npy --block-size a",
        "solve A.npy b.npy -o x.npy --memory-limit 10",
        "prepare A.npy b.npy --overwrite",
        "info missing.zarr",
        "demo --size 1kB",
    ],
)
def test_bad_input_is_one_line_and_status_2(line, rebk, tmp_path):
    status, out, err = rebk(*line.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.npy", "b.npy"]
    np.testing.assert_array_equal(np.load("b.npy"), b)


@pytest.mark.slow
def test_workers_start_a_cluster_on_loopback(tmp_path):
    command = [
        sys.executable,
        "-m",
        "rebk_dask",
        "solve",
        "A.npy",
        "b.npy",
        "-o",
        "x.npy",
        "--workers",
        "2",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/", done.stderr)
    assert "2 workers" in done.stdout
    assert error(np.load(tmp_path / "x.npy"), lapack(A, b)) < 1e-7


def test_a_small_demo_never_holds_its_matrix(rebk, monkeypatch):
    sources, prepare = [], api.prepare
    monkeypatch.setattr(api, "prepare", lambda A, *a, **k: sources.append(A) or prepare(A, *a, **k))
    assert rebk("demo", "--size", "8MB")[0] == 0
    assert sources[0].blocks[0].nbytes < sources[0].nbytes / 32


def test_the_demo_solves_out_of_core_and_cleans_up(rebk, scratch):
    status, out, _ = rebk("demo", "--size", "40MB", "--json")
    report = json.loads(out)
    assert status == 0
    assert report["true_error"] < 1e-7
    assert report["memory_limit"] < report["matrix_size"] / 4
    assert not list(scratch.iterdir())


def test_gaps_are_refused_or_dropped(rebk, tmp_path):
    (tmp_path / "t.csv").write_text("p,y,w\n1,2,3\nNA,1,1\n2,4,\n4,8,12\n")
    status, _, err = rebk("solve", "t.csv", "--target", "y,w", "-o", "x.npy")
    assert (status, "line 3" in err, "--missing drop" in err) == (2, True, True)
    assert rebk("prepare", "t.csv", "t.zarr", "--target", "y,w", "--missing", "drop")[0] == 0
    for source, used, x in (
        ("t.csv --columns p --target y --missing drop", 3, [2]),
        ("t.csv --target y,w --missing drop", [3, 2], [[2, 3]]),
        ("t.zarr", [3, 2], [[2, 3]]),
    ):
        status, out, _ = rebk("solve", *source.split(), "-o", "x.npy", "--json")
        assert (status, json.loads(out)["rows_used"]) == (0, used)
        np.testing.assert_allclose(np.load("x.npy"), x)
