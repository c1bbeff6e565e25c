"""Noticing that an input has changed. A remote one that we fetch shows it in each reply."""

import os
import time
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from stat import S_ISDIR, S_ISREG
from typing import Any

from rebk_dask.storage.versions import Changed, changed

_Stamp = tuple[int, int, int]
_Look = Callable[[], Mapping[str, Any]]  # the version of each file
_TIME_SHARE = 0.01  # of a solve, for the checks along its way


def stamps_of(path: str, above: frozenset[int] = frozenset()) -> dict[str, _Stamp]:
    """Of a file, or of all those below a folder."""
    try:
        status = os.stat(path)
        if S_ISREG(status.st_mode):
            return {path: (status.st_size, status.st_mtime_ns, status.st_ino)}
        if not S_ISDIR(status.st_mode) or (status.st_ino and status.st_ino in above):
            return {}
        names = os.listdir(path)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return {}
    stamps, above = {}, above | {status.st_ino}
    for name in names:
        if not name.startswith(".") or name.startswith(".za"):  # file managers leave such files
            stamps.update(stamps_of(f"{path}{os.sep}{name}", above))
    return stamps


class Watch:
    """The files that a call reads, as they were before it read them."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[_Look, Mapping[str, Any]]] = {}
        #: What may be read until the end, though no tiles have it for their location.
        self.lasting: set[str] = set()
        self._due = time.monotonic() + 1

    def add(self, path: str, lasting: bool = False, look: _Look | None = None) -> None:
        """``look`` is for what is not on this machine's disks, or may change in some ways."""
        if lasting:
            self.lasting.add(path)
        if path not in self._known:
            look, started = look or partial(stamps_of, path), time.monotonic()
            self._known[path] = look, look()
            self._due = max(self._due, started + (time.monotonic() - started) / _TIME_SHARE)

    def keep_only(self, paths: set[str]) -> None:
        """The others have been read for the last time, and are free to change."""
        self._compare(self._known.keys() - paths)
        self._known = {path: known for path, known in self._known.items() if path in paths}

    def end(self) -> None:
        """After a check since which nothing has been read. Many files take long to look at."""
        self._known = {}

    def versions(self) -> list[tuple[str, str]]:
        """Of every file, as it was when it was added."""
        found = (pair for _, known in self._known.values() for pair in known.items())
        return sorted((file, str(version)) for file, version in found)

    def looks(self, without: Container[Any]) -> dict[str, _Look]:
        """What another process needs in order to `add` the same files."""
        return {path: look for path, (look, _) in self._known.items() if path not in without}

    def _compare(self, paths: Iterable[str]) -> None:
        for path in paths:
            look, known = self._known[path]
            if (now := look()) != known:
                file = min(name for name, _ in known.items() ^ now.items())
                raise changed(file, deleted=file not in now)

    def check(self) -> None:
        started = time.monotonic()
        self._compare(list(self._known))
        self._due = started + (time.monotonic() - started) / _TIME_SHARE

    def check_now_and_then(self, observed: object = None) -> None:
        if time.monotonic() >= self._due:
            self.check()

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Check at the end. A change also explains an error, which is then only its symptom."""
        try:
            yield
        except Changed:
            raise
        except Exception:
            self.check()
            raise
        self.check()
