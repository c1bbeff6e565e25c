"""The matrix that the methods see: a source's tiles, weighted, damped and perhaps transposed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from rebk_dask.matrix.norms import without_rows
from rebk_dask.matrix.partition import Grid, Partition
from rebk_dask.matrix.raw_files import Access, page_cache_bytes
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array, Tile, adjoint, double

_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """``scale · diag(row_factors) · source``, with ``damp · I`` below it or to its right."""

    source: TileSource
    cache: Cache
    scale: float = 1.0
    row_factors: Mapping[int, Array] | None = None  # for each row of tiles
    damp: float = 0.0
    damp_axis: int = 0
    transposed: bool = False
    gaps: bool = False  # rows whose factor is zero may hold NaN
    variant: int = 0  # tells apart, in the cache, the row factors that one solve goes through

    @cached_property
    def grid(self) -> Grid:
        rows, columns = self.source.grid
        if self.damp and self.damp_axis == 0:
            rows = rows.followed_by(columns)
        elif self.damp:
            columns = columns.followed_by(rows)
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid[0].length, self.grid[1].length

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @cached_property
    def H(self) -> "TiledMatrix":
        """The conjugate transpose."""
        return replace(self, transposed=not self.transposed)

    @cached_property
    def tile_bytes(self) -> Array:
        """What fetching each tile costs. Those of the damping cost nothing."""
        sizes = self.source.tile_bytes()
        sizes = sizes.T if self.transposed else sizes
        missing = [(0, len(side) - have) for side, have in zip(self.grid, sizes.shape, strict=True)]
        return np.pad(sizes, missing)

    @cached_property
    def nbytes(self) -> int:
        return int(self.tile_bytes.sum())

    @cached_property
    def entries(self) -> float:
        """Those that are stored."""
        source = self.source
        return float(
            np.prod(source.shape, dtype=float) if source.nonzeros is None else source.nonzeros.sum()
        )

    @cached_property
    def waits(self) -> bool:
        """Whether reading means waiting for a disk or a network, so that it pays to overlap it."""
        remote = "://" in (self.source.location or "")
        return remote or (not self.source.in_memory and self._page_cache_share < 1)

    @cached_property
    def _page_cache_share(self) -> float:
        return page_cache_bytes() / max(1, self.nbytes)

    def tile(self, i: int, j: int) -> Tile:
        nbytes = int(self.tile_bytes[i, j])
        if self.transposed:
            i, j = j, i
        tile = self._as_it_lies(i, j)
        if tile is None:
            changed = self.scale != 1 or self.row_factors is not None
            nbytes *= double(self.dtype).itemsize // self.dtype.itemsize if changed else 1
            key = i, j, self.scale, self.row_factors is None, self.variant
            tile = self.cache.fetch(key, partial(self._load, i, j), nbytes)
        return adjoint(tile) if self.transposed else tile

    def _as_it_lies(self, i: int, j: int) -> Tile | None:
        """A tile that is in memory and needs no change, and so no place in the cache."""
        rows, columns = self.source.grid
        plain = self.source.in_memory and self.scale == 1 and self.row_factors is None
        if not plain or i >= len(rows) or j >= len(columns):
            return None
        tile = self.source.tile(i, j, Access())
        return tile if tile.dtype == self.dtype else None

    def _load(self, i: int, j: int, access: Access) -> Tile:
        rows, columns = self.source.grid
        if i >= len(rows):
            return self._damping(columns, i - len(rows), j)
        if j >= len(columns):
            return self._damping(rows, i, j - len(columns))
        # Of a matrix too large for the page cache, a share spread evenly is left to stay there.
        # The rest is read around it, or each pass would evict what the next one needs first.
        if self.waits and (i * len(columns) + j) * _GOLDEN % 1 >= self._page_cache_share:
            access = access._replace(direct=True)
        tile = self.source.tile(i, j, access).astype(self.dtype, copy=False)
        if self.row_factors is None:
            return tile if self.scale == 1 else tile.astype(double(self.dtype)) * self.scale
        factors = self.row_factors[i] * self.scale
        if self.gaps:
            tile = without_rows(tile, factors == 0)
        if sparse.issparse(tile):
            return sparse.diags_array(factors, format="csr") @ tile
        return factors[:, None] * tile

    def _damping(self, side: Partition, i: int, j: int) -> Tile:
        shape = int(side.sizes[i]), int(side.sizes[j])
        if i != j:
            return sparse.csr_array(shape)
        return sparse.eye_array(shape[0], format="csr") * self.damp

    def stored_tiles(self, rows: Sequence[int], columns: Sequence[int]) -> list[tuple[int, int]]:
        """The source's tiles behind these rows and columns of tiles."""
        if self.transposed:
            rows, columns = columns, rows
        height, width = map(len, self.source.grid)
        return [(i, j) for i in rows if i < height for j in columns if j < width]

    def for_tiles(self, rows: Sequence[int], columns: Sequence[int]) -> "TiledMatrix":
        """A copy to send to a task, without the weights that it will not need."""
        factors = self.row_factors
        if factors is not None:
            factors = {
                i: factors[i] for i in (columns if self.transposed else rows) if i in factors
            }
        return replace(self, row_factors=factors)

    def fetch_costs(self, blocks: Partition) -> Array:
        """The bytes fetched to read each block of rows."""
        strips, strip_bytes = self.grid[0], self.tile_bytes.sum(axis=1)
        if self.source.in_memory or self.cache.budget >= self.nbytes:
            return blocks.sums(np.repeat(strip_bytes / strips.sizes, strips.sizes))
        pairs = np.unique(blocks.labels() * len(strips) + strips.labels())
        return np.bincount(pairs // len(strips), strip_bytes[pairs % len(strips)], len(blocks))
