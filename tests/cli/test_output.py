import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import zarr

from rebk_dask.cli import output

READERS = {
    "npy": np.load,
    "csv": lambda path: np.loadtxt(path, delimiter=",", skiprows=1, usecols=1, encoding="utf-8"),
    "mtx": lambda path: scipy.io.mmread(path).ravel(),
    "zarr": lambda path: zarr.open_array(path)[:],
}


@pytest.fixture(autouse=True)
def table(tmp_path):
    (tmp_path / "t.csv").write_text("=1+1,größe,y\n3,0,1\n0,7,1\n0,0,1\n", encoding="utf-8")


@pytest.mark.parametrize("suffix", READERS)
def test_each_format_is_written_replaced_and_read_as_a_warm_start(suffix, rebk):
    for start in ([], ["--x0", f"x.{suffix}"]):
        assert rebk("solve", "t.csv", "--target", "y", "-o", f"x.{suffix}", *start)[0] == 0
        np.testing.assert_allclose(READERS[suffix](f"x.{suffix}"), [1 / 3, 1 / 7], rtol=1e-15)


def test_names_go_with_the_coefficients_and_stay_text(rebk):
    rebk("solve", "t.csv", "--target", "y", "-o", "x.csv")
    with open("x.csv", encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)] == ["column", "'=1+1", "größe"]


def test_a_failed_write_leaves_the_old_file(rebk, monkeypatch):
    def half(path, *solution):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    Path("x.npy").write_text("old")
    monkeypatch.setitem(output._WRITERS, ".npy", half)
    assert rebk("solve", "t.csv", "--target", "y", "-o", "x.npy")[0] == 2
    assert Path("x.npy").read_text() == "old"
    assert len(list(Path().iterdir())) == 2


@pytest.mark.parametrize(
    ("source", "target"),
    [("t*.csv", "t.csv"), ("t*.csv", "t2.csv"), ("file://{}/t.csv", "t.csv"), ("~/t.csv", "t.csv")],
)
def test_no_spelling_of_an_input_is_overwritten(source, target, rebk, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    before = Path("t.csv").read_bytes()
    status, _, err = rebk("solve", source.format(tmp_path), "--target", "y", "-o", target)
    assert (status, Path("t.csv").read_bytes()) == (2, before)
    assert "would change the input" in err
    assert rebk("solve", source.format(tmp_path), "--target", "y", "-o", "x.csv")[0] == 0


@pytest.mark.parametrize(
    ("flags", "x"), [("--columns 2 --columns 1", [1 / 7, 1 / 3]), ("--target 2", [[1 / 3, 0]])]
)
def test_repeated_selections_add_up(flags, x, rebk):
    assert rebk("solve", "t.csv", "--target", "y", *flags.split(), "-o", "x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-15)


@pytest.mark.parametrize("names", [("=cost", "höhe"), ("2019", "2020")])
def test_several_targets_keep_their_names(names, rebk):
    Path("t.csv").write_text("p,q,{},{}\n2,0,1,4\n0,4,1,2\n".format(*names), encoding="utf-8")
    line = "solve", "t.csv", "--header", "--target", names[0], "--target", names[1], "-o"
    assert rebk(*line, "x.csv")[0] == rebk(*line, "x.zarr", "--x0", "x.csv")[0] == 0
    with open("x.csv", encoding="utf-8-sig") as file:
        heading, *rows = csv.reader(file)
    assert heading == ["column", names[0].replace("=", "'="), names[1]]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), [[0.5, 2], [0.25, 0.5]])
    assert zarr.open_array("x.zarr").attrs["target_names"] == list(names)


def test_x_of_three_dimensions_is_written_as_an_array_only(rebk, monkeypatch):
    b = np.arange(24.0).reshape(4, 3, 2)
    np.save("A.npy", 2 * np.eye(4))
    np.save("b.npy", b)
    assert rebk("solve", "A.npy", "b.npy", "-o", "x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), b / 2, atol=1e-14)
    monkeypatch.setattr(sys.modules["rebk_dask.cli.solve"], "run", None)  # never reached
    for name in ("x.csv", "x.mtx"):
        status, _, err = rebk("solve", "A.npy", "b.npy", "-o", name)
        assert (status, Path(name).exists()) == (2, False)
        assert ".npy or .zarr" in err
