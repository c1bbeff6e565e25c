"""One level has many spellings, and a table many places to keep it."""

import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import rebk_dask as rk
from tests.regression.tables import panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_files(folder, suffix, first, second):
    frame, paths = panel(), [folder / f"{k}{suffix}" for k in "12"]
    for path, rows, spell in zip(paths, (frame[::2], frame[1::2]), (first, second), strict=True):
        rows = rows.assign(firm=list(map(spell, rows.firm)))
        rows.to_csv(path, index=False) if suffix == ".csv" else rows.to_parquet(path, index=False)
    return paths


@pytest.mark.parametrize(
    ("suffix", "first", "second"),
    [
        (".csv", int, float),
        (".csv", lambda k: k * 10**5, lambda k: f"{k * 10**5:.1e}"),
        (".csv", lambda k: k + 2**60, lambda k: f"{k + 2**60}.0"),
        (".csv", lambda k: k or "none of them", lambda k: float(k) or "none of them"),
        (".parquet", int, float),
        (".parquet", np.int8, lambda k: f"{k}.0"),
        (".parquet", "é{}".format, lambda k: unicodedata.normalize("NFD", f"é{k}")),
    ],
)
def test_spellings_of_one_level(suffix, first, second, tmp_path):
    paths, expected = (
        two_files(tmp_path, suffix, first, second),
        rk.regress(panel(), "y ~ x | firm"),
    )
    for files in (paths, paths[::-1]):
        fit = rk.regress(files, "y ~ x | firm")
        assert_allclose(fit.to_frame(), expected.to_frame())
        assert_allclose(fit.predict(paths[1]), expected.predict(panel()[1::2]))


@pytest.mark.parametrize(
    "pair", [("Paris", "paris"), ("New York", "New\u00a0 York"), ("1.1", "1.10"), ("007", "7")]
)
def test_levels_that_only_look_alike_stay_apart_with_a_warning(pair, tmp_path):
    panel().assign(town=[*pair, "8"] * 200).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning, match="'town' has levels that differ only"):
        fit = rk.regress(tmp_path / "t.csv", "y ~ x | town")
    assert sorted(fit.effects["town"].index) == sorted([*pair, "8"])


def test_numbers_as_text_in_one_file_are_numbers_in_any_order(tmp_path):
    paths = two_files(tmp_path, ".parquet", str, int)
    for files in (paths, paths[::-1]):
        assert_allclose(
            rk.regress(files, "y ~ firm").to_frame(), rk.regress(panel(), "y ~ firm").to_frame()
        )


@pytest.mark.parametrize("form", ["pandas", "dask", "parquet"])
def test_levels_in_the_index(form, tmp_path):
    data = panel().set_index(["firm", "year"] if form != "dask" else "firm")
    if form == "parquet":
        data.to_parquet(data := tmp_path / "t.parquet")
    data = dd.from_pandas(data, 3) if form == "dask" else data
    fit = rk.regress(data, "y ~ x + year | firm", cluster="firm", where="firm > 2")
    expected = rk.regress(panel()[60:], "y ~ x + year | firm", cluster="firm")
    assert_allclose(fit.to_frame(), expected.to_frame())
    assert "firm" not in rk.regress(data, "y").names


@pytest.mark.parametrize("as_file", [False, True])
def test_an_empty_column_is_named(as_file, tmp_path):
    data = panel().assign(note=np.nan)
    if as_file:
        data.to_csv(data := tmp_path / "t.csv", index=False)
    with pytest.raises(rk.InputError, match="The column 'note' is empty"):
        rk.regress(data, "y")


def test_references():
    dose = pd.Categorical.from_codes(np.arange(600) % 3 + 1, ["unused", "none", "low", "high"])
    frame = panel().assign(dose=dose)
    assert rk.regress(frame, "y ~ dose").names == ["intercept", "dose[low]", "dose[high]"]
    assert rk.regress(frame, "y", columns="dose").names == ["intercept", "dose[low]", "dose[none]"]
    chosen = rk.regress(
        frame, "y ~ dose + C(industry)", reference_levels={"dose": "low", "industry": 4.0}
    )
    assert chosen.names[1:4] == ["dose[none]", "dose[high]", "industry[0]"]
    for wrong, message in [({"dose": "lwo"}, "no level 'lwo'"), ({"x": 1}, "no category")]:
        with pytest.raises(rk.InputError, match=message):
            rk.regress(frame, "y ~ dose + x", reference_levels=wrong)


@pytest.mark.parametrize("spell", ["é{}".format, lambda k: k * 10**9, lambda k: k + 0.5])
def test_a_few_rows_find_their_levels_among_many(spell):
    frame = panel(2000).assign(firm=lambda it: list(map(spell, it.index // 2)))
    fit, new = (
        rk.regress(frame, "y ~ 1 | firm"),
        {"firm": [spell(k) for k in (0, 999, 1000, 501, -1)]},
    )
    with pytest.warns(UserWarning, match="not seen.*2 rows"):
        assert_allclose(fit.predict(new), frame.groupby("firm").y.mean().reindex(new["firm"]))


def test_only_an_enum_of_polars_declares_an_order():
    frame = pl.from_pandas(panel().sort_values("kind", ascending=False))
    for kind, first in [(pl.Categorical, "b"), (pl.Enum(list("cab")), "a")]:
        assert rk.regress(frame.cast({"kind": kind}), "y ~ kind").names[1] == f"kind[{first}]"
