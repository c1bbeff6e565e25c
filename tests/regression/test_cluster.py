"""What is read where, and what a fault costs."""

import os

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rebk_dask as rk
from rebk_dask.regression import coding, rows
from rebk_dask.result import archive
from tests.helpers import KILL, assert_clean, start_cluster
from tests.regression.tables import panel

FRAME = panel(6000).assign(town=lambda it: (it.firm + it.year // 7) % 40)
FORMULA, KEYWORDS = "y ~ x + kind | firm + town", {"cluster": "firm", "singletons": "drop"}


@pytest.fixture
def folder(tmp_path):
    for k in range(4):
        FRAME[k::4].to_parquet(tmp_path / f"{k}.parquet")
        FRAME[k::4].to_csv(tmp_path / f"{k}.csv", index=False)
    return tmp_path


def assert_right(fit):
    assert_allclose(fit.to_frame(), rk.regress(FRAME, FORMULA, **KEYWORDS).to_frame(), 1e-6, 1e-12)


@pytest.mark.parametrize("form", ["parquet", "csv", "dask"])
def test_rows_never_visit_the_client(form, folder, client, monkeypatch):
    data = dd.read_parquet(f"{folder}/*.parquet") if form == "dask" else f"{folder}/*.{form}"
    with monkeypatch.context() as here:
        for name in (
            "regression.pieces.Piece.__getitem__",
            "readers.arrays.persisted.PersistedTiles.tile",
        ):
            here.setattr(f"rebk_dask.{name}", pytest.fail)
        here.setattr(coding.Batch, "__init__", pytest.fail)
        fit = rk.regress(data, FORMULA, client=client, **KEYWORDS)
    assert_right(fit)
    assert_clean(client)


def test_the_first_bad_row_is_named_and_nothing_is_left(folder, client):
    for k in (1, 3):
        FRAME.assign(x=FRAME.x.mask(FRAME.index == 9, np.inf)).to_parquet(folder / f"{k}.parquet")
    with pytest.raises(rk.InputError, match="1.parquet, row 10: 'x' is infinite"):
        rk.regress(f"{folder}/*.parquet", FORMULA, client=client)
    assert_clean(client)


@pytest.fixture(scope="module")
def mortal():
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, start_cluster() as client:
        yield client


@pytest.mark.parametrize("during", ["levels", "tile", "scores"])
def test_a_worker_may_die(during, folder, mortal, monkeypatch):
    mortal.wait_for_workers(2, timeout=90)
    new_key, victims = rows.Runner.new_key, [min(mortal.run(os.getpid).values())]

    def killing(runner, name):
        if name == during and victims:
            os.kill(victims.pop(), KILL)
        return new_key(runner, name)

    monkeypatch.setattr(rows.Runner, "new_key", killing)
    fit = rk.regress(f"{folder}/*.parquet", FORMULA, client=mortal, **KEYWORDS)
    assert not victims
    assert_right(fit)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + kind", "y ~ x | firm"])
def test_the_model_is_one_solve_with_its_callback_and_checkpoint(formula, tmp_path):
    seen, checkpoint = [], tmp_path / "fit.npz"
    fit = rk.regress(FRAME, formula, callback=seen.append, checkpoint=checkpoint)
    passes = [progress.passes for progress in seen]
    assert passes and passes == sorted(set(passes)) and checkpoint.exists()
    assert_allclose(fit.to_frame(), rk.regress(FRAME, formula).to_frame(), 1e-6, 1e-12)


def test_a_fit_resumes_within_another_limit(tmp_path):
    given = {"checkpoint": tmp_path / "fit.npz", **KEYWORDS}
    with pytest.warns(rk.ConvergenceWarning):
        assert not rk.regress(FRAME, FORMULA, callback=lambda progress: True, **given).converged
    assert_right(rk.regress(FRAME, FORMULA, memory_limit="3MB", **given))


def test_a_checkpoint_of_an_earlier_release_is_left_as_it_is(tmp_path):
    with (path := tmp_path / "fit.npz").open("wb") as file:
        archive.write({"format": "rebk-dask checkpoint", "version": 2}, [], file)
    before = path.read_bytes()
    with pytest.warns(UserWarning, match="starts afresh"):
        assert_right(rk.regress(FRAME, FORMULA, checkpoint=path, **KEYWORDS))
    assert path.read_bytes() == before


def test_a_large_fit_predicts_on_the_workers(folder, client, monkeypatch):
    monkeypatch.setattr(rows, "_IN_THE_GRAPH", 0)
    fit = rk.regress(FRAME, FORMULA)
    expected = np.concatenate([fit.predict(FRAME[k::4]) for k in range(4)])
    with client.as_current(), monkeypatch.context() as here:
        here.setattr(coding.Batch, "__init__", pytest.fail)
        assert_allclose(fit.predict(f"{folder}/*.parquet"), expected)
    assert_clean(client)
