"""The published datasets by which a run's futures outlive the clients that made them."""

from typing import Any

_NAMES = "rebk run "


def of_run(run: str, what: str = "") -> str:
    return f"rebk-{run}-{what}"


def of_name(name: str) -> str:
    return _NAMES + name


def names(client: Any) -> list[str]:
    known = (name for name in client.list_datasets() if isinstance(name, str))
    return [name.removeprefix(_NAMES) for name in known if name.startswith(_NAMES)]


def unpublish(client: Any, run: str) -> None:
    for name in client.list_datasets():
        if isinstance(name, str) and name.startswith(of_run(run)):
            client.unpublish_dataset(name)
