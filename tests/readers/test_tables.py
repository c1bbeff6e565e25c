"""Tables as people save them give the numbers of the clean file, or a message."""

import sys

import numpy as np
import pytest

import rebk_dask as rk
from tests.readers.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:.*not UTF-8")
NAMES = "größe", "net weight", "y"
VALUES = np.array([[1.5, -2.25, 3], [1234.5, 0.125, -6e-7], [7, 8.5, 9], [0.25, 11, 12.75]])


def table(
    values=VALUES,
    names=NAMES,
    delimiter=",",
    decimal=".",
    quote="",
    end="",
    newline="\n",
    above="",
    blank=None,
):
    rows = [
        [f"{quote}{value!r}{quote}".replace(".", decimal) for value in row]
        for row in values.tolist()
    ]
    if names:
        rows.insert(
            0, [f'"{name}"' if quote or delimiter.strip(" ") == "" else name for name in names]
        )
    lines = [delimiter.join(row) + end for row in rows]
    if blank is not None:
        lines = [*lines[:2], blank, *lines[2:], blank, blank]
    return (above + "\n".join(lines) + "\n").replace("\n", newline)


FORMS = {
    "clean": table().encode(),
    **{
        name: table().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "CRLF": table(newline="\r\n").encode(),
    "CR": table(newline="\r").encode(),
    "no last newline": table().strip().encode(),
    "decimal commas": table(delimiter=";", decimal=",").encode(),
    "semicolons": table(delimiter=";").encode(),
    "Excel's Unicode text": table(delimiter="\t", decimal=",", newline="\r\n").encode("utf-16"),
    "Excel's hint": table(delimiter="|", above="sep=|\n").encode(),
    "tabs": table(delimiter="\t").encode(),
    "aligned": table(delimiter="   ").encode(),
    "padded": table(delimiter=" , ").encode(),
    "quoted": table(quote='"').encode(),
    "quoted decimal commas": table(quote='"', decimal=",").encode(),
    "title": table(above="Results of run 7\n\n").encode(),
    "padded title": table(above="Results,,\n,,\n").encode(),
    "title with a comma": table(above="Exported 3 May, by the lab\n").encode(),
    "NumPy's header": ("# " + table()).encode(),
    "blank lines": table(blank="").encode(),
    "blank rows": table(blank=",,").encode(),
    "trailing separator": table(end=",").encode(),
    "thousands": table().replace("1234.5", '"1,234.5"').encode(),
    "German thousands": table(delimiter=";", decimal=",").replace("1234,5", "1.234,5").encode(),
    "French thousands": table(delimiter=";", decimal=",")
    .replace("1234,5", "1\u202f234,5")
    .encode(),
    "minus signs": table().replace("-2", "−2").encode(),
}


@pytest.fixture(params=["Arrow", "no Arrow"])
def parser(request, monkeypatch):
    if request.param == "no Arrow":
        monkeypatch.setitem(sys.modules, "pyarrow", None)


@pytest.mark.parametrize("form", FORMS)
def test_every_form(form, tmp_path, parser):
    (tmp_path / "T.CSV").write_bytes(FORMS[form])
    matrix, stream = read(tmp_path / "T.CSV", target="y")
    np.testing.assert_array_equal(np.column_stack([matrix, stream.b]), VALUES)
    assert stream.column_names == NAMES[:2]


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_round_trip(seed, tmp_path):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rng.integers(1, 900), rng.integers(3, 9))) * 10.0 ** rng.integers(
        -20, 20
    )
    delimiter = str(rng.choice(list(",;\t| ")))
    text = table(
        values,
        [f"c {k}" for k in range(values.shape[1])] if rng.random() < 0.5 else None,
        delimiter,
        "," if delimiter != "," and rng.random() < 0.5 else ".",
        *(
            str(rng.choice(options))
            for options in (
                ["", "", '"'],
                ["", "", delimiter],
                ["\n", "\r\n", "\r"],
                ["", "Title\n"],
            )
        ),
        blank=[None, "", delimiter * 2][rng.integers(3)],
    )
    (tmp_path / "t.txt").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    np.testing.assert_array_equal(read(tmp_path / "t.txt", memory_limit=1000)[0], values)


def test_line_breaks_within_quotes_survive_any_cut(tmp_path, parser, monkeypatch):
    monkeypatch.setattr("rebk_dask.readers.common.lines._SAMPLE", 100)
    (tmp_path / "t.csv").write_text(
        "p,note,q\n" + "".join(f'{k},"one\n2,two,3\n",{-k}\n' for k in range(3000))
    )
    matrix, _ = read(tmp_path / "t.csv", memory_limit=1000, columns="p,q")
    np.testing.assert_array_equal(matrix, np.outer(np.arange(3000), [1, -1]))


LONG = "p,q\n" + "1.5,2\n" * 100_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,q\n1,2\n3,\n5,6\n", "line 3: column 2 .'q'. is empty.*--columns"),
        ("p,q\nNA,NA\n3,4\n5,6\n", "line 2: column 1 .'p'. holds 'NA'"),
        ("p,q\n1,2\n3,nan\n5,6\n", "line 3: column 2 .'q'. holds 'nan'"),
        ("p,q\n1,a\n3,b\n", "line 2: column 2 .'q'. holds text.*--columns 1 "),
        ("p,q,r\n1,2,3\n4,5\n6,7,8\n", "line 3: the row has 2 cells"),
        ("1,2\n4,5,6\n7,8,9\n1,2,3\n", "line 1: the row has 2 cells"),
        ("p,q\nkg,m\n1,2\n3,4\n5,6\n", "line 2: column 1 .'p'. holds 'kg'"),
        ("p;q\n1,234;2\n5,678;3\n", "line 2: in column 1 .'p'.*--decimal or --thousands"),
        ("p;q\n1.234;2\n5.678;3\n", "--decimal or --thousands"),
        ("p;q\n1,5;2\n5.678;3\n", "line 3: column 1.*--decimal or --thousands"),
        ("id,2019,2020\n1,2,3\n4,5,6\n", "line 1: column 1.*--header or --no-header"),
        ("0,1,2\n1.5,2,3\n4,5,6\n", "--header or --no-header"),
        (",p,q\n0,1.5,2\n1,3,4\n", "row index.*--columns 2-3"),
        ("0,1,2\n1,2,3\n4,5,6\n", "--header or --no-header"),
        ("2020,01\n2021,02\n", "--decimal"),
        ("#DIV/0!,2,3\n1,2,3\n4,5,6\n", "line 1: column 1 holds '#DIV/0!'"),
        ("p,q\n", "no rows of numbers"),
        (LONG + "3,x\n", "line 100002: column 2 .'q'. holds 'x'"),
        (LONG + "3,4,5\n", "line 100002: the row has 3 cells"),
    ],
    ids=lambda value: value[:24],
)
def test_a_doubt_is_named_with_its_place_and_remedy(text, message, tmp_path, parser):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(rk.InputError, match=f"t.csv.*{message}"):
        read(tmp_path / "t.csv", memory_limit=10**6)


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("p;q\n1,234;2\n", {"decimal": ","}, [[1.234, 2]]),
        ("p;q\n1,234;2\n", {"thousands": ","}, [[1234, 2]]),
        ("id,2019\n1,2\n3,4\n", {"header": True}, [[1, 2], [3, 4]]),
        ("0,1\n1.5,2\n", {"header": False}, [[0, 1], [1.5, 2]]),
        (
            "1.234, 2.345, 3.456\n4.567, 5.678, 6.789\n",
            {},
            [[1.234, 2.345, 3.456], [4.567, 5.678, 6.789]],
        ),
        ("# p,q\n1.5,2\n3,4\n", {"header": True}, [[1.5, 2], [3, 4]]),
        ("#,q\n1.5,2\n3,4\n", {"header": True}, [[1.5, 2], [3, 4]]),
        ("p,q\nkg,m\n1,2\n", {"skip_rows": 2}, [[1, 2]]),
        ("вес,q\n1,2\n", {"encoding": "cp1251", "columns": "вес"}, [[1]]),
    ],
)
def test_the_named_option_settles_it(text, option, expected, tmp_path):
    (tmp_path / "t.csv").write_bytes(text.encode("cp1251"))
    np.testing.assert_array_equal(read(tmp_path / "t.csv", **option)[0], expected)


@pytest.mark.parametrize(
    "text", ["1.5\n2.05\n", "y\n1,5\n2,05\n", "1,5\n2,05\n", "1.5,2.05\n", ",y\n0,1.5\n1,2.05\n"]
)
def test_b_in_a_file_of_its_own(text, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    np.testing.assert_allclose(rk.solve(np.eye(2), tmp_path / "b.csv").x, [1.5, 2.05])


def test_one_column_with_decimal_commas_is_not_taken_for_two(tmp_path):
    (tmp_path / "b.csv").write_text("1,5\n2,25\n")
    with pytest.raises(rk.InputError, match="--decimal"):
        rk.solve(np.eye(2), tmp_path / "b.csv")
    np.testing.assert_allclose(rk.solve(np.eye(2), tmp_path / "b.csv", decimal=",").x, [1.5, 2.25])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_numbered_rows_from_r_are_not_taken_for_data(delimiter, tmp_path):
    path = tmp_path / "r.txt"
    path.write_text('"x" "y"\n"1" 2.5 5.1\n"2" 1.5 2.9\n"3" 4.5 9.2\n'.replace(" ", delimiter))
    with pytest.raises(rk.InputError, match="row index.*--columns 2"):
        read(path, target="y")
    matrix, stream = read(path, columns="x,y")
    assert (matrix.tolist(), stream.column_names) == (
        [[2.5, 5.1], [1.5, 2.9], [4.5, 9.2]],
        ("x", "y"),
    )
