"""What tells the problem of a checkpoint from any other, however A is cut into tiles."""

from dataclasses import replace
from typing import Any

import numpy as np

from rebk_dask.execution.operator import Operator
from rebk_dask.execution.survey import Survey
from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.methods.regularization.pencil import Pencil
from rebk_dask.numeric import Array, norm, norms, ratio
from rebk_dask.planning.planner import Planner
from rebk_dask.solving.checkpoint import Fingerprint, digest
from rebk_dask.solving.residuals import with_own_gaps

_ROUNDING = 1e-11  # by which signatures may differ
_NOISE_MARGIN = 10  # or so many times the noise of an operator
_PROBES = 4  # enough that a column does not cancel against them all
_SETTINGS = "damp", "method", "rcond", "seed", "stepsize", "relative_stepsize"


def of_system(planner: Planner, staged: bool) -> Fingerprint:
    system, survey = planner.system, planner.working.survey
    matrix = system.A.matrix
    # How an input is staged depends on the memory, so a scratch store's tiles say nothing.
    checksums = None if staged else matrix.source.checksums
    tiles = None if checksums is None else digest(checksums)

    def signatures() -> dict[str, Array]:
        plain = tiles and planner.working.problem.penalty is None
        own = _summary(survey) if survey else np.zeros(1) if plain else _signature(planner)
        return {"A, b or weights" if survey else "A": own, "penalty": _penalty_signature(planner)}

    layout = {"streamed": system.streamed, "widened": bool(matrix.damp_axis)}
    allowed = max(_ROUNDING, _NOISE_MARGIN * max(matrix.noise))
    return Fingerprint(_identity(planner, tiles), layout, signatures, allowed)


def of_path(planner: Planner, staged: bool, pencil: Pencil) -> Fingerprint:
    """Its system has no penalty in it."""
    plain, L = of_system(planner, staged), pencil.L
    if not isinstance(L, Operator):
        return replace(plain, identity=plain.identity | {"penalty": digest(L)})
    return replace(plain, signatures=lambda: plain.signatures() | {"penalty": _signature_of(L)})


def of_groups(
    A: Operator, problem: Problem, options: Options, bounds: Bounds | None, streamed: bool
) -> Fingerprint:
    """Of right-hand sides with different gaps, which no one system holds."""
    identity = {
        "A": [*A.shape, problem.tiles.dtype.name, None],
        "b": [*problem.trailing],
        "penalty": digest(np.ravel(problem.damping)),
        **{name: getattr(options, name) for name in _SETTINGS},
        **options.regularization,
        "bounds": bounds and bounds.digest(A.shape[1]),
        **{name: digest(getattr(problem, name)) for name in ("x0", "z0", "averaging_weights")},
        "partition": [
            [*(options.block_size or ())],
            digest(*(np.asarray(rows) for side in options.partition or () for rows in side or ())),
        ],
    }
    matrices = {"A, b or weights": with_own_gaps(problem, A.runner.solve)}
    if problem.penalty is not None:
        matrices["penalty"] = A.matrix.of_penalty(problem.penalty)

    def signature(matrix: TiledMatrix) -> Array:
        (sums,) = replace(A, matrix=matrix).fold("fingerprint", _probed, merge=np.add)
        lengths = norms(sums.T)
        return np.append(ratio(sums, lengths[:, None]), np.log(lengths + (lengths == 0)))

    noisy = any(matrix.matrix_free for matrix in matrices.values())
    return Fingerprint(
        identity,
        {"streamed": streamed},
        lambda: {name: signature(matrix) for name, matrix in matrices.items()},
        max(_ROUNDING, 1e3 * float(np.finfo(problem.tiles.dtype).eps) * noisy),
    )


def _probed(total: Array | None, matrix: TiledMatrix, strips: range, v: None) -> Array | None:
    """The columns of A, b and b's gaps, each times a few fixed vectors."""
    for i in strips:
        rows = matrix.grid[0].span(i)
        probes = _scrambled(_PROBES * rows.start, _PROBES * rows.stop).reshape(-1, _PROBES)
        sums = [Panel(matrix, rows, hold=False).adjoint_times(probes)]
        if matrix.long is not None:
            b: Any = matrix.beside(i)[1]
            gaps = np.isnan(b)
            sums += np.where(gaps, 0, b).T @ probes, gaps.T @ probes
        total = np.vstack(sums) + (0 if total is None else total)
    return total


def _identity(planner: Planner, tiles: str | None) -> dict[str, Any]:
    """All that makes the problem and the run, but not tolerances, budgets or resources."""
    system, options, working = planner.system, planner.options, planner.working
    matrix = system.A.matrix
    source, blocks = matrix.source, (planner.blocks.rows, planner.blocks.columns)
    weights = working.problem.weights
    own_blocks = options.block_size is not None or options.partition is not None
    return {
        "A": [*working.shape, source.dtype.name, tiles],
        "weights": digest(None if weights is None else np.sqrt(weights)),
        "penalty": _penalty_identity(planner),
        **{name: getattr(options, name) for name in _SETTINGS},
        **options.regularization,
        "bounds": planner.bounds_digest,
        "b": digest(None if system.streamed else system.b, working.b_scale),
        "x0": digest(system.x0),
        "z0": digest(working.z0),
        "partition": digest(
            *(part for side in blocks if own_blocks for part in (side.bounds, side.order))
        ),
        "averaging_weights": digest(working.problem.averaging_weights),
        "stopping rule": "rtol" if system.atol is None else "atol",
    }


def _penalty_identity(planner: Planner) -> str | None:
    problem = planner.working.problem
    if planner.options.penalty is None or problem.penalty is not None:
        return problem.penalty_digest
    return digest(np.ravel(problem.damping))


def _penalty_signature(planner: Planner) -> Array:
    A = planner.system.A
    if A.matrix.below is None:
        return np.empty(0)
    return _signature_of(replace(A, matrix=replace(A.matrix.below, scale=1.0)))


def _signature_of(L: Operator) -> Array:
    product = L.H.times("fingerprint", _patternless(L.shape[0]))[:, 0]
    return np.append(ratio(product, size := norm(product)), np.log(size or 1.0))


def _scrambled(start: int, stop: int) -> Array:
    """Fixed numbers; a generator's stream could change with NumPy's version."""
    return np.sin(np.arange(start, stop, dtype=float) * 12.9898) * 437.585 % 1 - 0.5


def _patternless(length: int) -> Array:
    v = _scrambled(0, length)[:, None]
    return v / np.linalg.norm(v)


def _summary(survey: Survey) -> Array:
    """Tells streamed problems apart, from their first pass alone."""
    cosines = np.nan_to_num(ratio(ratio(survey.rhs, survey.columns[:, None]), survey.b_norms))
    sizes = np.append(survey.columns, survey.b_norms)
    return np.concatenate([cosines.ravel(), np.log(sizes + (sizes == 0))])


def _signature(planner: Planner) -> Array:
    """Tells matrices apart whatever their tiles, at the cost of a pass. A store has checksums."""
    system = planner.system
    if not system.frobenius:
        return np.zeros(1)
    equations = system.equations(system.wide)
    B, lengths = equations.B, equations.scale
    v = _patternless(B.shape[0]).astype(system.b.dtype)
    product = B.normal("fingerprint", np.zeros((B.shape[1], 1), v.dtype), v)[0][:, 0]
    return np.append(
        product / np.where(lengths > 0, lengths, 1),
        np.log(system.frobenius / planner.working.A_scale),
    )
