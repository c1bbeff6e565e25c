"""One solve from start to end: open the input, plan, resume, watch, drive and clean up."""

import signal
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from typing import Any

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.matrix.stream import Stream
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.numeric import double
from rebk_dask.planning.streaming import admit
from rebk_dask.readers.alignment import aligned, names_of
from rebk_dask.result import Result
from rebk_dask.solving.call import Call
from rebk_dask.solving.checkpoint import Checkpoint
from rebk_dask.solving.loop import Driver
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts, interrupt_with
from rebk_dask.solving.tables import solve_table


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
    observers: Sequence[Callable[[Driver], None]] = (),
) -> Result:
    started = time.perf_counter()
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
    names = names_of(b)
    A, b, weights = aligned(A, b, options.weights, options.client)
    options = replace(options, weights=weights)
    with ExitStack() as cleanup:
        opening = Opening.of(A, b, options, cleanup, interrupts.stop)
        bounds = _open_bounds(opening)
        binding = None if opening.options.bounds is None else bounds
        reduced = solve_table(opening, binding, interrupts, watchers, observers, started)
        if reduced is not None:
            return reduced
        _admit(opening)
        session, options = opening.session(), opening.options
        problem, found = Problem.of(session.found, session.b, options), session.found
        bounds = bounds and bounds.fitted(found.tiles.shape[1], found.column_names, problem.dtype)
        bounds = binding and bounds
        call = Call(session, options, checkpoint, interrupts, watchers, observers, started, bounds)
        result = call.run(problem)
        names = found.target_names if b is None else names
        return replace(result, column_names=found.column_names, target_names=names)


def _open_bounds(opening: Opening) -> Bounds | None:
    """Checked as far as they can be before A is read. Infinite ones are taken off the options."""
    opened, options = opening.opened, opening.options
    if options.bounds is None:
        return None
    bounds = Bounds.of(options, opening.context, opening.client)
    options.bounds = options.bounds if bounds.binding else None
    matrix = opened if isinstance(opened, Stream) else opened.tiles
    if isinstance(opened, Stream) and opened.estimated and opened.column_names is None:
        return bounds
    return bounds.fitted(matrix.shape[1], opened.column_names, matrix.dtype)


def _admit(opening: Opening) -> None:
    opened, shape = opening.opened, getattr(opening.b, "shape", ())
    matrix = opened if isinstance(opened, Stream) else opened.tiles
    known = all(isinstance(length, int) for length in shape[1:])
    columns = prod(shape[1:]) if known else 1
    admit(matrix.shape, columns, double(matrix.dtype).itemsize, opening.limits, opening.options)
