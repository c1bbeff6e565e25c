"""Rows with labels are paired only where the labels agree."""

from collections import Counter

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import rebk_dask as rk
from rebk_dask.readers.alignment import names_of
from rebk_dask.readers.labels import Labels
from tests.helpers import lapack

rng = np.random.default_rng(0)
A, b, w = rng.standard_normal((60, 3)), rng.standard_normal(60), rng.uniform(0.5, 2, 60)
NAMES, ORDER = list("pqr"), rng.permutation(60)
TABLE = pd.DataFrame(A, columns=NAMES).assign(y=b, w=w, k=np.arange(60) % 4)
WEIGHTED = lapack(A * np.sqrt(w)[:, None], b * np.sqrt(w))
INDEXES = {
    "count": pd.RangeIndex(60),
    "text": pd.Index([f"row {k}" for k in range(60)]),
    "time": pd.date_range("2020", periods=60),
    "repeats": pd.Index(np.arange(60) // 3 * 10),
    "long": pd.Index(2**60 + np.arange(60)),
}


def held(kind, rows, partitions):
    if kind == "xarray":
        return xr.DataArray(rows.to_numpy(), {"row": rows.index}, ("row", "column")[: rows.ndim])
    return dd.from_pandas(rows, npartitions=partitions, sort=False) if kind == "dask" else rows


def assert_x(result, x):
    np.testing.assert_allclose(result.x, x, rtol=1e-8)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("second", ["pandas", "dask", "xarray"])
@pytest.mark.parametrize("first", ["pandas", "dask", "xarray"])
def test_any_mix_is_solved_in_one_order_and_refused_in_two(first, second, index):
    table = TABLE.set_axis(INDEXES[index])
    matrix, other = held(first, table[NAMES], 3), table.iloc[ORDER]
    y, weights = held(second, table.y, 4), held(second, table.w, 2)
    assert_x(rk.solve(matrix, y, weights=weights), WEIGHTED)
    with pytest.raises(rk.InputError, match="index of b differs"):
        rk.solve(matrix, held(second, other.y, 3))
    with pytest.raises(rk.InputError, match="index of weights differs"):
        rk.solve(matrix, b, weights=held(second, other.w, 3))


@pytest.mark.parametrize("kind", ["pandas", "dask", "xarray"])
@pytest.mark.parametrize("matrix", [A, da.from_array(A, 25)], ids=["numpy", "dask"])
def test_b_and_weights_must_agree_though_a_has_no_labels(matrix, kind):
    y = held(kind, TABLE.y, 3)
    assert_x(rk.solve(matrix, y, weights=held(kind, TABLE.w, 2)), WEIGHTED)
    with pytest.raises(rk.InputError, match="weights differs from that of b"):
        rk.solve(matrix, y, weights=held(kind, TABLE.w.iloc[ORDER], 3))


def test_a_dask_array_is_paired_by_position():
    frame = held("dask", TABLE.set_axis(ORDER), 3)
    assert_x(rk.solve(frame[NAMES], da.from_array(b, 7)), lapack(A, b))


def test_an_index_that_only_counts_rows_may_start_again_anywhere():
    matrix = held("dask", TABLE[NAMES], 3).reset_index(drop=True)
    for y in (TABLE.y, held("dask", TABLE.y, 4).reset_index(drop=True)):
        assert_x(rk.solve(matrix, y), lapack(A, b))
    frame = held("dask", TABLE, 3).reset_index(drop=True)
    with pytest.raises(rk.InputError, match="index of b differs"):
        rk.solve(frame[NAMES], frame.sort_values("p").y)


def test_unequal_lengths_are_named_as_such():
    with pytest.raises(rk.InputError, match="b has 50 rows"):
        rk.solve(held("dask", TABLE[NAMES], 3), held("dask", TABLE.y[:50], 3))


def test_each_partition_is_evaluated_once():
    calls = Counter()

    def load(start):
        calls[start] += 1
        return TABLE[start : start + 20]

    frame = dd.from_map(load, [0, 20, 40], meta=TABLE[:0])
    assert_x(rk.solve(frame[NAMES], frame.y), lapack(A, b))
    assert calls == {0: 1, 20: 1, 40: 1}


MOVES = {
    "ties": lambda frame: frame.set_index("k"),
    "shuffle": lambda frame: frame.shuffle("k", ignore_index=True),
    "merge": lambda frame: frame.merge(frame[["p"]], on="p", broadcast=False),
}


@pytest.mark.parametrize("move", MOVES)
def test_a_shuffle_is_shared_by_a_and_b(move):
    frame = MOVES[move](held("dask", TABLE, 6))
    assert_x(rk.solve(frame[NAMES], frame.y), lapack(A, b))
    assert_x(rk.solve(frame, target="y", columns=NAMES, weights=frame.w), WEIGHTED)


def test_separate_runs_of_a_shuffle_are_not_paired_in_silence():
    frame = held("dask", TABLE, 6).shuffle("k")
    for matrix in (frame[NAMES], frame[NAMES].values):
        with pytest.raises(rk.InputError, match="different orders.*persist"):
            rk.solve(matrix, frame.y.values)
    frame = frame.persist()
    assert_x(rk.solve(frame[NAMES].values, frame.y.values), lapack(A, b))
    frame = held("dask", TABLE, 6).sort_values("p")
    assert_x(rk.solve(frame[NAMES].values, frame.y.values), lapack(A, b))
    assert_x(rk.solve(frame[NAMES], frame.y.compute()), lapack(A, b))
    frame = held("dask", TABLE, 6).set_index("k")
    with pytest.raises(rk.InputError, match="sort with ties"):
        rk.solve(frame[NAMES], frame.y.compute())


@pytest.mark.parametrize("move", MOVES)
def test_shuffled_frames_on_a_cluster(move, client):
    with client.as_current():
        frame = MOVES[move](held("dask", TABLE, 6))
        assert_x(rk.solve(frame[NAMES], frame.y, weights=frame.w, client=client), WEIGHTED)


def test_persisted_frames_are_checked_on_their_cluster(client, persist):
    frame = persist(held("dask", TABLE, 3))
    assert_x(rk.solve(frame[NAMES], frame.y, weights=frame.w), WEIGHTED)
    with pytest.raises(rk.InputError, match="index of b differs"):
        rk.solve(frame[NAMES], TABLE.y.iloc[ORDER])


def test_rows_whose_order_changes_between_evaluations_stay_together():
    def mixed(rows):
        return rows.sample(frac=1).reset_index(drop=True)

    frame = held("dask", TABLE, 3).map_partitions(mixed)
    assert_x(rk.solve(frame[NAMES], frame.y), lapack(A, b))
    assert_x(rk.solve(frame[NAMES], frame.y, weights=frame.w), WEIGHTED)
    assert_x(rk.solve(frame, target="y", columns=NAMES, weights=frame.w), WEIGHTED)


@pytest.mark.parametrize(
    ("one", "same"),
    [
        (pd.Index([3, 1, 2], "int32"), pd.Index([3.0, 1.0, 2.0])),
        (pd.Index([3, None, 2], "Int64"), pd.Index([3, np.nan, 2])),
        (pd.CategoricalIndex([3, 1, 2]), pd.Index([3, 1, 2])),
        (pd.Index(list("cab"), object), pd.Index(list("cab"), "string[pyarrow]")),
        (INDEXES["time"].as_unit("s"), INDEXES["time"].as_unit("ns")),
        2 * (pd.MultiIndex.from_product([[1, 2], [1, 2]]),),
        2 * (pd.period_range("2020", periods=4, freq="M"),),
    ],
)
def test_labels_are_compared_by_value(one, same):
    assert not Labels.of(one).contradicts(Labels.of(same[:1]) + Labels.of(same[1:]))
    assert Labels.of(one).contradicts(Labels.of(same[::-1]))


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_finds_the_rows_of_b_by_name(lazy):
    B = rng.standard_normal((60, 60))
    turned = xr.DataArray(B.T, dims=("pixel", "time"))
    turned = turned.chunk(25) if lazy else turned
    assert_x(rk.solve(xr.DataArray(A, dims=("time", "term")), turned), lapack(A, B))
    assert_x(rk.solve(TABLE[NAMES].rename_axis("time"), turned), lapack(A, B))
    with pytest.raises(rk.InputError, match="A.transpose.'time'"):
        rk.solve(turned, xr.DataArray(b, dims="time"))


def test_xarray_coordinates_without_an_index_count_too():
    data = xr.Dataset({"A": (("obs", "term"), A), "y": ("obs", b)}, {"station": ("obs", ORDER)})
    assert_x(rk.solve(data.A, data.y), lapack(A, b))
    with pytest.raises(rk.InputError, match="coordinate 'station' of b differs"):
        rk.solve(data.A, data.y.sortby("station"))


def test_stacked_dimensions_of_xarray():
    levels = {"i": np.arange(20), "j": list("abc")}
    matrix, y = (
        xr.DataArray(values, levels, ("i", "j", "term")[: values.ndim]).stack(row=("i", "j")).T
        for values in (A.reshape(20, 3, 3), b.reshape(20, 3))
    )
    assert_x(rk.solve(matrix, y), lapack(A, b))
    with pytest.raises(rk.InputError, match="index of b differs"):
        rk.solve(matrix, y[::-1])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_the_names_of_a_table_of_right_hand_sides(kind):
    assert names_of(kind({"u": b, "v": w})) == ("u", "v")
