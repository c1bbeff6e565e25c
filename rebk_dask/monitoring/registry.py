"""What the scheduler knows of each run: its progress and its true state.

A run that has died cannot say so, nor clear up after itself. The scheduler sees its task or its
client go, and does both.
"""

import time
from dataclasses import dataclass
from typing import Any

from distributed import SchedulerPlugin

from rebk_dask import dask_internals
from rebk_dask.execution import datasets
from rebk_dask.monitoring import dashboard
from rebk_dask.monitoring.feed import LIVE, STARTING, WAITING, Event, logger, merge

#: Progress, which users may subscribe to, and what clients tell the registry.
TOPIC, NOTICES = "rebk", "rebk-notices"
ABANDONED = "ended with its client"
_MOST_SOLVES = 20  # beside those that have a name or are under way


@dataclass
class _Ties:
    client: str | None = None  # with which the run ends
    driver: Any = None  # the key of its task
    passes: float = 0.0  # the most that it has reached


class Registry(SchedulerPlugin):
    name, idempotent = "rebk-registry", True

    def __init__(self) -> None:
        #: The latest event of each run, with all its records.
        self.solves: dict[str, Event] = {}
        self._ties: dict[str, _Ties] = {}
        self._drivers: dict[Any, str] = {}

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        try:
            dask_internals.share_metadata(scheduler, TOPIC, self.solves)
            dashboard.add_page(scheduler, TOPIC, self.solves)
        except Exception:
            logger.warning("The dashboard page could not be added; solves go on.", exc_info=True)

    def log_event(self, topic: str, event: Any) -> None:
        if topic not in (TOPIC, NOTICES):
            return
        run, event = event["solve"], dict(event)
        if event.get("forgotten"):
            return self._forget(run)
        if topic == NOTICES and run not in self.solves and not event.get("client"):
            return  # it has been forgotten meanwhile
        entry = self.solves.setdefault(run, {"records": [], "status": STARTING})
        ties = self._ties.setdefault(run, _Ties())
        ties.client = event.pop("client", ties.client)
        if driver := event.pop("driver", None):
            ties.driver = tuple(driver)
            self._drivers[ties.driver] = run
        if own_client := event.pop("own_client", None):
            dask_internals.answer_at_once(self._scheduler, own_client)
        self._add_records(entry["records"], event.pop("records", ()), ties)
        entry.update(event, heard=time.time(), last=entry["records"][-1:])
        if entry.pop("over", False):
            dask_internals.drop_datasets(self._scheduler, datasets.of_run(run))
        ended = [
            run for run, e in self.solves.items() if e["status"] not in LIVE and not e.get("name")
        ]
        for run in sorted(ended, key=lambda run: self.solves[run]["heard"])[:-_MOST_SOLVES]:
            self._forget(run)

    def _add_records(self, records: list[Any], more: Any, ties: _Ties) -> None:
        if not more:
            return
        merge(records, {"records": more})
        if ties.driver is not None and more[-1]["passes"] > ties.passes:
            ties.passes = more[-1]["passes"]
            dask_internals.forgive_deaths(self._scheduler, ties.driver)

    def _forget(self, run: str) -> None:
        self.solves.pop(run, None), self._ties.pop(run, None)

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if (run := self._drivers.get(key)) is None:
            return
        if finish == "forgotten":
            del self._drivers[key]
            dask_internals.drop_topics(self._scheduler, *topics(key))
        entry = self.solves.get(run)
        if entry is None or entry["status"] not in LIVE or self._ties[run].driver != key:
            return
        if finish in ("memory", "erred"):  # with no last word
            entry["status"] = "failed"
        elif finish == "forgotten":
            entry["status"] = ABANDONED
        elif finish == "no-worker" or start == "processing":
            entry["status"] = WAITING

    def remove_client(self, scheduler: Any, client: str) -> None:
        for run in [run for run, ties in self._ties.items() if ties.client == client]:
            self._end(run)

    def restart(self, scheduler: Any) -> None:
        for run in list(self._ties):
            self._end(run)

    def _end(self, run: str) -> None:
        entry = self.solves[run]
        if entry["status"] in LIVE:
            entry["status"] = ABANDONED
        dask_internals.drop_datasets(self._scheduler, datasets.of_run(run))
        if entry.pop("claimed", False):
            dask_internals.drop_datasets(self._scheduler, datasets.of_name(entry["name"]), True)
        entry["name"] = None


def topics(key: Any) -> tuple[str, str]:
    """Between the driver with this key and its client: to the client, and from it."""
    return f"{key[0]}-up-{key[1]}", f"{key[0]}-down-{key[1]}"


def register(client: Any) -> str:
    """Returns the address of the dashboard's page, or nothing if that could not be added."""
    try:
        client.register_plugin(Registry())
        return f"{client.dashboard_link.removesuffix('/status')}/{TOPIC}"
    except Exception:
        logger.warning("The dashboard page could not be added; the solve goes on.", exc_info=True)
        return ""


def notify(client: Any, run: str, /, **facts: Any) -> None:
    try:
        client.log_event(NOTICES, {"solve": run, **facts})
    except Exception:
        logger.warning("The scheduler could not be told of a run, which goes on.", exc_info=True)


def latest(client: Any, run: str, *field: str) -> Any:
    """The last event of a run, with all its records and the "last" of them; or one field of it."""
    return client.get_metadata([TOPIC, run, *field], None)
