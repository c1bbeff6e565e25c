"""Watching the files behind what a user has opened: arrays, frames and Dask graphs."""

import os
import threading
from contextlib import suppress
from typing import Any

import zarr
from dask.base import is_dask_collection

from rebk_dask.readers.common.dependencies import DependencyScan, Files
from rebk_dask.storage.watch import Watch
from rebk_dask.storage.zarr_store import watch_array

OPEN_FILES = "h5py.", "netCDF4.", "scipy.io."
_LIBRARIES = *OPEN_FILES, "xarray.", "pyarrow._dataset"
_LOCKS = type(threading.Lock()), type(threading.RLock())


def watch_behind(value: Any, watch: Watch, on_cluster: bool = False) -> None:
    """A cluster evaluates a chunk again when it loses one, so its reading is never over."""
    lazy = is_dask_collection(value)
    if not (lazy or type(value).__module__.startswith(_LIBRARIES)):
        return
    behind = _Behind(value.__dask_graph__() if lazy else value)
    # Those that a graph appends notes to are no input.
    named = (each.name for each in behind.dependencies.values() if isinstance(each, Files))
    for path in {*behind.paths, *(name for name in named if not name.endswith(".txt"))}:
        watch.add(os.path.abspath(path), lasting=lazy and on_cluster)
    for array in behind.arrays:
        watch_array(array, watch, lasting=lazy and on_cluster)


class _Behind(DependencyScan):
    """It goes on past what cannot be pickled, as open files and their locks cannot."""

    def __init__(self, value: Any) -> None:
        self.paths: list[str] = []
        self.arrays: list[Any] = []
        super().__init__(value)

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, zarr.AsyncArray):
            self.arrays.append(value)
        elif type(value).__name__ == "CachingFileManager" or type(value).__module__.startswith(
            OPEN_FILES
        ):
            with suppress(AttributeError, ValueError, RuntimeError, OSError):  # as when closed
                if isinstance(path := _file_of(value), str | os.PathLike) and os.path.isfile(path):
                    self.paths.append(os.fspath(path))
        elif not isinstance(value, _LOCKS):
            return super().persistent_id(value)
        return 0


def _file_of(value: Any) -> Any:
    """None where the user has it open for writing, since it may then change for other reasons."""
    library = type(value).__module__.partition(".")[0]
    if library == "xarray":
        return value._args[0]
    if library == "h5py":
        file = getattr(value, "_dset", value).file
        return file.filename if file.mode == "r" and not file.swmr_mode else None
    if library == "netCDF4":
        return (value.group() if hasattr(type(value), "group") else value).filepath()
    return value.filename
