"""Names, gaps, sums of money and rows of totals in text tables."""

import pickle
import warnings
from math import nan

import numpy as np
import pandas as pd
import pytest

import rebk_dask as rk
from rebk_dask.errors import DROP_GAPS
from rebk_dask.readers.tables.cells import Notation
from rebk_dask.readers.tables.line_parser import LineParser
from tests.readers.reading import read
from tests.readers.test_tables import parser  # noqa: F401

pytestmark = [pytest.mark.usefixtures("parser"), pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def table(tmp_path):
    def values(text, **selection):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        matrix, stream = read(tmp_path / "t.csv", **selection)
        return matrix if stream.b is None else np.column_stack([matrix, stream.b])

    return values


def test_names_match_in_any_case_and_the_exact_one_first(table):
    text = "Net  Weight,GRÖSSE,y,Y\n1,2,3,4\n"
    assert table(text, columns=[" net weight", "größe"], target="Y").tolist() == [[1, 2, 4]]
    with pytest.raises(rk.InputError, match="'Price' or 'PRICE'.*exact name"):
        table("Price,PRICE,q\n1,2,3\n", target="price")


GAPS = '|NA|n/a|N/A|NaN|null|NULL|None|<NA>| na |#N/A|#DIV/0!|#VALUE!|#NAME?|#WERT!|Err:502|""'


@pytest.mark.parametrize("gap", GAPS.split("|"))
@pytest.mark.parametrize("header", ["p,q,r\n", ""])
def test_a_gap_is_refused_with_its_place_or_is_nan(gap, header, table):
    text = f"{header}{gap},2,{gap}\n4,5.5,6\n7,{gap},9\n"
    with pytest.raises(rk.InputError, match=f"t.csv, line {1 + bool(header)}: column 1") as caught:
        table(text)
    assert str(caught.value).endswith(DROP_GAPS)
    expected = [[nan, 2, nan], [4, 5.5, 6], [7, nan, 9]]
    np.testing.assert_array_equal(table(text, missing="drop"), expected)


@pytest.mark.parametrize("word", ["x", "inf", "1e999", "-", "12 kg", "$5", "(5)"])
def test_other_words_are_no_gaps(word, table):
    with pytest.raises(rk.InputError, match="line 3: column 2"):
        table(f"p,q\n1,2\n3,{word}\n5,6\n7,9\n", missing="drop")


@pytest.mark.parametrize("seed", range(25))
def test_gaps_as_pandas_writes_them(seed, table):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rng.integers(400, 900), rng.integers(1, 5)))
    values[rng.random(values.shape) < rng.choice([0.05, 0.7])] = nan
    values[: rng.choice([0, 300])] = nan
    delimiter, gap = rng.choice(list(",;\t")), rng.choice(["", "NA", "#DIV/0!"])
    text = pd.DataFrame(values).add_prefix("c").to_csv(index=False, sep=delimiter, na_rep=gap)
    np.testing.assert_array_equal(table(text, missing="drop", memory_limit=1000), values)


@pytest.mark.parametrize("text", ["y\n\n1\n \n2\n\n\n", "\n1\nNA\n2", 'y\n""\n1\n""\n2\n'])
def test_a_blank_line_in_one_column_is_a_gap(text, table):
    np.testing.assert_array_equal(table(text, missing="drop")[:, 0], [nan, 1, nan, 2])


def test_blank_lines_keep_their_rows_across_runs(table, monkeypatch):
    monkeypatch.setattr("rebk_dask.readers.common.lines._SAMPLE", 100)
    text = "1\n" * 20 + ("\n" * 9000 + "2\n") * 2 + "\n" * 9000
    values = table(text, missing="drop", memory_limit=1000)
    assert (len(values), np.flatnonzero(values == 2).tolist()) == (18022, [9020, 18021])


def test_a_blank_line_in_b_never_shifts_rows_silently(tmp_path):
    A, b = np.array([[1.0], [5], [3]]), tmp_path / "b.csv"
    b.write_text("y\n2\n\n6\n")
    with pytest.warns(UserWarning, match="line 3.*missing='drop'"), pytest.raises(rk.InputError):
        rk.solve(A, b)
    np.testing.assert_allclose(rk.solve(A, b, missing="drop").x, [2])
    b.write_text('y\n2\n""\n6\n')
    with pytest.raises(rk.InputError, match="line 3: column 1 .'y'. is empty"):
        rk.solve(A, b)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("$1.50|-$2|$-3|($4.25)|$(5)|$ -|0", [1.5, -2, -3, -4.25, -5, 0, 0]),
        ("$1,200|$35|$1,234,567", [1200, 35, 1234567]),
        ("£1,200.50|−£3|£4-", [1200.5, -3, -4]),
        ("1.234,50 €|-2,25\u00a0€|(3 €)|1.000 €", [1234.5, -2.25, -3, 1000]),
        ("R$ 5,50|R$ 1.200,00", [5.5, 1200]),
        ("CHF 1'200.50|CHF -3", [1200.5, -3]),
        ("5.50 €|6 €", [5.5, 6]),
    ],
)
def test_a_column_of_money(cells, expected, table):
    cells = cells.split("|")
    for text in (
        "n,price\n" + "".join(f'7,"{cell}"\n' for cell in cells),
        "".join(f"7\t{cell}\n" for cell in cells),
        "price\n" + "\n".join(cells),
    ):
        assert table(text)[:, -1].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,q\n1,$2\n2,€3\n3,$4\n", "line 3: column 2.*one currency"),
        ("p,q\n" + "1,$2\n" * 12_000 + "1,C$2\n", "line 12002: column 2.*one currency"),
        ("p,q\n1,$2\n2,-$-3\n3,$4\n", "line 3: column 2"),
        ("$4,7\n$5,3\n", "two numbers, or one"),
        ("p,q\n1,1.200 €\n2,3 €\n", "--decimal or --thousands"),
    ],
    ids=range(5),
)
def test_doubtful_money_is_refused(text, message, table):
    with pytest.raises(rk.InputError, match=message):
        table(text)


def test_the_files_of_a_glob(tmp_path):
    for name, text in enumerate(["p,q\n1,$2\n", "Q,P\n$4,3\n", "p,q\nNA,NA\n", "p,q\n"]):
        (tmp_path / f"{name}.csv").write_text(text)
    matrix, _ = read(tmp_path / "*.csv", missing="drop")
    np.testing.assert_array_equal(matrix, [[1, 2], [3, 4], [nan, nan]])
    (tmp_path / "1.csv").write_text("p,q\n12,31\n25,47\n38,11\n75,89\n")
    with pytest.warns(UserWarning, match="1.csv, line 5: .*totals"):
        read(tmp_path / "*.csv", missing="drop")
    (tmp_path / "1.csv").write_text("p,q\n3,£4\n", encoding="utf-8")
    with pytest.raises(rk.InputError, match="1.csv, line 2.*one currency"):
        read(tmp_path / "*.csv")


@pytest.mark.parametrize("empty", ["", "p,q\n", "p,q\n\n"])
def test_files_without_rows_are_passed_over_wherever_they_stand(empty, tmp_path):
    for name in "024":
        (tmp_path / f"{name}.csv").write_text(empty)
    with pytest.raises(rk.InputError, match="0.csv holds no rows of numbers"):
        read(tmp_path / "*.csv")
    (tmp_path / "1.csv").write_text("p,q\n1,2\n")
    (tmp_path / "3.csv").write_text("q,p\n4,3\n")
    assert read(tmp_path / "*.csv")[0].tolist() == [[1, 2], [3, 4]]
    (tmp_path / "2.csv").write_text("p,q\nsome,words\n")
    with pytest.raises(rk.InputError, match="2.csv holds no rows of numbers"):
        read(tmp_path / "*.csv")


@pytest.mark.parametrize("form", ["%r", "%.2f", "%g", "%.0f"])
@pytest.mark.parametrize("rows", [4, 3000])
def test_a_row_of_sums_gets_a_warning(form, rows, table):
    values = np.random.default_rng(rows).normal([50, 0, 900], 40, (rows, 3))
    lines = [",".join(form % v for v in row) for row in [*values.tolist(), values.sum(0).tolist()]]
    with pytest.warns(UserWarning, match=f"t.csv, line {rows + 2}: .*totals.*Delete it"):
        assert len(table("\n".join(["p,q,y", *lines, "\n"]), memory_limit=1000)) == rows + 1
    assert len(table("\n".join(["p,q,y", *lines[:-1]]))) == rows


@pytest.mark.parametrize(
    "last", ["Total,1,1,1", "Grand total:,75,,8", "all,75,,89", "all,75,0.5,89\nSource: us,,,"]
)
def test_totals_with_a_label_or_empty_cells(last, table):
    text = f"who,p,rate,y\na,12,0.5,31\nb,25,0.25,47\nc,38,0.75,11\n{last}\n"
    with pytest.warns(UserWarning, match="line 5: .*totals"):
        table(text, columns="2-4", missing="drop")


def test_ordinary_last_rows_raise_no_alarm(table):
    rng = np.random.default_rng(0)
    for values in (
        np.zeros((6, 3)),
        np.ones((2, 9)),
        [[1, 2], [3, 4], [4, 6]],
        np.c_[np.r_[np.eye(3), np.ones((1, 3))], [11, 23, 35, 69]],
        np.c_[np.arange(12), 2.0 ** np.arange(12)],
        np.eye(30) - np.roll(np.eye(30), 1, axis=0),
        *(rng.integers(-3, 4, (rng.integers(2, 7), 3)) for _ in range(60)),
    ):
        text = pd.DataFrame(values).add_prefix("c").to_csv(index=False)
        with warnings.catch_warnings(action="error", category=UserWarning):
            np.testing.assert_array_equal(table(text), values)
    assert len(table("sex,n,y\nf,1,2\ntotal,3,4\nf,5,6\ntotal,7,8\n", columns="n,y")) == 4


def test_a_parser_travels():
    original = LineParser(
        "t.csv, line", None, (1, 0), Notation(",", None, {1: "€"}), True, ";", 2, 0
    )
    values = pickle.loads(pickle.dumps(original)).parse("1,5;2 €\nNA;\n".encode(), 7)
    np.testing.assert_array_equal(values.numbers, [[2, 1.5], [nan, nan]])
