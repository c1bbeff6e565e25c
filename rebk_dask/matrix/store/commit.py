"""Putting a new store in place, so that a failure at any moment leaves a whole one."""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import locket

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.store import layout

_NEXT = "next"


def new_store(target: Location, overwrite: bool) -> AbstractContextManager[Location]:
    """Yields where to write. On success, what was written has become ``target``."""
    return _local(target, overwrite) if target.local else _remote(target, overwrite)


def _description(target: Location) -> dict[str, Any] | None:
    try:
        return layout.read_description(target)
    except layout.DamagedDescription:  # which is a reason to replace the store
        return None


def _holds_a_store(target: Location, overwrite: bool) -> bool:
    """Whether there is something to replace. Only a store of ours is ever replaced."""
    if not target.entries():
        return False
    description = _description(target)
    if description is not None and not description.get("complete"):
        return False
    if description is None and not (target / "checksums" / layout.METADATA).exists():
        raise InputError(f"{target} exists and is not a prepared store. Choose another path.")
    if not overwrite:
        raise InputError(f"{target} exists. Pass overwrite=True (--overwrite) to replace it.")
    return True


@contextmanager
def _alone(path: str) -> Iterator[None]:
    """Keep two runs of prepare from writing the same store."""
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        lock = locket.lock_file(path, timeout=0)
        lock.acquire()
    except locket.LockError:
        raise InputError(f"Another prepare is writing this store; it holds {path}.") from None
    except OSError as error:
        raise InputError(f"Cannot write in {os.path.dirname(path)}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            os.remove(path)


@contextmanager
def _local(target: Location, overwrite: bool) -> Iterator[Location]:
    path = os.path.realpath(target.address)
    partial, replaced = f"{path}.rebk-partial", f"{path}.rebk-replaced"
    with _alone(f"{path}.rebk-lock"):
        if os.path.exists(replaced) and not os.path.exists(path):
            host.patiently(os.rename, replaced, path)  # an earlier run died between its two renames
        _holds_a_store(target, overwrite)
        for leftover in (partial, replaced):
            shutil.rmtree(leftover, ignore_errors=True)
        try:
            layout.write_description(Location(partial), {"complete": False})
            yield Location(partial)
            if os.path.exists(path):
                host.patiently(os.rename, path, replaced)
            host.patiently(os.rename, partial, path)
        finally:
            if os.path.exists(replaced) and not os.path.exists(path):
                host.patiently(os.rename, replaced, path)
            for leftover in (partial, replaced):
                shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def _remote(target: Location, overwrite: bool) -> Iterator[Location]:
    if not _holds_a_store(target, overwrite):
        if _description(target) is not None:  # one of ours that was never finished
            target.remove()
        layout.write_description(target, {"complete": False})
        yield target
        return
    # Object stores cannot rename. The new store is written below the old one, the root's
    # description is pointed at it, and only then is it copied over the old one.
    if "moved_to" in (_description(target) or {}):
        _copy_up(target)
    fresh = target / _NEXT
    fresh.remove()
    try:
        yield fresh
    except BaseException:
        with suppress(OSError):
            fresh.remove()
        raise
    layout.write_description(target, {"complete": True, "moved_to": _NEXT})
    _copy_up(target)


def _copy_up(target: Location) -> None:
    fresh = target / _NEXT
    description = layout.read_description(fresh)
    if description is None:
        raise StoreError(f"{fresh} is missing.")
    root = target.filesystem()[1]
    target.call("invalidate_cache")
    for key in (path.removeprefix(f"{root}/") for path in target.call("find")):
        if key != layout.METADATA and not key.startswith(f"{_NEXT}/"):
            (target / key).call("rm_file")
    for key in (path.removeprefix(f"{root}/{_NEXT}/") for path in fresh.call("find")):
        if key != layout.METADATA:
            (fresh / key).call("cp_file", f"{root}/{key}")
    layout.write_description(target, description)
    fresh.remove()
