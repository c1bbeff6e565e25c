"""A source with some of its columns, or with one more."""

import numpy as np
from scipy import sparse

from rebk_dask.matrix.partition import Partition, count
from rebk_dask.matrix.tiles.sources import TileSource, canonical
from rebk_dask.numeric import Array, Tile
from rebk_dask.storage.downloads import Part
from rebk_dask.storage.raw_files import Access


class _Derived(TileSource):
    def __init__(self, inner: TileSource, columns: Partition, nonzeros: Array | None) -> None:
        super().__init__((inner.grid[0], columns), inner.stored, nonzeros)
        self.inner, self.location, self.compressed = inner, inner.location, inner.compressed
        self.downloads = inner.downloads

    def reachable(self) -> bool:
        return self.inner.reachable()


class SomeColumns(_Derived):
    """A range of a dense source's."""

    def __init__(self, inner: TileSource, columns: slice) -> None:
        located = list(inner.grid[1].locate(columns))
        self._parts = [(j, inside) for j, inside, _ in located]
        sizes = [count(inside) for _, inside in self._parts]
        super().__init__(inner, Partition.of_sizes(sizes), None)

    def remote_parts(self, i: int, j: int) -> list[Part]:
        return self.inner.remote_parts(i, self._parts[j][0])

    def tile(self, i: int, j: int, access: Access) -> Tile:
        return self.inner.tile(i, self._parts[j][0], access)[:, self._parts[j][1]]


class OnesFirst(_Derived):
    """With a first column of ones."""

    def __init__(self, inner: TileSource) -> None:
        sizes, nonzeros = inner.grid[1].sizes, None
        if inner.nonzeros is not None:
            nonzeros = inner.nonzeros.copy()
            nonzeros[:, 0] += inner.grid[0].sizes
        super().__init__(inner, Partition.of_sizes([sizes[0] + 1, *sizes[1:]]), nonzeros)

    def remote_parts(self, i: int, j: int) -> list[Part]:
        return self.inner.remote_parts(i, j)

    def tile(self, i: int, j: int, access: Access) -> Tile:
        if j:
            return self.inner.tile(i, j, access)
        return with_ones(self.inner.tile(i, 0, access._replace(keep=False)))


def with_ones(tile: Tile) -> Tile:
    ones = np.ones((tile.shape[0], 1), tile.dtype)
    if sparse.issparse(tile):
        return canonical(sparse.hstack([sparse.csr_array(ones), tile]))
    return np.hstack([ones, tile])
