"""Checkpoints of a table in format 2, of right-hand sides in groups, and of a panel in format 3.

Each was stopped by its callback. Never write the fixture again: a change that breaks it needs a
default or a migration.
"""

import shutil

import numpy as np
import pytest
from scipy import sparse

import rebk_dask as rk
from tests.helpers import ROOT, error, lapack


def scrambled(rows, columns):
    """The same whole numbers with any release of NumPy."""
    return (np.arange(rows * columns).reshape(rows, columns) ** 2 * 7919 % 10007 - 5003).astype(
        float
    )


def table(folder):
    values = scrambled(48_000, 4)
    for k, rows in enumerate(np.split(values, 4)):
        lines = "".join(",".join(f"{value:.0f}" for value in row) + "\n" for row in rows)
        (folder / f"{k}.csv").write_bytes(f"a,b,c,y\n{lines}".encode())
    keywords = {"A": folder / "*.csv", "target": "y", "memory_limit": "2MB"}
    return keywords, lapack(values[:, :3], values[:, 3])


def groups(folder):
    A, B = np.split(scrambled(100, 73), [70], axis=1)
    B[range(3), range(3)] = np.nan
    exact = [lapack(np.delete(A, k, 0), np.delete(B[:, k], k)) for k in range(3)]
    return {"A": A, "b": B, "missing": "drop"}, np.column_stack(exact)


def panel(folder):
    """Its metric has a block eliminated, and iterates on what is left without forming it."""
    rows, shuffled = np.arange(600), scrambled(600, 1)[:, 0].astype(int)
    levels = rows // 4, (rows // 16 + shuffled % 2) % 37, shuffled % 41
    A = np.hstack([np.eye(it.max() + 1)[it] for it in levels])
    return {"A": sparse.csr_array(A), "b": shuffled}, lapack(A, shuffled)


@pytest.mark.parametrize("problem", [table, groups, panel])
def test_it_resumes(problem, tmp_path):
    name = "checkpoint_v3" if problem is panel else "checkpoints_in_parts"
    shutil.unpack_archive(ROOT / f"tests/fixtures/{name}.tar.gz", tmp_path, filter="data")
    (keywords, exact), seen = problem(tmp_path), []
    path = tmp_path / f"{problem.__name__}.ckpt"
    result = rk.solve(**keywords, checkpoint=path, callback=seen.append)
    assert result.converged and error(result.x, exact) < 1e-8
    assert result.history[0].passes < seen[0].passes
