"""Sheets give the numbers that a spreadsheet shows, or a message."""

import datetime
import sys
import zipfile
from math import nan

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rebk_dask as rk
from tests.readers.reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEADER, ROWS = ["p", "q", "y"], [[1.234, 12, 31], [2.5, 25, 47], [-3e-9, 38, 11]]


@pytest.fixture
def save(tmp_path):
    def workbook(rows=None, merge=(), edits=(), **sheets):
        book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
        for name, content in (sheets or {"data": rows}).items():
            sheet = book.create_sheet(name)
            for row in content:
                sheet.append(row)
        for cells in merge:
            sheet.merge_cells(cells)
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                for old, new in edits:
                    part = part.replace(old, new)
                archive.writestr(name, part)
        return path

    return workbook


def test_a_long_sheet_reads_as_pandas_reads_it(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "t.xlsx"
    frame = pd.DataFrame(rng.standard_normal((5500, 4)), columns=["p", "q", "r", " Price"])
    frame.mask(rng.random(frame.shape) < 0.2).to_excel(path, index=False)
    matrix, stream = read(path, 10**5, target="price", missing="drop")
    np.testing.assert_array_equal(np.c_[matrix, stream.b], pd.read_excel(path))


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [HEADER, *ROWS],
        [["Sales in 2024"], [], HEADER, [], ROWS[0], [None, " "], *ROWS[1:], [""]],
        [["Sales"], [], *([None, None, *row] for row in [HEADER, *ROWS])],
        [["Exported", None, None, None, "by us"], HEADER, *ROWS],
        [HEADER, [1.234, "12", "$31"], ["2,5", " 25 ", "$47"], [-3e-9, 38, 11]],
    ],
)
def test_the_table_is_found(rows, save):
    assert read(save(rows))[0].tolist() == ROWS


def test_no_guess_between_sheets(save):
    path = save(notes=[["Read me"]], A=[HEADER, *ROWS])
    assert read(path)[1].column_names == tuple(HEADER)
    path = save(First=[[2, 0], [0, 4]], b=[["y"], [1], [1]])
    with pytest.raises(rk.InputError, match="'First', 'b'.*variable="):
        read(path)
    with pytest.raises(rk.InputError, match="no sheet named 'Frist'.*'First'"):
        read(path, variable="Frist")
    np.testing.assert_allclose(rk.solve(path, path, variable="first").x, [0.5, 0.25])


@pytest.mark.parametrize("gap", [None, "#N/A", "#DIV/0!", "n/a"])
def test_gaps(gap, save):
    path = save([HEADER, [gap, 1, 2], [], *ROWS])
    with pytest.raises(rk.InputError, match="sheet 'data', row 2: column 1 .'p'.*missing='drop'"):
        read(path)
    np.testing.assert_array_equal(read(path, missing="drop")[0], [[nan, 1, 2], [nan] * 3, *ROWS])


@pytest.mark.parametrize(
    ("row", "details", "message"),
    [
        ([1, "=A5*2", 3], {}, "never calculated"),
        ([1, "=A5*2", 3], {"edits": [(b"<v />", b"<v>0</v>")]}, "never calculated"),
        ([1, None, 3], {"merge": ["B4:B5"]}, "merged"),
        ([1, datetime.date(2024, 5, 1), 3], {}, "'2024-05-01'"),
        ([1, "soon", 3], {}, "'soon'"),
    ],
)
def test_what_is_no_number_and_no_gap(row, details, message, save):
    path = save([HEADER, *ROWS, row], **details)
    with pytest.raises(rk.InputError, match=f"row 5: column 2.*{message}"):
        read(path, missing="drop")
    assert read(path, columns="p,y")[0][-1].tolist() == [1, 3]


def test_calculated_formulas_booleans_and_a_merged_title(save):
    rows = [["Title"], HEADER, [1, "=A3*2", True], [4, 5, False]]
    path = save(
        rows, ["A1:C1"], [(empty, b"<v>2</v>") for empty in (b"<v />", b"<v/>", b"<v></v>")]
    )
    assert read(path)[0].tolist() == [[1, 2, 1], [4, 5, 0]]


def test_a_row_of_totals(save):
    with pytest.warns(UserWarning, match="row 5: .*totals"):
        read(save([HEADER, *ROWS, np.sum(ROWS, axis=0).tolist()]))
    with pytest.warns(UserWarning, match="row 5: .*labelled 'Total'"):
        read(save([HEADER, *ROWS, ["Total", 1, 1]]), columns="q,y")


def test_damage_and_a_missing_library_are_named(save, monkeypatch):
    path = save(ROWS, edits=[(b"</sheetData>", b"")])
    for content in (path.read_bytes(), path.read_bytes()[:900], b"p,q\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(rk.InputError, match="t.xlsx is no .xlsx workbook"):
            read(path)
    monkeypatch.setitem(sys.modules, "openpyxl.reader.excel", None)
    with pytest.raises(rk.InputError, match="'excel' extra"):
        read(path)


def test_shared_strings_as_excel_writes_them(save):
    namespace = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = (
        b'<Override PartName="/xl/words.xml" ContentType="%s"/><Default Extension="rels"' % kind
    )
    shared = b't="inlineStr"><is><t>y</t></is>', b't="s"><v>1</v>'
    path = save([HEADER, *ROWS], edits=[shared, (b'<Default Extension="rels"', listed)])
    with zipfile.ZipFile(path, "a") as archive:
        words = b"<si><t>unused</t></si><si><r><t>Pri</t></r><r><t>ce</t></r></si>"
        archive.writestr("xl/words.xml", b'<sst xmlns="%s">%s</sst>' % (namespace, words))
    assert read(path)[1].column_names == tuple(pd.read_excel(path, "data")) == ("p", "q", "Price")
