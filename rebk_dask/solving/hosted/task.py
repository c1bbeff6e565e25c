"""The driver's task. Dask runs it again if its worker dies."""

import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import distributed
from dask.system import CPU_COUNT

from rebk_dask import dask_internals
from rebk_dask.errors import InputError, kept_warnings
from rebk_dask.execution import datasets
from rebk_dask.execution.blas import all_threads
from rebk_dask.execution.replicas import InputLost
from rebk_dask.host.heap import reusing_memory
from rebk_dask.monitoring import registry
from rebk_dask.monitoring.watch import Watchers
from rebk_dask.readers.common.workers import POLL_SECONDS
from rebk_dask.result import Result
from rebk_dask.solving import checkpoint_files
from rebk_dask.solving.checkpoint import Checkpoint
from rebk_dask.solving.driver import Driver, Observer
from rebk_dask.solving.hosted.copies import StateCopy
from rebk_dask.solving.hosted.link import Link
from rebk_dask.solving.hosted.ticket import Outcome, Ticket, portable_error
from rebk_dask.solving.signals import Interrupts

_HANDOVER_SECONDS = 120.0


def drive(ticket: Ticket) -> Outcome:
    worker, interrupts, run = distributed.get_worker(), Interrupts(), ticket.run["solve"]
    distributed.secede()
    with ExitStack() as cleanup:
        cleanup.callback(all_threads.reset, all_threads.set(CPU_COUNT))
        cleanup.enter_context(reusing_memory())
        client = cleanup.enter_context(_own_client(worker))
        link = cleanup.enter_context(Link(client, ticket.key, interrupts.stop))
        cleanup.enter_context(_while_wanted(worker, ticket.key, link))
        with closing(StateCopy(client, run, worker.address, ticket.spent, link.latest)) as copy:
            if copy.ended:  # its checkpoint may be another run's by now
                outcome = _earlier_outcome(client, run, copy)
            else:
                outcome = _outcome(
                    partial(_solve, ticket, client, worker.address, link, copy, interrupts)
                )
        if link.abandoned.is_set() or not dask_internals.is_wanted(worker, ticket.key):
            if not dask_internals.is_closing(worker):  # a last copy may have come after the end
                with suppress(OSError):
                    datasets.unpublish(client, run)
            raise distributed.Reschedule
        if ticket.run["name"] is not None:  # it may be long before anyone comes for it
            copy.keep_outcome(cloudpickle.dumps(outcome))
    return outcome


def _outcome(solve: Callable[[], Result]) -> Outcome:
    token = kept_warnings.set(warnings := list[str]())
    try:
        return Outcome(solve(), warnings)
    except Exception as error:
        if not isinstance(error, InputError | OSError | InputLost):
            error.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
        return Outcome(portable_error(error), warnings)
    finally:
        kept_warnings.reset(token)


def _earlier_outcome(client: Any, run: str, copy: StateCopy) -> Outcome:
    if copy.outcome is not None:
        return pickle.loads(copy.outcome)
    registry.notify(client, run, status="failed")
    return Outcome(InputLost("The result was lost with the workers that held it."), [])


@contextmanager
def _own_client(worker: Any) -> Iterator[Any]:
    """Not the worker's, which would become the default of every later task there. As it closes,
    the scheduler lets go of all that the driver held."""
    settings = {"set_as_default": False, "direct_to_workers": True, "name": "rebk-driver"}
    client = distributed.Client(
        worker.scheduler.address, loop=worker.loop, security=worker.security, **settings
    )
    try:
        with dask_internals.sending_at_once(client):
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


def _solve(
    ticket: Ticket, client: Any, worker: str, link: Link, copy: StateCopy, interrupts: Interrupts
) -> Result:
    run, named = ticket.run, ticket.run["name"] is not None
    if named and client.get_dataset(datasets.of_run(run["solve"], "cancelled"), default=False):
        link.cancel()
    watchers = Watchers(False, run)
    heard = [registry.TOPIC, registry.topics(ticket.key)[0]][: 1 + ticket.followed]
    watchers.listeners, watchers.publishing = [partial(link.publish, heard)], True
    with ExitStack() as cleanup:
        checkpoint = _checkpoint(ticket, client, link, cleanup)
        registry.notify(client, run["solve"], worker=worker, own_client=client.id)
        received = ticket.job.received(client, run, worker)

        def mend(driver: Driver) -> None:
            if received.replicas.mend():
                ticket.job.publish(client, received.replicas, received.futures)

        callback = partial(link.ask, "callback") if ticket.calls_back else None
        options, spent = replace(received.job.options, callback=callback), time.time() - copy.began
        observers: list[Observer] = [link.latest, *[mend] * named]
        with Driver(options, interrupts, watchers, observers, spent, checkpoint, copy) as driver:
            job, watch = received.job, received.watch
            try:
                while not driver.run(job, watch):
                    if named:
                        job, watch = received.more(client, cleanup, interrupts.stop)
                    else:
                        job, watch, *_ = link.ask("next job").received(client, run, worker)
            except InputLost:
                if not named and driver.may_save:  # the client sends it again, and the run goes on
                    watchers.listeners = []
                    copy.save_at_once(driver.state)
                raise
            result = driver.result()
    # A client that waits has the inputs themselves, from which to make a z that outlives the run.
    own_z = not named and job.leaves_z(result)
    return replace(result, z=None) if own_z else result  # type: ignore[arg-type]


def _checkpoint(ticket: Ticket, client: Any, link: Link, cleanup: ExitStack) -> Checkpoint | None:
    if (where := ticket.checkpoint) is None:
        return None
    if isinstance(where, str):
        get, put, delete = (
            partial(link.ask, f"{v} checkpoint") for v in ("read", "write", "remove")
        )
        return Checkpoint(checkpoint_files.Elsewhere(where, get, put, delete))
    run = ticket.run["solve"]
    # An earlier driver of this run may not have noticed yet that its worker was given up.
    deadline = time.monotonic() + _HANDOVER_SECONDS * bool(registry.latest(client, run, "worker"))
    while True:
        try:
            held = cleanup.enter_context(closing(checkpoint_files.Held(where, run)))
            break
        except InputError:
            if time.monotonic() >= deadline or link.abandoned.wait(POLL_SECONDS):
                raise
    link.when_abandoned.append(held.close)  # the driver may wait long for a scheduler that is lost
    return Checkpoint(held)
