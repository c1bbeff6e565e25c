import csv
import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rebk_dask.experiments import config, trials
from tests.helpers import ROOT, data_file, error, lapack, make_system

FIXTURES = ROOT / "tests/fixtures"
SMALL = (FIXTURES / "experiment_v1.toml").read_text()


def read_rows(path):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_shipped_configs_load(path):
    assert config.load(path).trials == 10


@pytest.mark.parametrize(
    ("name", "rows", "within"),
    [("table1", [0, 6], 0.2), ("table2", [0], 0.2), ("table3", [1], 0.3)],
)
@pytest.mark.slow
def test_rows_of_the_papers_tables(name, rows, within, tmp_path):
    experiment = config.load(ROOT / f"configs/{name}.toml")
    data = data_file("paper") if name == "table3" else None
    experiment = replace(experiment, problems=[experiment.problems[row] for row in rows], data=data)
    for cell in trials.run(experiment, tmp_path, progress=False):
        assert cell.mean("iterations") == pytest.approx(cell.paper_iterations, rel=within)


def test_a_substitute_is_never_shown_under_the_papers_name(tmp_path):
    shutil.copy(data_file("paper/substitutes/rel6.mat"), tmp_path / "relat6.mat")
    experiment = replace(config.load(ROOT / "configs/table3.toml"), data=tmp_path)
    cells = trials.run(experiment, tmp_path, progress=False)
    assert all(cell.absent.startswith("missing") and not cell.trials for cell in cells)
    assert all(
        ("another matrix" in cell.absent) == (cell.problem.name == "relat6") for cell in cells
    )


@pytest.mark.parametrize("plot", config.PLOTS)
def test_a_run_writes_csv_markdown_and_png(plot, rebk):
    Path("e.toml").write_text(
        SMALL.replace('"iterations"', f'"{plot}"').replace('"REK"', '"=1|$x^$"')
    )
    status, out, _ = rebk("run", "e.toml")
    rows = read_rows("results/e.csv")
    assert status == 0
    assert [(row["method"], row["paper_iterations"]) for row in rows] == [
        ("'=1|$x^$", "900.0"),
        ("REBK", "200.0"),
    ]
    assert r"| =1\|$x^$ |" in Path("results/e.md").read_text() in out
    assert Path("results/e.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_experiments_are_listed(rebk):
    names = sorted(path.stem for path in (ROOT / "configs").glob("*.toml"))
    status, out, _ = rebk("run", "--list")
    assert status == 0 and [line.split()[0] for line in out.splitlines()] == names
    for flags in ("--list", "--json"), ("--json", "--list"):
        listed = json.loads(rebk("run", *flags)[1])["experiments"]
        assert [entry["name"] for entry in listed] == names
        assert [entry["name"] for entry in listed if entry["needs_data"]] == ["table3"]


def test_a_name_runs_from_any_folder_unless_a_file_has_it(rebk):
    Path("quick").mkdir()
    assert "Four rows of Table 1" in rebk("run", "quick", "--trials", 1, "-o", "quick")[1]
    Path("table1").write_text(SMALL)
    assert rebk("run", "table1")[0] == 0
    assert len(read_rows("results/table1.csv")) == 2


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "Missing argument"),
        (["quick", "tabel1"], "Did you mean 'table1'? Choose from: figure1"),
        (["elsewhere/quick.toml"], "neither a config file nor"),
    ],
)
def test_what_cannot_run_is_refused_before_any_work(names, message, rebk):
    status, _, err = rebk("run", *names)
    assert status == 2 and message in err
    assert not Path("results").exists()


def test_problems_that_need_no_files_run_without_data(rebk):
    Path("e.toml").write_text(SMALL + '[[problems]]\ntype = "file"\nname = "m"\nm = 3\nn = 2\n')
    status, _, err = rebk("run", "e.toml")
    assert status == 0 and "needs --data" in err
    assert [row["note"] for row in read_rows("results/e.csv")] == ["", "", "missing", "missing"]


def test_a_table_of_files_without_data_says_what_it_needs(rebk):
    status, _, err = rebk("run", "table3")
    assert status == 0 and "table3 needs --data FOLDER" in err
    assert {row["note"] for row in read_rows("results/table3.csv")} == {"missing"}


def test_the_tables_need_no_matplotlib(rebk, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    Path("e.toml").write_text(SMALL)
    status, out, err = rebk("run", "e.toml", "--json")
    assert status == 0 and "'plot' extra" in err
    assert list(json.loads(out)["files"]) == ["csv", "md"]
    assert len(read_rows("results/e.csv")) == 2


def test_an_interrupted_run_resumes(rebk, monkeypatch):
    Path("e.toml").write_text(SMALL)
    rebk("run", "e.toml", "-o", "whole")
    solve, calls = trials._solve, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(trials, "_solve", interrupted_once)
    assert rebk("run", "e.toml")[0] == 130
    with open("results/e.jsonl", "a") as journal:
        journal.write('\n{"version": 1, "ke')
    assert rebk("run", "e.toml")[0] == 0
    assert len(calls) == 4 + 1
    counts = [
        [row["iterations"] for row in read_rows(f"{folder}/e.csv")]
        for folder in ("whole", "results")
    ]
    assert counts[0] == counts[1]


def test_a_journal_of_version_1_is_resumed(tmp_path, monkeypatch):
    shutil.copy(FIXTURES / "experiment_v1.jsonl", tmp_path)
    monkeypatch.setattr(trials, "_solve", None)
    cells = trials.run(config.load(FIXTURES / "experiment_v1.toml"), tmp_path, progress=False)
    assert [len(cell.trials) for cell in cells] == [2, 2]


def test_a_config_can_describe_a_solve(rebk, tmp_path):
    A, b = make_system(40, 10)
    (tmp_path / "job").mkdir()
    np.savez("job/system.npz", A=A, b=b)
    Path("job/c.toml").write_text(
        '[solve]\nA = "system.npz"\noutput = "x.npy"\nmethod = "rdbk"\nblock_size = [8, 5]'
    )
    assert rebk("run", "job/c.toml")[0] == 0
    assert error(np.load("job/x.npy"), lapack(A, b)) < 1e-7


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "trials = 2",
            "trails = 2",
            "Unknown key 'trails' in [experiment]. Did you mean 'trials'?",
        ),
        ("trials = 2", 'trials = "2"', "trials in [experiment] must be an integer, not text"),
        ("trials = 2", "trials = true", "must be an integer"),
        ("block_size", "blocksize", "Did you mean 'block_size'?"),
        ('"rebk"', '"rbek"', "Unknown method"),
        ("kappa = 2\n", "", "needs the key 'kappa'"),
        ("version = 1", "version = 2", "version 2"),
        ("[experiment]", "[experiment", "line"),
    ],
)
def test_a_mistake_in_a_config_is_named(old, new, message, rebk):
    Path("e.toml").write_text(SMALL.replace(old, new))
    status, _, err = rebk("run", "e.toml")
    assert status == 2
    assert message in err
