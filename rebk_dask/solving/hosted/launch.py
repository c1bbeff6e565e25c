"""Starting a driver's task."""

from typing import Any

from rebk_dask.monitoring import registry
from rebk_dask.monitoring.feed import STARTING, Event
from rebk_dask.readers.common.workers import free_workers
from rebk_dask.solving.hosted.link import Key
from rebk_dask.solving.hosted.task import drive
from rebk_dask.solving.hosted.ticket import Ticket

_TASK = "driver"


def key_of(run: Event, attempt: int = 0) -> Key:
    """Shaped as those of a pass, so that its worker does not count as busy."""
    return f"{_TASK}-0{run['solve'][:15]}", attempt


def host(client: Any) -> str:
    """The free worker that has the fewest drivers."""
    tasks = client.processing()

    def drivers(worker: str) -> int:
        return sum(str(key[0]).startswith(f"{_TASK}-0") for key in tasks.get(worker, ()))

    return min(free_workers(client) or [""], key=drivers)


def announce(client: Any, run: Event, key: Key, title: str) -> None:
    """From now on, the scheduler clears up after the run if this client goes."""
    facts = {name: value for name, value in run.items() if name != "solve"}
    facts |= {"title": title, "status": STARTING}
    registry.notify(client, run["solve"], client=client.id, driver=key, **facts)


def launch(client: Any, ticket: Ticket, worker: str) -> Any:
    where = {"workers": [worker], "allow_other_workers": True} if worker else {}
    return client.submit(drive, ticket, key=ticket.key, priority=1, **where)
