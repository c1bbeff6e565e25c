import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import rebk_dask as rk
from tests.bounds.cases import bvls
from tests.helpers import error, make_system

A, b = make_system(30, 4)
LOWER = np.array([0.5, -np.inf, 0.0, -0.1])


def saved(name, write):
    def make(folder):
        write(folder / name)
        return folder / name

    return make


@pytest.mark.parametrize(
    "make",
    [
        lambda _: [0.5, None, 0, -0.1],
        lambda _: LOWER[:, None],
        lambda _: pd.Series(LOWER),
        lambda _: da.from_array(LOWER, 2),
        saved("lower.npy", lambda path: np.save(path, LOWER)),
        saved("lower.txt", lambda path: np.savetxt(path, LOWER, header="least values")),
        saved("lower.csv", lambda path: path.write_text("0.5,-Infinity,0,-0.1")),
        saved("lower.csv", lambda path: path.write_text("0,5;-Inf;0;-0,1")),
        saved("lower.csv", lambda path: path.write_text("low,\n0.5,\n-inf,\n0,\n-0.1,\n")),
        saved("lower.txt", lambda path: path.write_text("0.5\r\n−∞\r\n0\r\n−0.1", "utf-16")),
        saved("lower.csv", lambda path: pd.Series(LOWER, list("abcd"), name="low").to_csv(path)),
        saved("lower.csv.gz", lambda path: pd.DataFrame({"low": LOWER}).to_csv(path, index=False)),
    ],
)
def test_forms_of_a_vector(make, tmp_path):
    x = rk.solve(A, b, bounds=(make(tmp_path), None)).x
    assert error(x, bvls(A, b, (LOWER, np.inf))) < 1e-10


@pytest.mark.parametrize("pair", [optimize.Bounds(0, 0.3), np.array([0, 0.3]), [0, [0.3] * 4]])
def test_forms_of_the_pair(pair):
    assert error(rk.solve(A, b, bounds=pair).x, bvls(A, b, (0, 0.3))) < 1e-10


def test_a_series_is_matched_to_the_columns_by_name():
    frame, lower = pd.DataFrame(A, columns=list("abcd")), pd.Series(LOWER, list("abcd"))
    x = rk.solve(frame, b, bounds=(lower[::-1], None)).x
    assert error(x, bvls(A, b, (LOWER, np.inf))) < 1e-10
    with pytest.raises(rk.InputError, match="no entry for the column 'a'"):
        rk.solve(frame, b, bounds=(lower.rename({"a": "e"}), None))


def test_infinite_bounds_are_the_plain_solve():
    result = rk.solve(A, 1j * b, bounds=(None, np.full(4, np.inf)), rcond=1e-9)
    assert np.array_equal(result.x, rk.solve(A, 1j * b, rcond=1e-9).x)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"bounds": (1, 0)}, "crossed: the lower, 1.0, is above the upper, 0.0"),
        ({"bounds": ([0, 0, 2, 3], 1)}, "crossed at index 2"),
        ({"bounds": (0, [1, np.nan, 1, 1])}, "upper bound is nan at index 1"),
        ({"bounds": (np.inf, None)}, "lower bound is inf"),
        ({"bounds": ([0, 0], None)}, "lower bounds have 2 entries, but A has 4"),
        ({"bounds": ([-np.inf] * 2, None)}, "lower bounds have 2 entries, but A has 4"),
        ({"bounds": ([0] * 4, [1] * 3)}, "upper have 3"),
        ({"bounds": (np.zeros((4, 2)), None)}, "shape is"),
        ({"bounds": (1j, None)}, "must be real"),
        ({"bounds": (["a"] * 4, None)}, "must be numeric"),
        ({"bounds": ("absent.npy", None)}, "does not exist"),
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": [(0, 1)] * 4}, "must be a pair"),
        ({"A": A[:, :2], "bounds": [(0, None), (0, None)]}, "list of pairs"),
        ({"A": 1j * A}, "need real data"),
        ({"b": 1j * b}, "need real data"),
        ({"rcond": 1e-3}, "do not go with rcond"),
        ({"block_size": 2}, "do not go with block_size"),
        ({"method": "rebk"}, "do not go with method"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(**{"A": A, "b": b, "bounds": (0, 1)} | keywords)


def test_a_gap_in_a_file_is_named_by_its_line(tmp_path):
    (tmp_path / "low.csv").write_text("0\n-inf\nNA\n1\n")
    with pytest.raises(rk.InputError, match=r"low\.csv, line 3.*For no bound, write -inf"):
        rk.solve(A, b, bounds=(tmp_path / "low.csv", None))


def test_reuse_is_refused():
    with pytest.raises(rk.InputError, match="do not go with reuse"):
        rk.solve(A, b, bounds=(0, 1), reuse=rk.solve(A, b))


def test_a_wrong_length_is_found_before_a_is_read():
    def unreadable(block):
        raise AssertionError

    lazy = da.from_array(A).map_blocks(unreadable, meta=A)
    with pytest.raises(rk.InputError, match="3 entries"):
        rk.solve(lazy, b, bounds=([0] * 3, None))
