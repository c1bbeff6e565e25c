"""An input that is open and checked, as the job that a driver runs, here or on a worker."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from rebk_dask.execution.sending import Sender
from rebk_dask.formulation.options import VECTORS, Options
from rebk_dask.planning.memory import Limits
from rebk_dask.result import Result
from rebk_dask.solving.driver import Driver
from rebk_dask.solving.solution import Outline


@dataclass(frozen=True, eq=False)
class Job(ABC):
    options: Options
    limits: Limits
    client: Any
    title: str
    outline: Outline

    @abstractmethod
    def solve(self, driver: Driver) -> bool:
        """False if the rows turn out to need another kind of job."""

    @abstractmethod
    def why_not_on_a_worker(self, saved: dict[str, Any]) -> str | None:
        """``saved`` is the header of the checkpoint."""

    @abstractmethod
    def sent(self, sender: Sender, saved: dict[str, Any]) -> "Job":
        """The same job for a driver on a worker, once the workers have what they cannot read."""

    def leaves_z(self, result: Result) -> bool:
        """Whether a driver on a worker leaves it to `with_own_z`."""
        return False

    @abstractmethod
    def with_own_z(self, result: Result, saved: dict[str, Any], stop: threading.Event) -> Result:
        """z may be too long for the driver's worker, and yet fit in the client."""


def without_data(options: Options) -> Options:
    """All that a job asks of the keywords that hold data is whether they were given."""
    names = *VECTORS, "penalty", "bounds", "checkpoint"
    given: dict[str, Any] = {name: True for name in names if getattr(options, name) is not None}
    if options.reuse is not None:
        given["reuse"] = replace(options.reuse, x=None, z=None, history=())  # type: ignore[arg-type]
    return replace(options, client=None, callback=None, **given)
