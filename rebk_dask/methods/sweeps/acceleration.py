"""Gearhart–Koshy acceleration of the sweeps of a chain on B v = 0."""

from dataclasses import dataclass, field

import numpy as np

from rebk_dask.numeric import Array, inner, ratio
from rebk_dask.result.archive import saved


@saved("acceleration")
@dataclass
class GearhartKoshy:
    """Recent directions, orthonormal in their first ``length`` rows. Other rows only follow."""

    length: int
    depth: int
    directions: list[Array] = field(default_factory=list)

    def improve(self, v: Array, d: Array, gain: Array) -> tuple[Array, Array]:
        """The move to make from v in place of the sweep's d, and which columns are at the floor.

        The sweep lowered the squared error by ``gain``, so ⟨d, v* − v⟩ = (gain + ‖d‖²)/2. The
        error is orthogonal to the earlier directions, so the same holds for the rest of d.
        """
        top = slice(self.length)
        square = inner(d[top], d[top])
        reach = (gain + square) / 2

        def sound(direction: Array) -> Array:
            # v* is orthogonal to every move, which gives a second formula for the same number.
            # They part when orthogonality is lost; while they agree, the error cannot grow.
            return np.abs(reach + inner(direction[top], v[top])) < 0.3 * reach

        fresh = d.copy()
        for direction in self.directions:
            fresh -= direction * inner(direction[top], fresh[top])
        lost = ~sound(fresh) | (inner(fresh[top], fresh[top]) < 1e-14 * square)
        fresh[:, lost] = d[:, lost]
        for direction in self.directions:
            direction[:, lost] = 0
        at_floor = lost & ~sound(d)

        size = np.sqrt(inner(fresh[top], fresh[top]))
        fresh *= np.where(at_floor, 0, ratio(1.0, size))
        self.directions = [*self.directions, fresh][-self.depth :]
        return np.where(at_floor, d, fresh * ratio(reach, size)), at_floor
