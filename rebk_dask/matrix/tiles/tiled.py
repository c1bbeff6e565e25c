"""The matrix that the methods see: weighted tiles, stacked on a penalty, damped and transposed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.matrix.narrow import widened
from rebk_dask.matrix.partition import Grid, Partition, count
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.cutting import side_by_side
from rebk_dask.matrix.tiles.linear_maps import EXACT, Noise
from rebk_dask.matrix.tiles.long_side import LongSide
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.matrix.tiles.weighted import WeightedTiles
from rebk_dask.numeric import Array, Tile, adjoint
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.location import reading_ahead
from rebk_dask.storage.raw_files import Access

_SPARSE_SHARE = 0.1  # of the places that a dense part and a sparse one fill, for a sparse whole
_PENALTY_VARIANT = -2


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """``scale · diag(√weights) · source``, with ``damp · I`` below it or to its right.

    A ``penalty`` takes the place of ``damp · I``, always below. ``damp`` is then its least entry,
    and so still a lower bound on the singular values. A penalty that is a matrix lies ``below`` the
    source, and the two are the body that is damped. Its tiles are cut to the source's columns only
    for those who ask for part of its rows' length.
    """

    source: TileSource
    cache: Cache
    scale: float = 1.0
    long: LongSide | None = None
    damp: float = 0.0
    damp_axis: int = 0
    penalty: dict[int, Array] | None = None  # a diagonal, in a piece for each column of tiles
    transposed: bool = False
    variant: int = 0  # tells apart, in the cache, the weights that one solve goes through
    below: "TiledMatrix | None" = None
    noise: Noise = EXACT

    def of_penalty(self, source: TileSource) -> "TiledMatrix":
        """A matrix to go below this one."""
        return TiledMatrix(source, self.cache, variant=_PENALTY_VARIANT)

    @cached_property
    def weighted(self) -> WeightedTiles:
        """What reads the source's own tiles."""
        return WeightedTiles(
            self.source, self.cache, self.scale, self.long, self.variant, self.nbytes
        )

    def beside(self, i: int) -> tuple[Array | None, Array | None, int]:
        """`LongSide.read` for the source's strip i."""
        return self.weighted.beside(i)

    @cached_property
    def parts(self) -> list["TiledMatrix"]:
        """The matrices whose sources make the body."""
        return [self] if self.below is None else [self, self.below]

    @cached_property
    def body(self) -> Grid:
        """The grid before it is damped or transposed."""
        rows, columns = self.source.grid
        return rows if self.below is None else rows.followed_by(self.below.grid[0]), columns

    @cached_property
    def grid(self) -> Grid:
        rows, columns = self.body
        if self.penalty is not None or (self.damp and self.damp_axis == 0):
            rows = rows.followed_by(columns)
        elif self.damp:
            columns = columns.followed_by(rows)
        return (columns, rows) if self.transposed else (rows, columns)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.grid[0].length, self.grid[1].length

    @cached_property
    def dtype(self) -> np.dtype:
        """In the source's precision. The tiles of a real part stay real."""
        complex_below = self.below is not None and self.below.dtype.kind == "c"
        return np.result_type(self.source.dtype, *[np.complex64] * complex_below)

    @cached_property
    def sparse(self) -> bool:
        kinds = {part.source.sparse for part in self.parts}
        if self.matrix_free or len(kinds) == 1:
            return kinds == {True}
        return self.entries < _SPARSE_SHARE * self.body[0].length * self.body[1].length

    def sparse_in(self, strips: Sequence[int]) -> bool:
        """Whether these strips are, which may be so of one part and not of the whole."""
        if self.below is None or self.transposed:
            return self.sparse
        own = len(self.source.grid[0])
        if strips[-1] < own:
            return self.source.sparse
        return self.below.sparse if strips[0] >= own else self.sparse

    @cached_property
    def matrix_free(self) -> bool:
        """Whether some part has only products, and no entries."""
        return any(part.source.matrix_free for part in self.parts)

    @property
    def in_row_blocks(self) -> bool:
        """Whether it is tall, and made of operators whose entries can be found one by one."""
        several = self.source.matrix_free and len(self.source.grid[0]) > 1
        return several and not self.transposed and self.shape[0] >= self.shape[1]

    @cached_property
    def H(self) -> "TiledMatrix":
        """The conjugate transpose."""
        return replace(self, transposed=not self.transposed)

    @cached_property
    def tile_bytes(self) -> Array:
        """What fetching each tile costs. Those of the damping cost nothing."""
        sizes = self.source.tile_bytes()
        if self.below is not None:
            shares = self.body[1].sizes / self.body[1].length
            below = np.outer(self.below.tile_bytes.sum(axis=1), shares)
            sizes = np.vstack([sizes, np.ceil(below).astype(sizes.dtype)])
        sizes = sizes.T if self.transposed else sizes
        padded = np.zeros([len(side) for side in self.grid], sizes.dtype)
        padded[: sizes.shape[0], : sizes.shape[1]] = sizes
        return padded

    @cached_property
    def nbytes(self) -> int:
        return int(self.tile_bytes.sum())

    @cached_property
    def wide_bytes(self) -> int:
        """With narrow tiles widened, which is what their arithmetic goes by."""
        return self.nbytes * self.source.widening

    @cached_property
    def entries(self) -> float:
        """Those that are stored."""
        source = self.source
        own = (
            np.prod(source.shape, dtype=float) if source.nonzeros is None else source.nonzeros.sum()
        )
        return float(own) + (0 if self.below is None else self.below.entries)

    @cached_property
    def waits(self) -> bool:
        """Whether reading means waiting for a disk or a network, so that it pays to overlap it."""
        return self.weighted.waits or (self.below is not None and self.below.waits)

    def tile(self, i: int, j: int) -> Tile:
        """It may be narrow, or a `ScaledTile`."""
        nbytes = int(self.tile_bytes[i, j])
        if self.transposed:
            i, j = j, i
        if i >= len(self.body[0]) or j >= len(self.body[1]):
            tile = self.cache.fetch(self.weighted.key(i, j), lambda _: self._damping(i, j), 0)
        elif (lower := self.strip_below(i)) is not None:
            tile = self._cut_from_below(lower, j, nbytes)
        else:
            tile = self.weighted.tile(i, j, nbytes)
        return adjoint(tile) if self.transposed else tile

    def reading_ahead(self, strips: Sequence[int]) -> AbstractContextManager[None]:
        """For one who is about to read these strips, in this order."""
        parts, across = list[Part](), range(len(self.grid[1]))
        for strip in strips:
            places = self.stored_tiles([strip], across)
            parts += self.weighted.downloads_of(places)
            if places and not self.transposed:
                parts += self.weighted.downloads_beside(strip)
        return reading_ahead(parts)

    def tiles_across(self, i: int, columns: range) -> list[tuple[slice, Callable[[], Tile]]]:
        """The columns of each tile in these columns of strip i, and how to get it."""
        below, width, own = self.below, len(self.body[1]), []
        lower = None if self.transposed else self.strip_below(i)
        if below and lower is not None and columns.start == 0 and columns.stop >= width:
            own, columns = below.tiles_across(lower, range(len(below.grid[1]))), columns[width:]
        return own + [(self.grid[1].span(j), partial(self.tile, i, j)) for j in columns]

    def diagonal_in(self, i: int) -> tuple[slice, Array | float]:
        """The columns and entries of strip i, which damping added."""
        j = i - len(self.body[self.transposed])
        entries = self.damp if self.penalty is None else self.penalty[j][:, None]
        return self.grid[1].span(j), entries

    def strip_below(self, i: int) -> int | None:
        """Which strip of ``below`` the body's strip i is, if any."""
        own = len(self.source.grid[0])
        return i - own if own <= i < len(self.body[0]) else None

    def _cut_from_below(self, i: int, j: int, nbytes: int) -> Tile:
        below = self.below
        assert below is not None
        located = list(below.grid[1].locate(self.body[1].span(j)))

        def cut(access: Access | None = None) -> Tile:
            return side_by_side([(widened(below.tile(i, k)), inside) for k, inside, _ in located])

        (first, inside, _), *others = located
        whole = count(inside) == below.grid[1].sizes[first]
        if not others and (whole or not below.sparse):
            return cut()
        return self.cache.fetch(("cut", i, j, self.scale), cut, nbytes)

    def _damping(self, i: int, j: int) -> Tile:
        rows, columns = self.body
        side, i, j = (columns, i - len(rows), j) if i >= len(rows) else (rows, i, j - len(columns))
        shape = int(side.sizes[i]), int(side.sizes[j])
        if i != j:
            return sparse.csr_array(shape)
        if self.penalty is not None:
            return sparse.diags_array(self.penalty[i], format="csr")
        return sparse.eye_array(shape[0], format="csr") * self.damp

    def stored_tiles(self, rows: Sequence[int], columns: Sequence[int]) -> list[tuple[int, int]]:
        """The source's tiles behind these rows and columns of tiles."""
        if self.transposed:
            rows, columns = columns, rows
        height, width = map(len, self.source.grid)
        return [(i, j) for i in rows if i < height for j in columns if j < width]

    def fetch_costs(self, blocks: Partition) -> Array:
        """The bytes fetched to read each block of rows."""
        strips, strip_bytes = self.grid[0], self.tile_bytes.sum(axis=1)
        if self.source.in_memory or self.cache.budget >= self.nbytes:
            return blocks.sums(np.repeat(strip_bytes / strips.sizes, strips.sizes))
        pairs = np.unique(blocks.labels() * len(strips) + strips.labels())
        return np.bincount(pairs // len(strips), strip_bytes[pairs % len(strips)], len(blocks))


def filled(
    hollow: TiledMatrix,
    below: TiledMatrix | None,
    names: list[str],
    source: TileSource,
    *tiles: Any,
) -> TiledMatrix:
    """A matrix that travelled without its sources, with them back in place."""
    long = hollow.long and hollow.long.with_tiles(dict(zip(names, tiles, strict=True)).get)
    return replace(hollow, source=source, long=long, below=below)


_filled = filled  # the name under which the lazy z of a pickled result has it
