"""The answers for all the right-hand sides of a call, gathered as its solvers give them."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.formulation.bounds import Bounds
from rebk_dask.numeric import Array
from rebk_dask.result import Status
from rebk_dask.result.archive import saved
from rebk_dask.result.labelled import Axes
from rebk_dask.result.path import Piece

_MOST_CAVEATS = 3


@dataclass(frozen=True, eq=False)
class Outline:
    """The form of a call's answer."""

    rows: int
    x0: Array  # with a column for each right-hand side
    trailing: tuple[int, ...]
    dtype: np.dtype
    rtol: float
    column_names: tuple[str, ...] | None
    target_names: tuple[str, ...] | None
    bounds: Bounds | None
    reference: Array | None
    axes: tuple[Axes, Axes]  # of A and of b

    def as_given(self, x: Array) -> Array:
        """In the shape of b and the precision of A, and within the bounds."""
        with np.errstate(over="ignore"):
            x = np.array(x, self.dtype, order="C")
        return (x if self.bounds is None else self.bounds.enclose(x)).reshape(-1, *self.trailing)


@dataclass(frozen=True, eq=False)
class Answer:
    """For a solver's own right-hand sides. A figure is for each of them, or the same for all."""

    status: Status
    x: Array  # in the user's scale, and not yet rounded
    z: Any  # None where it is still to be made
    errors: Array | float  # relative; NaN leaves a right-hand side to another solver
    residuals: Array | float
    gradients: Array | float
    rows_used: Array | int
    caveats: tuple[str, ...] = ()
    reusable: Any = None
    determined: Array | bool = True  # unless gaps have cost rank
    piece: Piece | None = None  # of a path


def as_index(columns: Array) -> Array | slice:
    """Ascending columns as a slice if they are consecutive, which is far quicker."""
    together = columns[-1] - columns[0] + 1 == len(columns)
    return slice(columns[0], columns[-1] + 1) if together else columns


def require_representable(x: Array, scaled: Array, dtype: Any, estimate: float) -> None:
    """``scaled`` is x as it was worked on. From an ``estimate`` of 1 on, x is zero to rounding."""
    with np.errstate(over="ignore"):
        largest = np.abs(x.astype(dtype)).max(axis=0)
    lost = (largest < np.finfo(dtype).tiny) & scaled.any(axis=0) & (estimate < 1)
    if not np.isfinite(largest).all() or lost.any():
        size = "small" if np.isfinite(largest).all() else "large"
        raise InputError(f"The solution is too {size} for {np.dtype(dtype)}. Rescale A or b.")


@saved("solution")
@dataclass(eq=False)
class Solution:
    x: Array
    solved: Array
    errors: Array
    residuals: Array
    gradients: Array
    rows_used: Array
    caveats: list[str] = field(default_factory=list)
    determined: Array | None = None  # an earlier release saved none
    pieces: list[tuple[Array, Piece]] = field(default_factory=list)  # each with its columns
    #: Too large to save. It is made again for the right-hand sides that lack it.
    z: Any = field(default=None, init=False)
    has_z: Array = field(init=False)

    def __post_init__(self) -> None:
        self.has_z = np.zeros(len(self.solved), bool)
        if self.determined is None:
            self.determined = self.rows_used >= len(self.x)

    @classmethod
    def blank(cls, outline: Outline) -> "Solution":
        fills = False, inf, nan, nan, outline.rows
        each = [np.full(outline.x0.shape[1], fill) for fill in fills]
        return cls(outline.x0.copy(), each[0], each[1], each[2], each[3], each[4])

    def add(self, answer: Answer, columns: Array | None) -> None:
        where = slice(None) if columns is None else as_index(columns)
        self.x[:, where], self.rows_used[where] = answer.x, answer.rows_used
        self.errors[where] = np.nan_to_num(answer.errors, nan=inf, posinf=inf)
        self.solved[where] = answer.status.converged & ~np.isnan(answer.errors)
        self.residuals[where], self.gradients[where] = answer.residuals, answer.gradients
        self.caveats = [*dict.fromkeys([*self.caveats, *answer.caveats])][:_MOST_CAVEATS]
        assert self.determined is not None
        self.determined[where] = answer.determined
        if answer.piece is not None:
            self.pieces.append((np.arange(len(self.solved))[where], answer.piece))
        if answer.z is not None:
            self.add_z(answer.z, columns)

    def add_z(self, z: Any, columns: Array | None) -> None:
        if columns is None:
            self.z, self.has_z[:] = z, True
            return
        if self.z is None:
            self.z = np.empty((len(z), len(self.solved)), z.dtype)
        self.z[:, as_index(columns)] = z
        self.has_z[columns] = True

    def whole_z(self, outline: Outline) -> Any:
        """NaN for the right-hand sides that have none."""
        if self.z is None:
            shape = outline.rows, *outline.trailing
            return np.broadcast_to(np.array(nan, outline.dtype), shape)
        if not self.has_z.all():
            self.z[:, ~self.has_z] = nan
        return self.z.reshape(len(self.z), *outline.trailing) if outline.trailing else self.z[:, 0]
