"""A table in files, as runs of rows that any process can read apart from the others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xxhash

from rebk_dask.numeric import Array
from rebk_dask.readers.common.dependencies import Dependency, Files
from rebk_dask.readers.tables.arrow_values import all_finite
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location

_SAMPLED_BYTES = 2**12


class CutInQuotes(Exception):
    """A file may have been cut within a quoted cell, so it has to be read in one part."""


class BadRow(Exception):
    """Its arguments are the row, and what is wrong with it. Each caller counts from further up."""


@dataclass(frozen=True)
class Columns:
    """Rows of doubles where Arrow has put them. They are checked once they become an array."""

    buffers: list[Any]
    rows: int
    checked: Callable[[], Array]

    def __len__(self) -> int:
        return self.rows

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.checked()

    def __getitem__(self, rows: slice) -> Array:
        return np.array([np.frombuffer(b, float, self.rows)[rows] for b in self.buffers]).T

    def finite(self) -> bool:
        return all(all_finite(np.frombuffer(buffer, float, self.rows)) for buffer in self.buffers)

    @property
    def nbytes(self) -> int:
        return 8 * self.rows * len(self.buffers)

    @property
    def addresses(self) -> Array:
        return np.array([buffer.address for buffer in self.buffers], np.int64)


class TablePart(Protocol):
    """Small, and can be pickled."""

    @property
    def source(self) -> Location: ...

    @property
    def rows(self) -> int | None:
        """None where only reading it would tell."""

    def read(self, budget: int, tally: Tally, raw: bool = False) -> Iterator[Any]:
        """Rows of A's columns followed by the targets: arrays, or if ``raw`` also `Columns`.

        It notes what it sees in ``tally``.
        """

    def remote_parts(self) -> list[Part]:
        """What `read` would fetch first."""

    def review(self, earlier: Tally, own: Tally) -> Tally:
        """Called for each part in order, with what the last call returned. It may warn."""


@dataclass(frozen=True)
class TableParts:
    cut: Callable[[bool], list[TablePart]]  # with False, text files stay whole
    columns: int  # of A, without an intercept
    targets: int  # among which is any column of weights


@dataclass(frozen=True)
class Ends:
    """The size of a file and its first and last bytes."""

    location: Location

    @property
    def name(self) -> str:
        return str(self.location)

    def fingerprint(self, depth: str = "content") -> Any:
        if self.location.version is not None:  # to which each read is held
            return self.location.version
        size = self.location.size
        digest = xxhash.xxh3_64(str(size).encode())
        for start in (0, max(size - _SAMPLED_BYTES, 0)):
            end = min(start + _SAMPLED_BYTES, size)
            digest.update(self.location.read_bytes(start, end))
        return digest.hexdigest()


def sources_of(parts: Sequence[Any]) -> list[Location]:
    return list({part.source.address: part.source for part in parts}.values())


@dataclass(frozen=True)
class _Served:
    """Each reply shows a remote file's version, so it is enough that the server is the same."""

    file: Location

    @property
    def name(self) -> str:
        return str(self.file)

    def fingerprint(self, depth: str) -> Any:
        return depth == "layout" or self.file.read_bytes(max(0, self.file.size - 1))


def dependencies_of(parts: Sequence[Any]) -> list[Dependency]:
    files = sources_of(parts)
    served = [_Served(file) for file in files if not file.local][:1]
    return [*(Files(file.address) for file in files if file.local), *served]
