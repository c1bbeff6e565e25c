"""Starting a run that outlives its client."""

import os
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any

from rebk_dask.errors import InputError
from rebk_dask.execution import datasets
from rebk_dask.execution.sending import Sender
from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.monitoring import registry
from rebk_dask.monitoring.feed import Event
from rebk_dask.monitoring.watch import new_run
from rebk_dask.readers.common.workers import POLL_SECONDS
from rebk_dask.solving import checkpoint_files
from rebk_dask.solving.call import jobs_of, open_bounds
from rebk_dask.solving.checkpoint import header_of
from rebk_dask.solving.hosted import launch
from rebk_dask.solving.hosted.handle import Handle
from rebk_dask.solving.hosted.identity import identity, local_files
from rebk_dask.solving.hosted.ticket import SentJob, Ticket
from rebk_dask.solving.jobs import Job
from rebk_dask.solving.matrix_job import MatrixJob
from rebk_dask.solving.opening import Opening
from rebk_dask.solving.signals import Interrupts
from rebk_dask.solving.tables.job import TableJob
from rebk_dask.storage.location import Location
from rebk_dask.storage.watch import Watch

_START_SECONDS = 30.0  # to wait for a driver to take its checkpoint, on a cluster that is busy


def start(A: Any, b: Any, options: Options, name: str) -> Handle:
    """Or attach, if this very problem has the name already."""
    client, tokens = options.client, identity(A, b, options)
    if (earlier := Handle.find(client, name)) is not None and earlier.failed():
        earlier.forget()
    elif earlier is not None:
        return _the_same(earlier, tokens)
    run = new_run(name)
    try:
        with Interrupts() as interrupts, ExitStack() as cleanup:
            ticket = _send(A, b, options, run, cleanup, interrupts.stop)
        with suppress(KeyError):  # another client has taken the name meanwhile
            facts = {"identity": tokens, "files": local_files(A, b, options)}
            client.publish_dataset(run | facts, name=datasets.of_name(name))
            registry.notify(client, run["solve"], claimed=True)
            future = launch.launch(client, ticket)
            client.publish_dataset(future, name=datasets.of_run(run["solve"], "driver"))
            registry.notify(client, run["solve"], client=None)
    except BaseException:
        with suppress(OSError):
            Handle(client, run).forget()
        raise
    if (handle := Handle.find(client, name)) is None or handle.run["solve"] != run["solve"]:
        Handle(client, run).forget()
        return start(A, b, options, name)
    if ticket.checkpoint is not None:
        _await_its_checkpoint(handle)
    return handle


def _the_same(earlier: Handle, tokens: dict[str, str]) -> Handle:
    for argument, token in tokens.items():
        if earlier.run["identity"].get(argument) != token:
            name = earlier.run["name"]
            raise InputError(
                f"The run {name!r} is of another problem: its {argument} differs. Choose another "
                f"name, or free this one with rk.attach({name!r}).forget()."
            )
    return earlier


def _send(
    A: Any, b: Any, options: Options, run: Event, cleanup: ExitStack, stop: threading.Event
) -> Ticket:
    client, began = options.client, time.perf_counter()
    opening = Opening.of(A, b, options, cleanup, stop)
    checkpoint, saved, bounds = None, {}, open_bounds(opening)
    if options.checkpoint is not None:
        checkpoint = checkpoint_files.located(options.checkpoint, options.storage_options)
        saved = _header_as_every_worker_sees_it(client, checkpoint, run["solve"])
    for job in jobs_of(opening, bounds, saved):
        if not (why_not := job.why_not_on_a_worker(saved)):
            break
    else:
        raise InputError(f"The run {run['name']!r} cannot do without its client. {why_not}")
    registry.register(client)
    launch.announce(client, run, key := launch.key_of(run), job.title)
    sender = Sender(client, stop, opening.context.scratch_folders)
    cleanup.callback(sender.close)
    fallback = _reopening(opening, bounds) if isinstance(job, TableJob) else None
    sent = SentJob.of(job.sent(sender, saved), sender, opening.context.watch, run, fallback)
    return Ticket(run, key, sent, time.perf_counter() - began, checkpoint)


def _reopening(opening: Opening, bounds: Bounds | None) -> Any:
    """For a table whose rows turn out to need a matrix, when there is no client to stage it."""
    data = {item.name: getattr(opening.data, item.name) for item in fields(opening.data)}
    b, pair = data.pop("b"), bounds and (bounds.lower, bounds.upper)
    options = replace(opening.options, **data, bounds=pair, client=None, reuse=None)
    return partial(_reopened, Location.of(opening.A).address, b, options)


def _reopened(
    A: str, b: Any, options: Options, client: Any, cleanup: ExitStack, stop: threading.Event
) -> tuple[Job, Watch]:
    opening = Opening.of(A, b, replace(options, client=client), cleanup, stop)
    opening.limits = opening.limits.on_a_worker()
    return MatrixJob.of(opening, open_bounds(opening)), opening.context.watch


def _header_as_every_worker_sees_it(client: Any, place: Location, run: str) -> dict[str, Any]:
    workers = sorted(client.nthreads())
    header = client.run(_header, place, workers=workers[:1])[workers[0]]
    if place.local and len(workers) > 1:
        mark = f"{place.address}.rebk-{run}"
        client.run(_touch, mark, workers=workers[:1])
        try:
            seen = client.run(os.path.exists, mark, on_error="ignore")
        finally:
            client.run(os.remove, mark, workers=workers[:1])
        for worker in (worker for worker, sees in seen.items() if not sees):
            raise InputError(
                "The checkpoint of a named run must be a URL, or a path that every worker sees. "
                f"{worker} and {workers[0]} do not share {os.path.dirname(place.address)}."
            )
    return header


def _header(place: Location) -> dict[str, Any]:
    if place.local:
        checkpoint_files.require_writable(place)
    file = checkpoint_files.file_at(place)
    return header_of(file.name, file.source())


def _touch(path: str) -> None:
    open(path, "xb").close()


def _await_its_checkpoint(handle: Handle) -> None:
    """So that a checkpoint in use is refused by the call itself."""
    deadline = time.monotonic() + _START_SECONDS
    while handle.latest("worker") is None and time.monotonic() < deadline:
        if handle.wait(POLL_SECONDS / 4):
            if handle.failed():
                error = handle.outcome().value
                handle.forget()
                raise error  # type: ignore[misc]
            return
