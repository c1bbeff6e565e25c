"""The reads of a table, and the record that is kept of them."""

import signal
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from math import inf
from types import SimpleNamespace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from rebk_dask.errors import InputError
from rebk_dask.execution.graph import Stopped
from rebk_dask.execution.triangles import Pile
from rebk_dask.monitoring.feed import Subject
from rebk_dask.numeric import Array, norm
from rebk_dask.readers.tables.parts import CutInQuotes, Ends, sources_of, witnesses_of
from rebk_dask.result import Plan, Progress, Status
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts
from rebk_dask.solving.tables import tasks
from rebk_dask.solving.tables.crew import Crew
from rebk_dask.solving.tables.saving import Saver, State
from rebk_dask.solving.tables.table import Table

_RECORDS = 50  # for each read, at most
_KEPT_SHARE = 0.4  # of the memory, for the rows of the first read


class CalledOff(Stopped):
    """The callback has returned True."""


class Reading:
    def __init__(self, table: Table, opening: Opening, interrupts: Interrupts, started: float):
        self.table, self.options, self.limits = table, opening.options, opening.limits
        self._interrupts, options, stream = interrupts, opening.options, table.stream
        self.pieces = table.pieces(cut=True)
        parts = [piece.part for piece in self.pieces]
        self.files = sources_of(parts)
        self.saver, self.state = None, State()
        if options.checkpoint is not None:
            self.saver = Saver(options.checkpoint, table.identity(options), self.files)
            self.state = self.saver.resume()
        if not self.state.cut:
            self.pieces = table.pieces(cut=False)
        self.started = started - self.state.elapsed
        deadline = inf if options.time_limit is None else started + options.time_limit
        self.crew = Crew(opening.client, self.limits, witnesses_of(parts), opening.stop, deadline)
        self.form = tasks.Form(
            stream.parts.columns,
            table.x0.shape[1],
            table.weighted,
            bool(options.selection.intercept),
            options.selection.drops,
            np.dtype(stream.dtype),
            self.crew.budget,
            table.compiled,
        )
        self.rtol = options.tolerance(self.form.dtype == np.float32)
        self.x = table.x0
        self.rank: int | None = None
        self.status: Status | None = None
        self.observers: Sequence[Callable[[Any], None]] = ()
        self.reasons = [
            f"The {self.form.unknowns} columns form one block, which is reduced to a triangle as "
            "the table is read, with no copy of it."
        ]
        title = self.files[0].name
        self.subject = Subject(uuid.uuid4().hex, title, stream.shape, stream.nbytes, self.rtol)

    @property
    def history(self) -> list[Progress]:
        return self.state.history

    @property
    def complete(self) -> bool:
        return len(self.state.heights) == len(self.pieces)

    @property
    def rows(self) -> int:
        """An estimate, until the first read is complete."""
        seen = sum(self.state.heights)
        return seen if self.complete else max(seen, self.table.stream.shape[0])

    @property
    def plan(self) -> Plan:
        fault = [f"{self.crew.fault} So the client reads the table."] * bool(self.crew.fault)
        shape, reasons = (self.rows, self.form.unknowns), (*self.reasons, *fault)
        where = self.limits.each, str(self.crew)
        return Plan(
            "accelerated", "QR", (1, 1), shape, *where, reasons, None, None, self.rank, self.rtol
        )

    def as_given(self, vectors: Any) -> Any:
        with np.errstate(over="ignore"):
            return vectors.astype(self.form.dtype, copy=False).reshape(-1, *self.table.trailing)

    def first(self, keep: bool) -> None:
        try:
            self._first(keep)
        except CutInQuotes:
            self.state = State(False, passes=self.state.passes, history=self.history)
            self.pieces = self.table.pieces(cut=False)
            self.reasons.append("Quotes may span lines, so each file is read in one part.")
            self._first(keep)

    def _first(self, keep: bool) -> None:
        state, done = self.state, len(self.state.heights)
        room = int(_KEPT_SHARE * self.limits.own) * (keep and self.crew.client is None)
        stream = self.table.stream
        room *= stream.shape[0] * self.form.width * self.form.dtype.itemsize <= room
        # No part may take much more than its share, in case the size was underestimated.
        sizes = [piece.part.rows or 1 for piece in self.pieces]
        shares = [int(1.2 * room * size / total) for total in [sum(sizes)] for size in sizes]
        given = [(p, self.form, share) for p, share in zip(self.pieces, shares, strict=True)]
        try:
            with closing(self._each(tasks.reduce, given[done:], "factor")) as summaries:
                for k, summary in enumerate(summaries, done):
                    piece = self.pieces[k]
                    state.tally = piece.part.review(state.tally, summary.tally)
                    state.pile.add(summary.R)
                    state.heights.append(summary.rows)
                    state.dropped += summary.dropped
                    state.distortion = max(state.distortion, summary.distortion)
                    self.pieces[k] = replace(piece, batches=summary.batches or None)
                    self.save()
        except tasks.BadRow as error:
            (row, problem), source = error.args, self.pieces[len(state.heights)].part.source
            earlier = zip(self.pieces, state.heights, strict=False)
            row += sum(rows for piece, rows in earlier if piece.part.source == source)
            raise InputError(f"{source}, row {row + 1}: {problem}.") from None

    def again(self, x: Array, basis: Array | None, z: Array | None) -> tuple[Array, float]:
        """The triangle of [A·basis, b − Ax] and its distortion. Fills in ``z``, if given."""
        pile, distortion, row = Pile(), 0.0, 0
        given = [(piece, self.form, x, basis, z is not None) for piece in self.pieces]
        with closing(self._each(tasks.revisit, given, "residual")) as summaries:
            for k, summary in enumerate(summaries):
                if summary.rows != self.state.heights[k]:
                    raise tasks.changed(self.pieces[k].part)
                pile.add(summary.R)
                distortion = max(distortion, summary.distortion)
                if z is not None and summary.z:
                    np.concatenate(summary.z, out=z[row : row + summary.rows])
                row += summary.rows
        return pile.merged(self.form.width), distortion

    def _each(self, task: Callable[..., Any], given: list[Any], phase: str) -> Any:
        def results() -> Iterator[tasks.Summary]:
            count, before, read = len(self.pieces), self.state.passes, 0
            reads = [[piece.part] * (piece.batches is None) for piece, *_ in given]
            with closing(self.crew.each(task, given, reads)) as summaries:
                for k, summary in enumerate(summaries, 1):
                    read += given[k - 1][0].batches is None
                    self.state.passes = before + read / count
                    yield summary
                    if read and k < len(given) and not k % -(-count // _RECORDS):
                        self.record(phase, left=(len(given) - k) / count)

        return results()

    def lazy_z(self, x: Array) -> da.Array:
        name, ends = f"z-0{uuid.uuid4().hex}", {f.address: Ends(f).look() for f in self.files}
        graph, heights = {}, self.state.heights
        for k, piece in enumerate(self.pieces):
            given = piece, self.form, x, heights[k], ends[piece.part.source.address]
            nodes = (DataNode(None, value) for value in given)
            graph[name, k, 0] = Task((name, k, 0), tasks.z_chunk, *nodes)
        return da.Array(graph, name, (tuple(heights), (x.shape[1],)), self.form.dtype)

    def save(self, now: bool = False) -> None:
        self.state.elapsed = time.perf_counter() - self.started
        if self.saver is not None:
            self.saver.save(self.state, now)

    def record(
        self,
        phase: str,
        estimate: float = inf,
        residuals: tuple[float | None, float | None] = (None, None),
        left: float | None = None,
    ) -> None:
        """Tells those who watch. Raises `Stopped` if the callback asks for that."""
        reference, elapsed = self.table.reference, time.perf_counter() - self.started
        error = None if reference is None else norm(self.x - reference)
        steps = int(self.rank is not None)
        progress = Progress(
            phase, steps, self.state.passes, elapsed, estimate, *residuals, error, left
        )
        self.history.append(progress)
        for observe in self.observers:
            observe(self)
        try:
            answer = None if self.options.callback is None else self.options.callback(progress)
        except KeyboardInterrupt:
            self._interrupts.received = signal.SIGINT
            raise Stopped from None
        if isinstance(answer, bool | np.bool_) and answer:
            raise CalledOff

    def as_driver(self) -> Any:
        """What an observer of a `Driver` looks at."""
        stage = SimpleNamespace(current=lambda: self.x)
        state = SimpleNamespace(stage=stage, history=self.history)
        return SimpleNamespace(working=SimpleNamespace(x=self.as_given), state=state)
