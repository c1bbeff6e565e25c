"""What a solve reports: its progress, its plan and its result."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from rebk_dask.errors import size_text
from rebk_dask.numeric import Array
from rebk_dask.result import curve, labelled, views
from rebk_dask.result.archive import HasRenamedFields, saved, stored_as


@saved("status")
class Status(StrEnum):
    """Why a solve ended. Each member equals its name in lower case, such as ``"converged"``."""

    CONVERGED = "converged"
    ROUNDING_FLOOR = "rounding_floor"
    ILL_CONDITIONED = "ill_conditioned"
    MAX_ITER = "max_iter"
    MAX_PASSES = "max_passes"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    CANCELLED = "cancelled"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INCONSISTENT = "inconsistent"
    NOT_MINIMUM_NORM = "not_minimum_norm"

    @property
    def converged(self) -> bool:
        """True for ``converged`` and ``rounding_floor``."""
        return self in (Status.CONVERGED, Status.ROUNDING_FLOOR)

    @property
    def explanation(self) -> str:
        """The cause and, where there is one, the remedy."""
        return _EXPLANATIONS[self]


_BUDGETS = Status.MAX_ITER, Status.MAX_PASSES, Status.TIME_LIMIT
_EXPLANATIONS = {
    Status.CONVERGED: "The tolerance was met.",
    Status.ROUNDING_FLOOR: (
        "Rounding puts rtol out of reach for this problem; error_estimate says what was reached."
    ),
    Status.ILL_CONDITIONED: (
        "The problem is so ill-conditioned that rounding leaves no digit of x certain. Regularise "
        "it with noise, damp or rcond, or let regularize choose the damping."
    ),
    Status.MAX_ITER: "The iteration budget ran out. Raise max_iter, or loosen the tolerance.",
    Status.MAX_PASSES: "The budget of passes ran out. Raise max_passes, or loosen the tolerance.",
    Status.TIME_LIMIT: "The time ran out. Raise time_limit, or loosen the tolerance.",
    Status.CALLBACK: "The callback returned True. Pass x0=result.x to go on from here.",
    Status.CANCELLED: "The solve was cancelled. To go on, resume any checkpoint, or give x as x0.",
    Status.STALLED: (
        "The iteration stopped improving, as it does on an ill-conditioned matrix. Use "
        "method='auto' with a memory_limit that has room for a factor, or regularise with damp."
    ),
    Status.DIVERGED: "The iterates grew without bound. Use a smaller step size.",
    Status.INCONSISTENT: (
        "The system is inconsistent, and this method solves only consistent ones. "
        "Use method='rebk' or method='auto'."
    ),
    Status.NOT_MINIMUM_NORM: (
        "A has a null space, and x is a solution but maybe not the one of least norm. In place of "
        "dsbgs with several column blocks, use method='rabk' or method='auto'. With bounds, raise "
        "memory_limit or regularise with damp."
    ),
}


@saved("progress")
@dataclass(frozen=True)
class Progress:
    """One convergence check, as ``callback``, ``Run.progress`` and ``Result.history`` give it.

    Attributes
    ----------
    phase : str
        What the solve was doing. Residual norms are fresh in the phase ``"residual"``, and
        otherwise come from the recurrence.
    iterations : int
        The steps so far.
    passes : float
        The reads of A so far.
    elapsed : float
        The seconds so far.
    error_estimate : float
        The estimated relative error of x. It is infinite while there is no estimate.
    residual_norm : float or None
        ‖b − Ax‖, or the latest that is known, as during a set-up. While a table is first read, it
        is over the rows so far.
    normal_residual_norm : float or None
        ‖Aᴴ(b − Ax)‖, where the iteration knows it.
    error : float or None
        ‖x − reference‖, if the solve was given a ``reference``.
    passes_remaining : float or None
        A forecast from the rate of convergence, if there is one yet.
    """

    phase: str
    iterations: int
    passes: float
    elapsed: float
    error_estimate: float
    residual_norm: float | None = None
    normal_residual_norm: float | None = None
    error: float | None = None  # ‖x − reference‖, when a reference is given
    passes_remaining: float | None = None


@dataclass(frozen=True)
class Plan:
    """What a solve chose, and why. ``str(plan)`` reads as plain text.

    Attributes
    ----------
    method : str
        The method, by the name that `solve` takes. ``reasons`` say what ``"auto"`` ran.
    metric : str
        The preconditioner that it ended with.
    blocks : tuple of int
        The number of row blocks, and of column blocks.
    block_size : tuple of int
        The most rows, and the most columns, in a block.
    memory_limit : int
        The bytes allowed to each process.
    scheduler : str
        Where the work ran, in words.
    reasons : tuple of str
        A sentence for each choice and each change of plan.
    stepsize : float or None
        α, for those of the paper's methods that have a step size.
    beta_max : float or None
        The paper's β_max, if it was computed.
    rank : int or None
        The rank of A, if the solve found it.
    rtol : float or None
        The tolerance that was in force.
    """

    method: str
    metric: str
    blocks: tuple[int, int]
    block_size: tuple[int, int]
    memory_limit: int
    scheduler: str
    reasons: tuple[str, ...]
    stepsize: float | None = None
    beta_max: float | None = None
    rank: int | None = None
    rtol: float | None = None

    def _repr_html_(self) -> str:
        return views.plan(self)

    def __str__(self) -> str:
        heading = (
            f"{self.method} with the {self.metric} metric: {self.blocks[0]} × {self.blocks[1]} "
            f"blocks of up to {self.block_size[0]} × {self.block_size[1]}, on {self.scheduler}, "
            f"within {size_text(self.memory_limit)}."
        )
        return "\n".join([heading, *(f"- {reason}" for reason in self.reasons)])


@dataclass(frozen=True, eq=False)
class Result(HasRenamedFields):
    """The outcome of a solve.

    Attributes
    ----------
    x : numpy.ndarray
        The minimum-norm least-squares solution, or the best iterate of a run that stopped short.
    z : numpy.ndarray or dask.array.Array
        The part of b outside the range of A: the z-chain's vector, or else b − Ax. It is lazy
        where 40 bytes a row would not fit in ``memory_limit``.
    converged : bool
        Whether the error estimate and the backward-error test both passed.
    status : Status
        Why the solve ended.
    iterations : int
        The paper's k for the paper's methods; otherwise the number of block steps.
    passes : float
        The data fetched divided by the size of A, set-up and final check included.
    residual_norm : float
        ‖b − Ax‖, freshly computed; the Frobenius norm for several right-hand sides.
    normal_residual_norm : float
        Likewise ‖Aᴴ(b − Ax) − damp²x − LᴴLx‖, less the entries that a bound holds back.
    error_estimate : float
        The estimated relative error of x, for the worst right-hand side.
    elapsed : float
        Seconds.
    history : tuple of Progress
        The checks along the way.
    plan : Plan
        What was chosen, and why.
    column_names : tuple of str or None
        The name of each entry of x, where A came from a table.
    target_names : tuple of str or None
        The same for the right-hand sides.
    rows_used : int or numpy.ndarray
        The rows that were not dropped for a gap. Where the right-hand sides have different gaps,
        a count for each, shaped like ``x[0]``.
    """

    x: Array = field(repr=False)
    z: Array = field(repr=False)
    converged: bool
    status: Status
    iterations: int
    passes: float
    residual_norm: float
    normal_residual_norm: float
    error_estimate: float
    elapsed: float
    history: tuple[Progress, ...] = field(repr=False)
    plan: Plan = field(repr=False)
    column_names: tuple[str, ...] | None = field(default=None, repr=False)
    target_names: tuple[str, ...] | None = field(default=None, repr=False)
    rows_used: Any = field(default=None, repr=False)
    _caveats: tuple[str, ...] = field(default=(), repr=False)
    #: The metric, for ``reuse``.
    _reusable: Any = field(default=None, repr=False, metadata=stored_as("_keepsake"))
    _axes: Any = field(default=None, repr=False)  # the labels of A and of b
    _each: Any = field(default=None, repr=False)  # residual norms, and whether x is determined
    _pieces: tuple[Any, ...] = field(default=(), repr=False)  # of a path

    def summary(self) -> str:
        """How the solve ended and, if it stopped short, what to change."""
        how = "Converged" if self.converged else f"Stopped short ({self.status})"
        known = self.error_estimate < float("inf")
        error = f"an estimated error of {self.error_estimate:.1e}" if known else "an unknown error"
        if self.converged and not known:  # only `noise` ends a solve so
            error = "a residual within the noise"
        remedy = "" if self.status is Status.CONVERGED else f" {self.status.explanation}"
        if self.status in _BUDGETS and self.plan.method in ("rk", "rbk", "rabk", "dsbgs"):
            remedy += " If the system is inconsistent, use method='rebk' or method='auto'."
        if self.plan.rank is not None and self.plan.rank < (
            full := min(self.rows_used or len(self.z), len(self.x))
        ):
            remedy += f" A counts as of rank {self.plan.rank}, not {full}; rcond sets the cut-off."
        remedy = " ".join([remedy + self._dropped(), *self._caveats])
        return (
            f"{how} after {self.passes:.1f} passes and {self.elapsed:.3g} s, with {error}.{remedy}"
        )

    def _dropped(self) -> str:
        rows = len(self.z)
        dropped = rows - np.asarray(rows if self.rows_used is None else self.rows_used)
        least, most = int(dropped.min()), int(dropped.max())
        if not most:
            return ""
        if not dropped.ndim:
            return f" {most} of {rows} rows {'was' if most == 1 else 'were'} dropped for gaps."
        empty = np.count_nonzero(dropped == rows)
        return f" Each right-hand side had {least} to {most} of {rows} rows dropped for gaps." + (
            f" For {empty} no row was left, so their x is zero." if empty else ""
        )

    def to_xarray(self) -> Any:
        """An ``xarray.Dataset``, labelled as A's columns and b's further dimensions were.

        Beside ``x``, each right-hand side has its ``residual_norm`` and ``rows_used``, and
        ``determined``, which is False where gaps have cost it rank.
        """
        return labelled.dataset(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw the error estimate and the residuals against passes. Returns matplotlib's axes."""
        return curve.plot([vars(record) for record in self.history], self.plan.rtol, ax)

    def _repr_html_(self) -> str:
        return views.result(self)
