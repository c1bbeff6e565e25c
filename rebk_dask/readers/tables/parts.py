"""A table in files, as runs of rows that any process can read apart from the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import xxhash

from rebk_dask.matrix.location import Location
from rebk_dask.numeric import Array
from rebk_dask.readers.common.witnesses import Files, Witness
from rebk_dask.readers.tables.totals import Tally

_SAMPLED_BYTES = 2**12


class CutInQuotes(Exception):
    """A file may have been cut within a quoted cell, so it has to be read in one part."""


class TablePart(Protocol):
    """Small, and can be pickled."""

    @property
    def source(self) -> Location: ...

    @property
    def rows(self) -> int | None:
        """None where only reading it would tell."""

    def read(self, budget: int, tally: Tally) -> Iterator[Array]:
        """Rows of A's columns followed by the targets. It notes what it sees in ``tally``."""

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

    def look(self, depth: str = "content") -> Any:
        size = int(self.location.call("size"))
        digest = xxhash.xxh3_64(str(size).encode())
        for start in (0, max(size - _SAMPLED_BYTES, 0)):
            end = min(start + _SAMPLED_BYTES, size)
            digest.update(self.location.call("cat_file", start=start, end=end))
        return digest.hexdigest()


def sources_of(parts: list[TablePart]) -> list[Location]:
    return list({part.source.address: part.source for part in parts}.values())


def witnesses_of(parts: list[TablePart]) -> list[Witness]:
    return [Files(file.address) if file.local else Ends(file) for file in sources_of(parts)]
