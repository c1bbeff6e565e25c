"""Scratch space, under Dask's temporary directory."""

import os
import shutil
import tempfile

import dask

from rebk_dask import host
from rebk_dask.errors import InputError, size_text


def scratch_root() -> str:
    root = os.fspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    os.makedirs(root, exist_ok=True)
    return root


def scratch_directory() -> tempfile.TemporaryDirectory[str]:
    return host.temporary_folder("rebk-", scratch_root())


def has_room(directory: str, nbytes: float) -> bool:
    return shutil.disk_usage(directory).free >= 1.05 * nbytes


def require_room(directory: str, nbytes: float, remedy: str) -> None:
    if not has_room(directory, nbytes):
        free = size_text(shutil.disk_usage(directory).free)
        raise InputError(
            f"A needs {size_text(nbytes)} of disk, and {directory} has {free}. {remedy}"
        )


def require_scratch_room(nbytes: float) -> None:
    remedy = "Point Dask's temporary-directory setting at a larger disk, or raise memory_limit."
    require_room(scratch_root(), nbytes, remedy)
