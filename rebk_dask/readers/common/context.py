"""What a reader is told, and what it returns."""

import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO, Any

from distributed import default_client

from rebk_dask.matrix.partition import Grid
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.readers.common.selection import Selection
from rebk_dask.storage.downloads import Downloads, release
from rebk_dask.storage.location import Location
from rebk_dask.storage.scratch import scratch_directory
from rebk_dask.storage.streams import open_file
from rebk_dask.storage.watch import Watch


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
    #: `solve`'s keyword. It is None where the matrix is read only once.
    cache: bool | str | None = None
    may_factor: bool = True  # the method may, and so may need very few passes
    #: Of the room to keep a matrix in, where it is one of several.
    share: float = 1.0
    stop: threading.Event = field(default_factory=threading.Event)
    downloads: Downloads = field(default_factory=Downloads)
    watch: Watch = field(default_factory=Watch)
    scratch_folders: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        memory_limit: int,
        cleanup: ExitStack,
        storage_options: Mapping[str, Any] | None = None,
        selection: Selection | None = None,
        client: Any = None,
    ) -> "Context":
        """For one call. As ``cleanup`` closes, it raises if an input has changed."""
        downloads, watch = Downloads(memory_limit), Watch()
        cleanup.callback(_release, downloads, client)
        cleanup.enter_context(watch.guarding())
        chosen = selection or Selection()
        return cls(memory_limit, cleanup, storage_options, chosen, downloads=downloads, watch=watch)

    def open(self, location: Location) -> IO[bytes]:
        return self.cleanup.enter_context(open_file(location))

    def scratch(self) -> str:
        self.scratch_folders.append(folder := self.cleanup.enter_context(scratch_directory()))
        return folder


def _release(downloads: Downloads, client: Any) -> None:
    downloads.clear()
    with suppress(ValueError, OSError):  # no cluster, or none any more
        if downloads.travelled and (client := client or default_client()).status == "running":
            client.run(release, downloads.name, on_error="ignore")


@dataclass
class Found:
    """A matrix that can be read where it lies."""

    tiles: TileSource
    chunks: Grid | None = None  # the user's own, which are the method's blocks
    b: Any = None
    column_names: tuple[str, ...] | None = None
    no_b: str = ""  # what to tell a user who expected the source to hold b
    target_names: tuple[str, ...] | None = None  # of b's columns
    remarks: tuple[str, ...] = ()  # for the plan
    passes: int = 0  # that opening it took


Opened = Found | Stream
