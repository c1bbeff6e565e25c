"""Starting a driver's task."""

from typing import Any

from rebk_dask.monitoring import registry
from rebk_dask.monitoring.feed import STARTING, Event
from rebk_dask.solving.hosted.link import Key
from rebk_dask.solving.hosted.task import drive
from rebk_dask.solving.hosted.ticket import Ticket


def key_of(run: Event, attempt: int = 0) -> Key:
    """Shaped as those of a pass, so that its worker does not count as busy."""
    return f"driver-0{run['solve'][:15]}", attempt


def announce(client: Any, run: Event, key: Key, title: str) -> None:
    """From now on, the scheduler clears up after the run if this client goes."""
    facts = {name: value for name, value in run.items() if name != "solve"}
    facts |= {"title": title, "status": STARTING}
    registry.notify(client, run["solve"], client=client.id, driver=key, **facts)


def launch(client: Any, ticket: Ticket) -> Any:
    """On whichever worker Dask likes. A task that prefers one, and then finds no worker at all,
    is never given to those that join."""
    return client.submit(drive, ticket, key=ticket.key, priority=1)
