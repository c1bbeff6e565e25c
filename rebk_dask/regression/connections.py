"""How the levels of two variables are linked by rows, and what the effects therefore cost.

Within a *component* of linked levels, a constant can be moved from one effect to the other. So each
component takes one parameter away, and rows that span two components have no prediction.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rebk_dask.numeric import Array
from rebk_dask.regression.expressions import Expression
from rebk_dask.regression.grouping import changes
from rebk_dask.regression.model import Model
from rebk_dask.regression.pieces import Piece
from rebk_dask.regression.sample import Sample

Pair = tuple[Expression, Expression]  # the one with more levels, and the one with fewer


class Links:
    """The graph is kept on the smaller side. A level of the larger has a ``home`` there."""

    def __init__(self, many: int, few: int) -> None:
        self.home, self.component = np.full(many, -1, np.int32), np.arange(few, dtype=np.int32)

    def add(self, many: Array, few: Array) -> None:
        homeless = self.home.take(many) < 0
        self.home[many[homeless]] = few[homeless]
        self._join(self.home.take(many), few)

    def _join(self, first: Array, second: Array) -> None:
        first, second = self.component.take(first), self.component.take(second)
        if (apart := first != second).any():
            edges, shape = (first[apart], second[apart]), (len(self.component),) * 2
            graph = sparse.coo_array((np.ones(len(edges[0])), edges), shape)
            self.component = connected_components(graph, directed=False)[1].take(self.component)

    def merged(self, other: "Links") -> "Links":
        (housed,), levels = np.nonzero(other.home >= 0), np.arange(len(self.component))
        member = np.empty_like(levels)
        member[other.component] = levels
        self._join(levels, member.take(other.component))
        self.add(housed, other.home[housed])
        return self


@dataclass(frozen=True)
class Components:
    count: int
    of: tuple[Array, Array] | None  # each level's on either side, where that is of use


def _link(
    total: dict[Pair, Links] | None, piece: Piece, sizes: dict[Pair, tuple[int, int]]
) -> dict[Pair, Links]:
    total = total or {pair: Links(*counts) for pair, counts in sizes.items()}
    for pair, links in total.items():
        many, few = map(piece.code, pair)
        (new,) = np.nonzero(changes(many, few))
        links.add(many.take(new), few.take(new))
    return total


def _merge(first: dict[Pair, Links], second: dict[Pair, Links]) -> dict[Pair, Links]:
    return {pair: links.merged(second[pair]) for pair, links in first.items()}


def _components(total: dict[Pair, Links]) -> dict[Pair, Components]:
    found = {}
    for pair, links in total.items():
        count, own = int(links.component.max()) + 1, links.component
        found[pair] = Components(count, (own.take(links.home), own) if count > 1 else None)
    return found


class Connections:
    def __init__(self, sample: Sample, model: Model) -> None:
        self._effects, self._levels = model.effects, sample.counts(model.effects + model.clusters)
        sizes = self._levels
        self._pairs = [self._pair(*two) for two in combinations(model.effects, 2)]
        nestable = [
            (effect, cluster)
            for effect in model.effects
            for cluster in model.clusters
            if effect not in model.clusters and sizes[effect] >= sizes[cluster]
        ]
        wanted = {pair: (sizes[pair[0]], sizes[pair[1]]) for pair in self._pairs + nestable}
        self._found: dict[Pair, Components] = {}
        if wanted:
            self._found = sample.rows.fold("connect", _link, _merge, wanted, finish=_components)
        #: The effects whose every level lies within one cluster.
        self._nested = [it for it in model.effects if it in model.clusters]
        self._nested += [pair[0] for pair in nestable if self._found[pair].count == sizes[pair[1]]]

    def _pair(self, first: Expression, second: Expression) -> Pair:
        many, few = sorted((first, second), key=lambda it: (self._levels[it], repr(it)))[::-1]
        return many, few

    def parameters(self, clustered: bool) -> int:
        """The rank of the effects, which for more than two is a bound from above.

        Those that are nested in clusters count as one together, as the clusters pay for them.
        """
        if not self._effects:
            return 0
        counted = list(self._nested) if clustered and self._nested else []
        total = 1 if counted else self._levels[self._effects[0]]
        counted = counted or self._effects[:1]
        # Each further effect shares its components with one of those before: a spanning tree.
        while rest := [it for it in self._effects if it not in counted]:
            shared = {
                it: max(self._found[self._pair(it, own)].count for own in counted) for it in rest
            }
            counted.append(effect := max(rest, key=shared.__getitem__))
            total += self._levels[effect] - shared[effect]
        return total

    @property
    def exact(self) -> bool:
        """An effect whose levels are unions of another's adds nothing, and leaves no doubt."""
        coarse = {
            few for many, few in self._pairs if self._found[many, few].count == self._levels[few]
        }
        return len(self._effects) - len(coarse) <= 2

    @property
    def apart(self) -> list[tuple[Pair, tuple[Array, Array]]]:
        """The pairs of effects that fall into several components, with that of each level."""
        return [(pair, own) for pair in self._pairs if (own := self._found[pair].of) is not None]
