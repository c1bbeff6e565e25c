"""The paper's theory, applied to any matrix that `solve` takes.

Examples
--------
>>> theory = analyze([[3, 0], [0, 4], [0, 0]], block_size=1)
>>> theory.beta_max, round(theory.rho(), 2)
(1.0, 0.64)
"""

from contextlib import ExitStack
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require_memory
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation.options import Options
from rebk_dask.methods import spectrum
from rebk_dask.methods.theory import Betas, Stepsizes, Theory
from rebk_dask.metrics.blocks import averaging
from rebk_dask.metrics.factor import factor_bytes
from rebk_dask.numeric import double, unscaled_cutoff
from rebk_dask.planning.blocks import choose_blocks
from rebk_dask.planning.memory import divide
from rebk_dask.solving.opening import Opening, operator_on

__all__ = ["Betas", "Stepsizes", "Theory", "analyze", "beta_max"]


def _measure(A: Any, options: Options, cleanup: ExitStack) -> tuple[Operator, int, float, Betas]:
    session = (opening := Opening.of(A, None, options, cleanup)).session()
    found = session.found
    if found.tiles.has_gaps:
        raise InputError(f"{found.tiles.location} has gaps, so its blocks have no β_max or rates.")
    rows, columns = choose_blocks(found.tiles.shape, found.chunks, options, session.limits.each)
    memory = divide(session.limits, found.tiles, 1, 8, False)
    operator = operator_on(session.client, found.tiles, memory, opening.stop)
    cleanup.callback(operator.runner.close)
    needed = max(averaging.beta_bytes(operator, rows), averaging.beta_bytes(operator.H, columns))
    require_memory(needed, memory.limit, "finding β_max", ", or lower block_size")
    frobenius = (found.tiles.norms() or operator.norms()).frobenius
    betas = Betas(averaging.beta_max(operator, rows), averaging.beta_max(operator.H, columns))
    return operator, memory.spare, frobenius, betas


def beta_max(
    A: Any,
    *,
    block_size: int | tuple[int, int] | None = None,
    partition: Any = None,
    memory_limit: int | str | None = None,
    client: Any = None,
    storage_options: Any = None,
) -> Betas:
    """β_max of the row blocks and of the column blocks, from a pass over A for each.

    Parameters
    ----------
    A
        Anything that `solve` takes, except an operator.
    block_size
        The paper's τ, or ``(rows, columns)``. By default what ``method="rebk"`` would use.
    partition
        The blocks as index sets, in place of ``block_size``.
    memory_limit
        Bytes, or a size such as ``"2GB"``, for each process.
    client
        A ``distributed.Client``. By default the current one, or else local threads.
    storage_options
        Passed to fsspec when A is a URL.

    Returns
    -------
    Betas
        Its ``max`` is the paper's β_max.
    """
    options = Options("rebk", **{name: value for name, value in locals().items() if name != "A"})
    with ExitStack() as cleanup:
        return _measure(A, options, cleanup)[3]


def analyze(
    A: Any,
    *,
    block_size: int | tuple[int, int] | None = None,
    partition: Any = None,
    memory_limit: int | str | None = None,
    client: Any = None,
    storage_options: Any = None,
) -> Theory:
    """The paper's rates and bounds for A. The arguments are those of `beta_max`.

    The singular values are exact where a square of the short side fits in ``memory_limit``, and
    are otherwise estimated in up to 200 passes; `Theory.estimated` says which.

    Returns
    -------
    Theory
        The figures of A, with a method for each rate and bound.
    """
    options = Options("rebk", **{name: value for name, value in locals().items() if name != "A"})
    with ExitStack() as cleanup:
        operator, spare, frobenius, betas = _measure(A, options, cleanup)
        if not frobenius:
            raise InputError("A is zero, so it has no rates.")
        strips = operator if operator.shape[0] >= operator.shape[1] else operator.H
        if (
            not strips.holds_strips
            or factor_bytes(min(operator.shape), double(operator.matrix.dtype).itemsize) > spare
        ):
            largest, least = spectrum.extreme_singular_values(operator, frobenius)
            return Theory(frobenius, betas, largest, least, None, estimated=True)
        values = spectrum.singular_values(operator)
    rank = int(np.sum(values > unscaled_cutoff(operator.shape, operator.matrix.dtype) * values[0]))
    return Theory(
        frobenius, betas, float(values[0]), float(values[rank - 1]), rank, estimated=False
    )
