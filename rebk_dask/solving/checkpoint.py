"""Saving a solve's state, and resuming from it. See docs/cluster.md for the format.

The format is the tags and fields of the classes marked ``@saved``. A new field needs a default
that suits old files; any other change needs a new version and a migration.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, StoreError, warn
from rebk_dask.matrix.store.layout import checksum
from rebk_dask.numeric import Array
from rebk_dask.result import Status, archive
from rebk_dask.solving.checkpoint_files import CheckpointFile
from rebk_dask.solving.migration import from_table_version_1, from_version_1
from rebk_dask.solving.solver import State

FORMAT, FORMAT_VERSION, TABLE_VERSION = "rebk-dask checkpoint", 3, 2
#: By the version in the header, and that of a table's stage.
_READERS: dict[tuple[int, int | None], Any] = {
    (1, None): from_version_1,
    (2, None): archive.build,
    (2, 1): from_table_version_1,
    (2, 2): archive.build,
    (3, None): archive.build,
    (3, 2): archive.build,
}
_SHARE = 0.04  # of the run that saving may take


def digest(*arrays: Array | None) -> str:
    parts = (np.ascontiguousarray(array).view(np.uint8) for array in arrays if array is not None)
    return f"{checksum(*parts):016x}"


@dataclass(frozen=True)
class Fingerprint:
    #: All that makes the problem and the run, but not tolerances, budgets or resources.
    identity: dict[str, Any]
    #: Choices that the resumed run has to follow.
    layout: dict[str, Any]
    #: By what they stand for, numbers that must agree to within ``allowed``. They may cost a pass.
    signatures: Callable[[], dict[str, Array]] = dict
    allowed: float = 0.0


def pause_after(started: float) -> float:
    """When the next save is due, after one that began then and has just ended."""
    return started + (time.monotonic() - started) / _SHARE


def header_of(name: str, source: archive.Source | None) -> dict[str, Any]:
    """It is empty where there is no file."""
    if source is None:
        return {}
    try:
        header = archive.read_header(source)
    except Exception:
        header = {}
    if header.get("format") != FORMAT:
        raise InputError(f"{name} is not a checkpoint, or is damaged. Choose another path.")
    if (header["version"], header.get("table")) not in _READERS:
        known = header["version"] == FORMAT_VERSION
        kind, theirs = ("table", header["table"]) if known else ("checkpoint", header["version"])
        raise InputError(
            f"{name} has {kind} format version {theirs}, and this release reads up to "
            f"version {TABLE_VERSION if known else FORMAT_VERSION}. Upgrade rebk-dask."
        )
    return header


class Checkpoint:
    """``header`` is that of the file as it was found, and is empty if there was none."""

    def __init__(self, file: CheckpointFile) -> None:
        self.file, self.path, self._source = file, file.name, file.source()
        self.header = header_of(file.name, self._source)
        self._due = inf  # until it is known what the problem is

    @property
    def widened(self) -> bool | None:
        """Whether the saved run added its damping as columns. None leaves the choice open."""
        if not self.header:
            return None
        rows, columns = self.header["problem"]["A"][:2]
        return self.header.get("widened", rows < columns or None)

    def resume(self, fingerprint: Fingerprint, rtol: float) -> State | None:
        """The saved state, if there is one, ready to go on under ``rtol``."""
        header, identity = self.header, fingerprint.identity
        for name in identity if header else ():
            if header["problem"].get(name) != identity[name]:
                raise self.another(name)
        signatures = fingerprint.signatures()
        self._signature = np.concatenate([np.empty(0), *signatures.values()])
        self._own_header = {"format": FORMAT, "version": FORMAT_VERSION, "problem": identity}
        self._own_header |= {"rtol": rtol, **fingerprint.layout}
        source, self._source = self._source, None
        if source is None:
            self._due = 0.0
            return None
        try:
            content = archive.load(source, _READERS[header["version"], header.get("table")])
            state, theirs = content if isinstance(content, list) else (content, np.empty(0))
        except Exception as error:
            raise StoreError(f"The checkpoint {self.path} is damaged: {error!r}") from None
        same = np.zeros(len(self._signature), bool)
        if theirs.shape == same.shape:
            same = np.isclose(theirs, self._signature, rtol=0, atol=fingerprint.allowed)
        for name, signature in reversed(signatures.items()):
            same, own = np.split(same, [len(same) - len(signature)])
            if not own.all():
                raise self.another(name)
        _reopen(state, rtol, tighter=rtol < header.get("rtol", 1))
        self._due = 0.0
        return state

    def another(self, differing: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} is of another problem: its {differing} differs. It is "
            "left as it is. Choose another path, or remove it to start afresh."
        )

    def save(self, state: State, now: bool) -> None:
        """Unless ``now``, only so often that it takes a small share of the time."""
        if self._due == inf or ((started := time.monotonic()) < self._due and not now):
            return
        try:
            self.file.write(partial(archive.write, self._own_header, [state, self._signature]))
        except OSError as error:  # a full disk should not cost the solve as well
            warn(f"The checkpoint {self.path} could not be saved: {error}")
        self._due = pause_after(started)

    def discard(self) -> None:
        """For a stage of this very problem that leads nowhere."""
        self.header, self._source, self._due = {}, None, inf
        self.file.remove()


def _reopen(state: State, rtol: float, tighter: bool) -> None:
    status = None if state.stage is None else state.stage.status
    if status not in (None, Status.DIVERGED) and (tighter or not status.converged):
        state.stage.reopen()
    if state.solution is not None and tighter:
        state.solution.solved &= state.solution.errors <= rtol
