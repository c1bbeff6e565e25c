"""Putting a new store in place, so that a failure at any moment leaves a whole one.

Only files that `layout` names are ever deleted. What else a user keeps in a store stays there.
"""

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.store import layout
from rebk_dask.storage import lease
from rebk_dask.storage.backends.web import is_web
from rebk_dask.storage.location import Location, concurrently
from rebk_dask.storage.locks import alone

_STAGING = re.compile(r"next-[0-9a-f]{16}")
_BUSY = "Another prepare is writing this store"


def new_store(target: Location, overwrite: bool) -> AbstractContextManager[Location]:
    """Yields where to write. On success, what was written has become ``target``."""
    if is_web(target.address):
        raise InputError(f"Cannot write {target}: a web address can only be read.")
    return _local(target, overwrite) if target.local else _remote(target, overwrite)


def _description(target: Location) -> dict[str, Any] | None:
    try:
        return layout.read_description(target)
    except layout.DamagedDescription:  # which is a reason to replace the store
        return None


def _names(target: Location) -> set[str]:
    return {name.rstrip("/") for name in target.listing() if not lease.FILE.fullmatch(name)}


def _emptied(target: Location, names: set[str]) -> Iterator[str]:
    """Folders of a store that outlast their files, as they do on some servers."""
    for name in () if target.local else names:
        ours = layout.FOLDER.fullmatch(name) or _STAGING.fullmatch(name)
        if ours and (target / name).stat() is None and not (target / name).listing(deep=True):
            yield name


def _holds_a_store(target: Location, overwrite: bool) -> bool:
    """Whether there is something to replace. Only a store of ours is ever replaced."""
    file, names = target.stat(), _names(target)
    is_file = file is not None and (target.local or file.size)  # or else it marks the folder
    if not names and not is_file:
        return False
    description = _description(target) if names else None
    if description is None and not names.difference(_emptied(target, names)) and not is_file:
        return False
    if description is None and not layout.looks_damaged(target, listed=True):
        raise InputError(f"{target} exists and is not a prepared store. Choose another path.")
    if description is not None and not description.get("complete"):
        return False
    if not overwrite:
        raise InputError(f"{target} exists. Pass overwrite=True (--overwrite) to replace it.")
    if description and description.get("checksum") == layout.description_checksum(description):
        own = description.get("arrays", layout.ARRAYS)
        foreign = names.intersection(layout.ARRAYS).difference(own)
        if added := sorted(foreign.difference(_emptied(target, foreign))):
            raise InputError(
                f"{target / added[0]} was not written by prepare, which may need that name. "
                "Move it, or choose another path."
            )
    return True


# On a disk, the new store is written beside the old one, and renamed.


@contextmanager
def _local(target: Location, overwrite: bool) -> Iterator[Location]:
    path = os.path.realpath(target.address)
    partial, replaced = f"{path}.rebk-partial", f"{path}.rebk-replaced"

    def tidy() -> None:
        if os.path.exists(replaced) and not os.path.exists(path):  # between the two renames
            host.patiently(os.rename, replaced, path)
        for leftover, heir in ((partial, None), (replaced, path)):
            with suppress(OSError):
                if not layout.is_foreign_group(Location(leftover)):
                    _dissolve(leftover, heir)

    with suppress(OSError):  # the lock says what is wrong
        os.makedirs(os.path.dirname(path), exist_ok=True)
    with alone(f"{path}.rebk-lock", _BUSY, "prepare"):
        tidy()
        _holds_a_store(target, overwrite)
        for leftover in filter(os.path.lexists, (partial, replaced)):
            raise InputError(f"{leftover} is in the way, and holds what prepare did not write.")
        try:
            layout.write_description(Location(partial), {"complete": False})
            yield Location(partial)
            if os.path.exists(path):
                _holds_a_store(target, overwrite)  # still, after what may have been hours
                host.patiently(os.rename, path, replaced)
            host.patiently(os.rename, partial, path)
        finally:
            tidy()


def _dissolve(store: str, heir: str | None, prefix: str = "") -> None:
    """Delete a store's own files, move the others to ``heir``, and follow no link."""
    if os.path.islink(store):
        return
    with os.scandir(os.path.join(store, prefix)) as found:
        entries = sorted(found, key=lambda entry: entry.name == layout.METADATA)
    for entry in entries:
        key, is_folder = prefix + entry.name, entry.is_dir(follow_symlinks=False)
        if is_folder and layout.FOLDER.fullmatch(key):
            with suppress(OSError):
                _dissolve(store, heir, f"{key}/")
        elif not is_folder and layout.FILE.fullmatch(key):
            os.remove(entry.path)
        elif entry.is_symlink() and layout.FOLDER.fullmatch(key):
            os.remove(entry.path)  # it stood for a folder of the store. What it led to stays.
        elif heir is not None and not os.path.lexists(moved := os.path.join(heir, key)):
            os.makedirs(os.path.dirname(moved), exist_ok=True)
            host.patiently(os.rename, entry.path, moved)
    os.rmdir(os.path.join(store, prefix))


# A bucket cannot rename. The new store is written below the old one, the root's description is
# pointed at it, and only then is it copied over the old one.


@contextmanager
def _remote(target: Location, overwrite: bool) -> Iterator[Location]:
    _holds_a_store(target, overwrite)  # before so much as a lease is written there
    with lease.Lease(target, _BUSY, "prepare") as held:
        fenced = replace(target, fence=held)
        if _holds_a_store(target, overwrite):
            yield from _replacement(fenced, held)
        else:
            yield from _first(fenced)


def _first(target: Location) -> Iterator[Location]:
    layout.write_description(target, {"complete": False})
    _delete_staging(target)
    _delete(target, but={layout.METADATA})
    try:
        yield target
    except BaseException:
        # The description stays, to show whose the files are that a worker may still write.
        with suppress(OSError):
            if not (_description(target) or {}).get("complete"):
                _delete(target, but={layout.METADATA})
        raise


def _replacement(target: Location, held: lease.Lease) -> Iterator[Location]:
    _delete_staging(target, but=(_description(target) or {}).get("moved_to"))
    fresh = target / (staging := f"next-{uuid.uuid4().hex[:16]}")
    try:
        yield fresh
        _holds_a_store(target, overwrite=True)  # still, after what may have been hours
        description, keys = _description(fresh), _own_keys(fresh)
        held.renew()
        if description is None:
            raise StoreError(f"{fresh} was deleted while it was being written.")
    except BaseException:
        with suppress(OSError):
            _delete(replace(fresh, fence=None))  # which is ours alone, whoever has the lease
        raise
    # A write that seems to fail may have been made, so from here on the staging store stays.
    layout.write_description(target, {"complete": True, "moved_to": staging})
    try:
        _delete(target, but=[layout.METADATA, *keys])
        keys.remove(layout.METADATA)
        concurrently(lambda key: (fresh / key).copy_to(target / key), keys)
        layout.write_description(target, description)
    except OSError as error:
        held()  # or else it is another's store that is there
        raise StoreError(
            f"{error} The new store has replaced the old one at {target}, and can be used. "
            "The next overwrite clears up."
        ) from None
    with suppress(StoreError):  # the store is in place, and the next overwrite clears up
        _delete_staging(target)


def _own_keys(store: Location) -> list[str]:
    return list(filter(layout.FILE.fullmatch, store.listing(deep=True)))


def _delete(store: Location, but: Iterable[str] = ()) -> None:
    keys = {*_own_keys(store)}.difference(but)
    if layout.METADATA in keys:  # first, so that a reader does not take the store for damaged
        (store / layout.METADATA).delete()
    concurrently(lambda key: (store / key).delete(), sorted(keys - {layout.METADATA}))


def _delete_staging(target: Location, but: str | None = None) -> None:
    for name in _names(target):
        if _STAGING.fullmatch(name) and name != but:
            _delete(target / name)
