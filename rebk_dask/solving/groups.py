"""Which right-hand sides of a matrix are solved together, and by which solver.

Nearly always it is all of them. Too many for the memory go in batches, and those with different
gaps have different matrices.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, Stopped
from rebk_dask.execution.operator import Operator
from rebk_dask.formulation import gaps
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.formulation.working import Formulation
from rebk_dask.matrix.tiles.long_side import GapsDiffer
from rebk_dask.metrics.factor import factor_bytes
from rebk_dask.metrics.qr import StreamedQR
from rebk_dask.numeric import Array
from rebk_dask.planning import streaming
from rebk_dask.planning.bounded import BoundedPlanner
from rebk_dask.planning.memory import Limits, Memory, divide
from rebk_dask.planning.planner import Planner
from rebk_dask.planning.regularization import NoisePlanner
from rebk_dask.result import Status
from rebk_dask.solving import fingerprints, residuals
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.iterative import Iterative
from rebk_dask.solving.regularizing import Regularizer, pencil_of, without_penalty
from rebk_dask.solving.side_by_side import SideBySide, SmallDesign
from rebk_dask.solving.solution import Answer
from rebk_dask.solving.solver import Solver

_LEAST_PASSES = 2  # of a group: its norms, and its residual
_QUICK_QR = 3e10  # flops


@dataclass(frozen=True)
class Layout:
    """How the right-hand sides are fitted into the memory."""

    batches: list[Array]
    streamed: bool
    lazy_z: bool
    memory: Memory

    @classmethod
    def of(cls, problem: Problem, options: Options, limits: Limits, saved: Any) -> "Layout":
        """``saved`` is the header of any checkpoint, whose choice stands."""
        shape, k, itemsize = problem.tiles.shape, problem.b.shape[1], problem.dtype.itemsize
        width, streamed = streaming.batch(problem.tiles, k, itemsize, limits, options)
        # Held, b and each residual would go to the driver's worker and back.
        streamed |= options.only_x and bool(limits.workers) and streaming.can_stream(shape, options)
        if saved.get("problem"):
            streamed = saved.get("streamed", False) and streaming.can_stream(shape, options)
        lazy_z = (streamed or width < k) and not streaming.holds_z(shape, k, itemsize, limits)
        lazy_z |= options.only_x
        copied = problem.gaps or getattr(problem.streamed, "weights", None) is not None
        memory = divide(limits, problem.tiles, width, itemsize, copied, streamed, problem.penalty)
        return cls(np.array_split(np.arange(k), -(-k // width)), streamed, lazy_z, memory)


class Groups:
    def __init__(
        self,
        driver: Driver,
        A: Operator,
        problem: Problem,
        layout: Layout,
        remarks: tuple[str, ...],
        staged: bool,
    ) -> None:
        self.driver, self.A, self.problem, self.staged = driver, A, problem, staged
        self.options, self.bounds, self.remarks = driver.options, driver.outline.bounds, remarks
        self.batches, self.memory = layout.batches, layout.memory
        self.streamed, self.lazy_z = layout.streamed, layout.lazy_z
        self._solves, self._least = 0, float(_LEAST_PASSES)
        #: Of A, without the gaps of b.
        self._whole_rows, self._rank = A.shape[0], lambda: min(A.shape)
        A.runner.pass_bytes = A.matrix.nbytes
        if (count := len(self.batches)) > 1:
            driver.say(f"The right-hand sides were solved in {count} batches. The last:")

    def solve(self) -> None:
        try:
            for columns in self.batches:
                if len(self.batches) > 1 and self.driver.solution.solved[columns].all():
                    continue
                if self.driver.begin(self._unless_all(columns), self._least + self._z_passes):
                    self._solve_batch(columns, self.problem.part(columns))
        except Stopped:
            self.driver.halt(Status.CANCELLED)
        finally:
            del self._rank  # it refers back to this
        if not self.lazy_z:
            self._complete_z()

    def _unless_all(self, columns: Array) -> Array | None:
        return None if len(columns) == self.problem.b.shape[1] else columns

    def _solve_batch(self, columns: Array, problem: Problem) -> None:
        if self.streamed:
            try:
                return self._solve(problem)
            except GapsDiffer:  # which only the first pass can show
                self._part_ways()
            for column in columns[~self.driver.solution.solved[columns], None]:
                if self.driver.begin(column, self._least + self._z_passes):
                    self._solve(self.problem.part(column))
        elif not (problem := problem.held()).gaps:
            self._solve(problem)
        else:
            self._solve_with_gaps(columns, problem, gaps.shared_gaps(self.A, problem))

    def _solve_with_gaps(self, columns: Array, problem: Problem, shared: Array) -> None:
        self._whole_rows = int((~shared).sum())
        self._rank = cache(partial(self._rank_without, problem, shared))
        if not gaps.gaps_differ(problem.b, shared):
            self._solve(gaps.masked(problem, shared))
        else:
            self._part_ways()
            self._fit_side_by_side(columns, problem, shared)
            self._solve_by_pattern(columns, problem, shared)

    def _part_ways(self) -> None:
        options, driver = self.options, self.driver
        if options.reuse is not None:
            raise InputError(
                "reuse does not go with missing='drop' where the right-hand sides have different "
                "gaps: each pattern leaves another matrix, with a factor of its own."
            )
        given = self.A, self.problem, options, self.bounds, self.streamed
        driver.resume(partial(fingerprints.of_groups, *given))
        driver.say("The right-hand sides have different gaps, so each has rows of its own.")

    def _fit_side_by_side(self, columns: Array, problem: Problem, shared: Array) -> None:
        driver, solution, first = self.driver, self.driver.solution, columns[0]
        left = np.flatnonzero(~solution.solved[columns])
        if (
            self.bounds
            or not len(left)
            or not SmallDesign.suits(problem, self.options, self.memory)
        ):
            return
        if not driver.affords(1):
            return
        if (design := SmallDesign.of(self.A, problem, shared, self.options, self.memory)) is None:
            return
        driver.say("A is small, so they were fitted side by side.")
        z = np.empty(problem.b.shape, problem.answer_dtype)
        for group in design.groups(left):
            if driver.begin(first + group):
                driver.drive(SideBySide(driver.state, design, group, z))
        if not self.lazy_z:
            solution.add_z(z, self._unless_all(columns))
            solution.has_z[columns] = False
            solution.has_z[first + left] = np.isfinite(solution.errors[first + left])

    def _solve_by_pattern(self, columns: Array, problem: Problem, shared: Array) -> None:
        driver, solution = self.driver, self.driver.solution
        left = np.flatnonzero(~solution.solved[columns] & ~solution.has_z[columns])
        if not driver.affords(0):
            return
        for group in gaps.alike(problem.b, shared, left):
            if (shared | np.isnan(problem.b[:, group[0]])).all():
                x, z = (
                    np.zeros((length, len(group)), problem.answer_dtype)
                    for length in self.A.shape[::-1]
                )
                solution.add(
                    Answer(Status.CONVERGED, x, z, 0.0, 0.0, 0.0, 0, determined=False),
                    columns[group],
                )
            elif driver.begin(columns[group], self._least + self._z_passes):
                driver.say("Patterns of gaps were solved one by one. The last:")
                self._solve(gaps.masked(problem.right_hand_sides(group), shared))
            else:
                break

    def _solve(self, problem: Problem) -> None:
        driver, options = self.driver, self.options
        alone = driver.state.columns is None
        before = 0 if alone else driver.passes
        if options.atol is not None and not alone:  # its share of the squared error
            share = problem.b.shape[1] / self.problem.b.shape[1]
            options = replace(options, atol=options.atol * share**0.5)
        A = self._variant()
        widen = driver.checkpoint.widened if driver.checkpoint and alone else None
        widen = False if self.bounds or problem.noise is not None else widen
        plain = problem if options.path is None else without_penalty(problem)
        working = Formulation.of(A, plain, options, self.memory.spare, widen)
        A.runner.pass_bytes = working.system.A.matrix.nbytes  # with any rows that were added
        planner, z_passes = self._planner(working, options), self._z_passes
        pencil = pencil_of(planner, problem) if options.path else None
        if alone:
            of_path = pencil and partial(fingerprints.of_path, planner, self.staged, pencil)
            driver.resume(of_path or partial(fingerprints.of_system, planner, self.staged))
        solver: Solver
        if pencil is None:
            solver = Iterative(driver.state, planner, lambda: driver.passes - before, z_passes)
        else:
            solver = Regularizer(driver.state, planner, pencil, z_passes)
        if not alone:  # the next group is not begun with less
            self._least = driver.passes - before + solver.closing_passes() - z_passes
        driver.drive(solver, keep_z=not self.lazy_z)
        if working.problem.dropped:
            self._mark_lost_rank(solver.plan.rank, working.shape[0] - working.problem.dropped)

    def _planner(self, working: Formulation, options: Options) -> Planner:
        given = working, options, self.memory, self.driver.deadline
        if self.bounds is not None:
            planner: Planner = BoundedPlanner(*given, self.bounds)
        else:
            stops_early = options.noise is not None and options.path is None
            planner = (NoisePlanner if stops_early else Planner)(*given)
        planner.decisions.reasons += self.remarks
        return planner

    def _mark_lost_rank(self, rank: int | None, rows: int) -> None:
        """For the right-hand sides that have just been solved over only so many rows."""
        driver, n = self.driver, self.A.shape[1]
        if rank is None:  # the method has not said, or has found a null space of unknown size
            rank = n - bool(getattr(driver.state.stage, "smallest_beside_null", 0))
        kept = min(rank, rows) >= n or rows == self._whole_rows or min(rank, rows) >= self._rank()
        assert driver.solution.determined is not None
        columns = driver.state.columns
        driver.solution.determined[slice(None) if columns is None else columns] = kept

    def _rank_without(self, problem: Problem, shared: Array) -> int:
        """Of A without these rows. Where that is costly to find, the most that it can be."""
        driver, (short, long) = self.driver, sorted(self.A.shape)
        affordable = driver.passes + _LEAST_PASSES <= (self.options.max_passes or np.inf)
        affordable &= factor_bytes(short, problem.dtype.itemsize) <= self.memory.spare
        if not affordable or long * short**2 > _QUICK_QR or driver.stop.is_set():
            return min(self.A.shape[1], int((~shared).sum()))
        first = problem.right_hand_sides(np.arange(1))
        whole = gaps.masked(without_penalty(replace(first, b=np.zeros_like(first.b))), shared)
        system = Formulation.of(self._variant(), whole, self.options, 0.0).system
        if not system.frobenius:
            return 0
        return StreamedQR().make(system.equations(system.wide), system.x0)[0].rank

    def _variant(self) -> Operator:
        """Each pattern of gaps has tiles of its own in the cache."""
        self._solves += 1
        matrix = replace(self.A.matrix, variant=self._solves * self.problem.gaps)
        return replace(self.A, matrix=matrix)

    def _lacking_z(self) -> list[Array]:
        """The batches that have an x, and so far no z."""
        solution = self.driver.solution
        lacking = ~solution.has_z & ~np.isnan(solution.residuals)
        return [columns for columns in self.batches if lacking[columns].any()]

    @property
    def _z_passes(self) -> int:
        """What `_complete_z` will take, after one more group."""
        return 0 if self.lazy_z or not self.streamed else len(self._lacking_z()) + 1

    def _complete_z(self) -> None:
        """Where the solvers have not given it: from a streamed b, or in an earlier run."""
        solution, A = self.driver.solution, self.A
        with suppress(Stopped):
            for columns in self._lacking_z():
                z = residuals.computed_z(A, self.problem.part(columns), solution.x[:, columns])
                solution.add_z(z, self._unless_all(columns))
