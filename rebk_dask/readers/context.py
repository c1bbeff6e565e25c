"""What a reader is told, and what it returns."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from rebk_dask.matrix.partition import Grid
from rebk_dask.matrix.scratch import scratch_directory
from rebk_dask.matrix.sources import TileSource
from rebk_dask.matrix.stream import Stream


@dataclass(frozen=True)
class Selection:
    """Which part of a file is meant, and how to read a table that could be read two ways."""

    variable: str | None = None
    target: str | int | Sequence[str | int] | None = None
    columns: Sequence[str | int] | None = None
    intercept: bool = False
    header: bool | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Context:
    memory_limit: int
    cleanup: ExitStack  # closes files and removes scratch data when the work is over
    storage_options: Mapping[str, Any] | None = None
    selection: Selection = field(default_factory=Selection)
    vector: bool = False  # the file holds b or the like, so one dimension is enough

    def scratch(self) -> str:
        return self.cleanup.enter_context(scratch_directory())


@dataclass(frozen=True)
class Found:
    """A matrix that can be read where it lies."""

    tiles: TileSource
    chunks: Grid | None = None  # the user's own, which are the method's blocks
    b: Any = None
    column_names: tuple[str, ...] | None = None


Opened = Found | Stream
