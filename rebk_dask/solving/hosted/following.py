"""A run with no name: its client waits, shows its progress, and does what only a client can."""

import queue
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from rebk_dask.dask_internals import sending_at_once
from rebk_dask.errors import InputError, Stopped
from rebk_dask.execution import datasets
from rebk_dask.execution.membership import wait_for_workers
from rebk_dask.execution.replicas import InputLost
from rebk_dask.execution.sending import Sender
from rebk_dask.monitoring.feed import Event
from rebk_dask.monitoring.registry import notify, topics
from rebk_dask.result import Progress, Result, Status
from rebk_dask.solving.call import Call
from rebk_dask.solving.checkpoint_files import contents
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.hosted import copies, launch, link
from rebk_dask.solving.hosted.ticket import SentJob, Ticket, portable_error
from rebk_dask.solving.jobs import Job
from rebk_dask.solving.solver import State

_MOST_ATTEMPTS = 8
_WAKE_SECONDS = 0.05  # between looks at whether the user has cancelled
_QUIET_SECONDS = 2.0  # without news, before it looks whether there are workers
_CANCEL_SECONDS = 1.0  # that a driver has to start, if it is to be cancelled


class Follower:
    def __init__(self, call: Call, job: Job, later_jobs: Iterator[Job]) -> None:
        self._call, self.job, self._later_jobs = call, job, later_jobs
        self._client, self._run, self._stop = job.client, call.watchers.run, call.interrupts.stop
        self._sender = Sender(job.client, self._stop)
        self._failure: BaseException | None = None  # of what the driver asked for

    def result(self) -> Result:
        call, run, end = self._call, self._run["solve"], {"status": "failed"}
        call.watchers.link_to(self._client)
        try:
            with sending_at_once(self._client):
                result = self._from_any_attempt()
            call.watch.check()
            end = {}
        except Stopped:
            end = {"status": "cancelled"}
            return self._from_the_copy()
        finally:
            self._sender.close()
            if self._client.status == "running":
                # No driver may have been there to say how it ended, or have known.
                notify(self._client, run, over=True, **end)
                with suppress(OSError):
                    datasets.unpublish(self._client, run)
        return self.job.with_own_z(result, call.saved, self._stop)

    def _from_the_copy(self) -> Result:
        """For a run that is cancelled while it has no driver."""
        call, job, copy = self._call, self.job, copies.fetch(self._client, self._run["solve"])
        with Driver(call.options, call.interrupts, call.watchers, (), call.spent, None) as driver:
            driver.open(job.title, job.outline, None, job.limits.each)
            if copy is not None and copy.x is not None and copy.progress is not None:
                driver.adopt(State(passes=copy.progress.passes, history=[copy.progress]))
                driver.solution.x[:] = copy.x.reshape(driver.solution.x.shape)
            driver.halt(Status.CANCELLED)
            return driver.result()

    def _from_any_attempt(self) -> Result:
        for attempt in range(_MOST_ATTEMPTS):
            try:
                return self._attempt(attempt)
            except InputLost as lost:
                cause = str(lost)
        raise InputError(f"{cause} That has happened {_MOST_ATTEMPTS} times.")

    def _send(self) -> SentJob:
        self._sender.start_again()
        job = self.job.sent(self._sender, self._call.saved)
        return SentJob.of(job, self._sender, self._call.watch, self._run)

    def _attempt(self, attempt: int) -> Result:
        call, client = self._call, self._client
        self._key = key = launch.key_of(self._run, attempt)
        wait_for_workers(client, self._stop)
        launch.announce(client, self._run, key, self.job.title)
        name = getattr(call.checkpoint, "name", None)
        wants = call.options.callback is not None, bool(call.watchers.listeners or call.latest)
        ticket = Ticket(self._run, key, self._send(), call.spent, name, *wants)
        if self._stop.is_set():
            raise Stopped
        inbox: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        client.subscribe_topic(topics(key)[0], lambda event: inbox.put(event[1]))
        future = launch.launch(client, ticket)
        try:
            future.add_done_callback(lambda _: inbox.put(None))
            call.interrupts.deferring = True
            if call.latest is not None:
                call.latest.x = partial(link.call, client, key, "x")
            self._wait(inbox)
            outcome = future.result()
        finally:
            future.release()
            with suppress(Exception):  # the client may have closed
                client.unsubscribe_topic(topics(key)[0])
        if self._failure is not None:
            raise self._failure
        return outcome.result()

    def _wait(self, inbox: "queue.SimpleQueue[Event | None]") -> None:
        heard, told, unanswered = time.monotonic(), 0.0, 0
        while True:
            with suppress(queue.Empty):
                if (message := inbox.get(timeout=_WAKE_SECONDS)) is None:
                    return
                self._answer(message) if "ask" in message else self._show(message)
                heard = time.monotonic()
            self._call.watch.check_now_and_then()
            now = time.monotonic()
            if self._stop.is_set() and now - told > _CANCEL_SECONDS / 4:  # it may start again
                told, reached = now, link.call(self._client, self._key, "cancel")
                if (unanswered := 0 if reached else unanswered + 1) > 4 and inbox.empty():
                    raise Stopped
            elif now - heard > _QUIET_SECONDS:
                wait_for_workers(self._client, self._stop)
                heard = time.monotonic()

    def _show(self, event: Event) -> None:
        if self._call.latest is not None and event["records"]:
            self._call.latest.progress = Progress(**event["records"][-1])
        self._call.watchers(event)

    def _answer(self, request: Event) -> None:
        value, what = None, request["ask"]
        error: BaseException | None = None
        try:
            given = link.given_with(self._client, self._key, request)
        except EOFError:
            return
        try:
            value = self._done(what, given)
        except KeyboardInterrupt:
            if what != "callback":
                raise
            self._call.interrupts.received, error = signal.SIGINT, KeyboardInterrupt()
        except Exception as failure:
            error = portable_error(failure)
            if not (what == "write checkpoint" and isinstance(failure, OSError)):  # that only warns
                self._failure = failure
        link.reply(self._client, self._key, request, value, error, self._stop.is_set())

    def _done(self, what: str, given: Any) -> Any:
        call = self._call
        if what == "callback":
            if call.latest is not None:
                call.latest.progress = given
            return call.options.calls_off(given)
        if what == "next job":
            if later := next(self._later_jobs, None):  # a driver that is run again asks again
                self._sender.close()
                self.job = later
            return self._send()
        assert call.checkpoint is not None
        if what == "write checkpoint":
            return call.checkpoint.write(lambda file: file.write(given))
        return contents(call.checkpoint) if what == "read checkpoint" else call.checkpoint.remove()
