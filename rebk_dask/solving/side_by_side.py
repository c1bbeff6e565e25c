"""Right-hand sides with gaps of their own, fitted together where A is small."""

from dataclasses import dataclass, replace

import numpy as np

from rebk_dask.errors import Stopped
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem, refuse
from rebk_dask.matrix.norms import tile_norms, without_rows
from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.methods.small_fits import Design
from rebk_dask.methods.system import Allowance, Stage
from rebk_dask.numeric import Array, adjoint, norm, norms, rank_cutoff
from rebk_dask.planning.memory import Memory
from rebk_dask.result import Plan, Status
from rebk_dask.solving.solution import Answer, as_index, require_representable
from rebk_dask.solving.solver import Measures, Solver, State

_SMALL_SIDE, _SMALL_BYTES = 64, 2**27  # of a design, and of the products of its columns
_BLOCK_ENTRIES = 2**17  # so that a block of fits stays in cache
_LEAST_BLOCKS, _MOST_GROUPS = 16, 50  # in a group, which is what the driver sees at a time
_SAFE_RANGE = 1e100


@dataclass(frozen=True, eq=False)
class SmallDesign:
    A: Operator
    problem: Problem
    shared: Array  # the rows that no fit uses
    roots: Array | None  # of the weights
    design: Design
    threads: int
    plan: Plan

    @staticmethod
    def suits(problem: Problem, options: Options, memory: Memory) -> bool:
        m, n = problem.tiles.shape
        names = "x0", "rcond", "atol", "block_size", "partition", "noise", "path"
        nbytes = (m + n) * (n + 16) * n * problem.dtype.itemsize / 2
        fits = n <= _SMALL_SIDE and nbytes <= min(_SMALL_BYTES, memory.spare / 2)
        plain = options.method == "auto" and problem.penalty is None
        return fits and plain and all(getattr(options, name) is None for name in names)

    @classmethod
    def of(
        cls, A: Operator, problem: Problem, shared: Array, options: Options, memory: Memory
    ) -> "SmallDesign | None":
        """Takes a pass. None if A would have to be rescaled."""
        rows = without_rows(
            np.vstack(A.map_blocks("design", Panel.dense, A.matrix.grid[0])), shared
        )
        roots = None
        if problem.weights is not None:
            roots = np.sqrt(np.where(shared, 0, problem.weights))[:, None]
            rows = rows * roots
        if not 1 / _SAFE_RANGE < tile_norms(rows, (0, 0)).frobenius < _SAFE_RANGE:
            return None
        if np.any(problem.damping):
            rows = np.vstack([rows, problem.damping * np.eye(A.shape[1])])
        design = Design.of(rows, rank_cutoff(A.shape, problem.tiles.dtype))
        plan = Plan(options.method, "QR", (1, 1), A.shape, memory.limit, str(A.runner), ())
        plan = replace(plan, rtol=options.tolerance(problem.single))
        return cls(A, problem, shared, roots, design, memory.threads, plan)

    @property
    def block_width(self) -> int:
        return max(1, _BLOCK_ENTRIES // max(len(self.design.A), self.A.shape[1] ** 2))

    def groups(self, columns: Array) -> list[Array]:
        blocks = max(_LEAST_BLOCKS, len(columns) // self.block_width // _MOST_GROUPS)
        width = self.block_width * blocks
        return [columns[start : start + width] for start in range(0, len(columns), width)]

    def fit(self, columns: Array) -> tuple[Array, ...]:
        """x, z, the errors, the norms of residuals and gradients, the rows used, and the rank."""
        if self.A.runner.stop.is_set():
            raise Stopped
        problem, m, added = self.problem, len(self.shared), len(self.design.A) - len(self.shared)
        b = np.array(problem.b[:, as_index(columns)], problem.dtype, order="C")
        unused = np.isnan(b)
        unused[self.shared] = True
        b.view(np.int64).reshape(*b.shape, -1)[...] *= ~unused[..., None]  # faster than a mask
        if not np.isfinite(b.sum()):
            refuse(problem.b, np.isinf(problem.b), "b")
        used = (~unused).astype(float)
        counts = np.ones(m) @ used
        b = b if self.roots is None else b * self.roots
        if added:
            below = (0, added), (0, 0)
            b, used = np.pad(b, below), np.pad(used, below, constant_values=1)
        x, residual, errors, ranks = self.design.fit(b, used)
        gradients = norms(adjoint(self.design.A) @ residual)
        return (
            x,
            residual[:m],
            errors,
            norms(residual[:m]),
            gradients,
            counts,
            np.minimum(ranks, counts),
        )


class SideBySide(Solver):
    """One group of the fits, in one step."""

    def __init__(self, state: State, design: SmallDesign, columns: Array, z: Array) -> None:
        """``z`` has a column for every right-hand side of the call, and is written in place."""
        super().__init__(state)
        self._design, self._columns, self._z = design, columns, z
        A, k = design.A, len(columns)
        state.stage = Stage(x=np.zeros((A.shape[1], k), design.problem.dtype), phase="residual")
        self._figures = np.full((5, k), np.nan)  # errors, residuals, gradients, rows and ranks
        self._figures[3] = A.shape[0]
        self._rtol = design.plan.rtol or 0

    @property
    def plan(self) -> Plan:
        return self._design.plan

    def advance(self, allowance: Allowance) -> None:
        design, stage, width = self._design, self.stage, self._design.block_width

        starts = iter(range(0, len(self._columns), width))

        def fit(thread: int) -> None:
            for start in starts:  # each thread takes the next block, and so none waits for one
                columns = self._columns[block := slice(start, start + width)]
                stage.x[:, block], z, *figures = design.fit(columns)
                self._z[:, as_index(columns)], self._figures[:, block] = z, figures

        in_parallel(fit, range(design.threads), design.threads)
        errors, sizes = np.nan_to_num(self._figures[0], posinf=np.inf), norms(stage.x)
        stage.iterations, stage.estimate = 1, float(errors.max())
        lost = stage.estimate > self._rtol and (errors * sizes > 0.1 * sizes.max()).any()
        stage.status = Status.ILL_CONDITIONED if lost else Status.CONVERGED

    def measures(self) -> Measures:
        if self.stage.status is None:
            return None, None, None
        return norm(self._figures[1]), norm(self._figures[2]), None

    def answer(self, status: Status, passes: float | None) -> Answer:
        x, (errors, residuals, gradients, used, ranks) = self.stage.x, self._figures
        if status.converged:
            require_representable(x, x, self._design.problem.answer_dtype, 1.0)
        whole = min(self._design.design.U.shape[1], np.count_nonzero(~self._design.shared))
        return Answer(
            status, x, None, errors, residuals, gradients, used, determined=ranks >= whole
        )
