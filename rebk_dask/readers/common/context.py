"""What a reader is told, and what it returns."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO, Any

from rebk_dask.matrix.location import Location
from rebk_dask.matrix.partition import Grid
from rebk_dask.matrix.scratch import scratch_directory
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.readers.common.selection import Selection


@dataclass(frozen=True)
class Context:
    memory_limit: int
    cleanup: ExitStack  # closes files and removes scratch data when the work is over
    storage_options: Mapping[str, Any] | None = None
    selection: Selection = field(default_factory=Selection)
    #: When the file holds not A but b or the like: what that is usually called.
    names: tuple[str, ...] = ()
    #: Lazy weights and the like, by name. The reader of a lazy A evaluates them in A's graph, so
    #: that their rows match A's even after a shuffle, and puts their values in their place.
    vectors: dict[str, Any] = field(default_factory=dict)
    #: The rows that are stacked with the matrix, which may make the whole tall where it is wide.
    stacked_rows: int = 0

    def open(self, location: Location) -> IO[bytes]:
        if location.local:
            return self.cleanup.enter_context(open(location.address, "rb"))
        return self.cleanup.enter_context(location.open())

    def scratch(self) -> str:
        return self.cleanup.enter_context(scratch_directory())


@dataclass(frozen=True)
class Found:
    """A matrix that can be read where it lies."""

    tiles: TileSource
    chunks: Grid | None = None  # the user's own, which are the method's blocks
    b: Any = None
    column_names: tuple[str, ...] | None = None
    no_b: str = ""  # what to tell a user who expected the source to hold b
    target_names: tuple[str, ...] | None = None  # of b's columns


Opened = Found | Stream
