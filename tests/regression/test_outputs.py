"""Predictions, `augment` and tables."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebk_dask as rk
from tests.helpers import assert_clean
from tests.regression.by_hand import by_hand
from tests.regression.tables import panel

FRAME = panel().assign(
    x=lambda it: it.x.mask(it.index == 7),
    zip=lambda it: "0" + it.kind.map({"a": "1", "b": "2", "c": "3"}),
)
FORMULA = "log(y + 20) ~ x + kind | firm"
RESIDUALS = by_hand(FRAME.dropna(), "log(y + 20)", "x + kind", ["firm"]).rows


@pytest.fixture(scope="module")
def fit():
    return rk.regress(FRAME, FORMULA)


def assert_matches(written):
    assert list(written) == ["firm", "year", "zip", "fitted", "residual"]
    assert len(written) == len(FRAME) and written.fitted.isna().sum() == 1
    joined = RESIDUALS.merge(written.astype({"year": int}), on=["firm", "year", "zip"])
    assert len(joined) == len(RESIDUALS)
    assert_allclose(joined.residual_x, joined.residual_y, atol=1e-10)
    assert_allclose(joined.fitted + joined.residual_y, np.log(joined.y + 20))


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize(
    ("form", "name"),
    [("folder", "out"), ("csv", "out.parquet"), ("dask", "out"), ("pandas", "out")],
)
def test_augment(fit, form, name, on_cluster, tmp_path, request):
    FRAME.to_parquet(tmp_path / "folder", partition_cols=["year"])
    FRAME.to_csv(tmp_path / "csv", index=False)
    data = {"dask": dd.from_pandas(FRAME, 4), "pandas": FRAME}.get(form, tmp_path / form)
    client = request.getfixturevalue("client") if on_cluster else None
    fit.augment(data, tmp_path / name, keep=["firm", "year", "zip"], client=client)
    assert_matches(pd.read_parquet(tmp_path / name))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["csv", "folder", name]
    if client:
        assert_clean(client)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_augment_writes_each_row_once_if_the_file_is_read_again(
    fit, on_cluster, tmp_path, monkeypatch, request
):
    """A cut falls within the last row's note, after the parts before it have been written."""
    monkeypatch.setattr("rebk_dask.readers.tables.text_parts.PART_BYTES", 2**17)
    frame = pd.concat([FRAME] * 12, ignore_index=True).assign(note="none").reset_index(names="row")
    frame.loc[len(frame) - 1, "note"] = "line\n" * 26_000
    frame.to_csv(tmp_path / "data.csv", index=False)
    client = request.getfixturevalue("client") if on_cluster else None
    fit.augment(tmp_path / "data.csv", tmp_path / "out", keep="row", client=client)
    assert pd.read_parquet(tmp_path / "out").row.tolist() == frame.row.tolist()


def test_augment_into_a_bucket(fit, bucket, s3):
    fit.augment(FRAME, f"{bucket}/out", keep=["firm", "year", "zip"], storage_options=s3)
    assert_matches(pd.read_parquet(f"{bucket}/out", storage_options=s3))
    with pytest.raises(rk.InputError, match="exists"):
        fit.augment(FRAME, f"{bucket}/out", storage_options=s3)


def test_augment_destroys_nothing_and_leaves_nothing_half_done(fit, tmp_path):
    FRAME.to_parquet(data := tmp_path / "data", partition_cols=["industry"])
    (tmp_path / "notes.parquet").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for table, path, keep, message in [
        (data, data, None, "change the input"),
        (data, data / "more", None, "change the input"),
        (FRAME, data, None, "exists"),
        (FRAME, tmp_path / "notes.parquet", None, "exists"),
        (FRAME, tmp_path / "out", "frim", "Did you mean 'firm'"),
        (FRAME.assign(fitted=1), tmp_path / "out", "fitted", "cannot keep"),
        (FRAME.assign(x=["1"] * 599 + ["one"]), tmp_path / "out", None, "row 600"),
    ]:
        with pytest.raises(rk.InputError, match=message):
            fit.augment(table, path, keep)
    assert sorted(tmp_path.rglob("*")) == before
    assert (tmp_path / "notes.parquet").read_text() == "mine"


def test_without_a_target_there_are_no_residuals(fit, tmp_path):
    fit.augment(FRAME.drop(columns="y"), tmp_path / "out")
    written = pd.read_parquet(tmp_path / "out")
    assert written.residual.isna().all()
    assert_allclose(written.fitted, fit.predict(FRAME))


def test_predict_warns_where_pandas_would_order_the_files_otherwise(fit, tmp_path):
    dd.from_pandas(FRAME, 12).to_parquet(tmp_path)
    with pytest.warns(UserWarning, match="part.9.parquet comes before.*augment"):
        assert_allclose(fit.predict(tmp_path), fit.predict(FRAME))


def test_predictions_beyond_the_limit_are_mapped():
    frame = panel(60_000)
    predicted = rk.regress(frame, "y ~ x", memory_limit="1MB").predict(frame)
    assert not predicted.flags.owndata and predicted.flags.writeable
    assert_allclose(predicted, np.polyval(np.polyfit(frame.x, frame.y, 1), frame.x))


def test_a_table_of_three_models():
    from maketables import ETable

    fits = [
        rk.regress(FRAME, "y ~ x"),
        rk.regress(FRAME, "y ~ x + kind | firm + year", cluster="firm"),
        rk.regress(FRAME, "y ~ 1 | firm | x ~ z", errors="robust"),
    ]
    table = ETable(fits, model_stats=["N", "r2_within", "se_type"]).df.droplevel(0)
    for fit, cell in zip(fits, table.loc["x"], strict=True):
        estimate, error = fit.to_frame().loc["x"][:2]
        assert f"{estimate:.3f}" in cell and f"({error:.3f})" in cell
    assert list(table.loc["year"]) == ["-", "x", "-"]
    assert list(table.iloc[-1]) == ["iid", "by: firm", "hetero"]
    assert list(table.loc["Observations"]) == ["599"] * 3
