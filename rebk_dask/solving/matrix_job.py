"""A matrix that can be read again and again, with all that belongs to its problem."""

import os
import threading
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, warn
from rebk_dask.execution.sending import Sender
from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.problem import Problem
from rebk_dask.matrix.stream import Stream
from rebk_dask.matrix.tiles.sources import TileSource
from rebk_dask.planning.memory import Limits
from rebk_dask.planning.streaming import admit, admit_input
from rebk_dask.readers.arrays.persisted import PersistedTiles
from rebk_dask.result import Result
from rebk_dask.solving import residuals
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.groups import Groups, Layout
from rebk_dask.solving.jobs import Job, without_data
from rebk_dask.solving.opening import Opening, operator_on
from rebk_dask.solving.solution import Outline


@dataclass(frozen=True, eq=False)
class MatrixJob(Job):
    problem: Problem
    remarks: tuple[str, ...]  # on how the input is read
    staged: int  # the passes that opening it took
    held_back: str | None  # why the workers cannot be given it
    inputs: ExitStack | None  # keeps A, b and the weights readable

    @classmethod
    def of(cls, opening: Opening, bounds: Bounds | None) -> "MatrixJob":
        matrix = opening.opened if isinstance(opening.opened, Stream) else opening.opened.tiles
        admit_input(matrix.shape, matrix.dtype, opening.data.b, opening.limits, opening.options)
        session, options = opening.session(), opening.options
        found = session.found
        problem = Problem.of(found, session.data, options)
        (m, n), k = found.tiles.shape, problem.b.shape[1]
        x0 = np.broadcast_to(
            np.asarray(0 if problem.x0 is None else problem.x0, problem.dtype), (n, k)
        )
        bounds = bounds and bounds.fitted(n, found.column_names, problem.dtype)
        outline = Outline(
            m,
            x0,
            problem.trailing,
            problem.answer_dtype,
            options.tolerance(problem.single),
            found.column_names,
            found.target_names if opening.data.b is None else opening.b_names,
            bounds if bounds is not None and bounds.binding else None,
            problem.reference,
            opening.axes,
        )
        title = f"{os.path.basename(found.tiles.location or 'A')} ({m:,} × {n:,})"
        where = options, session.limits, session.client, title
        opened = found.remarks, found.passes, session.held_back, session.inputs
        return cls(*where, outline, problem, *opened)

    def _layout(self, limits: Limits, saved: dict[str, Any]) -> Layout:
        return Layout.of(self.problem, self.options, limits, saved)

    def solve(self, driver: Driver) -> bool:
        problem, layout = self.problem, self._layout(self.limits, driver.saved)
        A = operator_on(self.client, problem.tiles, layout.memory, driver.stop, problem.penalty)
        driver.cleanup.callback(A.runner.close)
        if self.held_back:
            warn(f"{self.held_back} So the solve runs in this process.")
        driver.open(self.title, self.outline, A.runner, self.limits.each, self.staged)
        Groups(driver, A, problem, layout, self.remarks, bool(self.staged)).solve()
        if layout.lazy_z:
            driver.solution.add_z(self._lazy_z(layout, driver.solution.x), None)
        return True

    def _lazy_z(self, layout: Layout, x: Any) -> Any:
        x = self.outline.as_given(x).reshape(self.outline.x0.shape).astype(self.problem.dtype)
        return residuals.lazy_z(self.problem, layout.batches, x, residuals.Inputs(self.inputs))

    def why_not_on_a_worker(self, saved: dict[str, Any]) -> str | None:
        if self.held_back:
            return self.held_back
        problem, limits = self.problem, self.limits.on_a_worker()
        try:
            admit(
                problem.tiles.shape,
                problem.b.shape[1],
                problem.dtype.itemsize,
                limits,
                self.options,
            )
            self._layout(limits, saved)
        except InputError as refusal:
            return f"Its vectors do not fit in a worker, where {refusal}"
        return None

    def sent(self, sender: Sender, saved: dict[str, Any]) -> "MatrixJob":
        problem, limits = self.problem, self.limits.on_a_worker()
        layout, long = self._layout(limits, saved), problem.streamed
        assert long is not None
        stack = [source for source in (problem.tiles, problem.penalty) if source is not None]
        sender.begin(layout.memory.threads, stack, limits.each)
        problem = replace(
            problem,
            tiles=sender.source(problem.tiles, with_norms=not layout.streamed),
            penalty=problem.penalty and sender.source(problem.penalty, with_norms=True),
            streamed=long.with_tiles(lambda name: sender.source(getattr(long, name).tiles)),
        )
        options = without_data(self.options)
        return replace(self, options=options, limits=limits, problem=problem, inputs=None)

    def leaves_z(self, result: Result) -> bool:
        return not isinstance(result.z, np.ndarray)

    def with_own_z(self, result: Result, saved: dict[str, Any], stop: threading.Event) -> Result:
        if result.z is not None:
            return result
        problem, layout = self.problem, self._layout(self.limits, saved)
        shape = self.outline.rows, *self.outline.trailing
        if layout.lazy_z or not result.converged:
            z = self._lazy_z(layout, result.x)
            return replace(result, z=z.reshape(shape) if self.outline.trailing else z[:, 0])
        x = result.x.reshape(self.outline.x0.shape).astype(problem.dtype)
        client = None if _is_at_hand(problem.tiles) else self.client
        A = operator_on(client, problem.tiles, layout.memory, stop)
        with closing(A.runner):
            parts = [residuals.computed_z(A, problem.part(c), x[:, c]) for c in layout.batches]
        z = parts[0] if len(parts) == 1 else np.hstack(parts)
        return replace(result, z=z.reshape(shape), passes=result.passes + len(parts))


def _is_at_hand(source: TileSource) -> bool:
    return all(leaf.in_memory and not isinstance(leaf, PersistedTiles) for leaf in source.leaves())
