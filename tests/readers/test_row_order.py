"""Lazy frames whose rows can change places between evaluations are paired rightly, or refused."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pyarrow.dataset as ds
import pytest

import rebk_dask as rk
from rebk_dask.estimators import LeastSquares
from rebk_dask.readers.tables import row_order

ROWS, NAMES, col = 30_000, ["p", "q"], pl.col
rng = np.random.default_rng(0)
p, q, noise = rng.standard_normal((3, ROWS))
TABLE = pl.DataFrame(
    {
        "id": rng.permutation(ROWS),
        "k": rng.integers(0, 50, ROWS),
        "p": p,
        "q": q,
        "y": p - 2 * q + noise,
        "w": rng.uniform(0.5, 2, ROWS),
    }
)
IDS = TABLE.lazy().select("id", extra="w")
TWICE = pl.LazyFrame({"k": np.arange(100) % 50, "shift": np.arange(100) / 50})


def needs(present):
    if not present:
        pytest.skip("This version of Polars lacks the step, or does not show it.")


def union(rows):
    needs(hasattr(pl, "union"))
    return pl.union([rows, rows.filter(col("k") > 3)])


def seeded(rows):
    needs(int(pl.__version__.split(".")[0]) >= 2)
    return rows.select(pl.all().shuffle(seed=1))


def matched_twice(rows, order):
    joined = rows.join(TWICE, on="k", maintain_order=order)
    return joined.with_columns(col("p") + col("shift"), col("y") + col("shift"))


def deep(rows):
    for _ in range(400):
        rows = rows.with_columns(col("p") + 0.001)
    return rows


# Each with the word by which its refusal names the step.
UNORDERED = {
    "sort": (lambda rows: rows.sort("k"), "sort"),
    "head of a sort": (lambda rows: rows.sort("k").head(9000), "sort"),
    "top_k": (lambda rows: rows.top_k(9000, by="k"), "top_k"),
    "bottom_k, sorted": (lambda rows: rows.bottom_k(9000, by="k").sort("id"), "bottom_k"),
    "union": (union, "union"),
    "join": (lambda rows: rows.join(IDS, on="id"), "join"),
    "left join": (lambda rows: rows.join(IDS, on="id", how="left"), "join"),
    "several matches": (lambda rows: matched_twice(rows, "left"), "left_right"),
    "ties made by a join": (lambda rows: matched_twice(rows, "left_right").sort("id"), "sort"),
    "key overwritten": (lambda rows: rows.with_columns(id="k").sort("id"), "sort"),
    "key renamed": (lambda rows: rows.rename({"id": "k", "k": "id"}).sort("id"), "sort"),
    "ties made by concat": (lambda rows: pl.concat([rows, rows.reverse()]).sort("id"), "sort"),
    "group_by": (lambda rows: rows.group_by("id").mean(), "group_by"),
    "stable sort of groups": (
        lambda rows: rows.group_by("id").mean().sort("k", maintain_order=True),
        "group_by",
    ),
    "numbered groups": (
        lambda rows: rows.group_by("id").mean().with_row_index().sort("index"),
        "group_by",
    ),
    "head of groups": (lambda rows: rows.group_by("id").mean().head(900).sort("id"), "group_by"),
    "nested": (lambda rows: pl.concat([rows.sort("id"), rows.unique("id")]), "unique"),
    "sort_by": (lambda rows: rows.select(pl.all().sort_by("k")), "sort_by"),
    "unpivot": (lambda rows: rows.unpivot(["k", "id"], index=[*NAMES, "y", "w"]), "unpivot"),
}
ORDERED = {
    "arithmetic": lambda rows: rows.filter(col("k") > 3).with_columns(col("p").sin() * 2),
    "by position": lambda rows: rows.with_row_index().with_columns(col("p").shift(1)).slice(1),
    "window": lambda rows: rows.with_columns(col("p") - col("p").mean().over("k")),
    "deep": deep,
    "stable sort": lambda rows: rows.sort("k", maintain_order=True),
    "no ties": lambda rows: rows.sort("id"),
    "no ties in two keys": lambda rows: rows.rename({"id": "row"}).sort("k", "row"),
    "top_k": lambda rows: rows.top_k(9000, by="id").sort("id"),
    "concat": lambda rows: pl.concat([rows, rows.filter(col("k") > 3)]),
    "sorted concat": lambda rows: pl.concat(
        [rows, TABLE.with_columns(id=-1 - col("id")).lazy()]
    ).sort("id"),
    "join": lambda rows: rows.join(IDS, on="id", maintain_order="left"),
    "right join": lambda rows: rows.join(IDS, on="id", how="right", maintain_order="right"),
    "join with groups": lambda rows: rows.join(
        rows.group_by("k").len(), on="k", how="left", maintain_order="left"
    ),
    "several matches": lambda rows: matched_twice(rows, "left_right"),
    "sorted join": lambda rows: rows.join(IDS, on="id").sort("id"),
    "group_by": lambda rows: rows.group_by("id", maintain_order=True).mean(),
    "sorted groups": lambda rows: rows.group_by("k").mean().sort("k"),
    "unique": lambda rows: rows.unique("k", maintain_order=True),
    "sorted unique": lambda rows: rows.unique("k", keep="first").sort("k"),
    "seeded shuffle": seeded,
    "names like steps": lambda rows: rows.with_columns(
        pl.lit("\nUNIQUE[maintain_order: false]").alias("\nAGGREGATE\nINNER JOIN")
    ),
}


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("order") / "table.parquet"
    TABLE.write_parquet(path, row_group_size=2000)
    return pl.scan_parquet(path)


def least_squares(table, weighted=False):
    scale = np.sqrt(table["w"].to_numpy()) if weighted else np.ones(len(table))
    A, b = table[NAMES].to_numpy() * scale[:, None], table["y"].to_numpy() * scale
    return np.linalg.lstsq(A, b, rcond=None)[0]


def assert_x(result, x, rtol=1e-7):
    np.testing.assert_allclose(result.x.ravel(), x, rtol=rtol)


@pytest.mark.parametrize("name", UNORDERED)
def test_a_query_without_an_order_is_not_paired_with_another_evaluation(name, rows):
    make, word = UNORDERED[name]
    query = make(rows)
    table = query.collect()
    for A, b in ((query.select(NAMES), table["y"]), (table[NAMES], query.select("y"))):
        with pytest.raises(rk.InputError, match=f"no fixed order.*{word}.*collect"):
            rk.solve(A, b)
    with pytest.raises(rk.InputError, match=word):
        rk.solve(query, target="y", columns=NAMES, weights=table["w"])


@pytest.mark.parametrize("name", UNORDERED)
def test_parts_of_one_query_are_evaluated_together(name, rows):
    query = UNORDERED[name][0](rows)
    # Where the choice of rows varies too, so does x. Wrongly paired rows would bring it near 0.
    rtol = 0.2 if "head" in name or "_k" in name else 1e-7
    result = rk.solve(query.select(NAMES), query.select("y"), weights=query.select("w"))
    assert_x(result, least_squares(query.collect(), weighted=True), rtol)
    assert (result.column_names, result.target_names) == (("p", "q"), ("y",))


@pytest.mark.parametrize("name", ORDERED)
def test_a_query_with_a_fixed_order_is_paired_with_anything(name, rows):
    query = ORDERED[name](rows)
    table = query.collect()
    assert_x(rk.solve(query.select(NAMES), table["y"].to_numpy()), least_squares(table))


@pytest.mark.parametrize("kind", ["memory", "csv"])
def test_ties_are_looked_for_in_the_source(kind, tmp_path):
    TABLE.write_csv(tmp_path / "table.csv", separator=";")
    rows = TABLE.lazy() if kind == "memory" else pl.scan_csv(tmp_path / "table.csv", separator=";")
    assert_x(rk.solve(rows.sort("id").select(NAMES), TABLE.sort("id")["y"]), least_squares(TABLE))
    with pytest.raises(rk.InputError, match="may tie"):
        rk.solve(rows.sort("k").select(NAMES), TABLE.sort("k")["y"])


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: rows.select(pl.all().gather(pl.int_range(ROWS).shuffle())),
        lambda rows: rows.select(pl.all().sample(fraction=1.0, shuffle=True)),
        lambda rows: rows.with_columns(col("p").unique()),
        lambda rows: rows.with_columns(col("p").map_batches(pl.Series.shuffle, pl.Float64)),
        lambda rows: rows.map_batches(lambda table: table.sample(fraction=1, shuffle=True)),
    ],
)
def test_a_sort_does_not_mend_values_that_vary(make, rows):
    with pytest.raises(rk.InputError, match="no fixed order"):
        rk.solve(make(rows).sort("id").select(NAMES), TABLE.sort("id")["y"])


def test_queries_that_part_before_the_disorder_are_refused(rows):
    joined = rows.join(IDS, on="id")
    for b in (rows, rows.sort("k"), rows.join(IDS, on="id", how="left")):
        with pytest.raises(rk.InputError, match="no fixed order.*join"):
            rk.solve(joined.select(NAMES), b.select("y"))


def test_a_shorter_part_is_not_padded_with_gaps(rows):
    query = rows.sort("k")
    with pytest.raises(rk.InputError):
        rk.solve(query.select(NAMES), query.select("y").head(100), missing="drop")


def test_a_plan_that_cannot_be_read_is_refused(rows, monkeypatch):
    monkeypatch.setattr(row_order, "as_written", lambda query: query.no_such_method())
    with pytest.raises(rk.InputError, match="not known to keep the order"):
        rk.solve(rows.select(NAMES), TABLE["y"])


def test_named_columns_need_no_order(rows):
    query, x = rows.sort("k"), least_squares(TABLE, weighted=True)
    assert_x(rk.solve(query, target="y", columns=NAMES, weights="w"), x)
    fit = rk.regress(query, "y", columns=NAMES, weights="w", intercept=False)
    np.testing.assert_allclose(fit.coefficients, x)


def test_predictions_need_an_order(rows):
    fit = rk.regress(TABLE, "y", columns=NAMES)
    frame, expected = dd.from_pandas(TABLE.to_pandas(), 3), fit.predict(TABLE.sort("id"))
    for sort in (rows.sort, frame.sort_values):
        np.testing.assert_allclose(fit.predict(sort("id")), expected)
        with pytest.raises(rk.InputError, match="no fixed order"):
            fit.predict(sort("k"))


def test_arrow_scans_in_the_order_of_the_files(tmp_path):
    for k, part in enumerate(TABLE.iter_slices(5000)):
        part.write_parquet(tmp_path / f"{k}.parquet", row_group_size=500)
    data = ds.dataset(tmp_path)
    for A in (data, data.scanner(), pl.scan_pyarrow_dataset(data)):
        b = data.scanner(columns=["y"], batch_size=77)
        assert_x(rk.solve(A, b, columns=NAMES), least_squares(TABLE))


@pytest.fixture
def frame():
    return dd.from_pandas(TABLE[:600].to_pandas(), 3)


DASK_UNORDERED = {
    "sort": lambda frame: frame.sort_values("k", ignore_index=True),
    "set_index": lambda frame: frame.set_index("k"),
    "shuffle": lambda frame: frame.shuffle("k"),
    "merge": lambda frame: frame.merge(frame[["id"]], on="id", broadcast=False),
    "shuffle of a sort": lambda frame: frame.sort_values("id").shuffle("k"),
}
DASK_ORDERED = {
    "sort": lambda frame: frame.sort_values(["k", "id"]),
    "set_index": lambda frame: frame.set_index("id"),
    "sorted merge": lambda frame: DASK_UNORDERED["merge"](frame).sort_values("id"),
    "persisted": lambda frame: frame.sort_values("k").persist(),
}


@pytest.mark.parametrize("name", DASK_UNORDERED)
def test_dask_frames_without_an_order_are_refused(name, frame):
    moved = DASK_UNORDERED[name](frame)
    X, y, table = moved[NAMES], moved.y, moved.compute()
    fitted = LeastSquares().fit(table[NAMES], table.y)
    for call in (
        lambda: rk.solve(X.values, y.values),
        lambda: rk.solve(X, table.y.to_numpy()),
        lambda: rk.solve(X, table.y),
        lambda: rk.solve(table[NAMES].to_numpy(), y),
        lambda: LeastSquares().fit(X, y),
        lambda: LeastSquares().fit(table[NAMES], table.y, moved.w),
        lambda: fitted.predict(X),
        lambda: fitted.score(table[NAMES], y),
    ):
        with pytest.raises(rk.InputError, match="sort with ties.*persist"):
            call()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", DASK_ORDERED)
def test_dask_frames_with_an_order_are_solved(name, frame):
    moved, x = DASK_ORDERED[name](frame), least_squares(TABLE[:600])
    assert_x(rk.solve(moved[NAMES].values, moved.y.values), x)
    assert_x(rk.solve(moved[NAMES], moved.y.compute().to_numpy()), x)
    fitted = LeastSquares(fit_intercept=False).fit(moved[NAMES], moved.y)
    np.testing.assert_allclose(fitted.coef_, x)


@pytest.mark.parametrize("persisted", [False, True])
def test_ties_are_looked_for_on_the_cluster(persisted, frame, client, persist):
    with client.as_current():
        frame = persist(frame) if persisted else frame
        tied, distinct = (frame.sort_values(key, shuffle_method="p2p") for key in ("k", "id"))
        result = rk.solve(distinct[NAMES].values, distinct.y.values)
        assert_x(result, least_squares(TABLE[:600]))
        with pytest.raises(rk.InputError, match="sort with ties"):
            rk.solve(tied[NAMES].values, tied.y.values)
