"""Sources that are made of others. Each member reaches a cluster's workers in its own way."""

from abc import abstractmethod
from copy import copy
from typing import Any, Self

from rebk_dask.matrix.partition import Grid
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.numeric import Array
from rebk_dask.storage.downloads import Part

Place = tuple[int, int]


class Composite(TileSource):
    def __init__(
        self, members: list[TileSource], grid: Grid, dtype: Any, nonzeros: Array | None
    ) -> None:
        super().__init__(grid, dtype, nonzeros)
        self.members = members
        self.compressed = all(member.compressed for member in members)
        self.downloads = next((member.downloads for member in members if member.downloads), None)
        self.evaluation = sum(member.evaluation for member in members)

    @abstractmethod
    def reads(self, i: int, j: int) -> tuple[int, list[Place]]:
        """The number of the member that tile (i, j) is made from, and the tiles of that."""

    def with_members(self, *members: TileSource) -> Self:
        """Others that stand for the same tiles, or for those that will be read."""
        changed = copy(self)
        changed.members = list(members)
        return changed

    def leaves(self) -> list[TileSource]:
        return [leaf for member in self.members for leaf in member.leaves()]

    @property
    def travels_whole(self) -> bool:
        return all(member.travels_whole for member in self.members)

    def remote_parts(self, i: int, j: int) -> list[Part]:
        number, places = self.reads(i, j)
        return [part for place in places for part in self.members[number].remote_parts(*place)]

    def reachable(self) -> bool:
        return all(member.reachable() for member in self.members)


def travellers(source: TileSource) -> list[TileSource]:
    """Those within it that go to the workers as one."""
    if not isinstance(source, Composite) or source.travels_whole:
        return [source]
    return [each for member in source.members for each in travellers(member)]
