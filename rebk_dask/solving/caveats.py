"""Where an answer that has converged still fits visibly worse than some other x would."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rebk_dask.metrics.rank import NEGLIGIBLE, VISIBLE
from rebk_dask.numeric import EPS, Array, norms

_PART = 0.1  # of the largest share, from which a column is named
_MOST_NAMED = 8
_REMEDY = "Centre such columns, by subtracting a typical value before taking powers"


@dataclass(frozen=True, eq=False)
class Fitted:
    x: Array
    column_norms: Array
    b_norms: Array
    residual_norms: Array
    lost: Array | None  # each column's share in what a cut of the rank has cost
    dtype: np.dtype  # to which x will be rounded
    names: tuple[str, ...] | None
    unknowns: int

    def caveats(self, residual_of: Callable[[Array], Array] | None) -> tuple[str, ...]:
        """``residual_of`` is given if it can be afforded."""
        found, x, single = [], self.x, np.finfo(self.dtype).bits == 32
        remedy = _REMEDY + (", or give A in double precision." if single else ".")
        if self.lost is not None:
            found.append(
                f"The columns {self._named(self.lost)} are dependent to within the rounding of A, "
                "so the rank was cut. Yet b follows what is left between them, and a closer fit "
                f"exists. {remedy}"
            )
        rounded = x.astype(self.dtype).astype(x.dtype) if single else x
        moves = np.abs(rounded - x) if single else EPS / 4 * np.abs(x)
        changes = self.column_norms[:, None] * moves
        least = np.maximum(np.sqrt(VISIBLE) * self.residual_norms, NEGLIGIBLE * self.b_norms)
        visible = norms(changes) > least
        if visible.any() and single and residual_of is not None:  # the changes may cancel
            visible &= norms(residual_of(rounded)) > np.sqrt(1 + VISIBLE) * self.residual_norms
        if visible.any():
            found.append(
                f"The terms of the columns {self._named(norms(changes[:, visible].T))} cancel so "
                f"far that x, rounded to {self.dtype}, fits visibly worse than residual_norm says. "
                f"{remedy}"
            )
        return tuple(found)

    def _named(self, shares: Array) -> str:
        shares, names = shares[: self.unknowns], self.names
        (columns,) = np.nonzero(shares >= _PART * shares.max())
        shown = ", ".join(repr(names[k]) if names else str(k) for k in columns[:_MOST_NAMED])
        return shown + ", ..." * (len(columns) > _MOST_NAMED) + " (counting from 0)" * (not names)
