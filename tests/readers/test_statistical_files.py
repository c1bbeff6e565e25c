"""Stata, SAS, SPSS and Feather files, and Arrow streams, for `solve` and `regress` alike."""

import duckdb
import numpy as np
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import rebk_dask as rk
from tests.helpers import lapack
from tests.regression.tables import panel
from tests.remote.website import Website

FRAME = panel(5000).astype({"kind": object})
WRITERS = {
    "t.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "t.sav": pyreadstat.write_sav,
    "t.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "t.xpt": pyreadstat.write_xport,
    "t.feather": lambda frame, path: frame.to_feather(path, chunksize=700),
}


def assert_reads(open_it, frame=FRAME, **keywords):
    x = rk.solve(open_it(), target="y", columns=["x", "z"], missing="drop", **keywords).x
    whole = frame.dropna(subset="x")
    assert_allclose(x, lapack(whole[["x", "z"]].to_numpy(), whole.y.to_numpy()))
    fit = rk.regress(open_it(), "y ~ x + kind | firm", memory_limit="2MB", **keywords)
    assert_allclose(fit.to_frame(), rk.regress(frame, "y ~ x + kind | firm").to_frame(), atol=1e-12)


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(name, tmp_path):
    frame = FRAME.assign(
        x=FRAME.x.mask(FRAME.year == 3), kind=FRAME.kind.mask(FRAME.year == 4, None)
    )
    WRITERS[name](frame, str(tmp_path / name))
    assert_reads(lambda: tmp_path / name, frame)


@pytest.mark.parametrize("name", ["t.dta", "t.feather"])
def test_from_a_web_server_on_a_cluster(name, tmp_path, client):
    WRITERS[name](FRAME, str(tmp_path / name))
    with Website(tmp_path) as site:
        assert_reads(lambda: site.link(name), client=client)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(name, tmp_path):
    WRITERS[name](FRAME, str(path := tmp_path / name))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 3])
    with pytest.raises(rk.InputError, match=name):
        rk.regress(path, "y ~ x")


def test_a_list_of_files_of_several_formats(tmp_path):
    paths = [tmp_path / name for name in ("t.dta", "t.feather", "t.sav")]
    for k, path in enumerate(paths):
        WRITERS[path.name](FRAME[k::3].reset_index(drop=True), str(path))
    assert_reads(lambda: paths)


def test_a_duckdb_query():
    connection = duckdb.connect()
    connection.register("panel", FRAME)
    assert_reads(
        lambda: connection.sql("select * from panel where year > 2"), FRAME[FRAME.year > 2]
    )


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_missing_codes_and_value_labels(suffix, tmp_path):
    dose, path = np.arange(5000) % 3 + 1.0, str(tmp_path / f"t{suffix}")
    frame = FRAME.assign(dose=dose, sick=1.0 * (FRAME.y > 0), x=FRAME.x.astype(object))
    labels = {
        "dose": {1: "none", 2: "low", 3: "high"},
        "sick": {0: "no", 1: "yes"},
        "year": {19: "last"},
    }
    if suffix == ".dta":
        frame.loc[:9, "x"], missing = "a", {"missing_user_values": {"x": ["a"]}}
    else:
        frame.loc[:9, "x"], missing = -99.0, {"missing_ranges": {"x": [-99.0]}}
    write = getattr(pyreadstat, f"write_{suffix[1:]}")
    write(frame, path, variable_value_labels=labels, **missing)
    fit = rk.regress(path, "sick ~ x + year + dose", where="dose != 'high' or year > 1")
    assert fit.names == ["intercept", "x", "year", "dose[low]", "dose[high]"]
    plain = frame[10:].astype({"x": float}).query("dose != 3 or year > 1")
    assert_allclose(fit.to_frame(), rk.regress(plain, "sick ~ x + year + C(dose)").to_frame())
