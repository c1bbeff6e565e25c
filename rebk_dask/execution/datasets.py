"""The published datasets by which a run's futures outlive the clients that made them."""

import uuid
from typing import Any

_NAMES = "rebk run "


def of_run(run: str, what: str = "") -> str:
    return f"rebk-{run}-{what}"


def of_name(name: str) -> str:
    return _NAMES + name


def names(client: Any) -> list[str]:
    known = (name for name in client.list_datasets() if isinstance(name, str))
    return [name.removeprefix(_NAMES) for name in known if name.startswith(_NAMES)]


def put(client: Any, name: str, value: Any) -> None:
    """In place of what was there. Older Dasks never release the futures of a dataset that is
    overridden, so the name only points to another."""
    before, holder = client.get_dataset(name, default=None), f"{name} {uuid.uuid4().hex}"
    client.publish_dataset(value, name=holder)
    client.publish_dataset(holder, name=name, override=True)
    if before is not None:
        client.unpublish_dataset(before)


def get(client: Any, name: str) -> Any:
    """What was `put`, or None."""
    holder = client.get_dataset(name, default=None)
    return holder and client.get_dataset(holder, default=None)


def unpublish(client: Any, run: str) -> None:
    for name in client.list_datasets():
        if isinstance(name, str) and name.startswith(of_run(run)):
            client.unpublish_dataset(name)
