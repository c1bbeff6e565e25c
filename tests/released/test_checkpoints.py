"""Checkpoints that the released code saved in the middle of a run must resume.

Commit 1dbe501 wrote the fixture, with the planner's prices changed so that small matrices reach
every stage. Most files are copies taken at a check, as a killed process would leave them.
The saved error of a wide chain counts the correction that its cycle has yet to apply.
"""

import json
import shutil
import tarfile

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import ROOT, error, lapack

ARCHIVE = ROOT / "tests/fixtures/checkpoints_v1_stages.tar.gz"
with tarfile.open(ARCHIVE) as archive:
    INDEX = json.load(archive.extractfile("index.json"))
UNFINISHED = [name for name, saved in INDEX.items() if not saved["finished"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    shutil.unpack_archive(ARCHIVE, folder, filter="data")
    return folder


@pytest.fixture
def saved(name):
    return INDEX[name]


@pytest.fixture
def problem(saved, folder):
    """The arguments of the solve that was saved, with A as a dense array."""
    names = {"A": saved["A"], "b": saved["b"]} | saved["arrays"]
    with np.load(folder / "inputs.npz") as inputs:
        return {key: inputs[name] for key, name in names.items()} | saved["keywords"]


@pytest.fixture
def exact(problem):
    A, b = problem["A"], problem["b"]
    roots = np.sqrt(problem.get("weights", np.ones(len(A))))
    A, b = A * roots[:, None], (b.T * roots).T
    if damp := problem.get("damp"):
        A, b = np.vstack([A, damp * np.eye(A.shape[1])]), np.append(b, np.zeros(A.shape[1]))
    return lapack(A, b, problem.get("rcond"))


@pytest.fixture
def resume(name, saved, problem, folder, tmp_path):
    A = {
        "dense": np.asarray,
        "sparse": sparse.csr_array,
        "store": lambda A: rk.open_matrix(folder / f"{saved['A']}.zarr"),
    }[saved["form"]](problem["A"])
    copy = shutil.copy(folder / f"{name}.ckpt", tmp_path)  # resuming writes to it
    return lambda callback: rk.solve(**problem | {"A": A}, checkpoint=copy, callback=callback)


def assert_keeps_history(result, saved):
    assert {key: getattr(result.history[0], key) for key in saved["first"]} == saved["first"]
    last = result.history[saved["records"] - 1]
    assert {key: getattr(last, key) for key in saved["last"]} == saved["last"]


@pytest.mark.parametrize("name", UNFINISHED)
def test_a_run_goes_on_to_the_answer(saved, resume, exact):
    seen = []
    result = resume(seen.append)
    assert result.converged, result.summary()
    assert error(result.x, exact) <= 1e-7
    assert_keeps_history(result, saved)
    assert seen[0].iterations >= saved["iterations"]
    assert seen[0].passes > saved["passes"]
    if saved["factored"]:
        assert not {"factor", "sketch"} & {record.phase for record in seen}


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("name", UNFINISHED)
def test_the_first_iterate_keeps_the_progress(saved, resume, exact):
    # The error need not fall at every step, but starting again would put it near 1.
    assert error(resume(lambda record: True).x, exact) <= max(2 * saved["error"], 1e-12)


@pytest.mark.parametrize("name", [name for name in INDEX if name not in UNFINISHED])
def test_a_finished_run_takes_no_more_steps(saved, resume, exact):
    seen = []
    result = resume(seen.append)
    assert result.converged, result.summary()
    assert np.linalg.norm(result.x - exact) <= 1e-7 * np.linalg.norm(exact)
    assert_keeps_history(result, saved)
    assert (result.iterations, seen) == (saved["iterations"], [])
