"""Parquet data sets, Arrow, Polars, and the nullable and sparse columns of pandas."""

import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import rebk_dask as rk
from rebk_dask.readers.tables.parquet import DataSet, parquet_table
from rebk_dask.storage.location import Location
from tests.helpers import lapack, posix_only
from tests.readers.reading import read

rng = np.random.default_rng(0)
A, b = rng.standard_normal((48, 3)), rng.standard_normal(48)
FRAME = pd.DataFrame(A, columns=list("pqr")).assign(y=b)
TABLE = pa.table(FRAME)
YEARS = FRAME.assign(year=np.repeat([9, 10, 11], 16), month=np.tile(np.repeat([2, 12], 8), 3))


def write(path, table, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(table), path, **options)
    return path


@pytest.mark.parametrize(
    "pattern", ["", "/*", "/*/*", "/year=*/*/*.parquet", "/**", "/**/*.parquet"]
)
@pytest.mark.parametrize("remote", [False, True])
def test_partition_columns_in_natural_order(pattern, remote, tmp_path):
    root = f"{'memory://' * remote}{tmp_path}/run=1/sales"
    dd.from_pandas(YEARS, npartitions=1).to_parquet(
        root, partition_on=["year", "month"], write_metadata_file=True
    )
    matrix, stream = read(root + pattern, target="y")
    assert stream.column_names == (*"pqr", "year", "month") and stream.target_names == ("y",)
    assert_array_equal(matrix, YEARS.drop(columns="y"))
    assert_array_equal(stream.b, b)


def test_a_data_set_as_hive_writes_it_matches_arrow(tmp_path):
    for k, name in enumerate(["000000_0", "000001_0", "a/b/part.c000", "c/d.parquet.gz"]):
        write(tmp_path / name, TABLE[12 * k : 12 * k + 12])
    for name in ("_temporary/0/part.parquet", ".hidden.parquet", "a/_attempt"):
        write(tmp_path / name, TABLE)
    (tmp_path / "_SUCCESS").touch()
    expected = ds.dataset(tmp_path).to_table().to_pandas()
    (tmp_path / "README").write_text("About these data")
    write(tmp_path / "c/d.parquet.bak", TABLE)
    assert_array_equal(read(tmp_path)[0], expected)
    assert len(read(tmp_path / "a/_att*")[0]) == 48
    assert len(read(tmp_path / "c/d.parquet.gz")[0]) == 12


@posix_only
def test_a_linked_folder_is_followed(tmp_path):
    write(tmp_path / "set/k=1/a.parquet", TABLE[:20])
    (tmp_path / "set/k=2").symlink_to(write(tmp_path / "elsewhere/a.parquet", TABLE[20:]).parent)
    assert_array_equal(read(tmp_path / "set", columns="k")[0].ravel(), [1] * 20 + [2] * 28)


def test_kinds_of_partition_values(tmp_path):
    write(tmp_path / "my%20dose=-0.5/on=false/city=Oslo/a.parquet", TABLE[:1])
    write(tmp_path / "my%20dose=__HIVE_DEFAULT_PARTITION__/on=true/city=Rome/a.parquet", TABLE[:1])
    with pytest.raises(rk.InputError, match="column 7 .'city'.*--columns 1-6"):
        read(tmp_path)
    with pytest.raises(rk.InputError, match="DEFAULT.*row 1, column 5 .'my dose'.*missing='drop'"):
        read(tmp_path, columns="1-6")
    assert_array_equal(read(tmp_path, columns="5-6", missing="drop")[0], [[-0.5, 0], [np.nan, 1]])


def test_a_partition_column_that_the_files_hold_too(tmp_path):
    pl.from_pandas(YEARS).write_parquet(tmp_path / "set", partition_by="year")
    assert_array_equal(read(tmp_path / "set")[0], YEARS)


def test_a_table_with_a_log_is_refused(tmp_path):
    write(tmp_path / "part-0.parquet", TABLE)
    write(tmp_path / "_delta_log/0.checkpoint.parquet", TABLE)
    with pytest.raises(rk.InputError, match="Delta table"):
        read(tmp_path)


def test_schemas_that_differ_between_files(tmp_path):
    write(tmp_path / "0.parquet", {"p": [1], "q": [None]})
    write(tmp_path / "1.parquet", pd.DataFrame({"q": [2.5], "p": [0.5], "r": [3]}, index=["x"]))
    with pytest.raises(rk.InputError, match="0.parquet lacks column 3 .'r'.*--columns 1-2"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, columns="p")[0], [[1], [0.5]])
    assert_array_equal(read(tmp_path, missing="drop")[0], [[1, np.nan, np.nan], [0.5, 2.5, 3]])
    assert_array_equal(read(tmp_path, columns="r", missing="drop")[0], [[np.nan], [3]])
    write(tmp_path / "2.parquet", {"p": ["one"]})
    with pytest.raises(rk.InputError, match="2.parquet: column 1 .'p'. holds string"):
        read(tmp_path, columns="p")


def test_parts_can_be_read_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr("rebk_dask.readers.tables.parquet.PART_BYTES", 1)
    path = write(tmp_path / "t.parquet", TABLE, row_group_size=20)
    parts = pickle.loads(pickle.dumps(parquet_table([Location.of(path)], DataSet(["k=7"])).parts))
    assert [part.first_row for part in parts] == [0, 20, 40]
    (batch,) = parts[2].batches(["y", "k"], 100)
    assert batch.to_pydict() == {"y": list(b[40:]), "k": [7] * 8}


CONTAINERS = {
    "parquet": lambda table, folder: write(folder / "t.parquet", table, row_group_size=20),
    "table": lambda table, _: pa.concat_tables([table[:1], table[1:]]),
    "batch": lambda table, _: table.combine_chunks().to_batches()[0],
    "reader": lambda table, _: table.to_reader(7),
    "data set": lambda table, folder: ds.dataset(write(folder / "t.parquet", table)),
    "scanner": lambda table, _: ds.dataset(table).scanner(),
    "polars": lambda table, _: pl.from_arrow(table),
    "lazy polars": lambda table, folder: pl.scan_parquet(write(folder / "t.parquet", table)),
}


@pytest.fixture(params=CONTAINERS)
def hold(request, tmp_path):
    return lambda columns: CONTAINERS[request.param](pa.table(columns), tmp_path)


def test_every_container_is_solved(hold):
    result = rk.solve(hold(TABLE), target="y")
    assert result.column_names == tuple("pqr")
    assert_allclose(result.x, lapack(A, b))


def test_every_kind_of_number(hold):
    columns = {
        "^.*$": pa.array([1, None, 2**63], "uint64"),
        "a.b": pa.array([True, False, None]),
        "price": pa.array([Decimal("1.25"), None, Decimal("-3.10")]),
        "coded": pa.array([5.5, None, 7.5]).dictionary_encode(),
    }
    expected = [[1, 1, 1.25, 5.5], [np.nan, 0, np.nan, np.nan], [2.0**63, np.nan, -3.1, 7.5]]
    assert_allclose(read(hold(columns), missing="drop")[0], expected, rtol=1e-15)
    with pytest.raises(rk.InputError, match="row 2, column 3 .'price'.*missing='drop'"):
        read(hold(columns), columns="price")


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda entry: pa.list_(entry, 3)])
def test_lists_become_columns(kind, hold):
    single = A.astype("f4")
    lists = pa.array(list(single), kind(pa.float32()))
    columns = {"words": [["a"]] * 48, "v": lists, "ys": lists}
    matrix, stream = read(hold(columns), memory_limit=3000, columns="v", target="ys")
    assert stream.column_names == ("v[0]", "v[1]", "v[2]") and matrix.dtype == np.float32
    assert stream.target_names == ("ys[0]", "ys[1]", "ys[2]")
    assert_array_equal(matrix, single)
    assert_array_equal(stream.b, single)


def test_gaps_in_lists_and_ragged_lists(hold):
    matrix, _ = read(hold({"v": [None, [1, None], [3, 4]]}), missing="drop")
    assert_array_equal(matrix, [[np.nan, np.nan], [1, np.nan], [3, 4]])
    with pytest.raises(rk.InputError, match="row 2: the list in 'v' has 1 entries"):
        read(hold({"v": [[1, 2], [3], [4, 5, 6]]}), missing="drop")


@pytest.mark.parametrize("values", [["a"], pd.Categorical(["a"]), pd.to_datetime(["2020"])])
def test_other_columns_are_named(values, hold):
    with pytest.raises(rk.InputError, match="column 2 .'c'.*--columns 1"):
        read(hold(pd.DataFrame({"p": [1.0], "c": values})))


VECTORS = {
    "masked": lambda v: pd.Series(v, dtype="Int64"),
    "arrow-backed": lambda v: pd.Series(v, dtype="int32[pyarrow]"),
    "sparse": lambda v: pd.Series(np.array(v, float), dtype="Sparse[float]"),
    "dask": lambda v: dd.from_pandas(pd.Series(v, dtype="Int64"), npartitions=3),
    "array": lambda v: pd.array(v, "Int64"),
    "polars": pl.Series,
    "arrow": pa.array,
    "chunked": lambda v: pa.chunked_array([v[:5], v[5:]]),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_nulls_in_b_and_weights_are_gaps(kind):
    y, w = rng.integers(1, 9, (2, 48))
    gappy_y, gappy_w = [None, *y[1:].tolist()], [*w[:-1].tolist(), None]
    with pytest.raises(rk.InputError, match="missing='drop'"):
        rk.solve(A, VECTORS[kind](gappy_y))
    result = rk.solve(A, VECTORS[kind](gappy_y), weights=VECTORS[kind](gappy_w), missing="drop")
    assert_allclose(result.x, lapack((A * w[:, None] ** 0.5)[1:-1], (y * w**0.5)[1:-1]))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("lazy", [False, True])
def test_nullable_frames(backend, lazy):
    frame = FRAME.assign(on=b > 0, n=np.arange(48)).convert_dtypes(dtype_backend=backend)
    frame.loc[3, "on"] = frame.loc[7, "p"] = pd.NA
    kept, columns = frame.dropna().astype(float), ["p", "q", "on"]
    frame = dd.from_pandas(frame, npartitions=3) if lazy else frame
    result = rk.solve(frame[columns], frame[["y", "n"]], missing="drop")
    assert_allclose(result.x, lapack(kept[columns].to_numpy(), kept[["y", "n"]].to_numpy()))


@pytest.mark.parametrize("lazy", [False, True])
def test_sparse_frames_stay_sparse(lazy):
    frame = pd.get_dummies(pd.Series(np.arange(48) % 12), sparse=True, prefix="level")
    frame = frame.assign(mostly_two=pd.arrays.SparseArray(np.where(b > 1, b, 2), fill_value=2))
    frame = frame.assign(p=A[:, 0], y=b)
    expected = np.column_stack([np.asarray(frame[name], float) for name in frame.columns[:-1]])
    frame = dd.from_pandas(frame, npartitions=3) if lazy else frame
    matrix, stream = read(frame, target="y")
    assert stream.sparse and stream.column_names[0] == "level_0" and stream.target_names == ("y",)
    assert_array_equal(matrix, expected)
    result = rk.solve(frame, target="y", intercept=True)
    assert_allclose(result.x, lapack(np.column_stack([np.ones(48), expected]), b))


def test_a_fill_value_of_nan_is_a_gap():
    values = sparse.random_array((48, 12), density=0.1, rng=1).toarray()
    values[:10] = rng.standard_normal((10, 12))
    frame = pd.DataFrame(np.where(values == 0, np.nan, values)).astype("Sparse[float]")
    with pytest.raises(rk.InputError, match="column 1 .*fillna.*missing='drop'"):
        rk.solve(frame, b)
    assert read(frame.fillna(0))[1].sparse
    assert_allclose(rk.solve(frame.fillna(0), b).x, lapack(values, b))
    assert_allclose(rk.solve(frame, b, missing="drop").x, lapack(values[:10], b[:10]))
