"""Which files a folder or a pattern stands for, and in what order."""

import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from rebk_dask.readers.table_logs import refuse_logged_tables
from rebk_dask.storage.backends.base import Listing
from rebk_dask.storage.folders import Folders
from rebk_dask.storage.location import Location, concurrently

_LEFTOVER = re.compile(r"(\.(bak|old|orig|te?mp|partial|inprogress|_COPYING_)|~)$")


class Matches(NamedTuple):
    root: Location  # a folder, or the fixed start of a pattern
    names: Listing  # below it. The folder itself is "".
    pattern: list[str]  # the levels that follow the root

    def locations(self) -> list[Location]:
        return [self.root.below(name.rstrip("/"), self.names[name]) for name in natural(self.names)]


def natural(names: Iterable[str]) -> list[str]:
    """Sorted so that part 10 comes after part 9."""

    def pieces(name: str) -> list[str]:
        return [piece.zfill(30) if piece.isdigit() else piece for piece in re.split(r"(\d+)", name)]

    return sorted(names, key=pieces)


def parquet_files(
    matches: Matches, folders: Folders, is_parquet: Callable[[Location], bool]
) -> tuple[list[Location], list[str]]:
    """The files of a data set, and the path from the root to each one's folder.

    There are no files if a pattern matches one of another kind.
    """
    root, pattern = matches.root, matches.pattern
    asked_for = [level for level in pattern if level.startswith(("_", "."))]

    def hidden(path: str) -> bool:
        """By Spark's rule, under which the name of a partition column may begin with _."""
        return any(
            (level.startswith(".") or (level.startswith("_") and "=" not in level))
            and not any(fnmatchcase(level, wanted) for wanted in asked_for)
            for level in path.split("/")
        ) or bool(
            _LEFTOVER.search(path.rstrip("/")) and not _LEFTOVER.search("".join(pattern[-1:]))
        )

    matched = {name: version for name, version in matches.names.items() if not hidden(name)}
    named = {name: version for name, version in matched.items() if name[-1:] not in ("", "/")}
    whole = [name for name in matched if name not in named]
    places = [root / name.rstrip("/") if name else root for name in whole]
    within = {
        folder + name: version
        for folder, listing in zip(whole, concurrently(folders.files_below, places), strict=True)
        for name, version in listing.items()
    }
    files = named | {name: version for name, version in within.items() if not hidden(name)}
    found = {name: root.below(name, files[name]) for name in natural(files)}
    found = {name: file for name, file in found.items() if is_parquet(file)}
    if found:
        refuse_logged_tables(root, list(matched), [*matches.names, *within], folders)
    if not found.keys() >= named.keys():
        return [], []
    return list(found.values()), [name.rpartition("/")[0] for name in found]
