"""The family of problems min ‖Ax − b‖² + strength²‖Lx‖², and a stage that solves them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rebk_dask.execution.operator import Operator
from rebk_dask.methods.regularization.rules import Curve, Rule
from rebk_dask.methods.system import Stage, System
from rebk_dask.numeric import Array

_MOST_FREE = 16  # columns, for which a wide matrix is still decomposed on its short side


@dataclass(frozen=True, eq=False)
class Pencil:
    system: System  # with no penalty in it
    L: Operator | Array  # or its diagonal
    size: float  # ‖L‖_F
    rule: Rule

    @cached_property
    def entry(self) -> float | None:
        """The one entry on L's diagonal beside a few zeros, if L is of that kind."""
        if isinstance(self.L, Operator) or np.count_nonzero(self.L == 0) > _MOST_FREE:
            return None
        return float(self.L.max()) if (self.L[self.L > 0] == self.L.max()).all() else None

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(False if isinstance(self.L, Operator) else self.L == 0)

    @property
    def wide(self) -> bool:
        """Whether the work can be done on the side of the rows."""
        return self.system.wide and self.entry is not None

    @property
    def B(self) -> Operator:
        return self.system.A.H if self.wide else self.system.A

    def penalised(self, p: Array) -> tuple[Array, Array]:
        """LᴴL p, and the squared lengths of L p."""
        if isinstance(self.L, Operator):
            product, lengths, _ = self.L.normal("penalty", p)
            return product, lengths**2
        product = self.L[:, None] ** 2 * p
        return product, np.einsum("ij,ij->j", p.conj(), product).real

    def right_sides(self, wide: bool) -> Array:
        """Of the normal equations. On the side of the columns it takes a pass."""
        system = self.system
        return system.b if wide else system.A.normal("residual", system.x0, system.b)[0]


@dataclass(kw_only=True, eq=False)
class PathStage(Stage):
    """`extend` takes one pass, and sets ``complete`` once no more are needed."""

    complete: bool = False

    def extend(self, pencil: Pencil) -> None:
        raise NotImplementedError

    def curve(self, pencil: Pencil) -> Curve | None:
        """None until there is one."""
        raise NotImplementedError

    def solutions(self, pencil: Pencil, strengths: Array) -> Array:
        """A block for each of these strengths of the curve. It may take a pass."""
        raise NotImplementedError

    def reopen(self) -> None:
        self.status, self.complete = None, False


def lifted(pencil: Pencil, t: Array) -> tuple[Array, Array]:
    """Aᴴ times each block of t, and AAᴴ times it, in one pass."""
    count, m, k = t.shape
    product, _, x = pencil.B.normal("solutions", t.transpose(1, 0, 2).reshape(m, -1), keep=True)
    return tuple(each.reshape(-1, count, k).transpose(1, 0, 2) for each in (x, product))  # type: ignore[return-value]
