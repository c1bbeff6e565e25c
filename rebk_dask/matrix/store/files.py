"""One version of a store: what it says of itself, where its files are, and what went wrong."""

from math import prod
from typing import Any

import numpy as np

from rebk_dask.errors import StoreError
from rebk_dask.matrix.store import layout
from rebk_dask.matrix.store.growth import Grown, continues
from rebk_dask.numeric import Array
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import Access
from rebk_dask.storage.versions import Changed

REMEDY = "Restore it from a copy, or prepare it again with overwrite=True."


class Description:
    def __init__(self, root: Location, description: dict[str, Any]) -> None:
        self.root, self.description = root, description
        self.path = str(root)
        self.shape: tuple[int, int] = tuple(description["shape"])
        self.block_size: tuple[int, int] = tuple(description["tile_shape"])
        self.dtype = np.dtype(description["dtype"])
        self.sparse: bool = description["sparse"]
        self.compressed: bool = description["compressed"]
        names = description["column_names"]
        self.column_names = None if names is None else tuple(names)
        self.target_names = tuple(description.get("target_names") or ()) or None


def is_unchanged(store: Description) -> bool:
    return continues(layout.read_description(store.root), store.description)


def file_of(store: Description, key: str) -> Location:
    """Until an append is over, what it has written may still be in its own folder."""
    if (appending := store.description.get("appending")) is None:
        return store.root / key
    name, strip = layout.strip_of(key) or ("", 0)
    is_old = strip < appending["first_strips"].get(name, 0)
    return store.root / key if is_old else store.root / appending["folder"] / key


def read_file(store: Description, key: str, access: Access = Access()) -> Array:
    try:
        return file_of(store, key).read(access)
    except FileNotFoundError:
        if "appending" not in store.description:
            raise
    return (store.root / key).read(access)


def store_error(store: Description, what: str) -> StoreError:
    now = layout.read_description(store.root.through(None))
    if now is None:
        return Changed(f"{store.path} has been deleted or replaced since it was opened. {what}.")
    if continues(now, store.description) and now["shape"] != store.description["shape"]:
        return Grown(f"{store.path} has gained rows since it was opened. Open it again.")
    if not continues(now, store.description):
        return Changed(f"{store.path} has been replaced since it was opened. Open it again.")
    return StoreError(f"{what}. {REMEDY}")


def bad_array(store: Description, name: str, fault: str) -> StoreError:
    return store_error(store, f"The array {name} of {store.path} is {fault}")


def small_arrays(store: Description) -> list[Part]:
    """The files beside the tiles that a solve reads whole."""
    return [
        file_of(store, f"{name}/{layout.chunk_key(len(entry['shape']))}").part(
            0, prod(entry["shape"]) * np.dtype(entry["dtype"]).itemsize
        )
        for name, entry in store.description["arrays"].items()
        if "chunks" not in entry
    ]
