"""M = P Pᴴ with a dense P, made from a triangle R with RᴴR ≈ BᴴB. Several rungs end here."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rebk_dask.execution import lapack
from rebk_dask.execution.inspection import above_noise
from rebk_dask.matrix.tiles.long_side import StreamedB
from rebk_dask.metrics.interface import Equations, Metric, Situation
from rebk_dask.metrics.rank import Inverse, lost_shares
from rebk_dask.numeric import Array, Rows, adjoint, inner, norm, norms, ratio
from rebk_dask.result.archive import saved

EXACT_PASSES = 4  # the set-up, a residual, a step of refinement and the check
_WORKSPACE_ALLOWANCE = 256e6  # by which an SVD's workspace may briefly pass the limit


def factor_bytes(short: int, itemsize: int) -> float:
    """A triangle and its inverse, with room for the SVD that a null space calls for."""
    square = float(short) ** 2 * itemsize
    return max(4 * square, 9 * square - _WORKSPACE_ALLOWANCE)


def one_block_of(equations: Equations) -> str:
    return f"The {len(equations.scale)} {'rows' if equations.wide else 'columns'} form one block"


def forming(situation: Situation) -> float:
    """The seconds that it takes to find the entries of any operators, a column at a time."""
    equations = situation.equations
    products = equations.B.shape[1] * equations.B.matrix.matrix_free
    return situation.costs.products(products, equations.x0.shape[1] + 1)


def forming_bytes(equations: Equations) -> float:
    """Of the entries of any operators, as far as they are held at once."""
    sources = (part.source for part in equations.B.matrix.parts if part.source.matrix_free)
    heights = ((it.shape[0] if equations.wide else it.grid[0].largest, it) for it in sources)
    return sum(float(rows) * it.shape[1] * equations.x0.itemsize for rows, it in heights)


def rescaled(equations: Equations, R: Array) -> Equations:
    """With the true norms of an operator's columns, which R shows. R is scaled to suit them."""
    B, n = equations.B, len(equations.scale)
    if not B.matrix.matrix_free:
        return equations
    scale = equations.scale * norms(R[:, :n])
    if not isinstance(equations.b, StreamedB):
        scale = above_noise(B, scale, max(B.matrix.noise))
    R[:, :n] *= ratio(equations.scale, scale)
    return replace(equations, scale=scale)


@saved("factor metric")
@dataclass(frozen=True, eq=False, kw_only=True)
class Factor(Metric):
    P: Array

    def reduce(self, g: Array) -> Array:
        return adjoint(adjoint(g) @ self.P)

    def apply(self, h: Array) -> tuple[Array, Array]:
        return self.P @ h, inner(h, h)

    @property
    def shows_gradient(self) -> bool:
        return False

    def softened(self, condition: float) -> "Factor":
        if self.scaled_size * np.sqrt(len(self.scale)) <= condition:
            return self
        _, gains, Vh = np.linalg.svd(self.scale[:, None] * self.P, full_matrices=False)
        return replace(self, P=self.P @ adjoint(Vh[gains <= condition * gains[-1]]))


def carried(equations: Equations, y: Array) -> tuple[Rows | None, Array]:
    """For a tall matrix the residual of y rides along as more columns, which all but solves it."""
    nothing = np.zeros((len(equations.scale), 0), y.dtype)
    return (None, nothing) if equations.wide else (equations.b, y)


def split(R: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Without zero columns: the triangle, the residual in its rows, and the length of the rest."""
    live, size = scale > 0, np.count_nonzero(scale)
    if not live.all():
        R = R[:, np.append(live, np.ones(R.shape[1] - len(live), bool))]
    if len(R) > R.shape[1]:
        R = lapack.qr_triangle(R)
    return R[:size, :size], R[:size, size:], norms(R[size:, size:])


class RightSides(NamedTuple):
    """What it takes to find x from the residuals that a tall matrix has carried."""

    rows: int
    b_norms: Array
    x0: Array


def right_sides(equations: Equations) -> RightSides | None:
    sides = RightSides(equations.B.shape[0], equations.b_norms, equations.x0)
    return None if equations.wide else sides


def from_inverse(
    scale: Array,
    sides: RightSides | None,
    y: Array,
    inverse: Inverse,
    projected: Array,
    outside: Array,
    rate: float = 0.0,
) -> tuple[Factor, Array]:
    """The metric, and with ``sides`` a better x than y. ``rate`` is an inexact R's distortion."""
    live = scale > 0

    def padded(rows: Array) -> Array:
        if live.all():
            return rows
        whole = np.zeros((len(live), rows.shape[1]), rows.dtype)
        whole[live] = rows
        return whole

    P, doubtful = padded(inverse.P), rate and inverse.null_vector is not None
    rows, lost = norms(P.T), None
    if sides is not None and not rate and inverse.cut is not None:
        lost = lost_shares(inverse, projected, outside, sides.b_norms, sides.rows)
    metric = Factor(
        P=P,
        scale=scale,
        rank=P.shape[1],
        size=norm(rows),
        scaled_size=norm(rows * scale),
        smallest=1 / (1 + rate) ** 2,
        dropped=inverse.dropped,
        lost=None if lost is None else padded(lost[:, None])[:, 0],
        suspect=padded(inverse.null_vector) if doubtful else None,  # type: ignore[arg-type]
    )
    if sides is None:
        return metric, y
    gained = (y - sides.x0)[live]
    if inverse.row_space is not None:
        for _ in range(2):  # the second time for the rounding of a large null-space part
            gained = inverse.row_space @ (adjoint(inverse.row_space) @ gained)
    if inverse.left is not None:
        projected = inverse.left @ projected
    # A sketch's own error is a share of the residual, which may be more than y's.
    helps = norms(projected) > 1.5 * rate / np.sqrt(1 - rate**2) * outside
    return metric, sides.x0 + padded(gained) + P @ (projected * helps)
