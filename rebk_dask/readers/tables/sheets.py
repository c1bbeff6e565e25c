"""The cells of an .xlsx workbook, a row at a time.

openpyxl reads the list of sheets, the shared strings and the styles. The rows are read here, since
its streaming mode shows neither merged cells nor whether a formula was ever calculated.
"""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any
from xml.etree import ElementTree
from zipfile import BadZipFile

from rebk_dask.errors import InputError, require
from rebk_dask.readers.tables.cells import Row, Stored
from rebk_dask.storage.location import Location

_CHUNK = 2**16
_MOST_ROWS = 2**20  # the format's own limit
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


class Uncalculated(Stored):
    """Stands for a formula whose result the file does not hold."""

    __slots__ = ()


@contextmanager
def _reading(location: Location) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *(BadZipFile, zlib.error, EOFError, OSError),  # from the archive
        *(SyntaxError, LookupError, TypeError, ValueError),  # from what it holds
    ) as error:
        raise InputError(
            f"{location} is no .xlsx workbook, or is damaged or has a password: {error}"
        ) from None


class Workbook:
    def __init__(self, location: Location, file: IO[bytes]) -> None:
        excel = require("openpyxl.reader.excel", "excel", "Reading a workbook")
        from openpyxl.styles.stylesheet import Stylesheet

        self.location = location
        with _reading(location):
            reader = excel.ExcelReader(file, read_only=True, keep_links=False)
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            self.archive, self.strings = reader.archive, reader.shared_strings
            self.epoch = reader.wb.epoch
            self.sheets = {
                sheet.name: Sheet(self, sheet.name, link.target)
                for sheet, link in reader.parser.find_sheets()
                if link.Type.endswith("/worksheet")
            }
            self.date_styles: set[str] = set()
            if "xl/styles.xml" in reader.valid_files:
                tree = ElementTree.fromstring(self.archive.read("xl/styles.xml"))
                self.date_styles = set(map(str, Stylesheet.from_tree(tree).date_formats))
            # Libraries that cannot calculate store 0 for each formula, and set this.
            settings = self.archive.read(reader.parser.workbook_part_name)
            self.stale = bool(re.search(rb"fullCalcOnLoad=[\"'](1|true)", settings))


class Sheet:
    def __init__(self, book: Workbook, name: str, part: str) -> None:
        self._book, self.name, self._part = book, name, part
        self.share_read = 0.0

    def __str__(self) -> str:
        return f"{self._book.location}, sheet {self.name!r}"

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self}, row {line}: {problem.removesuffix('.')}.")

    def _chunks(self) -> Iterator[bytes]:
        with self._book.archive.open(self._part) as file:
            yield from iter(lambda: file.read(_CHUNK), b"")

    def _row_elements(self) -> Iterator[Any]:
        builder = ElementTree.TreeBuilder()
        top, parser = builder.start("top", {}), ElementTree.XMLParser(target=builder)
        size, done, data = self._book.archive.getinfo(self._part).file_size, 0, None
        for chunk in self._chunks():
            parser.feed(chunk)
            done += len(chunk)
            self.share_read = done / size
            data = top.find("*/{*}sheetData") if data is None else data
            if data is not None:
                whole = data[:-1]  # the last may be cut short
                del data[:-1]
                yield from whole
        parser.close()
        yield from () if data is None else data

    def rows(self) -> Iterator[Row]:
        """Those that are not blank, each from column A to its last cell that is not empty."""
        from openpyxl.utils import column_index_from_string

        line = 0
        with _reading(self._book.location):
            for element in self._row_elements():
                before, line = line, int(element.get("r", line + 1))
                if not before < line <= _MOST_ROWS:
                    raise ValueError(f"row {line} follows row {before}")
                namespace, column = element.tag.removesuffix("row"), 0
                cells: list[str] = []
                for cell in element.findall(namespace + "c"):
                    letters = cell.get("r", "").rstrip("0123456789")
                    column = column_index_from_string(letters) if letters else column + 1
                    if text := self._text(cell, namespace):
                        cells += [""] * (column - len(cells))
                        cells[column - 1] = text
                if cells:
                    yield Row(line, cells)

    def _text(self, cell: Any, namespace: str) -> str:
        kind, value, book = cell.get("t", "n"), cell.findtext(namespace + "v"), self._book
        if kind == "n" and value and value != "0" and cell.get("s", "0") not in book.date_styles:
            float(value)  # anything else is damage
            return Stored(value)
        if kind == "inlineStr":
            parts = cell.findall("*/{*}t") + cell.findall("*/{*}r/{*}t")
            return "".join(part.text or "" for part in parts).strip()
        unset = value is None or (kind != "str" and not value) or (book.stale and value == "0")
        if unset and cell.find(namespace + "f") is not None:
            return Uncalculated("0")
        if not value:
            return ""
        if kind == "s":
            return str(book.strings[int(value)]).strip()
        if kind == "n" and cell.get("s", "0") in book.date_styles:
            return self._date(float(value))
        if kind in ("n", "b"):
            return Stored(int(value in ("1", "true")))
        return "#N/A" if kind == "e" and not value.endswith(("!", "?")) else value.strip()

    def _date(self, days: float) -> str:
        """As text, for its count of days from an arbitrary origin is not what the sheet shows."""
        from openpyxl.utils.datetime import from_excel

        try:
            return str(from_excel(days, self._book.epoch)).removesuffix(" 00:00:00")
        except (OverflowError, ValueError):
            return f"day {days:g}"

    @cached_property
    def merged(self) -> dict[int, list[tuple[int, int]]]:
        """By column, the first and last row of each range. The file lists them after its rows."""
        from openpyxl.utils import range_boundaries

        ranges: dict[int, list[tuple[int, int]]] = {}
        found, tail = set(), b""
        with _reading(self._book.location):
            for chunk in self._chunks():
                text = tail + chunk
                if b"mergeCell" in text:
                    found |= {m[1] for m in _MERGED.finditer(text) if m.end() < len(text)}
                tail = text[-100:]
            for left, top, right, bottom in (range_boundaries(cells.decode()) for cells in found):
                for column in range(left - 1, right):
                    ranges.setdefault(column, []).append((top, bottom))
        return ranges
