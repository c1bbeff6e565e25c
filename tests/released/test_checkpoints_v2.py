"""Checkpoints of format version 2, with each metric made and its run unfinished, must resume.

Never write the fixture again: a change that breaks it needs a default or a migration. Its files are
copies taken at a check, as a killed process would leave them, of runs forced by `take_route`. The
matrices of the Gram and approximate factors have null spaces.
"""

import json
import shutil
import tarfile

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from rebk_dask.result import archive
from tests.helpers import ROOT, assert_solves, error, lapack, take_route

ARCHIVE = ROOT / "tests/fixtures/checkpoints_v2.tar.gz"
with tarfile.open(ARCHIVE) as members:
    INDEX = json.load(members.extractfile("index.json"))

pytestmark = pytest.mark.parametrize("name", INDEX)


@pytest.fixture
def case(name, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path, filter="data")
    saved, path = INDEX[name], tmp_path / f"{name}.ckpt"
    assert archive.read_header(path)["version"] == 2
    with np.load(tmp_path / "inputs.npz") as inputs:
        A, b = (inputs[f"{name}_{key}"].astype(float) for key in "Ab")
    return saved, sparse.csr_array(A) if saved["sparse"] else A, b, path


def test_a_run_goes_on_to_the_answer(case):
    _, A, b, path = case
    assert_solves(rk.solve(A, b, checkpoint=path), A, b)


def test_the_saved_metric_is_enough(case, monkeypatch):
    (saved, A, b, path), seen = case, []
    take_route(saved["metric"], monkeypatch)  # or so small a matrix might move on to QR
    result = rk.solve(A, b, checkpoint=path, callback=seen.append)
    assert_solves(result, A, b)
    assert result.plan.metric == saved["metric"]
    last = result.history[saved["records"] - 1]
    assert (last.iterations, last.passes) == (saved["iterations"], saved["passes"])
    assert seen[0].iterations >= saved["iterations"]
    assert seen[0].passes > saved["passes"]
    assert not {"factor", "sketch", "low rank"} & {record.phase for record in seen}


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
def test_the_first_iterate_keeps_the_progress(case):
    saved, A, b, path = case
    result = rk.solve(A, b, checkpoint=path, callback=lambda record: True)
    assert error(result.x, lapack(A, b)) <= max(2 * saved["error"], 1e-12)
