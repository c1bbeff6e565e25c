"""Many short calls as few tasks: one for each thread between one exchange of values and the next.

A task costs a cluster milliseconds, and so does each wait for another. Here a call joins the
earliest *round* in which its *slot*, a thread of the runner, can have its arguments. What later
rounds need stays in the slot, and only what another slot asks for is sent.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

from rebk_dask.execution.graph import Builder, Graph, Home
from rebk_dask.execution.waiting import raise_if_stopped
from rebk_dask.matrix.tiles.tiled import TiledMatrix

_SHARED_BYTES = 2**16  # a larger array is an argument of its own, which tasks can share

Values = dict[int, Any]  # by the number of the call that made each


class AtOnce(Builder):
    """Takes the calls that `Rounds` does, and runs each at once."""

    def task(
        self,
        name: str,
        function: Callable[..., Any],
        *args: Any,
        home: Home = None,
        earliest: int = 0,
    ) -> Any:
        return function(*args)

    def round_of(self, value: Any) -> int:
        return 0


@dataclass(eq=False)
class Lazy:
    """A call, and its future value. Without a slot, each slot that needs it makes the call."""

    function: Callable[..., Any]
    args: Sequence[Any]
    slot: Home = None
    round: int = 0
    number: int = 0
    kept_until: int = 0  # the last round in which its own slot needs it
    copies: dict[Home, "Lazy"] = field(default_factory=dict)


def _lazy_among(args: Sequence[Any]) -> Iterator[Lazy]:
    for arg in args:
        yield from (it for it in (arg if type(arg) is list else [arg]) if isinstance(it, Lazy))


def _replaced(args: Sequence[Any], change: Callable[[Any], Any]) -> list[Any]:
    return [list(map(change, arg)) if type(arg) is list else change(arg) for arg in args]


class Rounds(AtOnce):
    """Records calls, whose ``home`` is the name of a slot, and then makes tasks of them."""

    def __init__(self, graph: Graph, name: str) -> None:
        self._graph, self._name = graph, name
        self._homes: dict[Home, Home] = dict(
            zip(slot_names(graph.runner.slots), graph.runner.slots, strict=True)
        )
        self._calls: list[Lazy] = []

    def tiles(self, matrix: TiledMatrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
        return self._graph.tiles(matrix, rows, columns)

    def task(
        self,
        name: str,
        function: Callable[..., Any],
        *args: Any,
        home: Home = None,
        earliest: int = 0,
    ) -> Lazy:
        if home is None:
            return Lazy(function, args)
        call = Lazy(function, _replaced(args, lambda arg: self._at(home, arg)), home)
        inputs = list(_lazy_among(call.args))
        call.round = max([earliest, *(it.round + (it.slot != home) for it in inputs)])
        call.number = len(self._calls)
        self._calls.append(call)
        for it in inputs:
            if it.slot == home:
                it.kept_until = max(it.kept_until, call.round)
        return call

    def round_of(self, value: Lazy) -> int:
        return value.round

    def _at(self, slot: Home, value: Any) -> Any:
        if not isinstance(value, Lazy) or value.slot is not None:
            return value
        if slot not in value.copies:
            value.copies[slot] = self.task(self._name, value.function, *value.args, home=slot)
        return value.copies[slot]

    def _slot_near(self, value: Lazy) -> Home:
        """Where it can be had with the least work."""
        if value.slot is not None or value.copies:
            return value.slot or next(iter(value.copies))
        return next(map(self._slot_near, _lazy_among(value.args)), next(iter(self._homes)))

    def finish(self, outputs: list[Lazy]) -> tuple[list[Any], list[int]]:
        """Make the tasks. Returns those whose `Values` hold the outputs, and each one's number."""
        outputs = [self._at(self._slot_near(output), output) for output in outputs]
        rounds: dict[tuple[int, Any], list[Lazy]] = defaultdict(list)
        for call in self._calls:
            rounds[call.round, call.slot].append(call)
        wanted = set(outputs)
        sent = {it for call in self._calls for it in _lazy_among(call.args) if it.slot != call.slot}
        messages: dict[tuple[int, Any], Any] = {}
        before: dict[Home, list[Any]] = defaultdict(list)
        kept: dict[Home, list[Lazy]] = defaultdict(list)
        # A slot's scripts are one argument, which travels once.
        scripts: dict[Home, dict[int, _Script]] = defaultdict(dict)
        results = []
        for (number, slot), calls in sorted(rounds.items()):
            inputs = (it for call in calls for it in _lazy_among(call.args))
            senders = sorted({(it.round, it.slot) for it in inputs if it.slot != slot})
            kept[slot] = [it for it in kept[slot] + calls if it.kept_until > number]
            to_send, to_return = ([it for it in calls if it in some] for some in (sent, wanted))
            scripts[slot][number], shared = _Script.of(calls, [*kept[slot], *to_send, *to_return])
            given, home = before[slot] + [messages[it] for it in senders], self._homes[slot]
            args = scripts[slot], number, given, *shared
            state = self._graph.task(f"{self._name}-step", _run, *args, home=home)
            before[slot] = [state]
            if to_send:
                # The slot's next round waits for this, or it might keep the others waiting.
                messages[number, slot] = self._some(state, to_send, home)
                before[slot].append(messages[number, slot])
            if to_return:
                results.append(self._some(state, to_return, home))
        return results, [output.number for output in outputs]

    def _some(self, state: Any, calls: list[Lazy], home: Home) -> Any:
        numbers = tuple(call.number for call in calls)
        return self._graph.task(f"{self._name}-send", _only, state, numbers, home=home)


def slot_names(slots: Sequence[Home]) -> list[Home]:
    """Threads share their home, and local ones have none."""
    return [f"{home} {number}" for number, home in enumerate(slots)]


class _Reference(NamedTuple):
    """To a call's value or, if negative, to one of the task's shared arguments."""

    number: int


@dataclass(frozen=True)
class _Script:
    """The calls of one round in one slot."""

    calls: list[tuple[int, Callable[..., Any], list[Any]]]
    lasting: frozenset[int]  # the values that outlive the round

    @classmethod
    def of(cls, calls: list[Lazy], lasting: list[Lazy]) -> tuple["_Script", list[Any]]:
        """With the arguments that the graph has to see."""
        shared: list[Any] = []

        def refer(arg: Any) -> Any:
            if isinstance(arg, Lazy):
                return _Reference(arg.number)
            if isinstance(arg, Task) or (
                isinstance(arg, np.ndarray) and arg.nbytes > _SHARED_BYTES
            ):
                shared.append(arg)
                return _Reference(-len(shared))
            return arg

        written = [(call.number, call.function, _replaced(call.args, refer)) for call in calls]
        return cls(written, frozenset(call.number for call in lasting)), shared


def _run(scripts: dict[int, _Script], round: int, given: list[Values], *shared: Any) -> Values:
    script = scripts[round]
    values = {-place: arg for place, arg in enumerate(shared, 1)}
    for some in given:
        values |= some
    for number, function, args in script.calls:
        raise_if_stopped()
        values[number] = function(
            *_replaced(args, lambda it: values[it.number] if type(it) is _Reference else it)
        )
    return {number: values[number] for number in script.lasting}


def _only(values: Values, numbers: tuple[int, ...]) -> Values:
    return {number: values[number] for number in numbers}
