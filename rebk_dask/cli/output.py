"""Writing results. The path is checked before the work, and a file appears whole or not at all."""

import csv
import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import zarr

from rebk_dask import host
from rebk_dask.errors import InputError
from rebk_dask.formulation.options import Options
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import machine_memory
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.files import would_read
from rebk_dask.readers.sources import read_vectors
from rebk_dask.result.files import replacing, save_npy
from rebk_dask.result.text import as_cell

Names = Sequence[str] | None
_MARK = "rebk_dask_solution"
_TABLE = re.compile(r"\.(csv|tsv|txt|mtx|xlsx|parquet)(\.gz|\.bz2|\.xz)?$", re.IGNORECASE)


def _npy(path: Path, x: Array, names: Names, targets: Names) -> None:
    save_npy(path, x)


def _csv(path: Path, x: Array, names: Names, targets: Names) -> None:
    columns = x.reshape(len(x), -1)
    heading = ["x" + "_".join(map(str, place)) for place in np.ndindex(x.shape[1:])]
    if x.ndim == 2 and targets:
        heading = [as_cell(name) or plain for name, plain in zip(targets, heading, strict=True)]
    if x.dtype.kind == "c":
        heading = [f"{name}_{part}" for name in heading for part in ("real", "imag")]
        columns = np.ascontiguousarray(columns).view(columns.real.dtype)
    if names is None:
        _write_rows(path, heading, columns, [])
    else:
        rows = ([as_cell(name), *row] for name, row in zip(names, columns, strict=True))
        _write_rows(path, ["column", *heading], rows, names)


def _write_rows(path: Path, heading: list[str], rows: Iterable[Any], texts: Iterable[str]) -> None:
    # Spreadsheets need the byte-order mark to read anything but ASCII rightly.
    encoding = "utf-8" if "".join([*heading, *texts]).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, lineterminator="\r\n")
        writer.writerow(heading)
        writer.writerows(map(str, row) for row in rows)


def _mtx(path: Path, x: Array, names: Names, targets: Names) -> None:
    with path.open("wb") as file:
        scipy.io.mmwrite(file, x.reshape(len(x), -1), symmetry="general")


def _zarr(path: Path, x: Array, names: Names, targets: Names) -> None:
    attributes = {_MARK: 1, "column_names": None if names is None else list(names)}
    attributes["target_names"] = None if targets is None else list(targets)
    zarr.create_array(path, data=x, attributes=attributes)  # type: ignore[arg-type]


_WRITERS: dict[str, Callable[[Path, Array, Names, Names], None]] = {
    ".npy": _npy,
    ".csv": _csv,
    ".mtx": _mtx,
    ".zarr": _zarr,
}


def check_output(
    path: Path, inputs: Iterable[str | None], suffixes: Collection[str] = tuple(_WRITERS)
) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: its name must end in {', '.join(suffixes)}.")
    for source in filter(None, inputs):
        if would_read(source, path):
            raise InputError(f"Cannot write {path}: that would change the input {source}.")
    if path.is_dir() and not _is_solution(path):
        raise InputError(f"Cannot write {path}: it is a directory, and not an earlier solution.")
    if host.is_held(path):
        raise InputError(f"Cannot write {path}: a program has it open. Close it there first.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {path.parent}: {error.strerror}, so {path.name} cannot be saved."
        ) from None


def check_dimensions(path: Path, b: str | None, options: Options) -> None:
    """A table cannot hold the x of a b with more than two dimensions."""
    if b is None or path.suffix.lower() not in (".csv", ".mtx") or _TABLE.search(b):
        return
    with ExitStack() as cleanup, warnings.catch_warnings(action="ignore"):  # the solve will warn
        context = Context.of(
            options.memory_limit or machine_memory() // 2,
            cleanup,
            options.storage_options,
            options.selection,
        )
        shape = np.shape(read_vectors(b, "b", context))
    if len(shape) > 2:
        raise InputError(
            f"Cannot write {path}: b has the shape {shape}, so x will have {len(shape)} "
            "dimensions, and a table has two. Write it to .npy or .zarr."
        )


def _is_solution(path: Path) -> bool:
    metadata = path / "zarr.json"
    return metadata.is_file() and _MARK.encode() in metadata.read_bytes()


def write_solution(path: Path, x: Array, names: Names, targets: Names) -> None:
    with replacing(path) as fresh:
        _WRITERS[path.suffix.lower()](fresh, x, names, targets)


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """As CSV, with an empty cell for NaN."""
    rows = [[_cell(value) for value in row] for row in zip(*columns.values(), strict=True)]
    cells = (cell for row in rows for cell in row)
    with replacing(path) as fresh:
        _write_rows(fresh, list(columns), rows, cells)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_cell(value)
    return "" if np.isnan(value) else str(value)
