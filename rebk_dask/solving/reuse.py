"""Keeping a solve's metric in its result, for `reuse`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.one_block.chain import OneBlock
from rebk_dask.methods.system import Check, Stage, System
from rebk_dask.metrics.interface import Metric, Rung
from rebk_dask.numeric import Array, norm, ratio
from rebk_dask.result import Result
from rebk_dask.solving.tables.fit import Small

_RUNS = 61  # of rows, over each of which A x is summed
_ROUNDING = 1e-11  # by which the same sums may differ, as a share of their terms


@dataclass(frozen=True, eq=False)
class Reusable:
    """The metric, and enough to tell its problem from another whatever the tiles."""

    settings: dict[str, object]
    columns: Array  # their norms
    x: Array
    sums: Array | None  # of A x
    noise: float  # the size of what those sums were rounded at
    made: tuple[Rung, bool, Metric] | None
    streamed: bool = False  # the sums are then those of Aᴴ A x


Keepsake = Reusable  # the name under which pickled results have it


def _settings(working: Formulation, rcond: float | None) -> dict[str, object]:
    penalty, damp = working.problem.penalty_digest, working.system.A.matrix.damp / working.A_scale
    return {"shape": working.shape, "penalty": penalty, "damp": damp, "rcond": rcond}


def _sums(values: Array) -> Array:
    return np.add.reduceat(values, np.unique(np.arange(_RUNS) * len(values) // _RUNS))


def reusable(
    working: Formulation, rcond: float | None, stage: Stage, x: Array, check: Check | None
) -> Reusable:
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
    return Reusable(
        _settings(working, rcond), system.norms.columns, x, sums, noise, made, system.streamed
    )


def reusable_triangle(small: Small, rows: int, x: Array) -> Reusable:
    """There is no metric to keep, since the triangle comes with the first read."""
    settings = {"shape": (rows, len(x)), "penalty": None, "damp": small.damp, "rcond": small.rcond}
    A, x = small.R[:, : len(x)], x[:, :1]
    sums = ratio((A.T @ (A @ x) + small.damp**2 * x)[:, 0], small.scale)
    noise = norm(small.scale * x[:, 0]) + float(small.b_norms[0])
    return Reusable(dict(settings), small.scale, x, sums, noise, None, streamed=True)


def require_same_triangle(earlier: Result, small: Small, rows: int) -> None:
    kept = earlier._reusable
    ours: Any = reusable_triangle(small, rows, kept.x if len(kept.x) == len(small.x0) else small.x0)
    _require_same_settings(ours.settings, kept)
    allowed = 10 * _ROUNDING
    if not np.allclose(ours.columns, kept.columns, allowed, 0) or norm(
        ours.sums - kept.sums
    ) > allowed * kept.noise * np.sqrt(len(ours.x)):
        raise _another("A, or its weights,")


def _require_same_settings(settings: dict[str, object], kept: Reusable) -> None:
    for name, value in settings.items():
        if value != kept.settings[name]:
            raise _another(name)


def _another(differing: str) -> InputError:
    return InputError(f"reuse is the result of another problem: its {differing} differs.")


def reused(
    earlier: Result, working: Formulation, rcond: float | None
) -> tuple[Rung, bool, Metric] | None:
    """The metric of ``earlier``, if it has one that serves. Costs a pass."""
    kept, system = earlier._reusable, working.system
    if kept is None or kept.sums is None:
        raise InputError("reuse needs the result of a solve that ran to its final check.")
    _require_same_settings(_settings(working, rcond), kept)
    if not _same_matrix(kept, system):
        stacked = working.problem.penalty is not None
        raise _another("A, its weights or its penalty" if stacked else "A, or its weights,")
    # A metric that was made for a complex b would make a real x complex.
    return kept.made if np.can_cast(kept.x.dtype, system.x0.dtype) else None


def _same_matrix(kept: Reusable, system: System) -> bool:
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
