"""The stores, checkpoints and pickles that commit 9a8d25d wrote still open, and still serve.

Never write the fixture again: a change that breaks it needs a default, an alias or a migration. It
has a folder for each of `CASES` that was saved. The checkpoints are copies taken at a check, as a
killed process would leave them. Files named for a metric were forced by `take_route`.
"""

import dataclasses
import json
import pickle
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rebk_dask as rk
from tests.helpers import ROOT, error
from tests.operators import dense, stacked_solution
from tests.released.cases import CASES, LONG, panel, sparse_system, system, with_gaps

ARCHIVE = ROOT / "tests/fixtures/written_by_9a8d25d.tar.xz"
with tarfile.open(ARCHIVE) as archive:
    CHECKPOINTS = json.load(archive.extractfile("checkpoints.json"))
    RESULTS = [name.removesuffix(".pickle") for name in archive.getnames() if "/result" in name]
OF_TABLES = [name for name in CHECKPOINTS if name.startswith("long-table")]
STORES = {
    "dense": with_gaps(*system(60, 5), 7),
    "sparse": with_gaps(*sparse_system(60, 20), 7),
    "long": LONG,  # whose b is in chunks
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    shutil.unpack_archive(ARCHIVE, folder, filter="data")
    return folder


@pytest.fixture
def case(name):
    return CASES[name.split("/")[0]]


@pytest.fixture
def arguments(name, case, written):
    return case.arguments((written / name).parent)


@pytest.fixture
def checkpoint(name, written, tmp_path):
    return shutil.copy(written / f"{name}.ckpt", tmp_path)  # resuming writes to it


def assert_right(result, case):
    assert result.converged, result.summary()
    assert error(result.x, case.exact) <= 10 * result.plan.rtol


def assert_whole(record):
    """Unpickling skips __init__, so a later field needs a default on the class."""
    assert [f.name for f in dataclasses.fields(record) if not hasattr(record, f.name)] == []


def restamp(checkpoint, table):
    """Make it what the release would have written for these very files, not for their originals."""
    with np.load(checkpoint) as file:
        members = dict(file)
    manifest = json.loads(members["manifest"].tobytes())
    statuses = [path.stat() for path in sorted(table.iterdir())]
    manifest["header"]["files"] = [f"{s.st_ino} {s.st_mtime_ns} {s.st_ctime_ns}" for s in statuses]
    members["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    with open(checkpoint, "wb") as file:
        np.savez(file, **members)


@pytest.mark.parametrize("name", STORES)
def test_a_store(name, written):
    (A, b), store = STORES[name], rk.open_matrix(written / f"{name}.zarr")
    store.verify()
    assert (store.shape, store.sparse) == (A.shape, name == "sparse")
    if name == "dense":
        assert (store.column_names[-1], store.target_names) == ("a4", ("y",))
    kept = ~np.isnan(b)
    np.testing.assert_array_equal(np.ravel(store.b), b)
    np.testing.assert_array_equal(dense(store.to_dask().compute())[kept], dense(A)[kept])
    result = rk.solve(store)
    assert result.converged and result.rows_used == kept.sum()
    assert error(result.x, stacked_solution(A, b)) <= 1e-7


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(name, case, arguments, checkpoint, written):
    saved, seen = CHECKPOINTS[name], []
    if name in OF_TABLES:
        restamp(checkpoint, (written / name).parent / "table")
    result = rk.solve(**arguments, checkpoint=checkpoint, callback=seen.append)
    assert_right(result, case)
    history = [[record.phase, record.passes] for record in result.history]
    assert history[: len(saved["history"])] == saved["history"]
    assert all(record.passes >= saved["passes"] for record in seen)
    assert result.passes <= saved["resumed"] + 1e-9  # what the release took, resuming it


@pytest.mark.parametrize("name", OF_TABLES)
def test_a_checkpoint_of_a_table_that_has_moved(case, arguments, checkpoint):
    assert_right(rk.solve(**arguments, checkpoint=checkpoint), case)


@pytest.mark.parametrize("name", ["tall/factored", "long-table/midway"])
def test_a_checkpoint_is_refused_for_other_data(case, checkpoint, tmp_path):
    other = dataclasses.replace(case, A=case.A[::-1]).arguments(tmp_path)
    with pytest.raises(rk.InputError, match="another problem"):
        rk.solve(**other, checkpoint=checkpoint)


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result(name, case, written):
    result = pickle.loads((written / f"{name}.pickle").read_bytes())
    assert type(result) is rk.Result and result.status is rk.Status.CONVERGED
    assert_right(result, case)
    for record in (result, result.plan, *result.history):
        assert_whole(record)
    assert result.summary().startswith("Converged") and result.plan.method in str(result.plan)
    assert "Converged" in result._repr_html_()
    assert result.z.shape == case.b.shape
    if isinstance(result.z, np.ndarray):  # a lazy one is a recipe, over files that are gone
        residual = np.nan_to_num(case.b - case.A @ result.x)
        np.testing.assert_allclose(result.z, residual, atol=1e-5)


@pytest.mark.parametrize(
    "name", [name for name in RESULTS if not name.startswith(("bounds", "own-gaps", "rebk"))]
)
def test_a_pickled_result_is_reused(name, case, arguments, written):
    earlier = pickle.loads((written / f"{name}.pickle").read_bytes())
    result = rk.solve(**arguments, reuse=earlier)
    assert_right(result, case)
    # A table's triangle comes with the read, and so small a matrix leaves a weak metric for QR.
    if not name.startswith("long-table") and earlier.plan.metric not in ("diagonal", "low-rank"):
        assert not {"factor", "sketch"} & {record.phase for record in result.history}
    with pytest.raises(rk.InputError, match="another problem"):
        rk.solve(**arguments, damp=1, reuse=earlier)


@pytest.mark.parametrize("name", ["plain", "absorbed"])
def test_a_pickled_fit(name, written):
    fit, data = pickle.loads((written / f"fit-{name}.pickle").read_bytes()), panel()
    if name == "plain":
        oracle = smf.wls("y ~ p + q + kind", data, weights=data.w).fit()
        np.testing.assert_allclose(fit.to_frame().standard_error["p"], oracle.bse["p"])
    else:
        oracle = smf.ols("y ~ p + q + kind + C(firm)", data).fit()
        effects = fit.effects["firm"]
        assert effects[3] - effects[0] == pytest.approx(oracle.params["C(firm)[T.3]"], abs=1e-7)
    assert type(fit) is rk.Fit and fit.converged and fit.rows_used == len(data)
    assert_whole(fit)
    ours = pd.Series(fit.coefficients, fit.names)[["p", "q", "kind[b]"]]
    np.testing.assert_allclose(ours, oracle.params[["p", "q", "kind[T.b]"]], atol=1e-7)
    np.testing.assert_allclose(fit.predict(data.drop(columns="y")), oracle.fittedvalues, atol=1e-7)
    assert "kind[b]" in fit.summary() and "kind[b]" in fit._repr_html_()
