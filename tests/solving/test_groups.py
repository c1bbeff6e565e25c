"""Right-hand sides with gaps of their own, stopped at every check and resumed."""

import shutil

import numpy as np
import pytest

import rebk_dask as rk
from tests.helpers import lapack, make_system


def pixels(n, k):
    rng = np.random.default_rng(n)
    A, B = make_system(120, n)[0], rng.standard_normal((120, k))
    B[rng.random(B.shape) < 0.05] = np.nan
    B[:, 1] = np.nan  # never seen
    B[3:, 2] = np.nan  # seen too seldom to be determined
    return A, B


def assert_fits(result, A, B, columns):
    assert result.converged
    for k in columns:
        used = ~np.isnan(B[:, k])
        x = lapack(A[used], B[used, k]) if used.any() else np.zeros(A.shape[1])
        np.testing.assert_allclose(result.x[:, k], x, atol=1e-7)
        np.testing.assert_allclose(result.z[used, k], (B[:, k] - A @ x)[used], atol=1e-7)
        assert result.rows_used[k] == used.sum()


@pytest.mark.parametrize(
    ("n", "k", "method"),
    [(50, 2000, "auto"), (70, 5, "auto"), (6, 4, "accelerated"), (6, 4, "rebk")],
)
def test_a_run_killed_at_any_check_resumes(n, k, method, tmp_path, monkeypatch):
    monkeypatch.setattr("rebk_dask.solving.checkpoint._SHARE", np.inf)
    (A, B), path, copies = pixels(n, k), tmp_path / "run", []
    given, columns = {"missing": "drop", "method": method}, {0, 1, 2, k // 2, k - 1}

    def copy(progress):
        copies.append(shutil.copy(path, tmp_path / str(len(copies))))

    whole = rk.solve(A, B, checkpoint=path, callback=copy, **given)
    assert_fits(whole, A, B, columns)
    assert len(copies) > 2
    for saved in [*copies[:: len(copies) // 3], path]:
        resumed = rk.solve(A, B, checkpoint=saved, **given)
        assert_fits(resumed, A, B, columns)
        assert resumed.residual_norm == pytest.approx(whole.residual_norm)
    B[5, 0], B[6, 0] = np.nan, 3.0
    with pytest.raises(rk.InputError, match="another problem"):
        rk.solve(A, B, checkpoint=path, **given)


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize(("n", "k"), [(50, 2000), (70, 5)])
def test_a_run_that_stops_between_groups_has_not_converged(n, k):
    result = rk.solve(*pixels(n, k), missing="drop", callback=lambda progress: True)
    assert result.status == "callback" and result.error_estimate == np.inf
    assert np.isnan(result.z[:, -1]).all() and not result.x[:, -1].any()
