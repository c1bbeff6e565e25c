"""Which files a folder or a pattern stands for, and in what order."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import takewhile

from rebk_dask.errors import InputError
from rebk_dask.matrix.location import Location

WILDCARD = re.compile(r"[*?[]")
_LEFTOVER = re.compile(r"(\.(bak|old|orig|te?mp|partial|inprogress|_COPYING_)|~)$")
#: Such tables keep the files of deleted and rewritten rows, which only their log tells apart.
_LOGS = {
    r"/_delta_log/": "Delta Lake",
    r"/\.hoodie/": "Hudi",
    r"/metadata/[^/]*\.metadata\.json$": "Iceberg",
}


def listed(within: Location, paths: Iterable[str]) -> list[Location]:
    """In natural order, where part 10 comes after part 9."""

    def natural(path: str) -> list[str]:
        return [piece.zfill(30) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path)]

    complete = (lambda path: path) if within.local else within.filesystem()[0].unstrip_protocol
    return [replace(within, address=complete(path)) for path in sorted(paths, key=natural)]


def _path(location: Location) -> str:
    """As its file system would list it."""
    filesystem, path = location.filesystem()
    return str(filesystem._strip_protocol(path)).rstrip("/")


def _files_within(folder: Location, above: tuple[str, ...] = ()) -> Iterator[str]:
    for path in folder.call("find"):
        link = replace(folder, address=path)
        if not (folder.local and link.call("isdir")):
            yield path
        elif (target := os.path.realpath(path)) not in above:  # find does not follow links
            yield from _files_within(link, (*above, target))


def parquet_files(
    root: Location, matches: list[Location], is_parquet: Callable[[Location], bool]
) -> tuple[list[Location], list[str]]:
    """The files of a data set, and the path to each one's folder from where ``root`` is fixed.

    ``matches`` is the folder ``root``, or what the pattern ``root`` matches. There are no files
    if a pattern matches one of another kind.
    """
    levels = _path(root).split("/")
    fixed = levels if matches == [root] else takewhile(lambda x: not WILDCARD.search(x), levels)
    depth = len(list(fixed))
    asked_for = [level for level in levels[depth:] if level.startswith(("_", "."))]

    def hidden(path: str) -> bool:
        """By Spark's rule, under which the name of a partition column may begin with _."""
        return any(
            (level.startswith(".") or (level.startswith("_") and "=" not in level))
            and not any(fnmatchcase(level, pattern) for pattern in asked_for)
            for level in path.split("/")[depth:]
        ) or bool(_LEFTOVER.search(path) and not _LEFTOVER.search(levels[-1]))

    def is_data(file: Location) -> bool:
        return not hidden(_path(file)) and is_parquet(file)

    paths: set[str] = set()
    for match in (match for match in matches if not hidden(_path(match))):
        if match.call("isdir"):
            within = list(_files_within(match))
            _refuse_logged_table(match, within)
            paths.update(map(_path, filter(is_data, listed(root, within))))
        elif is_parquet(match):
            paths.add(_path(match))
        else:
            return [], []
    files = listed(root, paths)
    return files, ["/".join(_path(file).split("/")[depth:-1]) for file in files]


def _refuse_logged_table(folder: Location, paths: list[str]) -> None:
    start = len(_path(folder))
    for mark, kind in _LOGS.items():
        if any(re.search(mark, path[start:]) for path in paths):
            raise InputError(
                f"{folder} holds a table of {kind}, whose files may include deleted rows. "
                "Open it with its own library, and pass it as an Arrow data set or a Polars frame."
            )
