"""All that a driver's task is given, and what it gives back."""

import pickle
import uuid
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.sizeof import sizeof

from rebk_dask.errors import warn
from rebk_dask.execution import datasets
from rebk_dask.execution.replicas import InputLost, Replicas
from rebk_dask.execution.sending import Sender, pack, unpack
from rebk_dask.execution.supply import scatter
from rebk_dask.monitoring.feed import Event
from rebk_dask.readers.common.workers import free_workers
from rebk_dask.result import Result
from rebk_dask.solving.jobs import Job
from rebk_dask.storage.location import Location
from rebk_dask.storage.watch import Watch

#: The bytes up to which a job is written into its task. There it outlives any worker, which
#: matters to a named run, but it also stays in the logs of messages for a while.
_IN_THE_TASK, _IN_A_NAMED_TASK = 2**20, 2**23


class SentJob(NamedTuple):
    """Either its bytes, or their number among the replicas."""

    packed: bytes | int
    dataset: str | None  # that holds its futures, if it has any

    @classmethod
    def of(cls, job: Job, sender: Sender, watch: Watch, run: Event, more: Any = None) -> "SentJob":
        """For a ``job`` that has been `sent`. ``more`` travels with it."""
        client, replicas, visibilities = job.client, sender.replicas, sender.visibilities
        packed: Any
        # A client that waits watches the files itself.
        looks = {} if run["name"] is None else watch.looks(without=sender.copied)
        packed, futures = pack((job, visibilities, looks, more))
        if len(packed) > (_IN_THE_TASK if run["name"] is None else _IN_A_NAMED_TASK):
            packed = replicas.add(scatter(client, [packed], free_workers(client)[0])[0])
        if run["name"] is not None:
            sender.close()
            replicas.mend()
        if not (replicas.copies or futures):
            return cls(packed, None)
        sent = cls(packed, datasets.of_run(run["solve"], f"inputs-{uuid.uuid4().hex}"))
        sent.publish(client, replicas, futures)
        return sent

    def publish(self, client: Any, replicas: Replicas, futures: list[Any]) -> None:
        assert self.dataset is not None
        datasets.put(client, self.dataset, {"copies": replicas.copies, "futures": futures})

    def received(self, client: Any, run: Event, worker: str) -> "Received":
        inputs: Any = {"copies": [], "futures": []}
        if self.dataset is not None:
            inputs = datasets.get(client, self.dataset)
        if inputs is None:
            raise InputLost("The inputs of the run are no longer published.")
        replicas, futures = Replicas(client, list(map(list, inputs["copies"]))), inputs["futures"]
        replicas.holders()
        packed = replicas.value(self.packed) if isinstance(self.packed, int) else self.packed
        job, visibilities, looks, more = unpack(packed, futures, client, replicas)
        watch = Watch()
        for path, look in looks.items():
            watch.add(path, look=look)
        for visibility in visibilities:
            if fault := visibility.unseen_by(worker, trusting=run["name"] is None):
                raise InputLost(fault)
        return Received(job, watch, replicas, futures, more)


class Received(NamedTuple):
    job: Job
    watch: Watch
    replicas: Replicas
    futures: list[Any]
    more: Any


@dataclass(frozen=True, repr=False)  # a worker logs the arguments of a task that fails
class Ticket:
    run: Event
    key: tuple[str, int]
    job: SentJob
    spent: float  # seconds of the call
    #: For a named run, where the driver keeps it. Otherwise the client does, under this name.
    checkpoint: Location | str | None
    calls_back: bool = False
    followed: bool = False  # the client wants the events


@dataclass(frozen=True)
class Outcome:
    """An error is returned, since Dask would take one that is raised for the cluster's."""

    value: Result | BaseException
    warnings: list[str]

    def result(self) -> Result:
        for message in self.warnings:
            warn(message)
        if isinstance(self.value, BaseException):
            raise self.value
        return self.value


def portable_error(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # a class may refuse to be pickled, or rebuilt, with any exception
        return RuntimeError(f"{type(error).__name__}: {error}")


@sizeof.register(Outcome)
def _outcome_bytes(outcome: Outcome) -> int:
    return 1000 + sum(sizeof(getattr(outcome.value, name, None)) for name in "xz")
