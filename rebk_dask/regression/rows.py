"""Rows that stay where they were read, on the workers or in this process, and passes over them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from dask.task_spec import TaskRef
from distributed import Future
from tqdm import tqdm

from rebk_dask.errors import InputError
from rebk_dask.execution.blas import blas_threads
from rebk_dask.execution.graph import Call, Graph, Home, Merge, Runner, share_out
from rebk_dask.execution.scattering import pickled_bytes
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.host.heap import reusing_memory
from rebk_dask.numeric import Array
from rebk_dask.readers.tables.column_parts import Column, ColumnPart, Parts
from rebk_dask.readers.tables.parts import BadRow
from rebk_dask.readers.tables.totals import Tally
from rebk_dask.regression.cells import is_matrix
from rebk_dask.regression.pieces import Piece, Run

_IN_THE_GRAPH = 2**20  # bytes

#: Given a part's number and its batches: its pieces, and any report on them.
Work = Callable[[int, Iterator[list[Column]]], Run]


@dataclass
class Report:
    """Of one part."""

    own: Any = None  # what the work had to say
    rows: int = 0
    nbytes: int = 0
    tally: Tally = field(default_factory=Tally)
    error: Exception | None = None  # returned, or a worker would log its task
    start: tuple[Any, int] = (None, 0)  # its source, and its first row there

    def place(self, row: int) -> str:
        return f"{self.start[0]}, row {self.start[1] + row + 1}"


def _read(number: int, part: ColumnPart, work: Work, inputs: list[Any]) -> Run:
    report = Report()

    def batches() -> Iterator[list[Column]]:
        for batch in part.given(inputs).batches(report.tally):
            raise_if_stopped()
            yield batch
            report.rows += height_of(batch)

    try:
        with reusing_memory(), closing(each := batches()):  # type: ignore[type-var]
            run = work(number, each)
    except BadRow as bad:
        return Run([], replace(report, error=BadRow(report.rows + bad.args[0], bad.args[1])))
    except Exception as error:
        return Run([], replace(report, error=error))
    report.own, report.nbytes = run.report, sum(piece.nbytes for piece in run.pieces)
    return Run(run.pieces, report)


def height_of(batch: list[Column]) -> int:
    return values.shape[0] if is_matrix(values := batch[0].values) else len(values)


def _report_of(run: Run) -> Report:
    return run.report


def _argument(value: Any) -> Any:
    return TaskRef(value.key) if isinstance(value, Future) else value


def _read_by(
    runner: Runner, parts: Parts, work: Work, writes: bool
) -> Iterator[tuple[Any, Report]]:
    """In order: each part's run, which stays where it is, and its report."""
    items = parts.items
    if not runner.distributed:
        calls = [Call(_read, (k, it, work, []), it.remote_parts()) for k, it in enumerate(items)]
        with closing(runner.each(calls)) as runs:
            yield from ((run, run.report) for run in runs)
        return

    # A fit's levels would travel with each task.
    shared = runner.share(work) if pickled_bytes(work) > _IN_THE_GRAPH else work

    def build(graph: Graph) -> list[Any]:
        graph.tasks.update(parts.graph)
        outputs: list[Any] = []
        shares = share_out(np.array([part.rows or 1 for part in items], float), len(runner.slots))
        for home, share in zip(runner.slots, shares, strict=True):
            for k in share:
                inputs, home = (
                    list(map(_argument, items[k].inputs)),
                    None if items[k].inputs else home,
                )
                run = graph.task("read", _read, k, items[k], _argument(shared), inputs, home=home)
                outputs += run, graph.task("report", _report_of, run, home=home)
        return outputs

    kept = runner.keep(build)
    if writes:  # a worker would go on with its part after another had failed
        runner.finish(kept)
    yield from ((run, runner.fetch(it)) for run, it in zip(kept[::2], kept[1::2], strict=True))


def read(
    runner: Runner, parts: Parts, work: Work, progress: bool | None, writes: bool
) -> tuple["Rows", list[Report]]:
    """One read of a table. The first error is that of its earliest row."""
    runs, sizes, reports, tally = list[Any](), list[int](), list[Report](), Tally()
    hidden, starts = None if progress is None else not progress, dict[str, int]()
    with (
        tqdm(desc="reading", unit=" rows", unit_scale=True, disable=hidden, leave=False) as bar,
        closing(_read_by(runner, parts, work, writes)) as outcomes,  # type: ignore[type-var]
    ):
        for (run, report), part in zip(outcomes, parts.items, strict=True):
            name = str(part.source)
            first = starts.get(name, 0) if part.first_row is None else part.first_row
            report.start, starts[name] = (part.source, first), first + report.rows
            if isinstance(report.error, BadRow):
                raise InputError(f"{report.place(report.error.args[0])}: {report.error.args[1]}")
            if report.error is not None:
                raise report.error
            tally = part.review(tally, report.tally)
            reports.append(report)
            bar.update(report.rows)
            if isinstance(run, Run):  # so that threads can share even a single part
                runs += (Run([piece]) for piece in run.pieces)
                sizes += (piece.nbytes for piece in run.pieces)
            elif report.nbytes:
                runs.append(run)
                sizes.append(report.nbytes)
    if runner.distributed and parts.visibility is not None:
        parts.visibility.require()  # a worker may have joined meanwhile
    return Rows(runner, runs, np.array(sizes, float)), reports


def _folded(step: Callable[..., Any], total: Any, runs: list[Run], *arguments: Any) -> Any:
    with reusing_memory(), blas_threads(1), np.errstate(all="ignore"):
        for piece in (piece for run in runs for piece in run.pieces if piece.height):
            raise_if_stopped()
            total = step(total, piece, *arguments)
    return total


def _merged(merge: Merge, first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else merge(first, second)


def _mapped(function: Callable[..., Piece], run: Run, *arguments: Any) -> Run:
    with reusing_memory(), blas_threads(1), np.errstate(all="ignore"):
        return Run([function(piece, *arguments) for piece in run.pieces if piece.height])


def _measured(run: Run, key: Hashable, measure: Callable[[Any], Any]) -> list[Any]:
    return [measure(piece.kept[key]) for piece in run.pieces]


def _one_value(run: Run, number: int, key: Hashable) -> Any:
    return run.pieces[number].kept[key]


@dataclass(frozen=True)
class Rows:
    """An argument of a pass may be what `keep` or the runner's ``share`` has given."""

    runner: Runner
    runs: list[Any]  # or their futures
    sizes: Array  # rough bytes

    def fold(
        self, name: str, step: Callable[..., Any], merge: Merge, *arguments: Any, finish: Any = None
    ) -> Any:
        """``total = step(total, piece, *arguments)`` from None on, merged and then finished."""
        return self.runner.run(partial(self._fold, name, step, merge, arguments, finish))[0]

    def keep(
        self, name: str, step: Callable[..., Any], merge: Merge, *arguments: Any, finish: Any = None
    ) -> Any:
        """As `fold`, but it stays on the workers for the runner to fetch."""
        return self.runner.keep(partial(self._fold, name, step, merge, arguments, finish))[0]

    def derive(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """A value made of some that were kept, where the first of them is. It stays there."""
        given, (home,) = list(map(_argument, arguments)), self.runner.homes_of(arguments[:1])
        return self.runner.keep(lambda graph: [graph.task(name, function, *given, home=home)])[0]

    def ask(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.runner.fetch(self.derive(name, function, *arguments))

    def _fold(
        self, name: str, step: Any, merge: Merge, arguments: Any, finish: Any, graph: Graph
    ) -> list[Any]:
        totals = []
        for home, share in self._shares():
            total, count = None, ceil((self.sizes[share].sum() + 1) / self.runner.task_bytes)
            for some in filter(None, share_out(self.sizes[share], count)):
                runs = [_argument(self.runs[share[k]]) for k in some]
                given = step, total, runs, *map(_argument, arguments)
                total = graph.task(name, _folded, *given, home=home)
            totals.append((total, home))
        total = graph.reduced(name, partial(_merged, merge), totals)
        return [total if finish is None else graph.task(name, finish, total)]

    def _shares(self) -> Iterator[tuple[Home, list[int]]]:
        """Each thread's runs, from among those that its worker has."""
        slots, homes = self.runner.slots, self.runner.homes_of(self.runs)
        for home in dict.fromkeys(homes):
            own = np.array([k for k, found in enumerate(homes) if found == home])
            threads = [slot for slot in slots if home in (None, slot)]
            for slot, some in zip(threads, share_out(self.sizes[own], len(threads)), strict=True):
                if some:
                    yield slot, own[some].tolist()

    def map(self, name: str, function: Callable[..., Piece], *arguments: Any) -> "Rows":
        """With ``function(piece, *arguments)`` for each piece."""
        given = [(k, *map(_argument, arguments)) for k in range(len(self.runs))]
        runs = self.runner.keep(self._each(name, partial(_mapped, function), given))
        self.runner.finish(runs)  # or the next pass could not tell where they are
        return replace(self, runs=runs)

    def apart(self, key: Hashable, measure: Callable[[Any], Any]) -> tuple[list[Any], list[Any]]:
        """What each piece holds under this key, which stays where it is, and its measure."""
        every = [(k, key, measure) for k in range(len(self.runs))]
        measures = self.runner.run(self._each("measure", _measured, every))
        each = [(k, number, key) for k, own in enumerate(measures) for number in range(len(own))]
        values = self.runner.keep(self._each("tile", _one_value, each))
        return list(self.runner.finish(values)), [it for own in measures for it in own]

    def _each(self, name: str, function: Any, calls: list[Any]) -> Callable[[Graph], list[Any]]:
        """Each call is the number of a run, and the other arguments."""
        homes, runs = self.runner.homes_of(self.runs), list(map(_argument, self.runs))
        return lambda graph: [
            graph.task(name, function, runs[k], *given, home=homes[k]) for k, *given in calls
        ]
