"""Scratch space, under Dask's temporary directory."""

import os
import shutil
import tempfile
from contextlib import suppress

import dask

from rebk_dask.errors import InputError, size_text, writing
from rebk_dask.host.temporary import TemporaryFolder, remove_abandoned


def _configured() -> str:
    return os.fspath(dask.config.get("temporary-directory", None) or "")


def scratch_root() -> str:
    root = _configured() or tempfile.gettempdir()
    with writing(root):
        os.makedirs(root, exist_ok=True)
    return root


def scratch_directory() -> TemporaryFolder:
    remove_abandoned(root := scratch_root())
    with writing(root):
        return TemporaryFolder(root)


def remove_abandoned_scratch() -> None:
    """That of processes which were killed."""
    if root := _configured():
        remove_abandoned(root)
        return
    # tempfile passes over a folder that is full, as abandoned scratch may have left the usual one.
    remove_abandoned(usual := os.environ.get("TMPDIR") or "/tmp")
    with suppress(OSError):
        if (root := tempfile.gettempdir()) != usual:
            remove_abandoned(root)


def has_room(directory: str, nbytes: float) -> bool:
    return shutil.disk_usage(directory).free >= 1.05 * nbytes


def has_scratch_room(nbytes: float) -> bool:
    try:
        return os.access(root := scratch_root(), os.W_OK) and has_room(root, nbytes)
    except OSError:
        return False


def require_room(directory: str, nbytes: float, remedy: str) -> None:
    if not has_room(directory, nbytes):
        free = size_text(shutil.disk_usage(directory).free)
        raise InputError(
            f"A needs {size_text(nbytes)} of disk, and {directory} has {free}. {remedy}"
        )


def require_scratch_room(nbytes: float) -> None:
    remedy = "Point Dask's temporary-directory setting at a larger disk, or raise memory_limit."
    require_room(scratch_root(), nbytes, remedy)
