"""The plan within bounds: reduce A at once where that is cheap, or when iterating costs more."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from rebk_dask.formulation.bounds import Bounds
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.bounds.iteration import Iteration, Products
from rebk_dask.methods.bounds.model import Reduction
from rebk_dask.methods.bounds.pivoting import GramModel
from rebk_dask.methods.bounds.reduced import Reduced
from rebk_dask.methods.bounds.reductions import Gram, Rows, Triangle
from rebk_dask.methods.bounds.sparse_hessian import SparseGram
from rebk_dask.methods.bounds.ties import Ties
from rebk_dask.methods.system import Stage, System
from rebk_dask.metrics.interface import Metric, Offer, Rung
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import Memory
from rebk_dask.planning.planner import Planner, RungRecord
from rebk_dask.result import Plan, Status

_HOPED_PASSES = 60  # what the iteration and its probe take on a well-conditioned matrix
_NEGLIGIBLE_SECONDS = 0.3  # an exact answer may cost this much before anyone would notice
_SLOWER = 10  # what it is taken to need beyond that, once a Gram matrix has failed
_RESCUE = 200  # and what a reduction may take where there would be no answer without it
_FORESIGHT = 7  # a forecast counts for at most this many times the passes that it rests on
_PATIENCE = 10  # passes before the iteration's rate may count against it
_STEP_SECONDS = 2e-4  # of the iteration's own bookkeeping, for each right-hand side
_LOOKS = 16  # the offers are looked at this often as the passes double
_ITERATION = Offer(
    Products(),
    False,
    "Projected quasi-Newton steps find the active bounds, a pass each.",
    _HOPED_PASSES,
)


class BoundedPlanner(Planner):
    def __init__(
        self,
        working: Formulation,
        options: Options,
        memory: Memory,
        deadline: float,
        bounds: Bounds,
    ) -> None:
        super().__init__(bounds.imposed_on(working), options, memory, deadline)
        self.bounds_digest = bounds.digest(working.shape[1])

    @property
    def _step(self) -> float:
        """The seconds of one step of the iteration."""
        A, columns = self.system.A, self.system.x0.shape[1]
        if A.matrix.matrix_free and A.runner.quickest != self.costs.timed:
            self.costs = replace(self.costs, timed=A.runner.quickest)
        share = columns if A.matrix.matrix_free else (3 + columns) / 4
        return self.costs.one_pass * share + _STEP_SECONDS * columns

    def _ladder(self) -> list[Reduction]:
        damping = self.working.problem.damping * self.working.A_scale
        rows = Rows(self.system.A.matrix.body[0].length, damping)
        return [SparseGram(), Gram(), rows, Triangle()]

    def first(self, made: tuple[Rung, bool, Metric] | None = None) -> Stage:
        system, box = self.system, self.system.box
        assert box is not None
        x = box.project(system.x0)
        if (box.lower == box.upper).all() or not (
            system.b_norms.any() or system.x0.any() or x.any()
        ):
            self.decisions.reasons.append("The bounds leave nothing to solve, or A or b is zero.")
            return Stage(x=x, status=Status.CONVERGED, estimate=0.0)
        return self._take(self._best(self._hoped(0.0)) or _ITERATION, x, 0.0)

    def next(self, stage: Stage, passes: float) -> Stage:
        decisions = self.decisions
        decisions.passes = passes
        if stage.refusal is not None:
            decisions.reasons.append(f"That was given up, because {stage.refusal}.")
            successor = self._after_refusal(stage, passes)
        elif offer := self._way_up(stage, passes):
            why = "that could get no further" if stage.stuck else "the iteration proved slow"
            decisions.reasons.append(f"After {passes:.0f} passes {why}.")
            successor = self._take(offer, stage.x, passes)
            decisions.fallback = stage, RungRecord(began=passes)
        else:
            return stage
        successor.iterations = stage.iterations
        return successor

    def _way_up(self, stage: Stage, passes: float) -> Offer | None:
        if stage.stuck and stage.status is not None:
            if stage.status.converged and isinstance(stage, Reduced):  # its floor is the problem's
                return None
            return self._best(
                self._hoped(passes) * (_SLOWER if stage.status.converged else _RESCUE)
            )
        spent = passes - self.decisions.record.began
        due = spent >= _PATIENCE and passes >= self._next_look
        if not (due and isinstance(stage, Iteration) and stage.status is None):
            return None
        self._next_look = passes + spent / _LOOKS
        remaining = max(min(stage.passes_remaining or 0.0, _FORESIGHT * spent), passes / 2)
        return self._best(remaining * self._step)

    def _after_refusal(self, stage: Stage, passes: float) -> Stage:
        decisions, model = self.decisions, stage.model if isinstance(stage, Reduced) else None
        # A model that fails shows that A is ill-conditioned, so the iteration would be slow.
        if offer := self._best(self._hoped(passes) * (1 if model is None else _SLOWER)):
            return self._take(offer, stage.x, passes)
        if isinstance(stage, Reduced) and stage.singular and isinstance(model, GramModel):
            decisions.reasons.append("Its factor is used to look for a null space instead.")
            return Ties(x=stage.x, rung=stage.rung, model=model)
        if decisions.fallback is None:
            return self._take(_ITERATION, stage.x, passes)
        (earlier, decisions.record), decisions.fallback = decisions.fallback, None
        return earlier

    def _hoped(self, passes: float) -> float:
        """The seconds that the iteration is hoped to need, after so many passes."""
        return max(max(_HOPED_PASSES, passes) * self._step, _NEGLIGIBLE_SECONDS)

    def _best(self, seconds: float) -> Offer | None:
        """The cheapest reduction that is new, fits, and takes no longer than this."""
        seconds = min(seconds, self.deadline - perf_counter())
        offers = self._reductions(self.system, self.memory.threads, seconds)
        fitting = [o for o in offers if o.nbytes <= self.memory.spare and o.set_up <= seconds]
        return min(fitting, key=lambda offer: offer.set_up, default=None)

    def _reductions(self, system: System, threads: int, seconds: float) -> list[Offer]:
        """Those that are new."""
        tried = set(map(type, self.decisions.tried))
        if Triangle in tried or (Rows in tried and system.wide):  # nothing is surer
            return []
        situation = self._situation(staying=seconds)
        situation = replace(situation, equations=system.equations(False), threads=threads, tried=())
        rungs = [rung for rung in self._ladder() if rung.retried or type(rung) not in tried]
        return list(filter(None, (rung.offer(system, situation) for rung in rungs)))

    def _factors(self, system: System, threads: int) -> list[Offer]:
        # The sparse reduction names only the least that it takes, which is no figure to quote.
        offers = self._reductions(system, threads, 0.0)
        return [offer for offer in offers if not isinstance(offer.rung, SparseGram)]

    def _pass_seconds(self) -> float:
        return self._step

    def _take(self, offer: Offer, x: Array, passes: float) -> Stage:
        if offer.wide and self.system.box is not None:
            # An iterate has more free variables than rows, and they would leave one at a time.
            x = self.system.box.project(self.system.x0)
        self.decisions.tried.append(offer.rung)
        self.decisions.reasons.append(offer.sentence)
        self.decisions.record = RungRecord(began=passes)
        return (Reduced if isinstance(offer.rung, Reduction) else Iteration)(x=x, rung=offer.rung)

    def describe(self, stage: Stage) -> Plan:
        assert self.system.box is not None
        active = np.count_nonzero(~self.system.box.inside(stage.x))
        plan = super().describe(stage)
        reasons = *plan.reasons, f"{active} of the {stage.x.size} entries of x are on a bound."
        return replace(plan, blocks=(1, 1), block_size=self.working.shape, reasons=reasons)
