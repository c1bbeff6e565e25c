"""Tables with their text, against what pandas reads."""

import decimal
import threading
from contextlib import ExitStack

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from rebk_dask.errors import InputError
from rebk_dask.regression.pieces import Run
from rebk_dask.regression.reading import Reading, Source


def listed(values):
    return [None if pd.isna(value) else value for value in values]


def as_lists(frame):
    return {str(name): listed(column) for name, column in frame.items()}


def read(data, text=(), client=None, limit=10**5, **settings):
    def as_they_are(number, batches):
        return Run([], [[column.values.to_pylist() for column in batch] for batch in batches])

    with ExitStack() as cleanup:
        source = Source(data, Reading(limit, settings), cleanup, threading.Event(), client)
        table, columns = source.table, [[] for _ in range(source.table.width)]
        _, reports = source.read(range(table.width)[::-1], text, lambda shelf: as_they_are)
        for batch in (batch for report in reports for batch in report.own):
            assert 0 < len(batch[0]) <= 256
            for column, values in zip(columns, batch[::-1], strict=True):
                column += listed(values)
    return dict(zip(table.names or map(str, range(table.width)), columns, strict=True))


def sample(rows=300):
    rng = np.random.default_rng(0)
    towns = ["Köln", "New York", 'the "Hague"', "a, b; c", "Route 66 West", None]
    return pd.DataFrame(
        {
            "town": rng.choice(np.array(towns), rows),
            "x": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows).round(4)),
            "n": np.arange(rows),
        }
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"town": "category", "x": "Sparse[float]", "n": "Sparse[int]"}),
        lambda frame: frame.to_dict("list"),
        lambda frame: dd.from_pandas(frame, 4),
        pa.table,
        lambda frame: pa.table(frame).to_reader(50),
        lambda frame: ds.dataset(pa.table(frame)),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
    ],
)
def test_tables_in_memory(convert):
    assert read(convert(sample())) == as_lists(sample())


def test_unusual_pandas_columns():
    days = pd.to_datetime(["2020-01-01", None, "2020-01-03"])
    frame = pd.DataFrame(
        {
            0: [1, 2.5, "word"],
            "days": days,
            "flag": [True, pd.NA, False],
            "sum": [decimal.Decimal("1.5"), None, decimal.Decimal(2)],
            "bin": pd.cut([1, 2, 9], [0, 1, 2]),
        }
    )
    changed = {"0": ["1", "2.5", "word"], "bin": ["(0, 1]", "(1, 2]", None]}
    assert read(frame) == as_lists(frame) | changed


def test_parquet_folders_with_partitions_and_absent_columns(tmp_path):
    frame = sample()
    for key, part in (("a", frame[:100]), ("b", frame[100:].drop(columns="x"))):
        (tmp_path / f"key={key}").mkdir()
        part.to_parquet(tmp_path / f"key={key}" / "0.parquet")
    frame.loc[100:, "x"] = np.nan
    assert read(tmp_path) == as_lists(frame.assign(key=["a"] * 100 + ["b"] * 200))


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("step", ["plain", "shuffle", "persist", "filter"])
def test_dask_frames(client, tmp_path, on_cluster, step):
    frame = sample(3000)
    dd.from_pandas(frame, 5).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    if step == "shuffle":
        lazy = lazy.shuffle("town", shuffle_method="p2p" if on_cluster else "disk")
    elif step == "persist":
        lazy = lazy.persist(scheduler=client if on_cluster else "sync")
    elif step == "filter":
        lazy, frame = lazy[lazy.n > lazy.n.mean()], frame[frame.n > frame.n.mean()]
    found = read(lazy, client=client if on_cluster else None)
    if step == "shuffle":
        found = as_lists(pd.DataFrame(found).sort_values("n"))
    assert found == as_lists(frame)


def test_a_task_that_partitions_share_runs_once():
    runs = []

    def noted(part):
        runs.append(len(part))
        return part

    frame = sample(3000)
    lazy = dd.from_pandas(frame, 1).map_partitions(noted, meta=frame[:0]).repartition(npartitions=6)
    assert read(lazy, limit=10**4) == as_lists(frame)
    assert runs == [3000]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t.csv", {}),
        ("t.csv.gz", {"na_rep": "NA"}),
        ("t.tsv", {"sep": "\t", "na_rep": "n.a."}),
        ("t.csv", {"sep": ";", "decimal": ","}),
        ("t.txt", {"sep": " ", "na_rep": "NA"}),
        ("t.csv", {"sep": "|", "encoding": "utf-16"}),
        ("t.csv", {"quoting": 1, "lineterminator": "\r\n"}),
    ],
)
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("columns", [["town", "x", "n"], ["town", "other"]])
def test_dialects(tmp_path, name, options, header, columns):
    frame = sample().assign(other=["up", "far down"] * 150)[columns]
    frame.to_csv(tmp_path / name, index=False, header=header, **options)
    expected = frame if header else frame.set_axis(range(len(columns)), axis=1)
    assert read(tmp_path / name) == as_lists(expected)


def test_money_padding_and_codes(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text('zip, price, who\n01234, "$1,200.50", "Lee, A"\n99999, ($3.00), null \n')
    expected = {"zip": ["01234", "99999"], "price": [1200.5, -3], "who": ["Lee, A", None]}
    assert read(path, text=[0]) == expected


def test_a_code_page_that_is_not_named(tmp_path):
    sample().to_csv(tmp_path / "t.csv", index=False, encoding="cp1252")
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert read(tmp_path / "t.csv") == as_lists(sample())


def write(frame, path, **options):
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, index=False, **options)
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_columns_that_begin_with_gaps(tmp_path, name):
    frame = sample(4500).assign(late=np.nan, word=None, never=np.nan)
    frame.loc[4400:, ["late", "word"]] = 1.5, "w"
    options = {"sep": ";", "decimal": ","} if name == "t.csv" else {}
    assert read(write(frame, tmp_path / name, **options)) == as_lists(frame)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("row", [5, 7000])
def test_a_stray_word_is_named(tmp_path, name, row):
    frame = sample(row + 50).astype({"n": object})
    frame.loc[row, "n"] = "oops"
    path = write(frame, tmp_path / name)
    with pytest.raises(InputError, match=rf"{row + 2}: column 3 \('n'\) holds 'oops'.*categories="):
        read(path)
    assert read(path, text=[2])["n"] == list(map(str, frame.n))


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_a_row_of_totals_warns(tmp_path, name):
    frame = sample(30)
    frame.loc[30] = "Total", frame.x.sum(), frame.n.sum()
    with pytest.warns(UserWarning, match="row of totals"):
        read(write(frame, tmp_path / name))


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-", "5%"])
def test_numbers_in_an_unknown_form_are_no_categories(tmp_path, cell):
    (tmp_path / "t.csv").write_text(f"x,y\n2,1\n{cell},2\n{cell},3\n")
    with pytest.raises(InputError, match="line 3: column 1"):
        read(tmp_path / "t.csv")


def test_a_row_index_warns(tmp_path):
    sample().to_csv(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="may be a row index"):
        read(tmp_path / "t.csv")


def test_a_glob_with_reordered_and_empty_files(tmp_path):
    frame = sample()
    for k, part in enumerate([frame[:0], frame[:99], frame[:0], frame[99:].iloc[:, ::-1]]):
        write(part, tmp_path / f"{k}.csv")
    assert read(tmp_path / "*.csv") == as_lists(frame)


def test_a_header_above_words_with_trailing_separators(tmp_path):
    (tmp_path / "t.csv").write_text("who,where,\nAnn,here,\nBo,there,\n")
    assert read(tmp_path / "t.csv") == {"who": ["Ann", "Bo"], "where": ["here", "there"]}


def test_what_is_no_table_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(2))
    for data in (np.eye(2), tmp_path / "a.npy", {"a": 1}, None):
        with pytest.raises(InputError, match="regress takes a table"):
            read(data)


@pytest.mark.parametrize("padding", ["", " "])  # which Arrow leaves to the slower parser
def test_a_word_in_quotes_is_no_gap(tmp_path, padding):
    lines = ["a,b,x", '"NA",NA,"NA"', 'NA,"null",1', '"",ZA,2', '"say ""NA""",BW,3', "ZA,BW,4"]
    (tmp_path / "t.csv").write_text("\n".join(lines).replace(',"', f',{padding}"') + "\n")
    expected = {"a": ["NA", None, None, 'say "NA"', "ZA"], "b": [None, "null", "ZA", "BW", "BW"]}
    assert read(tmp_path / "t.csv") == expected | {"x": [None, 1, 2, 3, 4]}


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_the_users_own_words_for_a_gap(tmp_path, name):
    frame = pd.DataFrame({"a": ["NA", "ZA", "lost", "BW"] * 3, "x": [1, -99, "lost", "NA"] * 3})
    found = read(write(frame, tmp_path / name), na_values=("lost", "-99.0"))
    assert found == {"a": ["NA", "ZA", None, "BW"] * 3, "x": [1, None, None, None] * 3}


@pytest.mark.parametrize("gap", ["NA", '"NA"'])
def test_text_keeps_a_leading_control_character(tmp_path, gap):
    (tmp_path / "t.csv").write_text(f"a,x\nb,1\n\x01b,2\n{gap},3\n")
    assert read(tmp_path / "t.csv")["a"] == ["b", "\x01b", None if gap == "NA" else "NA"]
