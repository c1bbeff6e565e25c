"""What the driver asks of a stage and its problem, whichever they are."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from rebk_dask.methods.system import Allowance
from rebk_dask.numeric import Array
from rebk_dask.planning.planner import Decisions
from rebk_dask.result import Plan, Progress, Status
from rebk_dask.result.archive import saved
from rebk_dask.solving.solution import Answer, Solution

#: Of an iterate: the norms of its residual and gradient, and its error, where they are known.
Measures = tuple[float | None, float | None, float | None]


@saved("state")
@dataclass(eq=False)
class State:
    """All that changes during a solve, and so all that a checkpoint saves."""

    stage: Any = None
    decisions: Decisions = field(default_factory=Decisions)
    passes: float = 0.0
    elapsed: float = 0.0
    history: list[Progress] = field(default_factory=list)
    #: Where the right-hand sides are solved in groups: those of the stage, and the answers so far.
    columns: Array | None = None
    solution: Solution | None = None


class Solver(ABC):
    """Advances the stage in ``state`` on one problem. It knows of no budget, callback or file."""

    #: Set once the rows have shown that the problem is for another solver.
    withdrawn = False

    def __init__(self, state: State) -> None:
        self.state = state

    @property
    def stage(self) -> Any:
        return self.state.stage

    @property
    def may_save(self) -> bool:
        """False while the stage is behind the one in the checkpoint."""
        return True

    @property
    def status(self) -> Status | None:
        """None while there is more to do."""
        return self.stage.status

    @property
    @abstractmethod
    def plan(self) -> Plan: ...

    @abstractmethod
    def advance(self, allowance: Allowance) -> None:
        """Up to the next point at which the solve can be shown, saved or stopped."""

    @abstractmethod
    def answer(self, status: Status, passes: float | None) -> Answer:
        """With so many passes left. With None it must not read A at all."""

    def least_passes(self) -> float:
        """What the next advance costs at the least."""
        return 0.0

    def closing_passes(self) -> float:
        """What `answer` may cost."""
        return 0.0

    def default_passes(self) -> float:
        """The budget, where the user has set none."""
        return float("inf")

    def x(self) -> Array:
        """The iterate, in the user's scale."""
        return self.stage.x

    def measures(self) -> Measures:
        return None, None, None
