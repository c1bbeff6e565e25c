"""Penalties and bounds from the command and from a config."""

import numpy as np
import pytest
from scipy import io, sparse
from scipy.optimize import lsq_linear

from tests.helpers import error, make_system

A, b = make_system(60, 12)
L = np.diff(np.eye(12), axis=0)
UPPER = np.where(np.arange(12) % 2, np.inf, 0.05)


@pytest.fixture(autouse=True)
def files(tmp_path):
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", b)
    io.mmwrite(tmp_path / "L.mtx", sparse.coo_array(L))
    np.savetxt(tmp_path / "upper.csv", UPPER)


def exact(lower, upper):
    stacked = np.vstack([A, L]), np.append(b, np.zeros(11))
    return lsq_linear(*stacked, (lower, upper), "bvls", tol=1e-14).x


@pytest.mark.parametrize(
    ("flags", "bounds"),
    [
        ("", (-np.inf, np.inf)),
        ("--lower 0", (0, np.inf)),
        ("--lower -inf --upper -0.01", (-np.inf, -0.01)),
        ("--lower -0.02 --upper upper.csv", (-0.02, UPPER)),
    ],
)
def test_flags(rebk, flags, bounds):
    assert rebk(*f"solve A.npy b.npy -o x.npy --penalty L.mtx {flags}".split())[0] == 0
    assert error(np.load("x.npy"), exact(*bounds)) < 1e-7


@pytest.mark.parametrize("upper", ['"../upper.csv"', str(UPPER.tolist())])
def test_a_config(rebk, tmp_path, upper):
    (tmp_path / "job").mkdir()
    (tmp_path / "job/solve.toml").write_text(
        '[solve]\nA = "../A.npy"\nb = "../b.npy"\noutput = "x.npy"\npenalty = "../L.mtx"\n'
        f"lower = 0\nupper = {upper}\n"
    )
    assert rebk("run", "job/solve.toml")[0] == 0
    assert error(np.load("job/x.npy"), exact(0, UPPER)) < 1e-7


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-o x.npy --lower 1 --upper 0", "lower"),
        ("-o x.npy --lower 0 --method rebk", "bounds do not go with method='rebk'"),
        ("-o x.npy --lower nowhere.npy", "nowhere.npy"),
        ("-o upper.csv --upper upper.csv", "upper.csv"),
        ("-o L.mtx --penalty L.mtx", "L.mtx"),
    ],
)
def test_bad_flags_cost_no_file(rebk, tmp_path, flags, words):
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    status, _, err = rebk("solve", "A.npy", "b.npy", *flags.split())
    assert status == 2
    assert words in err
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


@pytest.mark.parametrize("penalty", [L, np.arange(12.0)])
def test_a_penalty_written_in_a_config(rebk, tmp_path, penalty):
    (tmp_path / "solve.toml").write_text(
        f'[solve]\nA = "A.npy"\nb = "b.npy"\noutput = "x.npy"\npenalty = {penalty.tolist()}\n'
    )
    assert rebk("run", "solve.toml")[0] == 0
    rows = penalty if penalty.ndim == 2 else np.diag(penalty)
    x = np.linalg.lstsq(np.vstack([A, rows]), np.append(b, np.zeros(len(rows))))[0]
    assert error(np.load("x.npy"), x) < 1e-7
