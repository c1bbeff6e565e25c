"""What was released is still there, and code written for it still runs. Additions are allowed.

The snapshots are what this module's functions gave at commits 1dbe501, which also wrote the pickle,
and 9a8d25d.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import shutil
import signal
import sys
from functools import reduce

import click
import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask import cli
from tests.helpers import ROOT, assert_solves

FIXTURES = ROOT / "tests/fixtures"
RELEASES = {
    version: json.loads((FIXTURES / f"interface_{version}.json").read_text(encoding="utf-8"))
    for version in ("v1", "v2")
}
A = np.array([[1.0, 0, 2], [0, 3, 1], [4, 1, 0], [1, 1, 1], [2, 0, 5]])
B = np.array([1.0, 2, 3, 4, 5])
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
VARIADIC = "VAR_POSITIONAL", "VAR_KEYWORD"
SELECTION = {
    "variable": None,
    "target": None,
    "columns": None,
    "intercept": False,
    "header": None,
    "skip_rows": None,
    "delimiter": None,
    "decimal": None,
    "thousands": None,
    "encoding": None,
}
REPORTS = {
    "solve": "solve A.npy b.npy -o x.npy",
    "prepare": "prepare A.npy new.zarr",
    "prepare a table": "prepare table.csv new.zarr --target y",
    "prepare sparse": "prepare A.mtx new.zarr",
    "info": "info A.zarr --verify",
    "info --quick": "info A.zarr --quick",
    "demo": "demo --size 1MB",
    "run a solve": "run solve.toml",
    "run an experiment": "run experiment_v1.toml --trials 1 --no-progress",
    "regress": "regress table.csv --target y",
}


def each_released(part):
    """Gives a test each ``name`` in a part of each snapshot, and what is recorded as ``old``."""
    entries = [
        pytest.param(name, old, id=f"{version}-{name}")
        for version, snapshot in RELEASES.items()
        for name, old in snapshot[part].items()
    ]
    return pytest.mark.parametrize(("name", "old"), entries)


def find(name):
    if name.startswith("rk.estimators"):  # which the package does not import
        importlib.import_module("rebk_dask.estimators")
    return reduce(getattr, name.split(".")[1:], rk)


def parameters(function):
    """Each as its name, its kind, and the repr of its default or None."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def fields(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)


def command_line(name):
    """A command's arguments in order, and its options under each of their spellings."""
    command = cli.rebk if name == "rebk" else cli.rebk.commands[name]
    arguments, options = [], {}
    for each in command.params:
        info = each.to_info_dict()
        details = {key: info[key] for key in ("required", "nargs", "multiple")}
        default = info["default"]
        details["default"] = default if isinstance(default, str | int | float) else None
        if isinstance(each, click.Argument):
            arguments.append(details)
            continue
        details["is_flag"] = each.is_flag
        options |= dict.fromkeys(each.opts + each.secondary_opts, details)
    return {"arguments": arguments, "options": options}


def keys(report, prefix=""):
    """The paths to all the keys of a report."""
    if isinstance(report, list):
        return {path for item in report for path in keys(item, prefix)}
    if not isinstance(report, dict):
        return set()
    nested = (keys(value, f"{prefix}{key}.") for key, value in report.items())
    return {prefix + key for key in report}.union(*nested)


def write_inputs(folder):
    np.save(folder / "A.npy", A)
    np.save(folder / "b.npy", B)
    rk.prepare(A, folder / "A.zarr")
    np.savetxt(folder / "table.csv", np.c_[A, B], "%g", ",", header="p,q,r,y", comments="")
    (folder / "A.mtx").write_text("%%MatrixMarket matrix coordinate real general\n3 2 1\n1 1 2\n")
    (folder / "solve.toml").write_text(
        'version = 1\n[solve]\nA = "A.npy"\nb = "b.npy"\noutput = "x.npy"\n'
    )
    shutil.copy(FIXTURES / "experiment_v1.toml", folder)


@each_released("names")
def test_public_names(name, old):
    assert set(old) <= set(find(name).__all__)
    assert [member for member in old if not hasattr(find(name), member)] == []


@each_released("signatures")
def test_released_calls_still_bind(name, old):
    new = parameters(find(name))
    positional = [each[0] for each in old if each[1] in POSITIONAL]
    assert [each[0] for each in new if each[1] in POSITIONAL][: len(positional)] == positional
    now = {each[0]: each[1:] for each in new}
    for parameter, kind, default in old:
        if kind in VARIADIC:  # its name is not the caller's concern
            assert kind in [each[1] for each in new]
            continue
        new_kind, new_default = now.pop(parameter)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), parameter
        assert default in (None, new_default), parameter
    assert [
        key for key, (kind, default) in now.items() if not default and kind not in VARIADIC
    ] == []
    kept = [each[0] for each in old if each[1] not in VARIADIC]
    assert [each[0] for each in new if each[0] in kept] == kept


@each_released("fields")
def test_fields_keep_their_order(name, old):
    assert fields(find(name))[: len(old)] == old


@pytest.mark.parametrize("name", sorted({n for r in RELEASES.values() for n in r["properties"]}))
def test_properties(name):
    assert not callable(find(name))


def test_attributes_of_a_store_and_a_run(tmp_path):
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(2, 3))
    assert (store.shape, store.ndim, store.dtype, store.block_size) == ((5, 3), 2, float, (2, 3))
    assert (store.sparse, store.compressed, store.column_names) == (False, False, None)
    assert rk.open_matrix(store.path).b is None
    run = rk.submit(store, B)
    assert_solves(run.result(), A, B)
    assert isinstance(run.progress, rk.Progress)
    assert np.array_equal(run.x, run.result().x)


def test_selection_keywords(tmp_path):
    """They hide behind ``**``, so only a call shows that they are taken, and their defaults."""
    write_inputs(tmp_path)
    table, selection = tmp_path / "table.csv", SELECTION | {"target": "y"}
    assert_solves(rk.solve(table, target="y"), A, B)
    assert_solves(rk.solve(table, **selection), A, B)
    assert_solves(rk.submit(table, **selection).result(), A, B)
    assert_solves(rk.solve(rk.prepare(table, tmp_path / "table.zarr", **selection)), A, B)


@each_released("statuses")
def test_statuses(name, old):
    value, converged = old
    assert (rk.Status[name], str(rk.Status[name])) == (value, value)
    assert rk.Status(value).converged is converged


@pytest.mark.parametrize(
    ("name", "base"),
    [("InputError", ValueError), ("StoreError", OSError), ("ConvergenceWarning", UserWarning)],
)
def test_exception_bases(name, base):
    assert issubclass(getattr(rk, name), base)


def test_a_pickled_result_loads():
    result = pickle.loads((FIXTURES / "result_v1.pickle").read_bytes())
    assert_solves(result, A, B)
    assert result.status is rk.Status.CONVERGED
    parts = {rk.Result: result, rk.Plan: result.plan, rk.Progress: result.history[0]}
    for kind, part in parts.items():
        assert isinstance(part, kind)
        # Unpickling skips __init__, so a later field needs a default on the class.
        assert [name for name in fields(kind) if not hasattr(part, name)] == []
    assert result.summary().startswith("Converged")
    assert result.plan.method in str(result.plan)


@each_released("commands")
def test_released_command_lines_still_parse(name, old):
    new = command_line(name)
    count = len(old["arguments"])
    assert new["arguments"][:count] == old["arguments"]
    for flag, was in old["options"].items():  # it may have become optional, or repeatable
        now = new["options"].get(flag, {})
        looser = {"required": was["required"] and now.get("required")}
        looser["multiple"] = was["multiple"] or now.get("multiple")
        assert now == was | looser, flag
    added = [details for flag, details in new["options"].items() if flag not in old["options"]]
    assert not any(details["required"] for details in added + new["arguments"][count:])


@pytest.mark.parametrize("name", REPORTS)
def test_json_keys(name, rebk, tmp_path):
    write_inputs(tmp_path)
    status, output, errors = rebk(*REPORTS[name].split(), "--json")
    assert status == 0, errors
    for snapshot in RELEASES.values():
        assert set(snapshot["reports"].get(name, ())) <= keys(json.loads(output))


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--version", 0),
        ("-h", 0),
        ("solve --help", 0),
        ("solve A.npy b.npy -o x.npy", 0),
        ("solve A.npy b.npy -o x.npy --method rek --max-iter 1", 1),
        ("solve missing.npy b.npy -o x.npy", 2),
        ("solve A.npy b.npy -o x.npy --no-such-flag", 2),
        ("info A.npy", 2),
        ("", 2),
    ],
)
def test_exit_statuses(line, status, rebk, tmp_path, monkeypatch):
    write_inputs(tmp_path)
    assert rebk(*line.split())[0] == status
    assert (tmp_path / "x.npy").exists() == ("x.npy" in line and status < 2)
    monkeypatch.setattr(sys, "argv", ["rebk", *line.split()])
    handler = signal.getsignal(signal.SIGTERM)  # main replaces it
    try:
        with pytest.raises(SystemExit) as stopped:
            cli.main()
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert stopped.value.code == status
