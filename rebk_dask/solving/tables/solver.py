"""One read of a table for x, and a second where that leaves a doubt or z is wanted."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from math import hypot, nan
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.formulation.gaps import NO_ROWS
from rebk_dask.formulation.problem import noise_of
from rebk_dask.methods.regularization.rules import Rule
from rebk_dask.methods.system import Allowance
from rebk_dask.numeric import EPS, Array, norm, norms, rank_cutoff
from rebk_dask.planning.streaming import holds_z
from rebk_dask.readers.tables.parts import CutInQuotes
from rebk_dask.result import Plan, Status
from rebk_dask.solving.caveats import Fitted
from rebk_dask.solving.checkpoint import Checkpoint
from rebk_dask.solving.reuse import require_same_triangle, reusable_triangle
from rebk_dask.solving.solution import Answer, require_representable
from rebk_dask.solving.solver import Measures, Solver, State
from rebk_dask.solving.tables.bounded import BoundedSmall
from rebk_dask.solving.tables.fit import Fit, Small
from rebk_dask.solving.tables.reader import PartReader
from rebk_dask.solving.tables.reads import Reads
from rebk_dask.solving.tables.regularized import PathSmall
from rebk_dask.solving.tables.stage import TableStage
from rebk_dask.solving.tables.table import Table
from rebk_dask.solving.tables.tasks import Unsuited

_KEPT_SHARE = 0.4  # of the memory, for the rows of the first read


class TableSolver(Solver):
    def __init__(
        self, state: State, table: Table, reader: PartReader, checkpoint: Checkpoint | None
    ) -> None:
        """``checkpoint`` is the one that the state came from, if any."""
        super().__init__(state)
        self.table, self.options, self.outline = table, table.options, table.outline
        self._reader, self._checkpoint, self._rtol = reader, checkpoint, self.outline.rtol
        self._reasons = [
            f"The {len(table.x0)} columns form one block, which is reduced to a triangle as "
            "the table is read, with no copy of it."
        ]
        stage = state.stage or TableStage(x=table.x0)
        #: Files that have been touched or moved are read again, and must give the saved triangle.
        self._expected = None
        if checkpoint and stage.heights and not table.is_stamped(checkpoint.header):
            self._expected, stage = stage, TableStage(x=table.x0, cut=stage.cut)
        stage.x, stage.status, stage.iterations, stage.estimate = table.x0, None, 0, np.inf
        self._start(stage)
        self._fit: Fit | None = None
        self._z: Any = None
        self._allowed, self._promised = 0.0, 0.0  # passes
        self._steps = reader.enter_context(closing(self._solve()))

    def _start(self, stage: TableStage) -> None:
        self.state.stage, self._reads = stage, Reads(self.table, self._reader, stage)

    @property
    def may_save(self) -> bool:
        return self._expected is None

    @property
    def plan(self) -> Plan:
        reader, fit = self._reader, self._fit
        who = "the driver's worker" if reader.runner.own_worker else "the client"
        fault = [f"{reader.fault} So {who} reads the table."] * bool(reader.fault)
        shape, reasons = (self._reads.rows, len(self.table.x0)), (*self._reasons, *fault)
        rank = None if fit is None or fit.metric is None else fit.metric.rank
        where = self.table.limits.each, str(reader)
        return Plan("auto", "QR", (1, 1), shape, *where, reasons, rank=rank, rtol=self._rtol)

    def least_passes(self) -> float:
        return self._reads.next_step + self._promised

    def advance(self, allowance: Allowance) -> None:
        self._allowed, self._promised = self._reader.runner.passes + allowance.passes, 0.0
        try:
            self.stage.passes_remaining = next(self._steps, None)
        except Unsuited:
            if self._checkpoint and self._expected is not None:
                raise self._checkpoint.another("A") from None
            self.withdrawn = True

    def _solve(self) -> Generator[float, None, None]:
        yield from self._first_read()
        stage, reads, rtol = self.stage, self._reads, self._rtol
        if stage.dropped and stage.dropped == reads.rows:
            raise InputError(NO_ROWS)
        self._small = small = self._triangle()
        if self.options.reuse is not None:
            require_same_triangle(self.options.reuse, small, reads.rows)
        first = small.first(stage.distortion)
        status, y = self._accept(first), first.x
        z = np.empty((reads.rows, y.shape[1]), reads.form.dtype) if self._holds_z() else None
        stale = True
        if (first.errors > rtol * small.sizes(y)).any():
            doubt = "the rank" if first.doubtful else "the last digits of x"
            self._reasons.append(f"One read left {doubt} in doubt, so a second refines it.")
            self._promised = reads.cost  # half a read would be of no use
            yield 1.0
            stage.phase = "residual"
            status = self._accept(small.second(y, *(yield from reads.again(y, small.basis().V, z))))
            moved = norms(small.R[:, : len(y)] @ (stage.x - y))
            rounding = 64 * EPS * norms(small.scale[:, None] * stage.x)
            stale = any(moved > np.maximum(rtol * first.residuals, rounding))
        require_representable(stage.x, stage.x, reads.form.dtype, stage.estimate)
        stage.phase = "residual"
        if stale and self._reader.runner.passes + reads.cost > self._allowed + 1e-9:
            z = None
        if z is not None and stale:
            yield from reads.again(stage.x, None, z)
        self._z = reads.lazy_z(stage.x) if z is None else z
        stage.status, stage.iterations = status, 1

    def _first_read(self) -> Iterator[float]:
        self.stage.phase, keeps = "factor", self._holds_z() and not self._reader.on_workers
        room = int(_KEPT_SHARE * self.table.limits.own) * keeps
        try:
            yield from self._reads.first(room, self._compare)
        except CutInQuotes:
            self._start(TableStage(x=self.table.x0, cut=False, phase="factor"))
            self._reasons.append("Quotes may span lines, so each file is read in one part.")
            self._expected = None
            yield from self._reads.first(room, self._compare)

    def _compare(self) -> None:
        expected, stage = self._expected, self.stage
        if self._checkpoint and expected and len(stage.heights) == len(expected.heights):
            if not stage.has_rows_of(expected):
                raise self._checkpoint.another("A")
            self._expected = None

    def _holds_z(self) -> bool:
        n, k = self.table.x0.shape
        return holds_z((self._reads.rows, n), k, 8, self.table.limits)

    def _triangle(self) -> Small:
        stage, options, form, x0 = self.stage, self.options, self._reads.form, self.table.x0
        if (rows := sum(stage.heights) - stage.dropped) < form.width:
            raise Unsuited
        R, cutoff = stage.tree.merged(form.width), rank_cutoff((rows, len(x0)), form.dtype)
        given, bounds = (R, rows, x0, options.damp, options.rcond, cutoff), self.table.bounds
        if (asked := options.path) is not None:
            noise = noise_of(options, self.table.trailing)
            noise, rows = None if noise is None else noise[0], rows - stage.weightless
            return PathSmall(*given, Rule(asked.rule, asked.strengths, noise, rows))
        return Small(*given) if bounds is None else BoundedSmall(*given, bounds.box(x0.shape))

    def _accept(self, fit: Fit) -> Status:
        self._fit, self.stage.x = fit, fit.x
        status, self.stage.estimate = self._small.verdict(fit, self._rtol, self.outline.dtype)
        return status

    def measures(self) -> Measures:
        fit, reference = self._fit, self.table.reference
        error = None if reference is None else norm(self.stage.x - reference)
        if fit is not None:
            return norm(fit.residuals), norm(fit.gradient), error
        x, n = self.stage.x, len(self.stage.x)
        so_far = [norm(R[:, n:] - R[:, :n] @ x) for R in self.stage.tree.triangles]
        return hypot(*so_far), None, error

    def answer(self, status: Status, passes: float | None) -> Answer:
        self._steps.close()
        stage, fit, rows, z = self.stage, self._fit, self._reads.rows, self._z
        if z is None:
            z = np.broadcast_to(np.array(nan, self.outline.dtype), (rows, stage.x.shape[1]))
        if fit is None:
            with suppress(Unsuited):
                stage.x = self._triangle().first(stage.distortion).x
                self._reasons.append(f"x is from the first {sum(stage.heights):,} rows.")
            return Answer(status, stage.x, z, np.inf, nan, nan, rows - stage.dropped)
        lengths = fit.residuals, norms(fit.gradient), rows - stage.dropped
        caveats = self._caveats(fit) if status.converged else ()
        caveats += tuple(fit.piece.doubts) if fit.piece else ()
        full_rank = fit.metric is None or fit.metric.rank == len(fit.x)
        determined = full_rank or not stage.dropped
        reusable = reusable_triangle(self._small, rows, fit.x)
        return Answer(
            status, fit.x, z, stage.estimate, *lengths, caveats, reusable, determined, fit.piece
        )

    def _caveats(self, fit: Fit) -> tuple[str, ...]:
        small, outline, n = self._small, self.outline, len(fit.x)

        def residual_of(x: Array) -> Array:
            return small.R[:, n:] - small.R[:, :n] @ x

        lost = None if fit.metric is None else fit.metric.lost
        lengths = small.scale, small.b_norms, fit.residuals
        return Fitted(fit.x, *lengths, lost, outline.dtype, outline.column_names, n).caveats(
            residual_of
        )
