"""The metric and its escalation, decided in one place."""

from dataclasses import dataclass, field
from math import ceil, prod

import numpy as np

from rebk_dask.costs import Costs
from rebk_dask.formulation import Formulation
from rebk_dask.matrix.ingest import require_memory
from rebk_dask.matrix.partition import Grid
from rebk_dask.methods import warm_start
from rebk_dask.methods.factor import Factor
from rebk_dask.methods.factoring import Recipe
from rebk_dask.methods.metrics import beta_bytes
from rebk_dask.methods.one_block import OneBlock
from rebk_dask.methods.paper import PaperStage
from rebk_dask.methods.paper_steps import METHODS
from rebk_dask.methods.stopping import Probe
from rebk_dask.methods.sweeps import Sweeps
from rebk_dask.methods.system import Stage, System
from rebk_dask.numeric import EPS, Array, double, size_text
from rebk_dask.options import Options
from rebk_dask.resources import Memory, factor_bytes
from rebk_dask.result import Status

_SMALL_STEP_BYTES = 2**26  # a shorter step takes less on one core than its tasks do to schedule
_MOST_DIRECTIONS = 15
_LEAST_SWEEP_VECTORS = 7
_NEGLIGIBLE_SECONDS = 0.2
# Where a factor's arithmetic takes only moments it is also used to bound the passes, because
# reading may be far slower than the nominal rate.
_MOMENTS, _FEW_PASSES = 2.5, 34
_TRIAL_PASSES = 15  # that block factors get to show their worth


@dataclass(eq=False)
class Decisions:
    """What the planner remembers, and a checkpoint saves."""

    reasons: list[str] = field(default_factory=list)
    stage_began: float = 0.0  # passes
    failed_sketches: int = 0
    tried_block_factors: bool = False
    to_beat: float = float("inf")  # the passes that were predicted before block factors


class Planner:
    def __init__(
        self, problem: Formulation, options: Options, memory: Memory, blocks: Grid
    ) -> None:
        self.problem, self.options, self.memory = problem, options, memory
        self.system: System = problem.system
        self.decisions = Decisions()
        self.costs = Costs(self.system.A.matrix, self.system.rtol)
        rows, columns = blocks
        if self.system.A.shape[0] > rows.length:  # the damping's blocks
            rows = rows.followed_by(columns)
        elif self.system.A.shape[1] > columns.length:
            columns = columns.followed_by(rows)
        self.rows, self.columns = rows, columns
        self._itemsize = self.system.b.dtype.itemsize

    def _say(self, reason: str) -> None:
        self.decisions.reasons.append(reason)

    def first(self) -> Stage:
        system, options = self.system, self.options
        if not system.frobenius or not (system.b.any() or system.x0.any() or self.problem.z0.any()):
            self._say("A or b is zero, so there is nothing to solve.")
            return Stage(x=system.x0, status=Status.CONVERGED, estimate=0.0)
        if options.method in METHODS:
            return self._paper()
        if options.rcond is not None:
            self._say("rcond is a cut-off on singular values, which a streamed QR provides.")
            needed = self.memory.limit - self.memory.spare + self._bytes(Recipe(), system.wide)
            require_memory(
                needed, self.memory.limit, "the factor for rcond", ", or use damp instead"
            )
            return self._factored(Recipe(rcond=options.rcond), system.wide, system.x0)
        if options.method == "auto" and (choice := self._best_factor(0.0)) is not None:
            seconds = self.costs.factor(choice[0], self._side(choice[1]))
            if seconds <= max(_NEGLIGIBLE_SECONDS, 8 * self.costs.one_pass):
                self._say("The short side is small, so factoring it at once costs next to nothing.")
                return self._factored(*choice, system.x0)
        across = self.rows if system.wide else self.columns
        if len(across) == 1:
            self._say("The short side is one block, so the chain uses the short recurrence.")
            return self._diagonal(system.wide, system.x0)
        chosen = options.method != "auto" or options.block_size or options.partition
        if not chosen and (system.A.H if system.wide else system.A).holds_strips:
            self._say(
                "A strip across the short side fits in memory, so that side is one block with the "
                "diagonal metric: both products of a step then come from one read."
            )
            stage = self._diagonal(system.wide, system.x0)
            if not system.wide and warm_start.can_help(system):
                self._say("A is very tall, so a sample of its rows gives the start.")
                stage.sample_first = True
            return stage
        if not system.A.runner.distributed:
            needed = _LEAST_SWEEP_VECTORS * self._direction_bytes()
            if options.method == "auto" and needed > self.memory.limit:
                self._say(
                    "The long vectors of sweeps would not fit, so the short side is one block."
                )
                return self._diagonal(system.wide, system.x0)
            require_memory(needed, self.memory.limit, "sweeping", ", or use method='auto'")
        self._say("Accelerated sweeps with the diagonal metric need no set-up.")
        return self._sweeps(system.x0, system.x0)

    def next(self, stage: Stage, passes: float) -> Stage:
        """``stage``, or the one that should take over from it."""
        successor = None
        if isinstance(stage, OneBlock) and stage.recipe is not None:
            successor = self._after_factor(stage, stage.recipe, passes)
        elif isinstance(stage, OneBlock | Sweeps):
            successor = self._after_cheap_metric(stage, passes)
        if successor is None:
            return stage
        successor.iterations, self.decisions.stage_began = stage.iterations, passes
        return successor

    def _after_cheap_metric(self, stage: OneBlock | Sweeps, passes: float) -> Stage | None:
        decisions, auto = self.decisions, self.options.method == "auto"
        remaining, spent = stage.passes_remaining or 0.0, passes - decisions.stage_began
        if spent > _FEW_PASSES:  # predictions that have kept falling short will do so again
            remaining = max(remaining, spent / 2)
        at_limit = stage.status is not None and stage.status is not Status.CONVERGED
        at_limit &= stage.status is not Status.ROUNDING_FLOOR or stage.estimate > 1e3 * EPS
        misfit = False
        if isinstance(stage, OneBlock) and stage.probe is not None and stage.needs_full_rank:
            in_doubt = stage.probe.open and stage.wide and at_limit
            misfit = stage.probe.full_rank is False or in_doubt
        if misfit:
            why, remaining = "A has a null space", 2 * spent
        elif at_limit:
            why, remaining = "the diagonal metric could get no further", float("inf")
        elif stage.status is None:
            why = (
                f"about {remaining:.0f} more were predicted"
                if remaining < 1e6
                else "progress had all but stopped"
            )
        else:
            return None
        why = f"After {passes:.0f} passes {why}"

        choice = self._best_factor(passes) if auto else None
        if choice is not None:
            seconds = self.costs.factor(choice[0], self._side(choice[1]))
            bounded = seconds < _MOMENTS and passes + remaining > _FEW_PASSES and remaining > 4
            if bounded or remaining * self.costs.one_pass > seconds:
                start = self._progress(stage, choice[1])
                kept = "x starts again" if start is self.system.x0 else "the progress is kept"
                self._say(f"{why}, so a factor is the cheaper way; {kept}.")
                return self._factored(*choice, start)
        if misfit:
            self._say(
                f"{why}, so the chain starts again unscaled, which keeps the norm of x least."
            )
            return self._diagonal(False, self.system.x0, uniform=True)
        if auto and choice is None:
            return self._without_factor(stage, why, remaining, spent)
        return None

    def _without_factor(
        self, stage: OneBlock | Sweeps, why: str, remaining: float, spent: float
    ) -> Stage | None:
        decisions, system = self.decisions, self.system
        why = f"{why}, and no factor of the short side fits in {size_text(self.memory.limit)}"
        width = self.columns.largest
        worthwhile = (
            remaining
            > 4 * _TRIAL_PASSES + 4 * self.costs.block_factors(width) / self.costs.one_pass
        )
        fits = 3 * (system.A.shape[1] + 4 * width) * width * self._itemsize <= self.memory.spare
        fits &= (
            2 * system.A.matrix.nbytes / len(self.columns) * self.memory.threads
            <= self.memory.spare
        )
        possible = (
            fits and len(self.columns) > 1 and width > 1 and self._depth() > 1 and not system.wide
        )
        if possible and worthwhile and spent > 8 and not decisions.tried_block_factors:
            decisions.tried_block_factors, decisions.to_beat = True, remaining
            self._say(f"{why}, so the sweeps use exact block factors.")
            return self._sweeps(stage.current(), system.x0, factored=True)
        slow = remaining > (
            min(decisions.to_beat, 50 * _TRIAL_PASSES)
            if decisions.tried_block_factors
            else 50 * _TRIAL_PASSES
        )
        if isinstance(stage, Sweeps) and slow and (spent > _TRIAL_PASSES or stage.status):
            self._say(f"{why}, so one block with the diagonal metric takes over.")
            decisions.tried_block_factors = True
            successor = self._diagonal(system.wide, self._progress(stage, system.wide))
            successor.keeps_range &= system.wide
            return successor
        return None

    def _after_factor(self, stage: OneBlock, recipe: Recipe, passes: float) -> Stage | None:
        """Replace a sketch that turns out poor."""
        if not recipe.sketch_rows or (
            stage.status is not None and stage.status is not Status.STALLED
        ):
            return None
        expected = self.costs.passes_with(recipe, self._side(stage.wide))
        spent = passes - self.decisions.stage_began
        if stage.status is None and (
            spent < 10 or spent + (stage.passes_remaining or 0) < 2.5 * expected
        ):
            return None
        self.decisions.failed_sketches += 1
        self._say(f"After {passes:.0f} passes the sketch proved poor, so it is made again.")
        recipe, wide = self._best_factor(passes) or (Recipe(), stage.wide)
        return self._factored(recipe, wide, self._progress(stage, wide))

    def _progress(self, stage: Stage, wide: bool) -> Array:
        """Where a one-block chain can start. A wide one needs the right null-space part."""
        if isinstance(stage, OneBlock) and stage.wide:
            stage.settle(self.system, with_check=False)
            return self.system.x0 if stage.has_left_range(self.system) else stage.current()
        if wide:
            return stage.anchor if isinstance(stage, Sweeps) else self.system.x0
        return stage.current()

    def _side(self, wide: bool) -> int:
        return self.system.A.shape[0 if wide else 1]

    def _bytes(self, recipe: Recipe, wide: bool) -> float:
        width = self._side(wide) + self.system.b.shape[1]
        sketches = max(2, self.memory.threads) * recipe.sketch_rows * width * self._itemsize
        B = self.system.A.H if wide else self.system.A
        # QR needs whole rows, where a sketch takes a tile at a time.
        strip = 0 if recipe.sketch_rows or B.holds_strips else 2 * B.strip_bytes.max()
        return max(factor_bytes(width, self._itemsize), 1.25 * sketches) + strip

    def _best_factor(self, passes: float) -> tuple[Recipe, bool] | None:
        """The cheapest factor that fits, and whether it is that of Aᴴ."""
        system, failed = self.system, self.decisions.failed_sketches
        wide = system.wide
        lengths = system.norms.columns
        # Only a factor over the columns can scale them, which a wide matrix may need too.
        uneven = wide and lengths.max() / 1e8 > lengths[lengths > 0].min()
        uneven = uneven and not system.A.matrix.damp
        if uneven and self._bytes(Recipe(), False) <= self.memory.spare:
            wide = self.costs.factor(Recipe(), self._side(False)) > 4 * _MOMENTS
        short, long = self._side(wide), self._side(not wide)
        recipes = [Recipe()] + [
            Recipe(rows, spread=4 * (1 + failed), attempt=failed)
            for rows in (8 * ceil(max(times * short, 256) / 8) for times in (4, 6, 8))
            if rows < long and failed < 2
        ]
        priced = [
            (self.costs.factor(r, short), r)
            for r in recipes
            if self._bytes(r, wide) <= self.memory.spare
        ]
        bounded = [
            (seconds, recipe)
            for seconds, recipe in priced
            if seconds < _MOMENTS
            and (
                not recipe.sketch_rows
                or passes + self.costs.passes_with(recipe, short) <= _FEW_PASSES
            )
        ]
        return (min(bounded or priced, key=lambda pair: pair[0])[1], wide) if priced else None

    def _scale(self, wide: bool) -> Array:
        return self.system.norms.rows if wide else self.system.norms.columns

    def _factored(self, recipe: Recipe, wide: bool, x: Array) -> OneBlock:
        how = (
            f"a sparse-sign sketch of {recipe.sketch_rows} rows"
            if recipe.sketch_rows
            else "streamed QR"
        )
        side = f"{self._side(wide)} {'rows' if wide else 'columns'}"
        self._say(f"The {side} form one block, factored by {how}.")
        return OneBlock(x=x, wide=wide, metric=Factor.diagonal(self._scale(wide)), recipe=recipe)

    def _diagonal(self, wide: bool, x: Array, uniform: bool = False) -> OneBlock:
        scale = self._scale(wide)
        # Scaling would have to be undone if A has a null space, so it must have something to gain.
        uniform = uniform or scale.max() / 1.3 <= scale[scale > 0].min()
        metric, probe = Factor.diagonal(scale, uniform), Probe.start(self.system, scale)
        return OneBlock(
            x=x, wide=wide, metric=metric, probe=probe, keeps_range=wide or bool(uniform)
        )

    def _direction_bytes(self) -> int:
        return sum(self.system.A.shape) * (self.system.b.shape[1] + 1) * self._itemsize

    def _depth(self) -> int:
        return min(_MOST_DIRECTIONS, self.memory.directions // self._direction_bytes())

    def _sweeps(self, x: Array, anchor: Array, factored: bool = False) -> Sweeps:
        probe = Probe.start(self.system, self.system.norms.columns)
        return Sweeps(
            x=x,
            anchor=anchor,
            rows=self.rows,
            columns=self.columns,
            depth=max(2, self._depth()),
            factored=factored,
            probe=probe,
        )

    def _paper(self) -> PaperStage:
        system, options, kind = self.system, self.options, METHODS[self.options.method]
        matrix, spare = system.A.matrix, self.memory.spare
        sides = [self.rows, self.columns] if kind.extended else [self.rows]
        doubled = matrix.nbytes * max(1, 8 // np.finfo(matrix.dtype).dtype.itemsize)
        whole = (
            doubled if matrix.source.sparse else prod(matrix.shape) * double(matrix.dtype).itemsize
        )
        block = max(doubled * side.largest / side.length for side in sides)
        needed = 0 if options.stepsize else max(map(beta_bytes, (system.A, system.A.H), sides))
        if kind.by_tile:
            needed = block + 8 * len(self.rows) * len(self.columns)
        elif kind.projecting:
            squares = sum(np.sum(side.sizes**2) + 4 * side.largest**2 for side in sides)
            needed = squares * self._itemsize
        limit = self.memory.limit
        used = limit - (spare if self.memory.hold > limit else spare + self.memory.hold)
        require_memory(
            used + needed, limit, f"setting up {options.method}", ", or lower block_size"
        )
        # A cluster was asked for in order to be used, so it gets all but the smallest steps.
        small = _SMALL_STEP_BYTES / (16 if system.A.runner.distributed else 1)
        compiled = block < small and needed + (5 if matrix.source.sparse else 2) * whole <= spare
        self._say(
            "Steps are small and A fits in memory, so many run compiled in one task."
            if compiled
            else "Each step reads its block from the tiles."
        )
        return PaperStage.begin(
            system,
            self.problem.z0 if kind.extended else np.zeros_like(system.b),
            method=options.method,
            rows=self.rows,
            columns=self.columns,
            stepsize=options.stepsize,
            relative_stepsize=options.relative_stepsize or 1.0,
            averaging_weights=self.problem.averaging_weights,
            compiled=bool(compiled),
        )

    def default_passes(self, stage: Stage) -> float:
        """A finite budget. Compiled steps on a small matrix need, and can afford, far more."""
        compiled = isinstance(stage, PaperStage) and stage.compiled
        return max(2e4, min(5e10 / self.system.A.matrix.nbytes, 5e6) * compiled)
