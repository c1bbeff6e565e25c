"""Putting a new store or new rows in place, so that a failure at any moment leaves a whole one.

Only files that `layout` names are ever deleted. What else a user keeps in a store stays there.
"""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any

from rebk_dask import host
from rebk_dask.errors import InputError, StoreError, warn
from rebk_dask.matrix.store import layout
from rebk_dask.matrix.store.prepared import PreparedMatrix
from rebk_dask.result.files import replacing
from rebk_dask.result.nesting import parse_json
from rebk_dask.storage import lease
from rebk_dask.storage.backends.web import is_web
from rebk_dask.storage.location import Location, concurrently
from rebk_dask.storage.locks import alone

_BUSY = "Another prepare is writing this store"


def new_store(target: Location, overwrite: bool) -> AbstractContextManager[Location]:
    """Yields where to write. On success, what was written has become ``target``."""
    _refuse_web(target)
    return _local(target, overwrite) if target.local else _remote(target, overwrite)


@contextmanager
def existing_store(target: Location) -> Iterator[Location | None]:
    """To its only writer, cleared of what an interrupted one left. None if there is none."""
    _refuse_web(target)
    if not (target.local or _holds_a_store(target, overwrite=True)):
        yield None
        return
    with _locked(target) if target.local else lease.Lease(target, _BUSY, "prepare") as held:
        root = target if target.local else replace(target, fence=held)
        if not _holds_a_store(target, overwrite=True):
            yield None
            return
        PreparedMatrix.open(target)  # which checks the description that is about to be followed
        description = layout.read_description(target) or {}
        if "moved_to" in description:
            _move_in(root, root / description["moved_to"])
        elif "appending" in description:
            _complete_append(root, description)
        _delete_staging(root)
        yield root


def _refuse_web(target: Location) -> None:
    if is_web(target.address):
        raise InputError(f"Cannot write {target}: a web address can only be read.")


def staging_in(store: Location) -> Location:
    return store / f"next-{uuid.uuid4().hex[:16]}"


def discard(staging: Location) -> None:
    """It is ours alone, whoever has the lease."""
    with suppress(OSError):
        _delete_folder(replace(staging, fence=None))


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
        ours = layout.FOLDER.fullmatch(name) or layout.STAGING.fullmatch(name)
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


def _beside(target: Location) -> tuple[str, str, str]:
    path = os.path.realpath(target.address)
    return path, f"{path}.rebk-partial", f"{path}.rebk-replaced"


@contextmanager
def _locked(target: Location) -> Iterator[Any]:
    path, partial, replaced = _beside(target)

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
        yield tidy


@contextmanager
def _local(target: Location, overwrite: bool) -> Iterator[Location]:
    path, partial, replaced = _beside(target)
    with _locked(target) as tidy:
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
        elif is_folder and layout.STAGING.fullmatch(key):
            with suppress(OSError):
                _dissolve(entry.path, heir and os.path.join(heir, key))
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
    old = _description(target) or {}
    _delete_staging(target, but=old.get("moved_to") or old.get("appending", {}).get("folder"))
    fresh = staging_in(target)
    try:
        yield fresh
        _holds_a_store(target, overwrite=True)  # still, after what may have been hours
        description = _description(fresh)
        held.renew()
        if description is None:
            raise StoreError(f"{fresh} was deleted while it was being written.")
    except BaseException:
        discard(fresh)
        raise
    # A write that seems to fail may have been made, so from here on the staging store stays.
    layout.write_description(target, {"complete": True, "moved_to": fresh.name})
    try:
        _move_in(target, fresh)
    except OSError as error:
        held()  # or else it is another's store that is there
        raise StoreError(
            f"{error} The new store has replaced the old one at {target}, and can be used. "
            "The next overwrite clears up."
        ) from None
    with suppress(StoreError):  # the store is in place, and the next overwrite clears up
        _delete_staging(target)


def _move_in(target: Location, fresh: Location) -> None:
    keys = [key for key in _own_keys(fresh) if key != layout.METADATA]
    if (description := _description(fresh)) is None:
        raise StoreError(f"{fresh} was deleted while it was being moved.")
    _delete(target, but=[layout.METADATA, *keys])
    concurrently(lambda key: (fresh / key).copy_to(target / key), keys)
    layout.write_description(target, description)


# An append writes the files that differ into a folder within the store. One write of the root's
# description, which tells readers to look there first, commits it. Then the files are moved.


def commit_append(store: Location, description: dict[str, Any]) -> dict[str, Any]:
    """``description`` names that folder. Returns it as it will be read."""
    staging = store / description["appending"]["folder"]
    try:
        for name in ("A", *description["arrays"]):
            _keep_attributes(store / name / layout.METADATA, staging / name / layout.METADATA)
        if isinstance(store.fence, lease.Lease):
            store.fence.renew()
    except BaseException:
        discard(staging)
        raise
    # A write that seems to fail may have been made, so from here on the folder stays.
    try:
        description = _publish(store, staging, description)
    except OSError as error:
        raise StoreError(
            f"{store.redact(str(error))} {store} is whole, but may or may not have the new rows. "
            "Look at its shape before you append them again."
        ) from None
    try:
        description = _complete_append(store, description)
        _delete_folder(staging)
    except OSError as error:  # no failure, or the rows would be appended a second time
        warn(
            f"{store.redact(str(error))} The rows have been appended to {store}, which can be "
            "used. The next append or overwrite clears up."
        )
    return description


def _attributes(metadata: Location) -> dict[str, Any]:
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        return dict(parse_json(metadata.read_bytes())["attributes"])
    return {}


def _keep_attributes(old: Location, new: Location) -> None:
    if attributes := _attributes(old):
        new.write(json.dumps(parse_json(new.read_bytes()) | {"attributes": attributes}).encode())


def _publish(store: Location, staging: Location, description: dict[str, Any]) -> dict[str, Any]:
    attributes = _attributes(store / layout.METADATA)
    written = layout.write_description(staging if store.local else store, description, attributes)
    if store.local:
        _move(staging, store, layout.METADATA)
    return written


def _move(staging: Location, store: Location, key: str) -> None:
    source, target = staging / key, store / key
    if not store.local:
        source.copy_to(target)
        return
    os.makedirs(os.path.dirname(target.address), exist_ok=True)
    try:
        host.patiently(os.replace, source.address, target.address)
    except OSError as error:
        if error.errno != errno.EXDEV:  # where a folder of the store is a link to another disk
            raise
        with replacing(target.address) as beside:
            shutil.copyfile(source.address, beside)
        source.delete()


def _complete_append(store: Location, description: dict[str, Any]) -> dict[str, Any]:
    staging = store / description["appending"]["folder"]
    # Other tools learn of the new rows from an array's metadata, so those come last.
    keys = [key for key in _own_keys(staging) if key != layout.METADATA]
    for is_last in (False, True):
        some = [key for key in keys if key.endswith(layout.METADATA) == is_last]
        concurrently(lambda key: _move(staging, store, key), some)
    settled = {key: value for key, value in description.items() if key != "appending"}
    return _publish(store, staging, settled)


def _delete_folder(staging: Location) -> None:
    if not staging.local:
        _delete(staging)
    elif os.path.isdir(staging.address):
        with suppress(OSError):  # it holds what we did not write
            _dissolve(staging.address, None)


def _own_keys(store: Location) -> list[str]:
    return list(filter(layout.FILE.fullmatch, store.listing(deep=True)))


def _delete(store: Location, but: Iterable[str] = ()) -> None:
    keys = {*_own_keys(store)}.difference(but)
    if layout.METADATA in keys:  # first, so that a reader does not take the store for damaged
        (store / layout.METADATA).delete()
    concurrently(lambda key: (store / key).delete(), sorted(keys - {layout.METADATA}))


def _delete_staging(target: Location, but: str | None = None) -> None:
    for name in _names(target):
        if layout.STAGING.fullmatch(name) and name != but:
            _delete_folder(target / name)
