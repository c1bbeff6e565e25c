"""The choice of metric: start on the cheapest rung, and climb when staying costs more."""

from dataclasses import dataclass, field, replace
from math import inf

from rebk_dask.errors import require_memory, size_text
from rebk_dask.execution.costs import Costs
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.one_block import warm_start
from rebk_dask.methods.one_block.chain import OneBlock
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.methods.stopping.probe import Probe
from rebk_dask.methods.sweeps.stage import Sweeps
from rebk_dask.methods.system import Stage
from rebk_dask.metrics.blocks.metric import SweepRung
from rebk_dask.metrics.interface import Offer, Rung, Situation
from rebk_dask.metrics.qr import StreamedQR
from rebk_dask.numeric import Array
from rebk_dask.planning import blocks
from rebk_dask.planning.ladder import LADDER
from rebk_dask.planning.memory import Memory
from rebk_dask.planning.paper import paper_stage
from rebk_dask.result import Plan, Status
from rebk_dask.result.archive import saved

# Reading may be far slower than the nominal rate. So a run of more than a few passes is priced at
# some moments at least, and a factor whose arithmetic takes less is used to cut it short.
_FEW_PASSES, _MOMENTS = 34, 2.5
_LAST_PASSES = 4  # no factor finishes in fewer
_GRACE = 2.5  # by which a rung may overrun its promise, since its rate varies from draw to draw
_UNEVEN = 1e8  # columns whose norms differ by more must be scaled, also in a wide matrix
_SCALING_SECONDS = 10  # what that may cost


@saved("decisions")
@dataclass(eq=False)
class Decisions:
    """What the planner remembers."""

    reasons: list[str] = field(default_factory=list)
    tried: list[Rung] = field(default_factory=list)
    stage_began: float = 0.0  # passes
    promised: float = 0.0  # the passes that an exact rung said it would take
    left_behind: float = inf  # the passes that were predicted at the last climb


class Planner:
    def __init__(self, working: Formulation, options: Options, memory: Memory) -> None:
        self.working, self.options, self.memory = working, options, memory
        self.system, self.decisions = working.system, Decisions()
        self.costs = Costs(self.system.A.matrix, self.system.rtol)
        self.blocks = blocks.Blocks.of(working, options, memory)

    def first(self) -> Stage:
        system, options, say = self.system, self.options, self.decisions.reasons.append
        if not system.frobenius or not (system.b.any() or system.x0.any() or self.working.z0.any()):
            say("A or b is zero, so there is nothing to solve.")
            return Stage(x=system.x0, status=Status.CONVERGED, estimate=0.0)
        if options.method in METHODS:
            return paper_stage(self.working, options, self.memory, self.blocks, say)
        if options.rcond is not None:
            say("rcond is a cut-off on singular values, which a streamed QR provides.")
            offer = next(StreamedQR.offers(self._situation()))
            needed = self.memory.limit - self.memory.spare + offer.nbytes
            remedy = ", or use damp instead"
            require_memory(needed, self.memory.limit, "the factor for rcond", remedy)
            return self._stage(offer._replace(rung=StreamedQR(options.rcond)), system.x0)
        offer = min(self._offers(self._situation()), key=lambda offer: self._price(offer, 0.0))
        if offer.rung.exact:
            say("The short side is small, so factoring it at once costs next to nothing.")
        return self._stage(offer, system.x0)

    def next(self, stage: Stage, passes: float) -> Stage:
        """``stage``, or the one that should take over from it."""
        decisions, rung, blocked = self.decisions, stage.rung, stage.stuck or stage.misfit
        spent, remaining = passes - decisions.stage_began, stage.passes_remaining or 0.0
        if rung is None or not (blocked or (stage.status is None and spent >= rung.patience)):
            return stage
        if spent > _FEW_PASSES:  # predictions that have kept falling short will do so again
            remaining = max(remaining, spent / 2)
        remaining = inf if blocked else remaining
        if remaining <= _LAST_PASSES or spent + remaining < _GRACE * decisions.promised:
            return stage
        situation = self._situation(spent=spent, stuck=stage.stuck, null_space=stage.misfit)
        best = min(self._offers(situation), key=lambda o: self._price(o, passes), default=None)
        staying = Offer(rung, False, "", remaining)
        if best is None or self._price(best, passes) >= self._price(staying, passes):
            return stage

        fresh = stage.misfit and not best.rung.exact
        start = self.system.x0 if fresh else stage.handover(self.system, best.wide)
        how = "a factor is the cheaper way"
        if best.rung.last_resort:
            how = f"the plan changes, though no factor fits in {size_text(self.memory.limit)}"
        kept = "x starts again" if start is self.system.x0 else "the progress is kept"
        why = _complaint(stage, rung, remaining)
        decisions.reasons.append(f"After {passes:.0f} passes {why}, so {how}; {kept}.")
        successor = self._stage(best, start, in_range=start is self.system.x0 or stage.keeps_range)
        successor.iterations = stage.iterations
        decisions.stage_began, decisions.left_behind = passes, remaining
        return successor

    def _price(self, offer: Offer, passes: float) -> tuple[float, float]:
        """Seconds to finish, after ``passes`` so far. The second figure settles ties."""
        seconds = offer.set_up + offer.passes * (self.costs.one_pass + offer.step)
        many = passes + offer.passes > _FEW_PASSES and offer.passes > _LAST_PASSES
        return max(seconds, _MOMENTS * many), seconds

    def _situation(self, **seen: float | bool) -> Situation:
        return Situation(
            self.system.equations(self.system.wide),
            self.costs,
            self.memory.spare,
            self.memory.threads,
            self.blocks.columns,
            self.blocks.depth,
            self.blocks.why_one_block,
            tuple(self.decisions.tried),
            left_behind=self.decisions.left_behind,
            **seen,  # type: ignore[arg-type]
        )

    def _offers(self, situation: Situation) -> list[Offer]:
        """Those that fit, from the present rung upwards."""
        present = [type(rung) for rung in situation.tried[-1:] if type(rung) in LADDER]
        rungs = LADDER[LADDER.index(present[0]) if present else 0 :]
        rungs = [rung for rung in rungs if self.options.method == "auto" or not rung.needs_auto]

        def fitting(situation: Situation) -> list[Offer]:
            offers = (offer for rung in rungs for offer in rung.offers(situation))
            return [offer for offer in offers if offer.nbytes <= max(situation.spare, 0)]

        offers, lengths = fitting(situation), self.system.norms.columns
        uneven = self.system.wide and lengths.max() / _UNEVEN > lengths[lengths > 0].min()
        if uneven and not self.system.A.matrix.damp:  # only a factor over the columns scales them
            scaling = fitting(replace(situation, equations=self.system.equations(False)))
            if scaling := [o for o in scaling if o.rung.exact and o.set_up <= _SCALING_SECONDS]:
                offers = scaling + [offer for offer in offers if not offer.rung.exact]
        return [offer for offer in offers if not offer.rung.last_resort] or offers

    def _stage(self, offer: Offer, x: Array, in_range: bool = True) -> Stage:
        system, rung, first = self.system, offer.rung, not self.decisions.tried
        self.decisions.tried.append(rung)
        self.decisions.promised = offer.passes * rung.exact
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

    def describe(self, stage: Stage) -> Plan:
        rows, columns = self.blocks.rows, self.blocks.columns
        plan = Plan(
            method=self.options.method,
            metric="diagonal" if stage.rung is None else stage.rung.name,
            blocks=(len(rows), len(columns)),
            block_size=(rows.largest, columns.largest),
            memory_limit=self.memory.limit,
            scheduler=str(self.system.A.runner),
            reasons=tuple(self.decisions.reasons),
            rtol=self.system.rtol if self.system.atol is None else None,
        )
        return replace(plan, **stage.details(self.system))


def _complaint(stage: Stage, rung: Rung, remaining: float) -> str:
    if stage.misfit:
        return "A has a null space"
    if rung.exact:
        return f"the {rung.name} proved poor"
    if stage.stuck:
        return f"the {rung.name} metric could get no further"
    endless = remaining > 1e6
    return (
        "progress had all but stopped" if endless else f"about {remaining:.0f} more were predicted"
    )
