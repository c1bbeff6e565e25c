"""One solve from start to end. docs/architecture.md lists the steps."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain
from typing import Any

from rebk_dask.errors import Stopped
from rebk_dask.formulation.options import Options
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.result import Result
from rebk_dask.solving import checkpoint_files
from rebk_dask.solving.call import Call, jobs_of, open_bounds
from rebk_dask.solving.checkpoint import Checkpoint, header_of
from rebk_dask.solving.driver import Driver, Latest
from rebk_dask.solving.hosted.following import Follower
from rebk_dask.solving.jobs import Job
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts, interrupt_with


def run(A: Any, b: Any, options: Options) -> Result:
    with Interrupts() as interrupts:
        try:
            result = run_with(A, b, options, interrupts, Watchers(options.progress))
        except Stopped:  # before there was an iterate
            raise KeyboardInterrupt from None
    if interrupts.received == signal.SIGINT:
        raise interrupt_with(result)
    return result


def run_with(
    A: Any,
    b: Any,
    options: Options,
    interrupts: Interrupts,
    watchers: Watchers,
    latest: Latest | None = None,
) -> Result:
    call = Call(options, interrupts, watchers, latest)
    with ExitStack() as cleanup:
        if options.checkpoint is not None:
            place = checkpoint_files.located(options.checkpoint, options.storage_options)
            file = cleanup.enter_context(
                closing(checkpoint_files.Held(place, watchers.run["solve"]))
            )
            call.checkpoint, call.saved = file, header_of(file.name, file.source())
        opening = Opening.of(A, b, options, cleanup, interrupts.stop)
        call.watch, jobs = opening.context.watch, jobs_of(opening, open_bounds(opening), call.saved)
        job = next(jobs)
        why_here = job.client and job.why_not_on_a_worker(call.saved)
        if job.client is not None and not why_here:
            return Follower(call, job, jobs).result()
        return _drive_here(call, chain([job], jobs), why_here)


def _drive_here(call: Call, jobs: Iterator[Job], why: str | None) -> Result:
    checkpoint = None if call.checkpoint is None else Checkpoint(call.checkpoint)
    observers = [] if call.latest is None else [call.latest]
    given = call.options, call.interrupts, call.watchers, observers, call.spent, checkpoint
    with Driver(*given) as driver:
        if why:
            driver.say(f"The client drives the solve. {why}")
        while not driver.run(next(jobs), call.watch):
            pass
        call.watch.end()
        return driver.result()
