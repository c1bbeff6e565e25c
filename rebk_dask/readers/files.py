"""Choosing the reader for a path, a glob or a URL."""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fsspec.utils import glob_translate

from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.store import PreparedMatrix, StoreTiles, layout
from rebk_dask.matrix.store.files import small_arrays
from rebk_dask.matrix.store.growth import StoreLook
from rebk_dask.matrix.store.tiles import maps_b, stored_b
from rebk_dask.readers.arrays import zarr_arrays
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.lines import COMPRESSIONS, TextFile
from rebk_dask.readers.listing import Matches, parquet_files
from rebk_dask.readers.matrix_files import libsvm
from rebk_dask.readers.matrix_files.hdf5 import open_hdf5
from rebk_dask.readers.matrix_files.matlab import open_matlab
from rebk_dask.readers.matrix_files.matrix_market import open_matrix_market
from rebk_dask.readers.matrix_files.npy import open_npy, open_npz
from rebk_dask.readers.table_logs import DELTA_LOG
from rebk_dask.readers.tables import statistical
from rebk_dask.readers.tables.arrow import ArrowTable, open_arrow
from rebk_dask.readers.tables.cell_tables import CellTable, open_cells
from rebk_dask.readers.tables.delimited import DelimitedTable
from rebk_dask.readers.tables.delta import delta_files
from rebk_dask.readers.tables.feather import feather_table
from rebk_dask.readers.tables.parquet import DataSet, parquet_table
from rebk_dask.readers.tables.workbook import SheetTable
from rebk_dask.storage.backends.base import Unlisted
from rebk_dask.storage.folders import Folders, is_pattern, levels_of
from rebk_dask.storage.location import Location, concurrently, pinned_together, reading_ahead
from rebk_dask.storage.retries import Denied
from rebk_dask.storage.versions import changed

_TABLES = {
    **dict.fromkeys((".csv", ".tsv", ".tab"), ".csv"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), ".parquet"),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), ".feather"),
    **{suffix: suffix for suffix in statistical.FORMATS},
}
_WORKBOOKS = ".xlsx", ".xlsm"
_MATRICES = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_matlab,
    **dict.fromkeys((".mtx", ".mm"), open_matrix_market),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".h5ad", ".nc", ".nc4"), open_hdf5),
    **dict.fromkeys((".libsvm", ".svm", ".svmlight"), libsvm.open_libsvm),
}
_KNOWN = {*_TABLES, *_WORKBOOKS, *_MATRICES}
_TEXT = ".csv", ".tsv", ".tab", ".mtx", ".mm", ".libsvm", ".svm", ".svmlight"
_MAGIC = {
    b"\x93NUMPY": ".npy",
    b"PAR1": ".parquet",
    b"ARROW1": ".feather",
    b"<stata_d": ".dta",
    **dict.fromkeys((b"$FL2@(#)", b"$FL3@(#)"), ".sav"),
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
    if store.root.local:
        mapped = ["b"] * maps_b(store, context.memory_limit)
        context.watch.add(store.path, look=StoreLook(store.root, store.description, mapped))
    else:
        store = PreparedMatrix(store.root.through(context.downloads), store.description)
    with reading_ahead(small_arrays(store)):
        tiles, b = StoreTiles(store), stored_b(store, context.memory_limit)
    return Found(tiles, tiles.grid, b, store.column_names, "", store.target_names)


class Files(NamedTuple):
    kind: str  # the format's usual extension, or "store" for a prepared one
    locations: list[Location]
    layout: DataSet = DataSet()  # of Parquet files


def open_path(path: str | os.PathLike[str], context: Context) -> Opened:
    kind, locations, _ = files = find_files(path, context)
    if kind == "store":
        return open_store(PreparedMatrix.open(locations[0]), context)
    if kind == ".zarr":
        return zarr_arrays.open_zarr(locations[0], context)
    if (table := table_in(files, context, words=False)) is None:
        return _MATRICES[kind](locations[0], context)
    if isinstance(table, ArrowTable):
        return open_arrow(table, context, in_files=True)
    return open_cells(table)


def table_in(files: Files, context: Context, words: bool) -> ArrowTable | CellTable[Any] | None:
    """None if they hold a matrix. With ``words``, the table need not hold any numbers."""
    if files.kind == ".parquet":
        return parquet_table(files.locations, files.layout)
    if files.kind == ".feather":
        return feather_table(files.locations)
    if files.kind in statistical.FORMATS:
        return statistical.statistical_table(
            files.locations, files.kind, context.selection.encoding
        )
    if files.kind == ".csv":
        return DelimitedTable(files.locations, context, words)
    return SheetTable(files.locations[0], context, words) if files.kind in _WORKBOOKS else None


def holds_a_table(files: Files) -> bool:
    return files.kind in (*_TABLES, *_WORKBOOKS)


def find_files(path: str | os.PathLike[str], context: Context) -> Files:
    """From here on, a change to one of the files is an error."""
    found = _find(Location.of(path, context.storage_options, context.downloads), context)
    if found.kind in ("store", ".zarr"):
        return found
    if found.locations[0].local:
        for file in found.locations:
            context.watch.add(file.address)
        return found
    return found._replace(locations=_pinned(found.locations))


def _pinned(files: list[Location]) -> list[Location]:
    pinned = pinned_together(files)
    if None in pinned:
        raise changed(files[pinned.index(None)], deleted=True)
    return list(filter(None, pinned))


def _find(location: Location, context: Context) -> Files:
    # Where listing is not allowed, a bucket denies what it does not have. So a denial counts only
    # when nothing else is found.
    refusals: list[StoreError] = []

    def tried(request: Callable[[], Any]) -> Any:
        try:
            return request()
        except (Denied, Unlisted) as refusal:
            refusals.append(refusal)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            pass
        return None

    first: list[Any] = [location.stat, (location / layout.METADATA).read_bytes]
    is_named = location.local or _suffix(location) in _KNOWN or is_pattern(location)
    version, *metadata = concurrently(tried, first[: 1 if is_named else 2])
    folders = Folders()
    if any(metadata):  # though a site may have a page by the folder's name
        return _zarr_or_store(location)
    if version is not None and (version.size or not tried(lambda: folders.listing(location))):
        return _of_one_kind(_pinned([location.at(version)]), context)
    names = tried(lambda: folders.listing(location))
    marks = [*zarr_arrays.MARKS, f"checksums/{layout.METADATA}"]
    if names is not None:
        marks = [mark for mark in marks if names.keys() & {mark, f"{mark.partition('/')[0]}/"}]
    if any(concurrently(tried, [(location / mark).stat for mark in marks])):
        return _zarr_or_store(location)
    if names and f"{DELTA_LOG}/" in names:
        return Files(".parquet", *delta_files(location, context))
    if names or (location.local and location.exists()):
        if (data_set := _data_set(Matches(location, {"": None}, []), folders)) is None:
            raise InputError(f"{location} is a folder, but no Zarr store or Parquet data set.")
        return data_set
    if is_pattern(location):
        matches = _matches(location, folders)
        if matches.names:
            return _data_set(matches, folders) or _of_one_kind(matches.locations(), context)
    elif denials := [refusal for refusal in refusals if isinstance(refusal, Denied)]:
        raise min(denials, key=lambda denial: len(str(denial)))
    elif refusals:
        raise InputError(str(refusals[0]))
    raise InputError(f"{location} does not exist.")


def _zarr_or_store(location: Location) -> Files:
    ours = layout.read_description(location) is not None or layout.looks_damaged(location)
    return Files("store" if ours else ".zarr", [location])


def _data_set(matches: Matches, folders: Folders) -> Files | None:
    files, paths = parquet_files(matches, folders, _is_parquet)
    return Files(".parquet", files, DataSet(paths)) if files else None


def _is_parquet(location: Location) -> bool:
    suffix = os.path.splitext(location.name.lower())[1]
    if suffix in _KNOWN or suffix in _REFUSED:
        return _TABLES.get(suffix) == ".parquet"
    if _suffix(location) in _TEXT:
        return False
    return location.read_bytes(0, 4) == b"PAR1"


def would_read(source: str, path: Path) -> bool:
    """Whether opening ``source`` reads the local ``path``, or would once that is written."""
    location = Location.of(source)
    if not location.local:
        return False
    if location.exists():
        return path.resolve().is_relative_to(Path(location.address).resolve())
    fits = re.match(glob_translate(location.address), os.path.abspath(path))
    matches = _matches(location, Folders()).locations() if is_pattern(location) else []
    return bool(fits) or any(
        path.resolve().is_relative_to(Path(match.address).resolve()) for match in matches
    )


def _matches(pattern: Location, folders: Folders) -> Matches:
    root, names = folders.matches(pattern)
    return Matches(root, names, levels_of(pattern)[1][len(levels_of(root)[1]) :])


def _suffix(location: Location) -> str:
    stem, suffix = os.path.splitext(location.name.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSIONS else suffix


def _kind(location: Location, context: Context) -> str:
    """The format's usual extension: from the name, or else from the first bytes."""
    suffix = _suffix(location)
    if suffix in _REFUSED:
        raise InputError(f"Cannot read {location}. {_REFUSED[suffix]}")
    if suffix in _KNOWN:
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


def _of_one_kind(locations: list[Location], context: Context) -> Files:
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
