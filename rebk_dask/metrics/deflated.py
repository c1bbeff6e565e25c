"""The diagonal metric, with a null space taken out that lies on a few columns.

A repeated feature or measurement makes one, as does a full set of dummies. A probe that has come to
rest shows which columns they are, long before it could prove that it is a null vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rebk_dask.metrics.diagonal import DiagonalMetric, Unscaled, spread
from rebk_dask.metrics.interface import Equations, Metric, Offer, Rung, Situation, Unfit
from rebk_dask.numeric import EPS, Array, adjoint, inner
from rebk_dask.result.archive import saved

_NULL_EIGENVALUE = 1e-13  # of their scaled Gram matrix; a pass over B then decides
_NEGLIGIBLE_ANGLE = 1e-3  # of the tolerance


@saved("deflated metric")
@dataclass(frozen=True, eq=False, kw_only=True)
class DeflatedMetric(DiagonalMetric):
    columns: Array
    basis: Array  # of the null space on those; orthonormal

    def _on_columns(self, v: Array) -> Array:
        return self.basis @ (adjoint(self.basis) @ v[self.columns])

    def null_part(self, v: Array) -> Array:
        part = np.zeros_like(v)
        part[self.columns] = self._on_columns(v)
        return part

    def reduce(self, g: Array) -> Array:
        h = np.array(g, order="F")
        h[self.columns] -= self._on_columns(h)
        return h

    def apply(self, h: Array) -> tuple[Array, Array]:
        z = super().apply(h)[0]
        z[self.columns] -= self._on_columns(z)
        return z, np.maximum(inner(h, z), 0)

    @property
    def shows_gradient(self) -> bool:
        return False


@saved("deflated")
@dataclass(frozen=True)
class Deflated(Rung):
    name, phase, deflates = "diagonal", "null-space", True
    columns: tuple[int, ...] = field(compare=False)

    @classmethod
    def offers(cls, situation: Situation) -> Iterator[Offer]:
        equations, columns = situation.equations, situation.suspects
        # If it misses a null vector, an unscaled chain must still be there to take over.
        if not columns or situation.count(Unscaled) or type(situation.metric) is not DiagonalMetric:
            return
        if _least_angle(equations) > _NEGLIGIBLE_ANGLE * equations.rtol:
            return
        lines = f"{len(columns)} {'rows' if equations.wide else 'columns'}"
        sentence = (
            f"The null space seems to lie on {lines}, and is taken out of the diagonal metric."
        )
        vectors = (2 + 2 * situation.threads) * len(columns) * equations.scale.size
        passes = situation.spent + len(columns) / 2
        yield Offer(
            cls(columns), equations.wide, sentence, passes, nbytes=vectors * equations.x0.itemsize
        )

    def make(self, equations: Equations, x: Array) -> tuple[Metric, Array]:
        B, columns = equations.B, np.array(self.columns)
        scale = equations.scale[columns, None]
        V = np.zeros((len(equations.scale), len(columns)), equations.x0.dtype)
        V[columns] = np.diagflat(1 / scale)
        values, vectors = np.linalg.eigh(B.normal("null-space", V)[0][columns] / scale)
        if not (null := values < _NULL_EIGENVALUE).any():
            raise Unfit("they are independent")
        V = V[:, : null.sum()].copy()
        V[columns] = vectors[:, null] / scale
        dropped = float(np.linalg.norm(B.normal("null-space", V)[1]))
        angle = _least_angle(equations) * max(1, dropped / EPS) / np.sqrt(values[~null][0])
        if dropped > equations.cutoff or angle > _NEGLIGIBLE_ANGLE * equations.rtol:
            raise Unfit("they are only close to dependent")
        plain, basis = DiagonalMetric.of(equations.scale), np.linalg.qr(V[columns])[0]
        plain = replace(plain, rank=plain.rank - basis.shape[1], dropped=dropped)
        metric = DeflatedMetric(**vars(plain), columns=columns, basis=basis)
        return metric, x if equations.wide else x - metric.null_part(x - equations.x0)


def _least_angle(equations: Equations) -> float:
    """By which rounding turns a null vector of the scaled B, in the user's scale."""
    return EPS * spread(equations.scale)
