"""Reading a source's tiles through the cache, scaled, weighted and without the rows with gaps."""

import threading
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.matrix.csr import nbytes_of
from rebk_dask.matrix.narrow import ScaledTile, is_compact
from rebk_dask.matrix.norms import gap_rows, without_rows
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.linear_maps import LinearMap
from rebk_dask.matrix.tiles.long_side import LongSide
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile, double, is_narrow
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.raw_files import Access, page_cache_bytes

_SMALL_BYTES = 2**24
_COMPILED_BYTES, _SHORT_ROW = 2**27, 32  # NumPy starts a loop of its own for each row
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


@dataclass(frozen=True, eq=False)
class WeightedTiles:
    """``scale · diag(√weights) · source``, on the source's own grid."""

    source: TileSource
    cache: Cache
    scale: float
    long: LongSide | None
    variant: int
    pass_bytes: int  # all that a pass reads, which shares the page cache with these tiles
    # Of each thread, since all the tiles of a strip and its b ask for the same.
    _last_strip: dict[int, tuple[int, Any]] = field(default_factory=dict, init=False)

    @cached_property
    def reweighted(self) -> bool:
        return self.long is not None and (self.long.weights is not None or self.long.gaps_in_A)

    @cached_property
    def changed(self) -> bool:
        """Whether the tiles differ from the source's. Unless narrow, they are then copies."""
        return self.scale != 1 or self.reweighted

    @cached_property
    def remote(self) -> bool:
        beside = () if self.long is None else self.long.needs([]).values()
        return any(source.downloads for source in (self.source, *(tiles for tiles, _ in beside)))

    @cached_property
    def waits(self) -> bool:
        """Whether reading means waiting for a disk or a network."""
        on_disk = not (self.source.in_memory or self.source.evaluation)
        return self.source.downloads is not None or (on_disk and self._page_cache_share < 1)

    @cached_property
    def _page_cache_share(self) -> float:
        return page_cache_bytes() / max(1, self.pass_bytes)

    def key(self, i: int, j: int) -> Hashable:
        """That of a tile in the cache."""
        return i, j, self.scale, self.reweighted, self.variant

    def tile(self, i: int, j: int, nbytes: int) -> Tile:
        """``nbytes`` is what it takes in the source."""
        source = self.source
        at_hand = source.in_memory and not self.changed
        if at_hand and self._will_do(tile := source.tile(i, j, Access())):
            return tile  # which needs no place in the cache
        if self.widens or source.narrow is None:
            nbytes *= (double(source.dtype) if self.changed else source.dtype).itemsize
            nbytes //= source.stored.itemsize
        key = self.key(i, j)
        guessed = source.sparse and source.evaluation and not self.cache.holds(key)
        tile = self.cache.fetch(key, partial(self._load, i, j), nbytes)
        if guessed:
            self.cache.recount(key, nbytes_of(tile) - nbytes)
        return tile

    @cached_property
    def widens(self) -> bool:
        """Whether narrow tiles are so few that widening them once is quicker than a kernel."""
        wide = self.pass_bytes * self.source.widening
        return self.source.narrow is not None and wide < min(_SMALL_BYTES, self.cache.budget)

    def _will_do(self, tile: Tile) -> bool:
        if self.source.matrix_free or isinstance(tile, ScaledTile):
            return True
        narrow = is_narrow(tile.dtype) and tile.dtype.isnative and not self.widens
        return narrow or tile.dtype == self.source.dtype

    def _load(self, i: int, j: int, access: Access) -> Tile:
        source, across = self.source, len(self.source.grid[1])
        # Of a matrix too large for the page cache, a share spread evenly is left to stay there.
        # The rest is read around it, or each pass would evict what the next one needs first.
        if self.waits and (i * across + j) * _GOLDEN % 1 >= self._page_cache_share:
            access = access._replace(direct=True)
        tile = source.tile(i, j, access)
        if not self._will_do(tile):
            swapped = is_narrow(tile.dtype) and not self.widens
            tile = tile.astype(tile.dtype.name if swapped else source.dtype)
        factors = self.beside(i, tile if across == 1 else None)[0] if self.reweighted else None
        return self._scaled(tile, factors)

    def _scaled(self, tile: Tile, factors: Array | None) -> Tile:
        if isinstance(tile, LinearMap):
            return replace(tile, factors=self.scale * (1 if factors is None else factors[:, None]))
        if factors is not None and self.long is not None and self.long.gaps_in_A:
            tile = without_rows(tile, factors == 0)
        if self.changed and is_compact(tile):
            return ScaledTile.of(tile, self.scale * (1 if factors is None else factors))
        if factors is None:
            return tile if self.scale == 1 else tile.astype(double(tile.dtype)) * self.scale
        factors = factors if self.scale == 1 else factors * self.scale
        if sparse.issparse(tile):
            return sparse.diags_array(factors, format="csr") @ tile
        if self.pass_bytes >= _COMPILED_BYTES and tile.shape[1] <= _SHORT_ROW:
            from rebk_dask.emitted import weighting

            if weighting.can_read(tile, factors):
                return weighting.scaled_rows(tile, factors)
        return factors[:, None] * tile

    def beside(self, i: int, whole: Tile | None = None) -> tuple[Array | None, Array | None, int]:
        """`LongSide.read` for strip i, which may be at hand ``whole``."""
        assert self.long is not None
        (rows, columns), thread, gaps = self.source.grid, threading.get_ident(), None
        if self._last_strip.get(thread, (None,))[0] != i:
            if self.long.scans:
                tiles = (self.source.tile(i, j, Access()) for j in range(len(columns)))
                gaps = np.logical_or.reduce(
                    list(map(gap_rows, tiles if whole is None else [whole]))
                )
            self._last_strip[thread] = i, self.long.read(rows.span(i), gaps)
        return self._last_strip[thread][1]

    def downloads_of(self, places: list[tuple[int, int]]) -> Iterator[Part]:
        """What reading these tiles would fetch."""
        for place in places:
            if not self.cache.holds(self.key(*place)):
                yield from self.source.remote_parts(*place)

    def downloads_beside(self, i: int) -> Iterator[Part]:
        """What `beside` would fetch."""
        needs = {} if self.long is None else self.long.needs([self.source.grid[0].span(i)])
        for source, places in needs.values():
            yield from (part for place in places for part in source.remote_parts(*place))


class OwnRows:
    """A streamed b, from the row ``start`` on."""

    def __init__(self, tiles: WeightedTiles, start: int) -> None:
        self._tiles, self._start = tiles, start

    def __getitem__(self, rows: slice, /) -> Array:
        """Rows within one strip. Those that damping added have no columns, which means zeros."""
        strips = self._tiles.source.grid[0]
        rows = slice(rows.start + self._start, rows.stop + self._start)
        if rows.start >= strips.length:
            return np.empty((rows.stop - rows.start, 0))
        ((i, inside, _),) = strips.locate(rows)
        b = self._tiles.beside(i)[1]
        assert b is not None
        return b[inside]
