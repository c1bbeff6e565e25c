"""Telling one state of a file from another."""

from typing import NamedTuple

from rebk_dask.errors import StoreError


class Version(NamedTuple):
    size: int
    tag: str  # an ETag, a time of change or a hash
    #: False where parts of the file cannot be had, or cannot be told to belong together.
    in_ranges: bool = True


class Changed(StoreError):
    """An input is no longer what it was when it was opened."""


def changed(name: object, deleted: bool = False) -> Changed:
    return Changed(
        f"{name} {'was deleted' if deleted else 'changed'} while it was being read. An answer "
        "must come from one version of the data: run again when nothing is writing to it."
    )
