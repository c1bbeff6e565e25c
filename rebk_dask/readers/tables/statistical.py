"""Stata, SAS and SPSS files as one table, through pyreadstat.

Their missing codes become gaps, and so does empty text. Value labels go with the schema, and the
values stay numbers. So do dates, which count as they do in the program that wrote them.
"""

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require
from rebk_dask.readers.arrays.variables import reading
from rebk_dask.readers.tables.arrow import ArrowTable
from rebk_dask.storage.location import Location
from rebk_dask.storage.streams import open_file

#: By extension: the program, and pyreadstat's function.
FORMATS = {
    ".dta": ("Stata", "read_dta"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
    **dict.fromkeys((".sav", ".zsav"), ("SPSS", "read_sav")),
}
_PART_ROWS = 2**20
_OBJECT_SHARE = 4  # a cell takes so many times as much as a Python object
_LEAST_ROWS = 2**12  # of a read, each of which passes over the file's earlier rows
_RECORD = 80  # bytes, in a transport file
_LABELS = b"rebk_dask.labels"


def labels_of(field: Any) -> dict[float, str] | None:
    listed = (field.metadata or {}).get(_LABELS)
    return listed and dict(json.loads(listed))


@dataclass(frozen=True)
class _File:
    location: Location
    kind: str
    encoding: str | None

    def read(self, **choice: Any) -> tuple[dict[str, Any], Any]:
        (program, function), location = FORMATS[self.kind], self.location
        library = require("pyreadstat", "statistics", f"Reading {location.name}")
        settings = {"output_format": "dict", "disable_datetime_conversion": True}
        with reading(location, program), _source(location) as source:
            return getattr(library, function)(source, encoding=self.encoding, **settings, **choice)

    def catalogued(self) -> Mapping[str, Any]:
        """SAS keeps its labels in a file beside the data."""
        folder, stem = self.location.parent, os.path.splitext(self.location.name)[0]
        names = (stem, "formats") if self.kind == ".sas7bdat" and self.location.local else ()
        for name in names:
            if folder is not None and (catalogue := folder / f"{name}.sas7bcat").exists():
                library = require("pyreadstat", "statistics", f"Reading {catalogue.name}")
                with reading(catalogue, "SAS catalogue"):
                    read = library.read_sas7bcat(catalogue.address, output_format="dict")
                return read[1].value_labels
        return {}


def _source(location: Location) -> Any:
    return nullcontext(location.address) if location.local else open_file(location)


@dataclass(frozen=True)
class _Rows:
    file: _File
    schema: Any
    first_row: int
    rows: int

    @property
    def source(self) -> Location:
        return self.file.location

    def batches(self, names: Sequence[str], height: int) -> Iterator[Any]:
        import pyarrow as pa

        own = [name for name in names if name in self.schema.names] or self.schema.names[:1]
        end, step = self.first_row + self.rows, max(_LEAST_ROWS, height // _OBJECT_SHARE)
        for start in range(self.first_row, end, step):
            count = min(step, end - start)
            cells, _ = self.file.read(usecols=own, row_offset=start, row_limit=count)
            if any(len(cells[name]) != count for name in own):
                raise InputError(f"{self.source} is cut short: it lacks rows that it announces.")
            batch = pa.record_batch({n: _array(cells[n], self.schema.field(n).type) for n in own})
            yield from (batch.slice(k, height) for k in range(0, count, height))


def _array(cells: Any, kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_string(kind):
        return pa.array([(cell or None) if isinstance(cell, str) else None for cell in cells], kind)
    return pa.array(np.array(cells, kind.to_pandas_dtype()))


def _field(name: str, stored: str, labels: Mapping[Any, str]) -> Any:
    import pyarrow as pa

    if stored == "string":
        return pa.field(name, pa.string())
    numbered = {float(k): text for k, text in labels.items() if not isinstance(k, str) and k == k}
    counts = Counter(numbered.values())  # two codes with one label are still two levels
    listed = [(k, text if counts[text] == 1 else f"{text} ({k:g})") for k, text in numbered.items()]
    metadata = {_LABELS: json.dumps(sorted(listed))} if listed else None
    return pa.field(name, pa.float32() if stored == "float" else pa.float64(), metadata=metadata)


def _parts(file: _File) -> Iterator[_Rows]:
    arrow = require("pyarrow", "statistics", f"Reading {file.location.name}")
    _, facts = file.read(metadataonly=True)
    names, catalogue, rows = facts.column_names, file.catalogued(), facts.number_rows
    if not names or None in names:
        raise InputError(f"{file.location} has no columns, or one without a name.")

    def labels(name: str) -> Mapping[Any, str]:
        own = facts.variable_value_labels.get(name)
        return own or catalogue.get(facts.variable_to_label.get(name), {})

    schema = arrow.schema(_field(n, facts.readstat_variable_types[n], labels(n)) for n in names)
    if file.kind == ".xpt" and file.location.size % _RECORD:
        raise InputError(f"{file.location} is cut short: its last record is incomplete.")
    if not rows:  # a transport file does not say
        rows = len(file.read(usecols=names[:1])[0][names[0]])
    elif rows > _PART_ROWS:  # before a part is listed for each million that it claims
        next(_Rows(file, schema, rows - 1, 1).batches(names[:1], 1))
    for start in range(0, rows, _PART_ROWS):
        yield _Rows(file, schema, start, min(_PART_ROWS, rows - start))


def statistical_table(locations: Sequence[Location], kind: str, encoding: str | None) -> ArrowTable:
    parts = [part for file in locations for part in _parts(_File(file, kind, encoding))]
    return ArrowTable.of_files(locations, parts)
