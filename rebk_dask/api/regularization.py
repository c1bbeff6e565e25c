"""`regularize`."""

from typing import Any

from rebk_dask.api.solution import warn_unless_converged
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.path import PathRequest
from rebk_dask.result.path import RegularizationPath
from rebk_dask.solving.run import run
from rebk_dask.storage.scratch import remove_abandoned_scratch


def regularize(
    A: Any,
    b: Any = None,
    strengths: Any = None,
    *,
    rule: str = "gcv",
    noise: Any = None,
    penalty: Any = None,
    **keywords: Any,
) -> RegularizationPath:
    """Minimise ‖Ax − b‖² + s²‖Lx‖² for many strengths s in one set of passes, and choose one.

    Parameters
    ----------
    A
        The matrix, as for `solve`.
    b
        The right-hand side, as for `solve`. Each of several gets its own choice.
    strengths
        Positive numbers, at each of which x then meets ``rtol``. By default a geometric grid that
        reaches beyond the choice on both sides.
    rule
        ``"gcv"`` is generalised cross-validation. ``"discrepancy"`` takes the strongest whose
        residual is within ``noise``, with a margin of up to 1 %. ``"lcurve"`` takes the corner of
        the L-curve.
    noise
        The length of the noise in b, weighted as the residual is. A number, or one for each
        right-hand side.
    penalty
        L, as for `solve`. By default the identity.
    **keywords
        Those of `solve` for ``rtol``, weights, gaps, reading, budgets and running.

    Returns
    -------
    RegularizationPath
        The chosen ``strength`` and ``x``, and the whole path.

    Warns
    -----
    UserWarning
        When the rule has no clear optimum.
    ConvergenceWarning
        When the call stops short. The result then holds the path as far as it is known.

    Raises
    ------
    InputError
        When an argument cannot be used, as ``bounds`` cannot.

    Examples
    --------
    >>> path = regularize([[1], [1]], [1, 3], [0.1, 1, 10], rule="discrepancy", noise=2)
    >>> path.strength, path.x.round(3)
    (1.0, array([1.333]))
    """
    options = path_options(strengths, rule, noise=noise, penalty=penalty, **keywords)
    remove_abandoned_scratch()
    result = run(A, b, options)
    warn_unless_converged(result)
    return RegularizationPath.of(result, rule, options.noise)


def path_options(strengths: Any, rule: str, **keywords: Any) -> Options:
    request = PathRequest.of(rule, strengths, keywords.get("noise"))
    return Options.of(request, **keywords)
