import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from rebk_dask import ConvergenceWarning, cli
from rebk_dask.cli import output
from tests.regression.by_hand import by_hand

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": rng.standard_normal(200),
        "kind": rng.choice(["a", "b", "c"], 200),
        "shop": rng.integers(12, size=200),
        "w": rng.uniform(0.5, 2, 200),
    }
)
TABLE["y"] = 2 * TABLE["x"] + (TABLE["kind"] == "b") + TABLE["shop"] + rng.standard_normal(200)
TABLE.loc[7, "x"] = np.nan
WHOLE = TABLE.dropna()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": WHOLE["shop"]}}
REGRESS = "regress", "t.csv", "--target", "y"


@pytest.fixture(autouse=True)
def table(tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False)


@pytest.mark.parametrize(
    ("flags", "formula", "covariance"),
    [
        ("", "x + kind + shop + w", {}),
        ("--columns x,kind --errors robust", "x + kind", {"cov_type": "HC1"}),
        ("--columns x --columns w --no-intercept", "x + w - 1", {}),
        ("--categories shop --weights w", "x + kind + C(shop)", {}),
        ("--absorb shop,kind", "x + w + kind + C(shop)", {}),
        ("--cluster shop --memory-limit 200MB --rtol 1e-10", "x + kind + w", CLUSTERED),
        pytest.param("--columns 1-2 --workers 1", "x + kind", {}, marks=pytest.mark.slow),
    ],
)
def test_the_flags_give_statsmodels_figures(flags, formula, covariance, rebk):
    weights = WHOLE["w"] if "--weights" in flags else 1
    expected = smf.wls(f"y ~ {formula}", WHOLE, weights=weights).fit(**covariance)
    status, out, _ = rebk(*REGRESS, *flags.split(), "--json")
    report = json.loads(out)
    assert (status, report["rows_used"], report["rows_dropped"]) == (0, 199, 1)
    x = report["names"].index("x")
    assert report["coefficients"][x] == pytest.approx(expected.params["x"], rel=1e-8)
    assert report["standard_errors"][x] == pytest.approx(expected.bse["x"], rel=1e-8)


def test_a_table_with_no_header_needs_only_the_target(rebk):
    WHOLE.to_csv("bare.csv", index=False, header=False, sep=";", decimal=",")
    status, out, _ = rebk("regress", "bare.csv", "--target", 5)
    assert status == 0
    assert "[b]" in out
    assert "199" in out


@pytest.mark.parametrize("errors", ["classical", "none"])
def test_the_csv_keeps_text_as_text_and_every_digit(errors, rebk):
    names = {"x": "=1+1", "kind": "@größe"}
    TABLE.assign(twice=2 * TABLE["w"]).rename(columns=names).to_csv("t.csv", index=False)
    with pytest.warns(UserWarning, match="twice"):
        status, out, _ = rebk(*REGRESS, "--errors", errors, "-o", "fit.csv", "--json")
    report = json.loads(out, parse_constant=pytest.fail)
    assert (status, report["not_identified"]) == (0, ["twice"])
    assert (report["standard_errors"] is None) == (errors == "none")
    assert Path("fit.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open("fit.csv", encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))[1:]
    assert [row[0] for row in rows[1:4]] == ["'=1+1", "'@größe[b]", "'@größe[c]"]
    assert [float(row[1]) if row[1] else None for row in rows] == report["coefficients"]


def test_a_fit_that_stops_short_exits_1_and_still_writes(rebk):
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        status, out, _ = rebk(*REGRESS, "--absorb", "shop,kind", "--time-limit", 0, "-o", "fit.csv")
    assert status == 1
    assert "stopped short" in out
    assert Path("fit.csv").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o t.csv", "would change the input"),
        ("-o fit.npy", "must end in .csv"),
        ("-o nowhere/fit.csv", "Cannot write in"),
        ("--absorb shops", "shops"),
        ("--errors hc3", "hc3"),
        ("--missing raise", "'x'"),
    ],
)
def test_bad_input_exits_2_and_changes_nothing(flags, cause, rebk):
    before = Path("t.csv").read_bytes()
    status, out, err = rebk(*REGRESS, *flags.split())
    assert (status, out) == (2, "")
    assert cause in err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_a_failed_write_leaves_the_old_file_and_prints_the_fit(rebk, monkeypatch):
    def half(path, *table):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    Path("fit.csv").write_text("old")
    monkeypatch.setattr(output, "_write_rows", half)
    status, out, _ = rebk(*REGRESS, "-o", "fit.csv")
    assert (status, Path("fit.csv").read_text()) == (2, "old")
    assert "kind[b]" in out


def test_a_formula_with_every_flag_of_its_own(rebk):
    TABLE.assign(n=1 + TABLE.shop % 3)[:90].to_csv("1.csv", index=False, na_rep="lost")
    TABLE.assign(n=1 + TABLE.shop % 3)[90:].to_csv("2.csv", index=False)
    formula, where = "y + w ~ x + kind | shop", "shop != 3"
    flags = "--weights n --weight-type frequency --singletons drop --reference-levels kind=b"
    flags += " --cluster shop --cluster kind --na-values lost -o fit.csv --json"
    status, out, _ = rebk(
        "regress", "1.csv", "2.csv", "--formula", formula, "--where", where, *flags.split()
    )
    rows = WHOLE.query(where).assign(n=1 + WHOLE.shop % 3)
    given = {"weights": "n", "weight_type": "frequency", "cluster": ["shop", "kind"]}
    expected = by_hand(rows, "w", "x + kind", ["shop"], **given).table
    report = json.loads(out)["outcomes"]["w"]
    assert (status, report["names"]) == (0, ["x", "kind[a]", "kind[c]"])
    assert report["standard_errors"][0] == pytest.approx(expected.standard_error["x"])
    assert list(pd.read_csv("fit.csv").outcome) == [*"yyywww"]


def single_flags():
    for command in cli.rebk.commands.values():
        for option in (it for it in command.params if it.param_type_name == "option"):
            if not option.multiple and (option.secondary_opts or not option.is_flag):
                yield pytest.param(command.name, option, id=f"{command.name}-{option.name}")


@pytest.mark.parametrize(("command", "option"), list(single_flags()))
def test_no_flag_of_any_command_keeps_only_its_last_value(command, option, rebk):
    twice = [option.opts[0], "1", option.opts[-1], "2"]
    status, _, err = rebk(
        command, *([*option.opts, *option.secondary_opts] if option.is_flag else twice)
    )
    assert status == 2
    assert max(option.opts, key=len) in err and "Give it once" in err
