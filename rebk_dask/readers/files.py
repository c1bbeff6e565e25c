"""Choosing the reader for a path, a glob or a URL."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fsspec.utils import glob_translate

from rebk_dask.errors import InputError
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.store import PreparedMatrix, StoreTiles, layout
from rebk_dask.matrix.store.prepared import stored_b
from rebk_dask.readers.arrays import zarr_arrays
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.lines import COMPRESSIONS, TextFile
from rebk_dask.readers.listing import WILDCARD, listed, parquet_files
from rebk_dask.readers.matrix_files import libsvm
from rebk_dask.readers.matrix_files.hdf5 import open_hdf5
from rebk_dask.readers.matrix_files.matlab import open_matlab
from rebk_dask.readers.matrix_files.matrix_market import open_matrix_market
from rebk_dask.readers.matrix_files.npy import open_npy, open_npz
from rebk_dask.readers.tables.delimited import open_delimited
from rebk_dask.readers.tables.parquet import open_parquet
from rebk_dask.readers.tables.workbook import open_workbook

_TABLES = {
    **dict.fromkeys((".csv", ".tsv", ".tab"), ".csv"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), ".parquet"),
}
_SINGLE = {
    **dict.fromkeys((".xlsx", ".xlsm"), open_workbook),
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_matlab,
    **dict.fromkeys((".mtx", ".mm"), open_matrix_market),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".h5ad", ".nc", ".nc4"), open_hdf5),
    **dict.fromkeys((".libsvm", ".svm", ".svmlight"), libsvm.open_libsvm),
}
_TEXT = ".csv", ".tsv", ".tab", ".mtx", ".mm", ".libsvm", ".svm", ".svmlight"
_MAGIC = {
    b"\x93NUMPY": ".npy",
    b"PAR1": ".parquet",
    b"\x89HDF": ".h5",
    b"MATLAB ": ".mat",
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), ".nc"),
}
_REFUSED = {
    **dict.fromkeys(
        (".pkl", ".pickle"), "Pickles can run code, and are never loaded. Save it as .npy."
    ),
    **dict.fromkeys((".xls", ".ods"), "Save the sheet as .xlsx or CSV."),
    **dict.fromkeys((".zip", ".tar", ".tgz"), "Unpack it first."),
}


def open_store(store: PreparedMatrix, context: Context) -> Found:
    context.selection.allow_only("a prepared store, whose columns and b were chosen by prepare")
    tiles, b = StoreTiles(store), stored_b(store, context.memory_limit)
    return Found(tiles, tiles.grid, b, store.column_names, "", store.target_names)


class Files(NamedTuple):
    kind: str  # the format's usual extension, or "store" for a prepared one
    locations: list[Location]
    folders: Sequence[str] = ()  # of a Parquet data set: the path from its root to each file


def open_path(path: str | os.PathLike[str], context: Context) -> Opened:
    kind, locations, folders = find_files(path, context)
    if kind == "store":
        return open_store(PreparedMatrix.open(locations[0]), context)
    if kind == ".zarr":
        return zarr_arrays.open_zarr(locations[0], context)
    if kind == ".parquet":
        return open_parquet(locations, context, folders)
    if kind == ".csv":
        return open_delimited(locations, context)
    return _SINGLE[kind](locations[0], context)


def find_files(path: str | os.PathLike[str], context: Context) -> Files:
    location = Location.of(path, context.storage_options)
    if not location.exists():
        matches = _matches(location)
        data_set = _data_set(location, matches)
        return data_set or _of_one_kind(matches, context, f"{location} does not exist.")
    if not location.call("isdir"):
        return _of_one_kind([location], context)
    if (
        layout.read_description(location) is not None
        or (location / "checksums" / layout.METADATA).exists()
    ):
        return Files("store", [location])
    if any((location / mark).exists() for mark in zarr_arrays.MARKS):
        return Files(".zarr", [location])
    if (data_set := _data_set(location, [location])) is None:
        raise InputError(f"{location} is a folder, but no Zarr store or Parquet data set.")
    return data_set


def _data_set(root: Location, matches: list[Location]) -> Files | None:
    """The Parquet files among ``matches`` and within them. ``root`` is a folder or a pattern."""
    files, folders = parquet_files(root, matches, _is_parquet)
    return Files(".parquet", files, folders) if files else None


def _is_parquet(location: Location) -> bool:
    suffix = os.path.splitext(location.name.lower())[1]
    if suffix in _TABLES or suffix in _SINGLE or suffix in _REFUSED:
        return _TABLES.get(suffix) == ".parquet"
    if _suffix(location) in _TEXT:
        return False
    return location.call("cat_file", start=0, end=4) == b"PAR1"


def would_read(source: str, path: Path) -> bool:
    """Whether opening ``source`` reads the local ``path``, or would once that is written."""
    location = Location.of(source)
    if not location.local:
        return False
    if location.exists():
        return path.resolve().is_relative_to(Path(location.address).resolve())
    fits = re.match(glob_translate(location.address), os.path.abspath(path))
    return bool(fits) or any(
        path.resolve().is_relative_to(Path(f.address).resolve()) for f in _matches(location)
    )


def _matches(pattern: Location) -> list[Location]:
    return listed(pattern, pattern.call("glob")) if WILDCARD.search(pattern.address) else []


def _suffix(location: Location) -> str:
    stem, suffix = os.path.splitext(location.name.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSIONS else suffix


def _kind(location: Location, context: Context) -> str:
    """The format's usual extension: from the name, or else from the first bytes."""
    suffix = _suffix(location)
    if suffix in _REFUSED:
        raise InputError(f"Cannot read {location}. {_REFUSED[suffix]}")
    if suffix in _TABLES or suffix in _SINGLE:
        packed = suffix not in _TEXT and not location.name.lower().endswith(suffix)
        if packed and not _is_parquet(location):  # whose name may end in that of its inner codec
            raise InputError(f"Cannot read {location}. Decompress it first.")
        return suffix
    with ExitStack() as cleanup:
        context = replace(context, cleanup=cleanup)
        start = context.open(location).read(8)
        for magic, kind in _MAGIC.items():
            if start.startswith(magic):
                return kind
        sample = TextFile(location, context).sample()[: 2**16]
    if re.match(rb"\s*%+MatrixMarket", sample, re.I):
        return ".mtx"
    return ".libsvm" if libsvm.LINE.search(sample) else ".csv"


def _of_one_kind(locations: list[Location], context: Context, if_none: str = "") -> Files:
    if not locations:
        raise InputError(if_none)
    kind = _kind(locations[0], context)
    if any(_suffix(other) != _suffix(locations[0]) for other in locations):
        raise InputError(f"The pattern matches files of several kinds, from {locations[0]} on.")
    if kind in _TABLES:
        return Files(_TABLES[kind], locations)
    if len(locations) > 1:
        raise InputError(
            f"The pattern matches {len(locations)} files, and only tables can be stacked."
        )
    return Files(kind, locations)
