"""The plan of a Polars query, as Polars shows it to other engines.

Its text omits the options that matter, and mixes the user's strings with its own. Its serialized
form holds a copy of the data.
"""

import inspect
import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Hidden:
    """In place of a step or an expression that Polars does not show, such as Python's code."""

    what: str


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    node: Any
    inputs: list["Step"]
    schema: dict[str, Any]
    expressions: list[Any]
    plan: Any

    @property
    def kind(self) -> str:
        return type(self.node).__name__

    def expression(self, number: int) -> Any:
        return _shown(self.plan.view_expression, number)

    def columns(self, expressions: list[Any]) -> dict[str, str]:
        """The input's name by the output's, for those expressions that only pass a column on."""
        nodes = {e.output_name: self.expression(e.node) for e in expressions}
        return {to: node.name for to, node in nodes.items() if type(node).__name__ == "Column"}


def as_written(query: Any) -> Step:
    """The last step of a query, with none moved or merged."""
    if hasattr(query._ldf, "with_optimizations"):
        flags = sys.modules["polars"].QueryOptFlags.none()
        return _last_step(query._ldf.with_optimizations(flags._pyoptflags).visit())
    toggle = query._ldf.optimization_toggle
    flags = {name: name.startswith("type_") for name in inspect.signature(toggle).parameters}
    return _last_step(toggle(**flags).visit())


def as_run(query: Any) -> Step:
    """Here a part that occurs twice, and is evaluated once, lies under a step of the kind Cache."""
    return _last_step(query._ldf.visit())


def _shown(view: Any, *arguments: int) -> Any:
    try:
        return view(*arguments)
    except NotImplementedError as error:
        return Hidden(str(error))


def _last_step(plan: Any) -> Step:
    """Without recursion, since a loop of `with_columns` makes a deep plan."""
    steps: dict[int, Step] = {}
    waiting = [last := plan.get_node()]
    while waiting:
        plan.set_node(waiting[-1])
        if unread := [k for k in plan.get_inputs() if k not in steps]:
            waiting += unread
            continue
        node, inputs = _shown(plan.view_current_node), [steps[k] for k in plan.get_inputs()]
        steps[waiting.pop()] = Step(node, inputs, plan.get_schema(), plan.get_exprs(), plan)
    return steps[last]
