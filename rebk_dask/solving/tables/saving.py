"""The state of a table's first read, and its checkpoint. See docs/cluster.md for the format."""

import os
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError
from rebk_dask.execution.triangles import Pile
from rebk_dask.numeric import norms
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.result import Progress, archive
from rebk_dask.solving.checkpoint import FORMAT, FORMAT_VERSION
from rebk_dask.storage.location import Location

TABLE_VERSION = 1
_SHARE = 0.04  # of the run that saving may take
_ROUNDING = 1e-11


@archive.saved("table state")
@dataclass(eq=False)
class State:
    cut: bool = True  # whether text files are in several parts
    heights: list[int] = field(default_factory=list)  # of the parts that are done
    dropped: int = 0
    pile: Pile = field(default_factory=Pile)
    distortion: float = 0.0
    tally: Tally = field(default_factory=Tally)
    passes: float = 0.0
    elapsed: float = 0.0
    history: list[Progress] = field(default_factory=list)


def header_of(checkpoint: Any) -> dict[str, Any] | None:
    path = None if checkpoint is None else Location.of(checkpoint).address
    return archive.read_header(path) if path and os.path.exists(path) else None


class Saver:
    """Files that have been touched or moved are read again, and must give the saved triangle."""

    def __init__(self, checkpoint: Any, problem: dict[str, Any], files: list[Location]) -> None:
        self._path, self._due = Location.of(checkpoint).address, 0.0
        self._expected: State | None = None
        sizes = [file.size for file in files]
        self._header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "table": TABLE_VERSION,
            "problem": {"A": [0, 0, *sizes], **problem},
            "files": [_stamp(file) for file in files],
        }

    def resume(self) -> State:
        if (header := header_of(self._path)) is None:
            return State()
        if header["table"] != TABLE_VERSION:
            raise InputError(
                f"{self._path} has table format version {header['table']}, and this release reads "
                f"up to version {TABLE_VERSION}. Upgrade rebk-dask."
            )
        ours: Any = self._header["problem"]
        for name in (name for name in ours if header["problem"].get(name) != ours[name]):
            raise self._another(name)
        try:
            state = archive.load(self._path)
        except Exception as error:
            raise StoreError(f"The checkpoint {self._path} is damaged: {error!r}") from None
        if not state.heights or (header["files"] == self._header["files"] and all(header["files"])):
            return state
        self._expected = state
        return State(state.cut)

    def _another(self, differing: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} is of another problem: its {differing} differs. It is "
            "left as it is. Choose another path, or remove it to start afresh."
        )

    def save(self, state: State, now: bool = False) -> None:
        if (saved := self._expected) is not None:
            if len(state.heights) < len(saved.heights) and state.cut == saved.cut:
                return
            if state.cut == saved.cut and not _alike(state, saved):
                raise self._another("A")
            self._expected = None
        if now or (time.monotonic() >= self._due):
            started = time.monotonic()
            try:
                archive.save(self._path, self._header, state)
            except OSError as error:  # a full disk should not cost the solve as well
                message = f"The checkpoint {self._path} could not be saved: {error}"
                warnings.warn(message, stacklevel=1)
            self._due = started + (time.monotonic() - started) / _SHARE

    def discard(self) -> None:
        if self._expected is not None:
            raise self._another("A")
        with suppress(FileNotFoundError):
            host.patiently(os.remove, self._path)


def _stamp(file: Location) -> str | None:
    """It changes with the file. None where the file system cannot tell."""
    if file.local:
        status = os.stat(file.address)
        return f"{status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
    return (file.version and file.version.tag) or None


def _alike(state: State, saved: State) -> bool:
    width = len(saved.pile.triangles[0])
    ours, theirs = state.pile.merged(width), saved.pile.merged(width)
    lengths = norms(theirs)
    close = np.abs(ours.T @ ours - theirs.T @ theirs) <= _ROUNDING * np.outer(lengths, lengths)
    return state.heights == saved.heights and bool(close.all())
