"""One solve from start to end. docs/architecture.md lists the steps."""

import signal
from collections.abc import Sequence
from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.matrix.stream import Stream
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import double
from rebk_dask.planning.streaming import admit
from rebk_dask.result import Result
from rebk_dask.solving.driver import Driver, Observer
from rebk_dask.solving.groups import Groups
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts, interrupt_with
from rebk_dask.solving.solution import Outline
from rebk_dask.solving.tables.solver import TableSolver
from rebk_dask.solving.tables.table import Table


def run(A: Any, b: Any, options: Options) -> Result:
    with Interrupts() as interrupts:
        result = run_with(A, b, options, interrupts, Watchers(options.progress))
    if interrupts.received == signal.SIGINT:
        raise interrupt_with(result)
    return result


def run_with(
    A: Any,
    b: Any,
    options: Options,
    interrupts: Interrupts,
    watchers: Watchers,
    observers: Sequence[Observer] = (),
) -> Result:
    with ExitStack() as cleanup, Driver(options, interrupts, watchers, observers) as driver:
        opening = Opening.of(A, b, options, cleanup, interrupts.stop)
        bounds, watch = _open_bounds(opening), opening.context.watch
        driver.observers.insert(0, watch.check_now_and_then)
        with watch.guarding():
            if not _solve_as_it_is_read(driver, opening, bounds):
                _solve_in_passes(driver, opening, bounds)
        return driver.result()


def _solve_as_it_is_read(driver: Driver, opening: Opening, bounds: Bounds | None) -> bool:
    """False for an input that is no tall table, or whose rows turn out to need more."""
    if (table := Table.of(opening, _binding(bounds), driver.checkpoint)) is None:
        return False
    with table.reader(opening) as reader:
        driver.open(table.outline, reader.runner, opening.limits.each)
        driver.resume(table.fingerprint)
        return driver.drive(TableSolver(driver.state, table, reader, driver.checkpoint))


def _solve_in_passes(driver: Driver, opening: Opening, bounds: Bounds | None) -> None:
    _admit(opening)
    session = opening.session()
    found, options = session.found, opening.options
    problem = Problem.of(found, session.data, options)
    (m, n), k = found.tiles.shape, problem.b.shape[1]
    x0 = np.zeros((n, k), problem.dtype)
    x0[:] = 0 if problem.x0 is None else problem.x0
    outline = Outline(
        m,
        x0,
        problem.trailing,
        problem.answer_dtype,
        options.tolerance(problem.single),
        found.column_names,
        found.target_names if opening.data.b is None else opening.b_names,
        _binding(bounds and bounds.fitted(n, found.column_names, problem.dtype)),
        problem.reference,
    )
    Groups(driver, session, problem, outline).solve()


def _binding(bounds: Bounds | None) -> Bounds | None:
    return bounds if bounds is not None and bounds.binding else None


def _open_bounds(opening: Opening) -> Bounds | None:
    """Checked as far as they can be before A is read."""
    opened, options = opening.opened, opening.options
    if options.bounds is None:
        return None
    bounds = Bounds.of(options, opening.context, opening.client)
    matrix = opened if isinstance(opened, Stream) else opened.tiles
    if isinstance(opened, Stream) and opened.estimated and opened.column_names is None:
        return bounds
    return bounds.fitted(matrix.shape[1], opened.column_names, matrix.dtype)


def _admit(opening: Opening) -> None:
    opened, shape = opening.opened, getattr(opening.data.b, "shape", ())
    matrix = opened if isinstance(opened, Stream) else opened.tiles
    known = all(isinstance(length, int) for length in shape[1:])
    columns = prod(shape[1:]) if known else 1
    admit(matrix.shape, columns, double(matrix.dtype).itemsize, opening.limits, opening.options)
