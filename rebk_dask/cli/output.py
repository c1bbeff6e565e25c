"""Writing x. The path is checked before the solve, and the file appears whole or not at all."""

import csv
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import scipy.io
import zarr

from rebk_dask.errors import InputError
from rebk_dask.formulation.options import Options
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import machine_memory
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.files import would_read
from rebk_dask.readers.sources import read_vectors
from rebk_dask.result.text import as_cell

Names = Sequence[str] | None
_MARK = "rebk_dask_solution"
_TABLE = re.compile(r"\.(csv|tsv|txt|mtx|xlsx|parquet)(\.gz|\.bz2|\.xz)?$", re.IGNORECASE)


def _npy(path: Path, x: Array, names: Names, targets: Names) -> None:
    with path.open("wb") as file:
        np.save(file, x)


def _csv(path: Path, x: Array, names: Names, targets: Names) -> None:
    columns = x.reshape(len(x), -1)
    heading = ["x" + "_".join(map(str, place)) for place in np.ndindex(x.shape[1:])]
    if x.ndim == 2 and targets:
        heading = [as_cell(name) or plain for name, plain in zip(targets, heading, strict=True)]
    if x.dtype.kind == "c":
        heading = [f"{name}_{part}" for name in heading for part in ("real", "imag")]
        columns = np.ascontiguousarray(columns).view(columns.real.dtype)
    # Spreadsheets need the byte-order mark to read anything but ASCII rightly.
    encoding = "utf-8" if "".join([*heading, *(names or ())]).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, lineterminator="\r\n")
        writer.writerow(heading if names is None else ["column", *heading])
        for number, row in enumerate(columns):
            writer.writerow([*([] if names is None else [as_cell(names[number])]), *map(str, row)])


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


def check_output(path: Path, inputs: Iterable[str | None]) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot write {path}: its name must end in {', '.join(_WRITERS)}.")
    for source in filter(None, inputs):
        if would_read(source, path):
            raise InputError(f"Cannot write {path}: that would change the input {source}.")
    if path.is_dir() and not _is_solution(path):
        raise InputError(f"Cannot write {path}: it is a directory, and not an earlier solution.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write in {path.parent}: {error.strerror}.") from None


def check_dimensions(path: Path, b: str | None, options: Options) -> None:
    """A table cannot hold the x of a b with more than two dimensions."""
    if b is None or path.suffix.lower() not in (".csv", ".mtx") or _TABLE.search(b):
        return
    with ExitStack() as cleanup, warnings.catch_warnings(action="ignore"):  # the solve will warn
        context = Context(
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
    with tempfile.TemporaryDirectory(prefix=".rebk-", dir=path.parent) as folder:
        fresh, old = Path(folder, "new"), Path(folder, "old")
        _WRITERS[path.suffix.lower()](fresh, x, names, targets)
        if fresh.is_dir() and path.exists():
            path.rename(old)
        try:
            fresh.replace(path)
        finally:
            if old.exists() and not path.exists():
                shutil.move(old, path)
