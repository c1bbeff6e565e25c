"""`solve`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rebk_dask.errors import ConvergenceWarning
from rebk_dask.formulation.options import Options
from rebk_dask.result import Progress, Result
from rebk_dask.solving.run import run
from rebk_dask.storage.scratch import remove_abandoned_scratch

PathLike = str | os.PathLike[str]


def solve(
    A: Any,
    b: Any = None,
    *,
    method: str = "auto",
    rtol: float | None = None,
    block_size: int | tuple[int, int] | None = None,
    stepsize: float | None = None,
    relative_stepsize: float | None = None,
    reference: Any = None,
    atol: float | None = None,
    damp: float = 0.0,
    penalty: Any = None,
    bounds: tuple[Any, Any] | None = None,
    weights: Any = None,
    rcond: float | None = None,
    noise: Any = None,
    x0: Any = None,
    z0: Any = None,
    partition: tuple[Sequence[Any], Sequence[Any]] | None = None,
    averaging_weights: Any = None,
    max_iter: int | None = None,
    max_passes: float | None = None,
    time_limit: float | None = None,
    seed: int | np.random.Generator = 0,
    memory_limit: int | str | None = None,
    cache: bool | str = "auto",
    client: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    reuse: Result | None = None,
    missing: str = "raise",
    **selection: Any,
) -> Result:
    """Find the minimum-norm least-squares solution of Ax = b.

    Parameters
    ----------
    A
        A NumPy, SciPy sparse, Dask or Zarr array, a prepared matrix, or a path or URL. Or an
        operator, with ``shape``, ``dtype``, ``matvec`` and ``rmatvec``. Or a list of any of
        these, which are stacked as blocks of rows.
    b
        A vector, or right-hand sides along further dimensions, which x keeps. May be left out if
        A's file holds it.
    method
        ``"auto"`` is nearly always preconditioned conjugate gradients on the normal equations.
        ``"rebk"`` is the paper's algorithm. The others are ``"accelerated"``, ``"rek"``,
        ``"rdbk"``, and for consistent systems ``"rabk"``, ``"rk"``, ``"rbk"``, ``"dsbgs"``.
    rtol
        The wanted relative error in x: 1e-8, or 1e-5 if A is in single precision.
    block_size
        The paper's τ, or ``(rows, columns)``. By default the chunks of A.
    stepsize
        α, for the paper's methods. By default 1/β_max.
    relative_stepsize
        α·β_max, in place of ``stepsize``.
    reference
        A known solution, whose distance ``history`` then records.
    atol
        Stop once ‖x − reference‖ ≤ atol, in place of ``rtol``.
    damp
        Adds damp²‖x‖² to the objective.
    penalty
        L, which adds ‖Lx‖² to the objective, beside ``damp``: anything that A may be, with as
        many columns, or a vector for a diagonal. A zero there leaves its column free.
    bounds
        ``(lower, upper)`` for x, each a number or a vector, as in ``scipy.optimize.lsq_linear``.
    weights
        Minimise Σ wᵢ·|Ax − b|ᵢ². A vector with no negative entry, or a column of the table.
    rcond
        Singular values of A up to this share of the largest count as zero, as in NumPy.
        By default the rank is decided after scaling the columns to one length.
    noise
        The length of the noise in b, weighted as the residual is: a number, or one for each
        right-hand side. x is then the first iterate whose residual is within 1.01 times that.
    x0
        A warm start. Its part in the null space of A is kept in x. With ``damp``, a wide A and the
        methods for consistent systems ignore it.
    z0
        The paper's z⁰. By default b.
    partition
        The blocks as index sets, ``(row_sets, column_sets)``, in place of ``block_size``.
    averaging_weights
        RABK's ω for each row.
    max_iter
        A budget of steps.
    max_passes
        A budget of passes, each of which reads A once.
    time_limit
        A budget of seconds for this call.
    seed
        The same call gives the same blocks on any scheduler.
    memory_limit
        Bytes, or a size such as ``"2GB"``, for each process. By default half of the machine's
        memory, or on a cluster a share of a worker's.
    cache
        Whether a Dask array is kept after its first evaluation, in memory or in scratch space, or
        evaluated again in each pass. ``"auto"`` weighs the two by measured cost and by room.
    client
        A ``distributed.Client``. By default the current one, or else local threads.
    storage_options
        Passed to fsspec when A is a URL.
    checkpoint
        A path or URL at which to save the run. The same call again resumes from it.
    callback
        Called with a `Progress` at each check. Returning True stops the solve.
    progress
        Whether to show progress. By default, in a terminal or a notebook.
    reuse
        An earlier result for the same A, weights, damping and penalty. Its preconditioner is
        used again.
    missing
        ``"drop"`` leaves out each row with a gap in A, b or the weights. A gap in one right-hand
        side drops the row for that one alone. By default gaps are refused.
    **selection
        For files and data frames: ``variable``, ``target``, ``columns``, ``intercept``; and for
        text tables ``header``, ``skip_rows``, ``delimiter``, ``decimal``, ``thousands``,
        ``encoding``. The manual's page "Inputs" explains them.

    Returns
    -------
    Result
        The solution in ``x``, with how the solve ended and what it chose.

    Warns
    -----
    ConvergenceWarning
        When the solve stops short. The result then holds the best iterate.
    UserWarning
        When a cut of the rank, or the precision of x, leaves the fit visibly worse, or when no x
        fits to within ``noise``.

    Raises
    ------
    InputError
        When an argument or a file cannot be used.
    StoreError
        When a store is damaged or cannot be reached.
    KeyboardInterrupt
        On Ctrl-C, with the best iterate in its ``result`` attribute.

    Examples
    --------
    >>> solve([[1, 1], [1, 1], [0, 0]], [1, 3, 5]).x.round(6)
    array([1., 1.])
    """
    keywords = {
        name: value for name, value in locals().items() if name not in ("A", "b", "selection")
    }
    remove_abandoned_scratch()
    result = run(A, b, Options.of(**keywords, **selection))
    warn_unless_converged(result)
    return result


def warn_unless_converged(result: Result) -> None:
    if not result.converged:
        warnings.warn(result.summary(), ConvergenceWarning, stacklevel=3)
    for caveat in result._caveats:
        warnings.warn(caveat, stacklevel=3)
