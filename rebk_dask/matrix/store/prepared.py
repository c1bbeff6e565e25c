"""Opening a prepared store, and what users can ask of it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from scipy import sparse

from rebk_dask.errors import InputError, StoreError
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.store import layout
from rebk_dask.matrix.store.files import REMEDY, Description
from rebk_dask.matrix.store.tiles import StoreTiles, StripTiles, whole_array
from rebk_dask.matrix.stream import check_chunks
from rebk_dask.numeric import Array, Tile, storage_dtype
from rebk_dask.result import views
from rebk_dask.storage import lease
from rebk_dask.storage.location import Location
from rebk_dask.storage.raw_files import Access


def _names(root: Location) -> list[str]:
    with suppress(StoreError):  # they would only make a message more exact
        return list(root.listing())
    return []


def _check(root: Location, description: dict[str, Any]) -> None:
    version = description.get("format_version")
    if version not in range(1, layout.FORMAT_VERSION + 1):
        raise StoreError(
            f"{root} has store format version {version}, and this release reads up to version "
            f"{layout.FORMAT_VERSION}. Upgrade rebk-dask."
        )
    if not description.get("complete"):
        raise StoreError(f"{root} is incomplete: prepare did not finish. Run it again.")
    if description.get("checksum") != layout.description_checksum(description):
        raise StoreError(f"{root / layout.METADATA} has been altered. {REMEDY}")
    if "appending" in description and not layout.STAGING.fullmatch(
        description["appending"]["folder"]
    ):
        raise StoreError(f"{root / layout.METADATA} has been altered. {REMEDY}")


class PreparedMatrix(Description):
    """A store laid out for solving, as `prepare` and `open_matrix` return it.

    Attributes
    ----------
    shape : tuple of int
        The rows and columns of A.
    dtype : numpy.dtype
        The type of its entries.
    block_size : tuple of int
        The shape of a tile, which is one stored chunk.
    sparse : bool
        Whether the tiles are in CSR form.
    compressed : bool
        Whether they are compressed with zstd.
    column_names : tuple of str or None
        The names of A's columns, if the source was a table.
    target_names : tuple of str or None
        The same for b.
    path : str
        The store's directory or URL.
    """

    ndim = 2

    @classmethod
    def open(cls, root: Location) -> "PreparedMatrix":
        description = layout.read_description(root)
        if description is None:
            if layout.looks_damaged(root):
                raise StoreError(f"{root / layout.METADATA} is missing or altered. {REMEDY}")
            if not root.exists():
                raise InputError(f"{root} does not exist.")
            if not root.local and any(map(lease.FILE.fullmatch, _names(root))):
                raise StoreError(f"{root} is incomplete: prepare did not finish. Run it again.")
            raise InputError(f"{root} is not a prepared store. Make one from it with prepare.")
        _check(root, description)
        while "moved_to" in description:
            staging = root / description["moved_to"]
            if (staged := layout.read_description(staging)) is not None:
                _check(staging, staged)
                if "moved_to" in staged:
                    raise StoreError(f"{staging / layout.METADATA} has been altered. {REMEDY}")
                root, description = staging, staged
            # The overwrite may have ended between the two requests.
            elif (now := layout.read_description(root.through(None))) and now != description:
                _check(root, description := now)
            else:
                raise StoreError(f"{staging / layout.METADATA} is missing. {REMEDY}")
        check_chunks(description["shape"], description["tile_shape"], root)
        return cls(root, description)

    def array(self, name: str) -> Array:
        """One of the arrays beside the tiles, whole and verified."""
        return whole_array(self, name)

    @cached_property
    def b(self) -> Array | None:
        """The right-hand side, if the source held one."""
        return self.array("b") if "b" in self.description["arrays"] else None

    def to_dask(self) -> da.Array:
        """A lazy Dask array with a chunk for each tile. Its reads are verified."""
        grid = regular_grid(self.shape, self.block_size)
        dtype = storage_dtype(self.dtype) if self.sparse else self.dtype
        empty = np.empty((0, 0), dtype)
        return da.map_blocks(
            _ChunkReader(self),
            name=f"tile-{self.description['checksum']}",
            chunks=tuple(tuple(side.sizes.tolist()) for side in grid),
            meta=sparse.csr_array(empty) if self.sparse else empty,
            dtype=dtype,
        )

    def verify(self) -> None:
        """Read the whole store, and raise StoreError naming whatever is damaged."""
        for name, entry in self.description["arrays"].items():
            if "chunks" not in entry:
                self.array(name)
                continue
            strips = StripTiles(self, name)
            for i, j in np.ndindex(strips.checksums.shape):
                strips.tile(i, j, Access())
        tiles = StoreTiles(self)

        def fault(place: tuple[int, ...]) -> str | None:
            try:
                tiles.tile(place[0], place[1], Access())
            except StoreError as error:
                return str(error).removesuffix(f" {REMEDY}")
            return None

        with ThreadPoolExecutor(CPU_COUNT) as pool:
            faults = list(filter(None, pool.map(fault, np.ndindex(tiles.checksums.shape))))
        if faults:
            more = [f"... and {len(faults) - 20} more."] if len(faults) > 20 else []
            raise StoreError("\n".join([*faults[:20], *more, REMEDY]))

    def _repr_html_(self) -> str:
        return views.matrix(self)

    def __repr__(self) -> str:
        kind = "sparse" if self.sparse else "dense"
        return (
            f"<PreparedMatrix {self.path!r}: {self.shape[0]} × {self.shape[1]} {self.dtype}, "
            f"{kind}, in tiles of {self.block_size[0]} × {self.block_size[1]}>"
        )


class _ChunkReader:
    """Opens the tiles at the first read, so that building a Dask array reads nothing."""

    def __init__(self, store: PreparedMatrix) -> None:
        self.store = store

    @cached_property
    def tiles(self) -> StoreTiles:
        return StoreTiles(self.store)

    def __call__(self, block_id: Any = None) -> Tile:
        return self.tiles.tile(block_id[0], block_id[1], Access())
