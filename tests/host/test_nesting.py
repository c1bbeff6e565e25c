"""Metadata, configs and groups that nest deeper than the limit."""

import json
import tomllib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import rebk_dask as rk
from rebk_dask import cli
from rebk_dask.result.nesting import MOST_NESTING, parse_json, parse_toml

A, b, _ = rk.problems.type2(40, 3)


def lists(depth):
    return "[" * depth + "]" * depth


DEEP = lists(200_000)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (parse_json, lists),
        (parse_json, lambda depth: ('{"a\\\\":' * depth + "1" + "}" * depth).encode("utf-16")),
        (parse_toml, lambda depth: f"a = {lists(depth)}"),
        (parse_toml, lambda depth: "a = " + "{a = " * depth + "1" + "}" * depth),
        (parse_toml, lambda depth: ".".join(["'a'"] * depth) + " = 1.5"),
    ],
)
def test_the_limit_is_exact(parse, text):
    parse(text(MOST_NESTING))
    with pytest.raises(rk.InputError, match="nested more than 100 levels"):
        parse(text(MOST_NESTING + 1))


def test_strings_comments_and_long_lists_do_not_nest():
    marks = "[{." * 200
    text = json.dumps({f'"{marks}': [[f"\\{marks}", 0.5]] * 200})
    assert parse_json(text) == json.loads(text)
    text = "\n".join(
        [
            f"# it's {marks}",
            f'a = "\\"{marks}"',
            f"b = ['\\', '{marks}']",
            f'c = ["""\n"{marks}"""", "{marks}"]',
            f"d = ['''\n'{marks}'''', '{marks}']",
            f"e = {[0.5] * 200}",
        ]
    )
    assert parse_toml(text) == tomllib.loads(text)


def test_the_description_of_a_store():
    rk.prepare(A, "store")
    Path("store/zarr.json").write_text(DEEP)
    for call in (rk.open_matrix, lambda path: rk.solve(path, b)):
        with pytest.raises(rk.StoreError, match="zarr.json is damaged: It is nested more than"):
            call("store")
    assert rk.prepare(A, "store", overwrite=True).shape == A.shape


def test_a_folder_with_deep_metadata_is_not_taken_for_ours(tmp_path):
    (tmp_path / "zarr.json").write_text(DEEP)
    with pytest.raises(rk.InputError, match="not a prepared store"):
        rk.prepare(A, tmp_path, overwrite=True)
    assert (tmp_path / "zarr.json").read_text() == DEEP


@pytest.mark.parametrize(
    ("version", "name"), [(2, ".zattrs"), (2, "A/.zarray"), (2, "A/.zattrs"), (3, "A/zarr.json")]
)
def test_the_metadata_of_zarr(version, name):
    zarr.create_group("g", zarr_format=version).create_array("A", data=A)
    Path("g", name).write_text(DEEP)
    with pytest.raises(rk.InputError, match="as a Zarr file. It nests too deeply"):
        rk.solve("g", b)


def test_the_metadata_of_parquet():
    table = pa.table({"x": A[:, 0], "y": b}).replace_schema_metadata({"pandas": DEEP})
    pq.write_table(table, "t.parquet")
    for call in (rk.solve, rk.regress):
        with pytest.raises(rk.InputError, match="pandas metadata of .*t.parquet.*nested more"):
            call("t.parquet", target="y")


def test_a_checkpoint():
    np.savez("run.npz", manifest=np.frombuffer(DEEP.encode(), np.uint8))
    with pytest.raises(rk.InputError, match="not a checkpoint, or is damaged"):
        rk.solve(A, b, checkpoint="run.npz")


def zarr_groups(path):
    root = zarr.create_group({})
    root.create_array(f"{path}/A", data=A)
    return root


def hdf5_groups(path):
    with h5py.File("a.h5", "w") as file:
        file[f"{path}/A"] = A
    return "a.h5"


def netcdf_groups(path):
    root = netCDF4.Dataset(f"{len(path)}.nc", "w", diskless=True)
    root.createDimension("i", 40), root.createDimension("j", 3)
    root.createVariable(f"{path}/A", "f8", ("i", "j"))[:] = A
    return root


@pytest.mark.parametrize("groups", [zarr_groups, hdf5_groups, netcdf_groups])
def test_groups(groups):
    assert rk.solve(groups("/".join("g" * MOST_NESTING)), b).converged
    with pytest.raises(rk.InputError, match="groups of .* are nested more than 100 levels"):
        rk.solve(groups("/".join("g" * (MOST_NESTING + 1))), b)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (f"a = {DEEP}", ["run", "deep.toml"], "deep.toml: It is nested"),
        ("a" + ".a" * 200_000 + " = 1", ["run", "deep.toml"], "deep.toml: It is nested"),
        (DEEP, ["solve", "A.npy", "b.npy", "-o", "x.npy", "--partition", "deep.toml"], "nested"),
        ("", ["info", "store", "--storage-options", DEEP], "must be a JSON object"),
    ],
    ids=["config", "dotted key", "partition", "storage options"],
)
def test_the_commands(text, arguments, message, capsys):
    Path("deep.toml").write_text(text)
    np.save("A.npy", A), np.save("b.npy", b)
    assert cli.run(arguments) == 2
    assert message in capsys.readouterr().err
