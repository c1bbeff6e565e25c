"""Writing files so that one appears whole or not at all, and a failure names it."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from rebk_dask import host
from rebk_dask.errors import writing
from rebk_dask.host.temporary import TemporaryFolder, remove_abandoned
from rebk_dask.numeric import Array


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields where to write a file or a folder, which then takes the place of ``path``."""
    path = Path(path)
    remove_abandoned(path.parent)
    with writing(path), TemporaryFolder(path.parent, hidden=True) as folder:
        yield (fresh := Path(folder, "new"))
        if not fresh.is_dir():
            with fresh.open("r+b") as file:  # some disks admit only now that they are full
                os.fsync(file.fileno())
        if fresh.is_dir() and path.exists():
            _exchange(fresh, path)
        else:
            host.patiently(fresh.replace, path)


def _exchange(fresh: Path, path: Path) -> None:
    """The old one waits where no later run would remove it, in case this one is killed."""
    with host.temporary_folder(".rebk-old-", path.parent) as folder:
        old = Path(folder, "old")
        try:
            host.patiently(path.rename, old)
            host.patiently(fresh.replace, path)
        finally:
            if old.exists() and not path.exists():
                shutil.move(old, path)


def save_npy(path: str | os.PathLike[str], values: Array) -> None:
    """Given a real file, NumPy writes through C's buffers, and loses the cause of a failure."""
    with open(path, "wb") as file:
        sink: Any = SimpleNamespace(write=file.write)
        np.save(sink, values)
