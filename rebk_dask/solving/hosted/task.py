"""The driver's task. Dask runs it again if its worker dies."""

import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import distributed
from dask.system import CPU_COUNT

from rebk_dask import dask_internals
from rebk_dask.errors import InputError, kept_warnings
from rebk_dask.execution import datasets
from rebk_dask.execution.blas import all_threads
from rebk_dask.execution.replicas import InputLost
from rebk_dask.monitoring import registry
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.readers.common.workers import POLL_SECONDS
from rebk_dask.result import Result
from rebk_dask.solving import checkpoint_files
from rebk_dask.solving.checkpoint import Checkpoint
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.hosted.copies import StateCopy
from rebk_dask.solving.hosted.link import Link
from rebk_dask.solving.hosted.ticket import Outcome, Received, Ticket, publish_inputs
from rebk_dask.solving.signals import Interrupts


def drive(ticket: Ticket) -> Outcome:
    worker, interrupts, warnings = distributed.get_worker(), Interrupts(), list[str]()
    distributed.secede()
    value: Result | BaseException
    with ExitStack() as cleanup:
        for setting, chosen in (kept_warnings, warnings), (all_threads, CPU_COUNT):
            cleanup.callback(setting.reset, setting.set(chosen))  # type: ignore[arg-type]
        client = cleanup.enter_context(_own_client(worker))
        link = cleanup.enter_context(Link(client, ticket.key, interrupts.stop))
        cleanup.enter_context(_while_wanted(worker, ticket.key, link))
        try:
            value = _solve(ticket, client, worker.address, link, interrupts)
        except Exception as error:
            if not isinstance(error, InputError | OSError | InputLost):
                error.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
            value = error
        if link.abandoned.is_set() or not dask_internals.is_wanted(worker, ticket.key):
            if not dask_internals.is_closing(worker):  # a last copy may have come after the end
                with suppress(OSError):
                    datasets.unpublish(client, ticket.run["solve"])
            raise distributed.Reschedule
    return Outcome.of(value, warnings)


@contextmanager
def _own_client(worker: Any) -> Iterator[Any]:
    """Not the worker's, which would become the default of every later task there. As it closes,
    the scheduler lets go of all that the driver held."""
    settings = {"set_as_default": False, "direct_to_workers": True, "name": "rebk-driver"}
    client = distributed.Client(
        worker.scheduler.address, loop=worker.loop, security=worker.security, **settings
    )
    dask_internals.send_at_once(client)
    try:
        yield client
    finally:
        threading.Thread(target=client.close, name="rebk-closing", daemon=True).start()


@contextmanager
def _while_wanted(worker: Any, key: Any, link: Link) -> Iterator[None]:
    """Dask does not stop a task that has begun."""
    over = threading.Event()

    def look() -> None:
        while not over.wait(POLL_SECONDS):
            if not dask_internals.is_wanted(worker, key):
                return link.abandon()

    threading.Thread(target=look, name="rebk-wanted", daemon=True).start()
    try:
        yield
    finally:
        over.set()


def _solve(ticket: Ticket, client: Any, worker: str, link: Link, interrupts: Interrupts) -> Result:
    run, named = ticket.run, ticket.run["name"] is not None
    if named and client.get_dataset(datasets.of_run(run["solve"], "cancelled"), default=False):
        link.cancel()
    watchers = Watchers(False, run)
    heard = [registry.TOPIC, registry.topics(ticket.key)[0]][: 1 + ticket.followed]
    watchers.listeners, watchers.publishing = [partial(link.publish, heard)], True
    with ExitStack() as cleanup:
        copy = StateCopy(client, run["solve"], worker, time.time() - ticket.spent, named)
        cleanup.callback(copy.close)
        checkpoint = _checkpoint(ticket, link, cleanup)
        registry.notify(client, run["solve"], worker=worker, own_client=client.id)
        received = ticket.job.received(client, run, worker)
        callback = partial(link.ask, "callback") if ticket.calls_back else None
        options, spent = replace(received.job.options, callback=callback), time.time() - copy.began
        driver = Driver(options, interrupts, watchers, [link.latest], spent, checkpoint, copy)
        with driver, _saving_what_is_done(driver, copy, watchers, named):
            while not _solved(driver, received, ticket):
                if named:
                    job, watch = received.more(client, cleanup, interrupts.stop)
                    received = received._replace(job=job, watch=watch)
                else:
                    received = link.ask("next job").received(client, run, worker)
            result = driver.result()
            copy.close()  # before the last event, at which the scheduler drops it
    # A client that waits has the inputs themselves, from which to make a z that outlives the run.
    own_z = not named and received.job.leaves_z(result)
    return replace(result, z=None) if own_z else result  # type: ignore[arg-type]


def _solved(driver: Driver, received: Received, ticket: Ticket) -> bool:
    def mend(driver: Driver) -> None:
        if received.replicas.mend():
            publish_inputs(received.job.client, ticket.run, received.replicas, received.futures)

    driver.observers[:0] = [mend] * (ticket.run["name"] is not None)
    return driver.run(received.job, received.watch)


@contextmanager
def _saving_what_is_done(
    driver: Driver, copy: StateCopy, watchers: Watchers, named: bool
) -> Iterator[None]:
    """Where an input is lost, the client sends it again and the run goes on."""
    try:
        yield
    except InputLost:
        if not named:
            copy.at_the_end, watchers.listeners = True, []
            driver.save(now=True)
        raise


def _checkpoint(ticket: Ticket, link: Link, cleanup: ExitStack) -> Checkpoint | None:
    if (where := ticket.checkpoint) is None:
        return None
    if isinstance(where, str):
        requests = (partial(link.ask, f"{verb} checkpoint") for verb in ("read", "write", "remove"))
        return Checkpoint(checkpoint_files.Elsewhere(where, *requests))
    held = cleanup.enter_context(closing(checkpoint_files.Held(where, ticket.run["solve"])))
    link.when_abandoned.append(held.close)  # the driver may wait long for a scheduler that is lost
    return Checkpoint(held)
