"""The choice of metric: start on the cheapest rung, and climb when staying costs more."""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from rebk_dask.errors import require_memory
from rebk_dask.execution.costs import Costs
from rebk_dask.execution.inspection import bulk_share
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.one_block import warm_start
from rebk_dask.methods.one_block.chain import OneBlock, judge_of
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.sweeps.stage import Sweeps
from rebk_dask.methods.system import Stage, System
from rebk_dask.metrics.blocks.metric import SweepRung
from rebk_dask.metrics.diagonal import spread
from rebk_dask.metrics.interface import FINDINGS, Metric, Offer, Rung, Situation
from rebk_dask.metrics.qr import StreamedQR
from rebk_dask.numeric import Array
from rebk_dask.planning import blocks
from rebk_dask.planning.ladder import LADDER
from rebk_dask.planning.memory import Memory
from rebk_dask.planning.paper import paper_stage
from rebk_dask.planning.shortfall import Shortfall
from rebk_dask.result import Plan, Status
from rebk_dask.result.archive import saved, stored_as

# Reading may be far slower than the nominal rate. So a pass that reads is priced higher, and a run
# of more than a few at some moments at least: a factor whose arithmetic takes less cuts it short.
# In memory that decides only between factors, and not whether to make one.
_SLOWER_READS, _FEW_PASSES, _MOMENTS = 1.5, 34, 2.5
_LAST_PASSES = 4  # no factor finishes in fewer
_GRACE = 2.5  # by which a rung may overrun its promise, since its rate varies from draw to draw
_FORESIGHT = 7  # a forecast counts for at most this many times the passes that it rests on
_SPEEDING_UP = 0.75  # the share of a forecast that is needed, as conjugate gradients gain pace
_RESTART = 3  # times a scaled chain's passes, that a null space would add
_LOOKS = 16  # the offers are looked at this often as the passes on a rung double
_UNEVEN = 1e8  # columns whose norms differ by more must be scaled, also in a wide matrix
_SCALING_SECONDS = 10  # what that may cost
_OPERATOR_PATIENCE = 10  # passes, since a set-up on a rash forecast would waste many products
_NOISY_SECONDS = 2.0  # that a factor may take where noisy products have stopped the chain
_SLOW_PASSES = 100  # a solve of fewer is not worth a word about memory
_QUIET = 1e-12  # products with more noise than this can stall a chain by themselves


@saved("tenure")
@dataclass(frozen=True)
class RungRecord:
    """Of the present rung."""

    began: float = 0.0  # passes
    promised: float = 0.0  # the passes that an exact rung said it would take
    left_behind: float = inf  # those that the rung before it was predicted to need


@saved("decisions")
@dataclass(eq=False)
class Decisions:
    """What the planner remembers."""

    reasons: list[str] = field(default_factory=list)
    tried: list[Rung] = field(default_factory=list)
    record: RungRecord = field(default=RungRecord(), metadata=stored_as("tenure"))
    refused: list[Rung] = field(default_factory=list)  # they could not be made
    singular: bool = False  # a null space has been in the way
    fallback: tuple[Stage, RungRecord] | None = None  # while a successor is being set up
    passes: float = 0.0  # at the last step
    findings: dict[str, float] = field(default_factory=dict)  # of the set-ups that failed


class Planner:
    bounds_digest: str | None = None  # tells a checkpoint of other bounds apart

    def __init__(
        self, working: Formulation, options: Options, memory: Memory, deadline: float
    ) -> None:
        self.working, self.options, self.memory = working, options, memory
        self.system, self.decisions = working.system, Decisions()
        self.costs = Costs(self.system.A.matrix, self.system.rtol)
        self.blocks = blocks.Blocks.of(working, options, memory)
        self.deadline = deadline
        self._next_look = 0.0  # passes
        self._shortfall = Shortfall(working, options, memory)

    def first(self, made: tuple[Rung, bool, Metric] | None = None) -> Stage:
        system, options, say = self.system, self.options, self.decisions.reasons.append
        given = system.b_norms, system.x0, self.working.z0
        if not system.frobenius or not any(np.any(vectors) for vectors in given):
            say("A or b is zero, so there is nothing to solve.")
            return Stage(x=system.x0, status=Status.CONVERGED, estimate=0.0)
        if mismatch := system.A.matrix.noise.mismatch:
            say(
                f"The operator's matvec and rmatvec agree only to {mismatch:.0e}, which limits the "
                "accuracy. If it computes in single precision, declare that as its dtype."
            )
        if options.method in METHODS:
            return paper_stage(self.working, options, self.memory, self.blocks, say)
        if made is not None:
            rung, wide, metric = made
            say(f"The {rung.name} metric of the earlier result is used again.")
            self.decisions.tried.append(rung)
            self.decisions.record = RungRecord(promised=_FEW_PASSES * rung.exact)
            return OneBlock(x=system.x0, rung=rung, wide=wide, judge=judge_of(system, wide, metric))
        if options.rcond is not None:
            say("rcond is a cut-off on singular values, which a streamed QR provides.")
            offer = next(StreamedQR.offers(self._situation()))
            needed = self.memory.limit - self.memory.spare + offer.nbytes
            remedy = ", or use damp instead"
            require_memory(needed, self.memory.limit, "the factor for rcond", remedy)
            return self._stage(offer._replace(rung=StreamedQR(options.rcond)), system.x0)
        offer = min(self._offers(self._situation()), key=lambda offer: self._price(offer, 0.0))
        if offer.rung.exact and not (self.decisions.refused or self.costs.matrix.sparse):
            say("Factoring the short side at once costs next to nothing.")
        return self._stage(offer, system.x0)

    def next(self, stage: Stage, passes: float) -> Stage:
        """``stage``, or the one that should take over from it."""
        decisions = self.decisions
        decisions.passes = passes
        if stage.refusal is not None and stage.rung is not None:
            return self._fall_back(stage, stage.rung, passes)
        if stage.ready and stage.rung is not None and stage.rung.phase == stage.phase:
            decisions.fallback = None
            self.system.forget_notes()  # the metric has kept what it needs of them
        rung, record, blocked = stage.rung, decisions.record, stage.stuck or stage.misfit
        spent = passes - record.began
        due = stage.status is None and passes >= self._next_look
        due &= spent >= _OPERATOR_PATIENCE or not self.costs.matrix.matrix_free
        if rung is None or not (blocked or (due and spent >= rung.patience)):
            return stage
        self._next_look = passes + spent / _LOOKS
        # An early forecast can be far too long, and one that keeps falling short will do so again.
        forecast = inf if blocked else stage.passes_remaining or 0.0
        forecast += _RESTART * (spent + forecast) if stage.in_doubt else 0
        hoped, foreseen = _SPEEDING_UP * forecast, _FORESIGHT * (spent + 1)
        remaining = min(forecast, _SLOWER_READS * foreseen) if self._reads else min(hoped, foreseen)
        remaining = inf if blocked else max(remaining, spent / 2 * (spent > _FEW_PASSES))
        if remaining <= _LAST_PASSES or spent + remaining < _GRACE * record.promised:
            return stage
        if rung.on_trial and decisions.fallback is not None and forecast >= record.left_behind:
            stage.refusal = "it was no faster"
            return self._fall_back(stage, rung, passes)
        decisions.singular |= stage.misfit
        largest = 0.0
        if self.system.A.matrix.matrix_free and isinstance(stage, OneBlock):
            timed = self.system.A.runner.quickest * (stage.x.shape[1] + 1)
            self.costs, largest = replace(self.costs, timed=timed), stage.largest_ritz_value()
            if (
                self.costs.bulk is None
                and self.costs.matrix.in_row_blocks
                and remaining > _FEW_PASSES
            ):
                self.costs = replace(self.costs, bulk=bulk_share(self.system.A))
        situation = self._situation(
            metric=stage.metric,
            spent=spent,
            remaining=remaining,
            forecast=forecast,
            staying=min(remaining, _FORESIGHT * (spent + 1)) * self.costs.one_pass,
            stuck=stage.stuck,
            null_space=stage.misfit,
            smallest=stage.smallest_beside_null,
            suspects=stage.suspects(),
            to_settle=min(stage.passes_remaining or 0.0, 2 * spent) * stage.in_doubt,
            largest=largest,
        )
        offers = self._offers(situation)
        if stage.in_doubt and not stage.misfit:  # the others would have to start again too
            offers = [offer for offer in offers if offer.rung.exact or offer.rung.deflates]
        best = min(offers, key=lambda offer: self._price(offer, passes), default=None)
        if stage.stuck and not stage.misfit and any(self.system.A.matrix.noise):
            # No metric mends the products themselves, so only a quick one is worth a try.
            remaining = max(_FORESIGHT * (spent + 1), _NOISY_SECONDS / self.costs.one_pass)
        staying = Offer(rung, False, "", remaining)
        counts = slice(not self._reads, None)
        if (
            best is None
            or self._price(best, passes)[counts] >= self._price(staying, passes)[counts]
        ):
            return stage

        fresh = stage.misfit and not (best.rung.exact or stage.keeps_range)
        start = self.system.x0 if fresh else stage.handover(self.system, best.wide)
        kept = "x starts again" if start is self.system.x0 else "the progress is kept"
        why = _complaint(stage, rung)
        decisions.reasons.append(f"After {passes:.0f} passes {why}, so the plan changes; {kept}.")
        decisions.fallback = (stage, record) if best.rung.phase or best.rung.on_trial else None
        successor = self._stage(best, start, in_range=start is self.system.x0 or stage.keeps_range)
        successor.iterations, successor.earlier = stage.iterations, stage.best()
        successor.leak = 0.0 if start is self.system.x0 else stage.leaked()
        if stage.misfit and successor.earlier is None:
            successor.earlier = stage.current(), stage.unfinished_estimate()
        decisions.record = replace(
            decisions.record, began=passes, left_behind=max(forecast, remaining)
        )
        return successor

    def _fall_back(self, stage: Stage, rung: Rung, passes: float) -> Stage:
        decisions = self.decisions
        decisions.reasons.append(f"That was given up, because {stage.refusal}.")
        decisions.refused.append(decisions.tried.pop())
        notes = self.system.notes[self.system.wide]
        decisions.findings |= {name: float(notes[name]) for name in FINDINGS if name in notes}
        if decisions.fallback is None:
            return self.first()
        (earlier, decisions.record), decisions.fallback = decisions.fallback, None
        self._next_look = passes
        return self.next(earlier, passes)

    def _price(self, offer: Offer, passes: float) -> tuple[float, float]:
        """Seconds to finish, after ``passes`` so far. The second figure settles ties."""
        matrix = self.costs.matrix
        one_pass = self.costs.one_pass * (_SLOWER_READS if self._reads else 1)
        seconds = offer.set_up + offer.passes * (one_pass + offer.step)
        many = passes + offer.passes > _FEW_PASSES and offer.passes > _LAST_PASSES
        slow_factor = bool(offer.rung.phase) and not (matrix.sparse or matrix.matrix_free)
        return max(seconds, _MOMENTS * (many and (self._reads or slow_factor))), seconds

    @property
    def _reads(self) -> bool:
        """Whether A is dense, and lies outside memory."""
        matrix = self.costs.matrix
        return not (matrix.sparse or matrix.matrix_free or matrix.source.in_memory)

    @cached_property
    def _needs_column_scaling(self) -> bool:
        system = self.system
        return system.wide and not system.A.matrix.damp and spread(system.norms.columns) > _UNEVEN

    def _situation(self, **seen: Any) -> Situation:
        return Situation(
            self.system.equations(self.system.wide),
            self.system.norms.columns,
            self.costs,
            self.memory.threads,
            self.blocks.columns,
            self.blocks.depth,
            self.blocks.why_one_block,
            self.deadline - time.perf_counter(),
            tuple(self.decisions.tried),
            singular=self.decisions.singular,
            left_behind=self.decisions.record.left_behind,
            **seen,
        )

    def _rungs(self, situation: Situation) -> list[type[Rung]]:
        present, rungs = situation.tried[-1:], LADDER
        if present and present[0].exact and not situation.null_space:
            rungs = LADDER[LADDER.index(type(present[0])) :]
        rungs = [rung for rung in rungs if self.options.method == "auto" or not rung.needs_auto]
        rungs = [rung for rung in rungs if not (rung.sweeps and self.system.streamed)]
        return [rung for rung in rungs if rung.from_products or not self.costs.matrix.matrix_free]

    def _offers(self, situation: Situation) -> list[Offer]:
        """Those that are new, and that fit in the memory and the time that are left."""
        rungs, known = self._rungs(situation), (*situation.tried, *self.decisions.refused)

        def fitting(situation: Situation) -> list[Offer]:
            return [
                offer
                for rung in rungs
                for offer in rung.offers(situation)
                if offer.nbytes <= max(self.memory.spare, 0)
                and offer.rung not in known
                and (offer.set_up <= situation.seconds_left or not offer.rung.phase)
            ]

        offers = fitting(situation)
        if self._needs_column_scaling:  # which only a factor over the columns gives
            scaling = fitting(replace(situation, equations=self.system.equations(False)))
            if scaling := [o for o in scaling if o.rung.exact and o.set_up <= _SCALING_SECONDS]:
                offers = scaling + [offer for offer in offers if not offer.rung.exact]
        exact = any(offer.rung.exact for offer in offers)
        return [offer for offer in offers if not (exact and offer.rung.last_resort)]

    def _stage(self, offer: Offer, x: Array, in_range: bool = True) -> Stage:
        system, rung, first = self.system, offer.rung, not self.decisions.tried
        self.decisions.tried.append(rung)
        self.decisions.record = RungRecord(promised=offer.passes * rung.exact)
        self.decisions.reasons.append(offer.sentence)
        if isinstance(rung, SweepRung):
            rows, columns, depth = self.blocks.for_sweeps()
            probe = Probe.start(system, system.norms.columns)
            return Sweeps(
                x=x,
                rung=rung,
                anchor=system.x0,
                rows=rows,
                columns=columns,
                depth=depth,
                probe=probe,
            )
        stage = OneBlock(x=x, rung=rung, wide=offer.wide, started_in_range=in_range)
        if first and rung.samples and self.blocks.free and warm_start.can_help(system):
            self.decisions.reasons.append(
                "A is very tall, so a sample of its rows gives the start."
            )
            stage.sample_first = True
        return stage

    def _factors(self, system: System, threads: int) -> list[Offer]:
        """The exact rungs that a solve with another share of memory would be offered."""
        situation = self._situation(forecast=inf)
        situation = replace(situation, equations=system.equations(system.wide), threads=threads)
        rungs = [rung for rung in self._rungs(situation) if rung.exact]
        return [offer for rung in rungs for offer in rung.offers(situation)]

    def _pass_seconds(self) -> float:
        return self.costs.one_pass

    def _passes_without_factor(self, stage: Stage, rung: Rung) -> float:
        """Those so far and those to come, not counting any before the present factor."""
        record, factored = self.decisions.record, rung.exact or rung.phase == "factor"
        spent = self.decisions.passes - record.began * factored
        if stage.status is None:
            forecast = stage.passes_remaining or 0.0
            if record.began and not factored and spent - record.began <= rung.patience:
                forecast = record.left_behind  # a new rung's own means little so soon
            return spent + min(forecast, _FORESIGHT * spent)
        # A factor mends neither rounding nor noisy products.
        mendable = stage.status in (Status.STALLED, Status.NOT_MINIMUM_NORM)
        return inf if mendable and self.system.noise <= _QUIET else spent

    def _want_of_memory(self, stage: Stage) -> tuple[str, ...]:
        """Worked out as the plan is read, so that it follows the solve and costs a step nothing."""
        if stage.rung is None:
            return ()
        passes, decisions = self._passes_without_factor(stage, stage.rung), self.decisions
        if passes <= _SLOW_PASSES:
            return ()
        known = {rung.name for rung in (*decisions.tried, *decisions.refused)}
        return self._shortfall.reasons(
            self._factors, passes, self._pass_seconds(), known, decisions.findings
        )

    def describe(self, stage: Stage) -> Plan:
        rows, columns = self.blocks.rows, self.blocks.columns
        plan = Plan(
            method=self.options.method,
            metric="diagonal" if stage.rung is None else stage.rung.name,
            blocks=(len(rows), len(columns)),
            block_size=(rows.largest, columns.largest),
            memory_limit=self.memory.limit,
            scheduler=str(self.system.A.runner),
            reasons=(*self.decisions.reasons, *self._want_of_memory(stage)),
            rtol=self.system.rtol if self.system.atol is None else None,
        )
        return replace(plan, **stage.details(self.system))


def _complaint(stage: Stage, rung: Rung) -> str:
    if stage.misfit:
        return "A seems to have a null space" if stage.in_doubt else "A has a null space"
    if rung.exact:
        return f"the {rung.name} metric proved poor"
    if stage.stuck:
        return f"the {rung.name} metric could get no further"
    if (remaining := stage.passes_remaining or 0) > 1e6:
        return "progress had all but stopped"
    return f"about {remaining:.0f} more were predicted"
