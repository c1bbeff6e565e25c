"""One result from those of several batches of right-hand sides."""

from dataclasses import replace
from typing import Any

import numpy as np

from rebk_dask.numeric import norm
from rebk_dask.result import Result, Status

#: These end a whole call, and not just the batch that met them.
ENDS_ALL = Status.CANCELLED, Status.CALLBACK, Status.TIME_LIMIT, Status.MAX_PASSES


def worse(status: Status, other: Status) -> Status:
    replaced = other in ENDS_ALL or (status.converged and other is not Status.CONVERGED)
    return other if replaced and status not in ENDS_ALL else status


def joined(parts: list[Result], trailing: tuple[int, ...]) -> Result:
    """The parts have x and z in two dimensions. A z may be lazy."""
    last, status = parts[-1], Status.CONVERGED
    for part in parts:
        status = worse(status, part.status)
    used: Any = np.concatenate([np.full(part.x.shape[1], part.rows_used) for part in parts])
    x, z = (
        np.concatenate(vectors, axis=1) if len(parts) > 1 else vectors[0]
        for vectors in ([part.x for part in parts], [part.z for part in parts])
    )
    last = replace(
        last,
        x=x.reshape(len(x), *trailing),
        z=z.reshape(len(z), *trailing) if trailing else z[:, 0],
        rows_used=int(used[0]) if (used == used[0]).all() else used.reshape(trailing),
    )
    if len(parts) == 1:
        return last
    reason = f"The right-hand sides were solved in {len(parts)} batches. The last:"
    return replace(
        last,
        converged=status.converged,
        status=status,
        iterations=sum(part.iterations for part in parts),
        passes=sum(part.passes for part in parts),
        residual_norm=norm(np.array([part.residual_norm for part in parts])),
        normal_residual_norm=norm(np.array([part.normal_residual_norm for part in parts])),
        error_estimate=max(part.error_estimate for part in parts),
        plan=replace(last.plan, reasons=(reason, *last.plan.reasons), rank=None),
        _caveats=tuple(dict.fromkeys(note for part in parts for note in part._caveats))[:3],
    )
