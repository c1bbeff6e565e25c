"""Right-hand sides that each have gaps of their own, and so a problem of their own."""

import time
from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.execution.graph import Stopped
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation import gaps
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem, refuse
from rebk_dask.matrix.norms import tile_norms, without_rows
from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.methods.small_fits import Design
from rebk_dask.numeric import Array, adjoint, norm, norms, rank_cutoff
from rebk_dask.planning.memory import Memory
from rebk_dask.result import Plan, Progress, Result, Status
from rebk_dask.solving.batches import ENDS_ALL, worse

_SMALL_SIDE, _SMALL_BYTES = 64, 2**27  # of a design, and of the products of its columns
_BATCH_ENTRIES = 2**17  # so that a batch of fits stays in cache
_SAFE_RANGE = 1e100


def refuse_single_solve_options(options: Options) -> None:
    for name in ("checkpoint", "reuse", "atol"):
        if getattr(options, name) is not None:
            raise InputError(
                f"{name} does not go with missing='drop' where the right-hand sides have "
                "different gaps. Solve them one at a time."
            )


class OwnGaps:
    """Gathers one result from the fits of all the right-hand sides."""

    def __init__(
        self, A: Operator, memory: Memory, problem: Problem, shared: Array, options: Options
    ) -> None:
        refuse_single_solve_options(options)
        self.A, self.memory, self.options = A, memory, options
        self.problem, self.shared, k = problem, shared, problem.b.shape[1]
        self.x, self.z = (
            np.zeros((A.shape[1], k), problem.dtype),
            np.zeros(problem.b.shape, problem.dtype),
        )
        self.errors, self.rows_used = np.full(k, np.nan), np.zeros(k, np.int64)
        self.residuals, self.gradients = np.zeros(k), np.zeros(k)
        self.parts: list[Result] = []
        self.status = Status.CONVERGED

    def run(self, solve: Callable[[Operator, Problem, Options], Result], started: float) -> Result:
        try:
            if self._design_is_small():
                self._fit_side_by_side()
            together = int(np.isfinite(self.errors).sum())
            self._solve_in_groups(solve)
        except Stopped:
            self.status, together = Status.CANCELLED, 0
        return self._result(together, time.perf_counter() - started)

    def _design_is_small(self) -> bool:
        (m, n), options = self.A.shape, self.options
        given = options.x0, options.rcond, options.block_size, options.partition, options.bounds
        nbytes = (m + n) * (n + 16) * n * self.problem.dtype.itemsize / 2
        fits = n <= _SMALL_SIDE and nbytes <= min(_SMALL_BYTES, self.memory.spare / 2)
        plain = options.method == "auto" and self.problem.penalty is None
        return fits and plain and all(value is None for value in given)

    def _fit_side_by_side(self) -> None:
        problem, shared, damp, (m, n) = (
            self.problem,
            self.shared,
            self.problem.damping,
            self.A.shape,
        )
        A = without_rows(
            np.vstack(self.A.map_blocks("design", Panel.dense, self.A.matrix.grid[0])), shared
        )
        roots = (
            None
            if problem.weights is None
            else np.sqrt(np.where(shared, 0, problem.weights))[:, None]
        )
        A = A if roots is None else A * roots
        if not 1 / _SAFE_RANGE < tile_norms(A, (0, 0)).frobenius < _SAFE_RANGE:
            return
        stacked = np.vstack([A, damp * np.eye(n)]) if np.any(damp) else A
        design = Design.of(stacked, rank_cutoff((m, n), problem.tiles.dtype))
        width = max(1, _BATCH_ENTRIES // max(len(stacked), n * n))

        def fit(start: int) -> None:
            if self.A.runner.stop.is_set():
                raise Stopped
            columns = slice(start, start + width)
            b = problem.b[:, columns].astype(problem.dtype)
            unused = np.isnan(b)
            unused[shared] = True
            b.view(np.int64).reshape(*b.shape, -1)[...] *= ~unused[..., None]  # faster than a mask
            if not np.isfinite(b.sum()):
                refuse(problem.b, np.isinf(problem.b), "b")
            used = (~unused).astype(float)
            self.rows_used[columns] = np.ones(m) @ used
            b = b if roots is None else b * roots
            if len(stacked) > m:
                b, used = (
                    np.pad(b, ((0, n), (0, 0))),
                    np.pad(used, ((0, n), (0, 0)), constant_values=1),
                )
            self.x[:, columns], residual, self.errors[columns] = design.fit(b, used)
            self.z[:, columns], self.residuals[columns] = residual[:m], norms(residual[:m])
            self.gradients[columns] = norms(adjoint(stacked) @ residual)

        in_parallel(fit, range(0, problem.b.shape[1], width), self.memory.threads)

    def _solve_in_groups(self, solve: Callable[[Operator, Problem, Options], Result]) -> None:
        runner, budget = self.A.runner, self.options.max_passes
        for columns in gaps.alike(
            self.problem.b, self.shared, np.flatnonzero(np.isnan(self.errors))
        ):
            used = np.count_nonzero(~(self.shared | np.isnan(self.problem.b[:, columns[0]])))
            self.rows_used[columns], self.x[:, columns], self.z[:, columns] = used, 0, 0
            if not used:
                self.errors[columns] = 0
            if not used or self.status in ENDS_ALL:
                continue
            spent = sum(part.passes for part in self.parts)
            if budget is not None and spent >= budget:
                self.status = Status.MAX_PASSES
                continue
            problem = gaps.masked(self.problem.right_hand_sides(columns), self.shared)
            part = solve(
                self.A, problem, replace(self.options, max_passes=budget and budget - spent)
            )
            self.x[:, columns], self.z[:, columns], self.errors[columns] = (
                part.x,
                part.z,
                part.error_estimate,
            )
            self.residuals[columns], self.gradients[columns] = 0, 0
            self.residuals[columns[0]], self.gradients[columns[0]] = (
                part.residual_norm,
                part.normal_residual_norm,
            )
            self.parts.append(replace(part, z=part.z[:0], _keepsake=None))
            runner.fetched = 0
            self.status = worse(self.status, part.status)

    def _result(self, together: int, elapsed: float) -> Result:
        problem, parts, (m, n), status = self.problem, self.parts, self.A.shape, self.status
        rtol, x = self.options.tolerance(problem.single), problem.as_given(self.x)
        if not np.isfinite(x).all():
            raise InputError(f"The solution is too large for {x.dtype}. Rescale A or b.")
        estimate = max(
            float(np.nan_to_num(self.errors, nan=inf, posinf=inf).max()),
            float(np.finfo(x.dtype).eps) / 2,
        )
        if status is Status.CONVERGED and estimate > rtol:
            lost = self.errors * norms(self.x) > 0.1 * norms(self.x).max()
            status = Status.ILL_CONDITIONED if lost.any() else Status.ROUNDING_FLOOR
        reasons = [
            "The right-hand sides have different gaps, so each is fitted to rows of its own.",
            *[f"A is small, so {together} of them were fitted side by side."] * bool(together),
            *[f"{len(parts)} patterns of gaps were solved one by one. The last:"] * bool(parts),
        ]
        runner = self.A.runner
        plan = Plan(
            self.options.method, "QR", (1, 1), (m, n), self.memory.limit, str(runner), (), rtol=rtol
        )
        plan = parts[-1].plan if parts else plan
        passes = sum(part.passes for part in parts) + runner.fetched / self.A.matrix.nbytes
        iterations = sum(part.iterations for part in parts) + bool(together)
        figures = norm(self.residuals), norm(self.gradients)
        return Result(
            x,
            problem.as_given(self.z),
            status.converged,
            status,
            iterations,
            passes,
            *figures,
            estimate,
            elapsed,
            (Progress("residual", iterations, passes, elapsed, estimate, *figures),),
            replace(plan, reasons=(*reasons, *plan.reasons), rank=None),
            rows_used=self.rows_used.reshape(problem.trailing),
            _caveats=tuple(dict.fromkeys(note for part in parts for note in part._caveats))[:3],
        )
