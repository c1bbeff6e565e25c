"""Where an answer that has converged still fits visibly worse than some other x would."""

import numpy as np

from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.system import Check, Stage
from rebk_dask.metrics.rank import NEGLIGIBLE, VISIBLE
from rebk_dask.numeric import EPS, Array, norms

_PART = 0.1  # of the largest share, from which a column is named
_MOST_NAMED = 8
_REMEDY = "Centre such columns, by subtracting a typical value before taking powers"


def caveats_of(
    working: Formulation, stage: Stage, x: Array, check: Check, spare_pass: bool
) -> tuple[str, ...]:
    found, system = [], working.system
    remedy = _REMEDY + (", or give A in double precision." if working.problem.single else ".")
    if stage.metric is not None and stage.metric.lost is not None:
        found.append(
            f"The columns {_named(working, stage.metric.lost)} are dependent to within the "
            "rounding of A, so the rank was cut. Yet b follows what is left between them, and a "
            f"closer fit exists. {remedy}"
        )
    residuals, scale = norms(check.residual), system.norms.columns[:, None]
    rounded = x.astype(working.dtype).astype(x.dtype) if working.problem.single else x
    changes = scale * (np.abs(rounded - x) if working.problem.single else EPS / 4 * np.abs(x))
    visible = norms(changes) > np.maximum(np.sqrt(VISIBLE) * residuals, NEGLIGIBLE * system.b_norms)
    if visible.any() and working.problem.single and spare_pass:  # the changes may cancel
        visible &= norms(system.residual(rounded)) > np.sqrt(1 + VISIBLE) * residuals
    if visible.any():
        found.append(
            f"The terms of the columns {_named(working, norms(changes[:, visible].T))} cancel so "
            f"far that x, rounded to {working.dtype}, fits visibly worse than residual_norm says. "
            f"{remedy}"
        )
    return tuple(found)


def _named(working: Formulation, shares: Array) -> str:
    shares, names = shares[: working.shape[1]], working.problem.column_names
    (columns,) = np.nonzero(shares >= _PART * shares.max())
    shown = ", ".join(repr(names[k]) if names else str(k) for k in columns[:_MOST_NAMED])
    return shown + ", ..." * (len(columns) > _MOST_NAMED) + " (counting from 0)" * (not names)
