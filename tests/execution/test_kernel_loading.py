"""What the first solve in a process has to load."""

import subprocess
import sys

import numpy as np
import pytest

from rebk_dask.emitted import kept, machine, squares

pytestmark = pytest.mark.slow

FIRST_SOLVES = """
import sys, numpy as np, rebk_dask as rk
from rebk_dask.emitted import blocked, column_gram
from scipy import sparse
rng = np.random.default_rng(0)
for A in rng.standard_normal((8000, 400)), sparse.random_array((10**5, 10**4), density=2e-3, rng=0):
    x = rng.standard_normal(A.shape[1])
    assert np.allclose(rk.solve(A, A @ x).x, x, atol=1e-6)
names = "rebk_dask.emitted.dense", "rebk_dask.emitted.csr", "numba"
print([name in sys.modules for name in names])
"""


def test_passes_are_compiled_without_numba():
    done = subprocess.run([sys.executable, "-c", FIRST_SOLVES], capture_output=True, text=True)
    assert done.stdout.strip() == "[True, True, False]", done.stderr


@pytest.mark.parametrize("fate", ["kept", "cut short", "altered", "unwritable"])
def test_kept_machine_code_is_run_only_if_it_is_whole(fate, tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "FOLDER", tmp_path / "kernels")
    if fate == "unwritable":
        kept.FOLDER.touch()
    else:
        kept.FOLDER.mkdir()
    written, code = [], machine.Code
    monkeypatch.setattr(machine, "Code", lambda function: written.append(1) or code(function))
    A = np.arange(63.0).reshape(7, 9)
    for _ in range(2):
        monkeypatch.setattr(machine, "_kernels", {})
        rows, columns = np.zeros(7), np.zeros(9)
        squares.dense(A, rows, columns)
        assert (rows == (A**2).sum(axis=1)).all() and (columns == (A**2).sum(axis=0)).all()
        for path in tmp_path.glob("*/*.kernel"):
            whole = path.read_bytes()
            damaged = {"cut short": whole[:200], "altered": whole[:150] + whole[150:][::-1]}
            path.write_bytes(damaged.get(fate, whole))
    assert len(written) == (1 if fate == "kept" else 2)
