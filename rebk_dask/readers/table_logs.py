"""Tables with a log. They keep the files of deleted rows, which only the log tells apart."""

import re
from collections.abc import Iterator
from contextlib import suppress

from rebk_dask.errors import InputError
from rebk_dask.storage.backends.base import Unlisted
from rebk_dask.storage.folders import Folders
from rebk_dask.storage.location import Location
from rebk_dask.storage.retries import Denied

DELTA_LOG = "_delta_log"
_MARKS = {
    "Delta Lake": re.compile(rf"(^|/){DELTA_LOG}/"),
    "Hudi": re.compile(r"(^|/)\.hoodie(/|_partition_metadata)"),
    "Iceberg": re.compile(r"(^|/)metadata/[^/]*\.metadata\.json(\.gz)?$"),
}


def refuse_logged_tables(
    root: Location, matched: list[str], seen: list[str], folders: Folders
) -> None:
    """``matched`` was asked for below ``root``, and ``seen`` is known to be there."""
    _refuse(root, seen)
    ways = {name[:k] for name in matched for k, letter in enumerate(name[:-1]) if letter == "/"}
    for folder in (root, *(root / way for way in sorted(ways))):
        _refuse(folder, _names_in(folder, folders))
    with suppress(Denied, Unlisted):  # credentials may stop at the folder that the user named
        for folder in _tables_around(root):
            _refuse(folder, _names_in(folder, folders))


def _tables_around(folder: Location) -> Iterator[Location]:
    """The folders of which this may be a partition, or Iceberg's folder of data."""
    while ("=" in folder.name or folder.name == "data") and (parent := folder.parent) is not None:
        yield (folder := parent)


def _names_in(folder: Location, folders: Folders) -> list[str]:
    names = list(folders.listing(folder))
    if "metadata/" in names:
        names += (f"metadata/{name}" for name in folders.listing(folder / "metadata"))
    return names


def _refuse(folder: Location, names: list[str]) -> None:
    for kind, mark in _MARKS.items():
        for found in filter(None, map(mark.search, names)):
            table = folder / found.string[: found.start()] if found.start() else folder
            remedy = (
                "Pass that folder itself, so that its log is read."
                if kind == "Delta Lake"
                else "Open it with its own library, and pass an Arrow data set or a Polars frame."
            )
            raise InputError(
                f"{table} holds a table of {kind}, whose files may include deleted rows. {remedy}"
            )
