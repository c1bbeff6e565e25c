"""The plans for noisy problems: up to the noise, and along a path of strengths."""

from dataclasses import replace

import numpy as np

from rebk_dask.errors import require_memory
from rebk_dask.execution import grams
from rebk_dask.execution.operator import Operator
from rebk_dask.methods.regularization.abreast import Abreast
from rebk_dask.methods.regularization.decomposed import Decomposed
from rebk_dask.methods.regularization.early_stopping import EarlyStopping
from rebk_dask.methods.regularization.lanczos import Lanczos
from rebk_dask.methods.regularization.pencil import PathStage, Pencil
from rebk_dask.methods.regularization.rules import grid
from rebk_dask.methods.system import Stage
from rebk_dask.metrics import factor
from rebk_dask.metrics.interface import Metric, Rung
from rebk_dask.planning.planner import Planner
from rebk_dask.result import Plan
from rebk_dask.result.path import WITHIN_NOISE

_HOPED_PASSES = 400  # of one column, that an iteration over the path costs
_ABREAST = 5  # times as much with a penalty
_NEGLIGIBLE_SECONDS = 0.5
_SVD_FLOPS, _PAIR_FLOPS = 14, 50  # times the cube of the side
_SVD_COPIES, _PAIR_COPIES = 10, 22
_QUICK_QR = 0.05  # seconds
_FEW_PRODUCTS = 1000  # an operator with so short a side is decomposed, whatever they cost
_DECADES = 8  # of a default grid for Lanczos's method
_PROBED, _PROBES = 6000, (3, 15)  # entries that the probes have together, and their number
_LEAST_ROOM = 2**21  # bytes
_DEFAULT_STRANDS = 16
_METRICS = {Decomposed: "spectral", Lanczos: "identity", Abreast: "identity"}


class NoisePlanner(Planner):
    """Plain steps, and beside them an ordinary plan if the noise seems out of their reach."""

    _trying = False  # from then on, `first` is the ordinary plan's

    def first(self, made: tuple[Rung, bool, Metric] | None = None) -> Stage:
        system, noise = self.system, self.working.problem.noise
        if self._trying or not system.frobenius:
            return super().first(made)
        assert noise is not None
        self.decisions.reasons.append(
            "Conjugate gradients, with no preconditioner, stop at the first iterate whose residual "
            "is within the noise."
        )
        targets = WITHIN_NOISE * noise[0] * self.working.b_scale
        return EarlyStopping(
            x=system.x0, targets=targets, out_of_reach=np.zeros(len(targets), bool)
        )

    def next(self, stage: Stage, passes: float) -> Stage:
        if not isinstance(stage, EarlyStopping):
            return super().next(stage, passes)
        self._trying = True
        if stage.trial is not None:
            stage.trial = super().next(stage.trial, passes)
        elif stage.is_slow:
            self.decisions.reasons.append(
                f"After {passes:.0f} passes that was slow, so a solve found out whether any x fits."
            )
            stage.trial = self.first()
        if stage.trial is not None:
            stage.learn_from(self.system, stage.trial)
        return stage

    def describe(self, stage: Stage) -> Plan:
        plan = super().describe(stage)
        return replace(plan, metric="identity", blocks=(1, 1), block_size=self.working.shape)


class PathPlanner:
    """It decomposes A where that fits and is cheap, or once iterating has cost as much."""

    def __init__(self, planner: Planner, pencil: Pencil) -> None:
        self._planner, self._pencil, self._system = planner, pencil, planner.system
        self._paired = isinstance(pencil.L, Operator)
        self._shifts = pencil.entry is not None and not len(pencil.free)
        self._room = max(planner.memory.spare, _LEAST_ROOM)

    def _say(self, reason: str) -> None:
        self._planner.decisions.reasons.append(reason)

    def first(self) -> PathStage:
        decomposed, seconds = self._decomposition()
        quick = seconds <= max(_NEGLIGIBLE_SECONDS, _HOPED_PASSES * self._step())
        if decomposed is not None and quick:
            return self._announced(decomposed)
        return self._lanczos() if self._shifts else self._abreast()

    def next(self, stage: PathStage) -> PathStage:
        if isinstance(stage, Decomposed) or stage.complete or stage.iterations % 16:
            return stage
        decomposed, seconds = self._decomposition()
        steps = min(stage.passes_remaining or 0.0, 4 * stage.iterations)
        if decomposed is None or seconds > 2 * steps * self._step():
            return stage
        self._say(f"After {stage.iterations} steps that proved slow.")
        return self._announced(replace(decomposed, iterations=stage.iterations))

    def _step(self) -> float:
        costs, runner = self._planner.costs, self._system.A.runner
        one_pass = replace(costs, timed=4 * runner.quickest).one_pass
        return one_pass * (1 if self._shifts else _ABREAST)

    def _decomposition(self) -> tuple[Decomposed | None, float]:
        """The stage, if it fits, and its seconds."""
        planner, system, B = self._planner, self._system, self._pencil.B
        (long, short), costs, itemsize = map(float, B.shape), planner.costs, system.x0.itemsize
        side = short + (0 if self._pencil.wide else system.x0.shape[1])
        nbytes = (_PAIR_COPIES if self._paired else _SVD_COPIES) * side**2 * itemsize
        nbytes += factor.forming_bytes(system.equations(self._pencil.wide))
        nbytes += 0 if B.holds_strips else 2 * B.strip_bytes.max()
        by_qr = costs.arithmetic(2 * long * short**2)
        by_gram = by_qr > _QUICK_QR and B.holds_strips and not B.matrix.matrix_free
        by_gram &= grams.dense_gram_bytes(B, itemsize, planner.memory.threads) <= self._room
        seconds = costs.arithmetic((_PAIR_FLOPS if self._paired else _SVD_FLOPS) * short**3)
        if B.matrix.matrix_free:
            timed = replace(costs, timed=system.A.runner.quickest)
            seconds = 0.0 if short <= _FEW_PRODUCTS else seconds + by_qr + timed.products(short, 1)
        else:
            seconds += by_qr * (B.matrix.entries / long / short / 2 if by_gram else 1)
        by_gram |= "dense G" in system.notes[self._pencil.wide]
        return Decomposed(x=system.x0, by_gram=by_gram) if nbytes <= self._room else None, seconds

    def _announced(self, stage: Decomposed) -> Decomposed:
        side = factor.one_block_of(self._system.equations(self._pencil.wide))
        self._say(f"{side}, whose spectrum gives the whole path exactly.")
        return stage

    def _probes(self) -> int:
        return int(np.clip(_PROBED // self._pencil.B.shape[1], *_PROBES))

    def _require(self, vectors: float) -> None:
        memory = self._planner.memory
        needed = vectors * self._pencil.B.shape[1] * self._system.x0.itemsize
        if needed > self._room:
            remedy = ", or name fewer strengths"
            require_memory(
                memory.limit + 2 * (needed - memory.spare), memory.limit, "the path", remedy
            )

    def _lanczos(self) -> Lanczos:
        pencil, system, probes = self._pencil, self._system, self._probes()
        k, top = system.x0.shape[1], 3 * system.frobenius / (pencil.entry or 1.0)
        for stride, depth in (1, 32), (2, 8), (4, 4):
            named = pencil.rule.strengths
            strengths = grid(top / 10**_DECADES, top, stride) if named is None else named
            vectors = k * (2.5 * len(strengths) + 2 * depth) + 4 * (k + probes)
            if vectors * pencil.B.shape[1] * system.x0.itemsize <= self._room:
                break
        self._require(vectors)
        self._say(
            f"One run of Lanczos's method serves every strength, and {probes} random probes in the "
            "same passes estimate the degrees of freedom."
        )
        return Lanczos(x=system.x0, strengths=strengths, probes=probes, depth=depth)

    def _abreast(self) -> Abreast:
        named, probes = self._pencil.rule.strengths, max(1, self._probes() - 2)
        count = _DEFAULT_STRANDS if named is None else len(named)
        self._require(8 * count * (self._system.x0.shape[1] + probes))
        self._say(
            "Each strength has conjugate gradients of its own, and they share their passes with "
            f"{probes} random probe{'s' * (probes > 1)} for the degrees of freedom."
        )
        return Abreast(x=self._system.x0, probes=probes)

    def describe(self, stage: Stage) -> Plan:
        plan, metric = self._planner.describe(stage), _METRICS.get(type(stage), "identity")
        return replace(plan, metric=metric, blocks=(1, 1), block_size=self._planner.working.shape)
