"""Keeping a solve's metric in its result, for `reuse`."""

from dataclasses import dataclass, replace

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.one_block.chain import OneBlock
from rebk_dask.methods.system import Check, Stage, System
from rebk_dask.metrics.interface import Metric, Rung
from rebk_dask.numeric import Array, norm, ratio
from rebk_dask.result import Result

_RUNS = 61  # of rows, over each of which A x is summed
_ROUNDING = 1e-11  # by which the same sums may differ, as a share of their terms


@dataclass(frozen=True, eq=False)
class Keepsake:
    """The metric, and enough to tell its problem from another whatever the tiles."""

    settings: dict[str, object]
    columns: Array  # their norms
    x: Array
    sums: Array | None  # of A x
    noise: float  # the size of what those sums were rounded at
    made: tuple[Rung, bool, Metric] | None
    streamed: bool = False  # the sums are then those of Aᴴ A x


def _settings(working: Formulation, rcond: float | None) -> dict[str, object]:
    penalty, damp = working.problem.penalty_digest, working.system.A.matrix.damp / working.A_scale
    return {"shape": working.shape, "penalty": penalty, "damp": damp, "rcond": rcond}


def _sums(values: Array) -> Array:
    return np.add.reduceat(values, np.unique(np.arange(_RUNS) * len(values) // _RUNS))


def keepsake(
    working: Formulation, rcond: float | None, stage: Stage, x: Array, check: Check | None
) -> Keepsake:
    system, x = working.system, x[:, :1]
    if check is None:
        sums = None
    elif working.survey is not None:
        rhs = working.survey.rhs[:, 0] * working.A_scale * working.b_scale[0]
        sums = ratio(rhs - check.gradient[:, 0], system.norms.columns)
    else:
        sums = _sums(system.b[:, 0]) - _sums(check.residual[:, 0])
    made = None
    if (
        isinstance(stage, OneBlock)
        and stage.judge is not None
        and not (stage.misfit or stage.stuck)
    ):
        metric = stage.judge.metric
        made = None if metric.suspect is not None else (stage.rung, stage.wide, metric)
    noise = norm(system.norms.columns * x[:, 0]) + float(system.b_norms[0])
    return Keepsake(
        _settings(working, rcond), system.norms.columns, x, sums, noise, made, system.streamed
    )


def reused(
    earlier: Result, working: Formulation, rcond: float | None
) -> tuple[Rung, bool, Metric] | None:
    """The metric of ``earlier``, if it has one that serves. Costs a pass."""
    kept, system = earlier._keepsake, working.system
    if kept is None or kept.sums is None:
        raise InputError("reuse needs the result of a solve that ran to its final check.")
    settings = _settings(working, rcond)
    differing = next((name for name in settings if settings[name] != kept.settings[name]), None)
    if differing is None and not _same_matrix(kept, system):
        stacked = working.problem.penalty is not None
        differing = "A, its weights or its penalty" if stacked else "A, or its weights,"
    if differing is not None:
        raise InputError(f"reuse is the result of another problem: its {differing} differs.")
    # A metric that was made for a complex b would make a real x complex.
    return kept.made if np.can_cast(kept.x.dtype, system.x0.dtype) else None


def _same_matrix(kept: Keepsake, system: System) -> bool:
    columns, allowed = system.norms.columns, max(_ROUNDING, 10 * max(system.A.matrix.noise))
    if columns.shape != kept.columns.shape or not np.allclose(columns, kept.columns, allowed, 0):
        return False
    if kept.streamed:
        sums = ratio(system.A.normal("residual", kept.x)[0][:, 0], columns)
        return norm(sums - kept.sums) <= allowed * kept.noise * np.sqrt(len(sums))
    if system.streamed:
        raise InputError("reuse needs a solve whose b was streamed too. Use the same memory_limit.")
    nothing = np.zeros((system.A.shape[0], 1), np.result_type(kept.x, system.b))
    sums = -_sums(replace(system, b=nothing).residual(kept.x.astype(nothing.dtype))[:, 0])
    return norm(sums - kept.sums) <= allowed * kept.noise * np.sqrt(len(nothing) / len(sums))
