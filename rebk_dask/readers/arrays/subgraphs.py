"""The tasks of a Dask array, divided into those of each chunk and those that chunks share."""

from collections import ChainMap, Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.task_spec import DataNode
from dask.utils import key_split

Key = Any
Tasks = Mapping[Key, Any]

_MANY = object()  # the owner of a task that serves several chunks


def in_order(tasks: Tasks, wanted: Iterable[Key], known: Container[Key] = ()) -> list[Key]:
    """The tasks that ``wanted`` need, each after its dependencies, as far back as the ``known``."""
    order, seen, stack = [], set(), [(key, False) for key in wanted]
    while stack:
        key, is_ready = stack.pop()
        if is_ready:
            order.append(key)
        elif key in tasks and key not in known and key not in seen:
            seen.add(key)
            stack.append((key, True))
            stack += ((other, False) for other in tasks[key].dependencies)
    return order


def step_of(key: Key) -> str:
    """The same for all the chunks of one array."""
    return str(key[0]) if isinstance(key, tuple) else key_split(key)


def sharing(tasks: Tasks, chunks: list[Key], too_large: Container[str]) -> tuple[list, set]:
    """The shared values to compute once and hold, and those of the steps that are ``too_large``.

    Whatever only a held value needs is then no chunk's concern. So in X − mean(X) the mean is
    held, and each chunk of X is left to the one chunk that still needs it.
    """
    owners: dict[Key, Any] = {key: key for key in chunks}
    outputs, held, direct = set(chunks), [], set[Key]()
    for key in reversed(in_order(tasks, chunks)):
        if key not in owners or isinstance(tasks[key], DataNode):
            continue
        if (owner := owners[key]) is _MANY and key not in outputs and step_of(key) not in too_large:
            held.append(key)
            continue
        for other in tasks[key].dependencies:
            owners[other] = owner if owners.get(other, owner) == owner else _MANY
        direct.update(() if owner is _MANY else tasks[key].dependencies)
    return held, {key for key in direct.difference(held) if owners[key] is _MANY}


@dataclass(frozen=True, eq=False)
class ChunkGraph:
    tasks: Tasks  # back to the values that are held
    reused: Container[Key]  # values that neighbouring chunks share, too large to hold them all

    def inputs(self, chunks: list[Key]) -> set[Key]:
        """The held values that these need."""
        needed = (self.tasks[key].dependencies for key in in_order(self.tasks, chunks))
        return {key for key in set(chunks).union(*needed) if key not in self.tasks}

    def evaluate(self, chunk: Key, held: Mapping[Key, Any], recent: dict[Key, Any]) -> Any:
        """In this thread. ``recent`` takes the reused values from one chunk to the next."""
        order = in_order(self.tasks, [chunk], recent)
        uses = Counter(other for key in order for other in self.tasks[key].dependencies)
        for key in [key for key in recent if key not in uses and key != chunk]:
            del recent[key]
        own: dict[Key, Any] = {}
        values = ChainMap(own, recent, held)  # type: ignore[arg-type]
        for key in order:
            needed = self.tasks[key].dependencies
            given = {other: values[other] for other in needed}
            (recent if key in self.reused else own)[key] = self.tasks[key](given)
            del given
            for other in needed:
                uses[other] -= 1
                if not uses[other]:
                    own.pop(other, None)
        return values[chunk]
