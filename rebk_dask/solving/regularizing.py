"""A path of strengths for a matrix that can be read again and again."""

from dataclasses import replace
from math import nan
from typing import Any

import numpy as np

from rebk_dask.execution.operator import Operator
from rebk_dask.formulation.problem import Problem
from rebk_dask.formulation.working import Formulation, measured
from rebk_dask.methods.regularization.conclusion import needed_errors, piece_of, status_of
from rebk_dask.methods.regularization.pencil import PathStage, Pencil
from rebk_dask.methods.regularization.rules import Rule
from rebk_dask.methods.stopping import verdict
from rebk_dask.methods.stopping.forecast import is_due
from rebk_dask.methods.system import Allowance, Check
from rebk_dask.numeric import Array, norm
from rebk_dask.planning.planner import Planner
from rebk_dask.planning.regularization import PathPlanner
from rebk_dask.readers.penalty import naming_the_penalty
from rebk_dask.result import Plan, Status
from rebk_dask.result.path import Piece
from rebk_dask.solving.solution import Answer, require_representable
from rebk_dask.solving.solver import Measures, Solver, State


def without_penalty(problem: Problem) -> Problem:
    return replace(problem, damping=0.0, penalty=None)


def pencil_of(planner: Planner, problem: Problem) -> Pencil:
    """``planner`` is for the problem `without_penalty`."""
    working, system, asked = planner.working, planner.system, planner.options.path
    assert asked is not None
    L: Operator | Array
    if problem.penalty is None:
        diagonal = 1.0 if planner.options.penalty is None else problem.damping
        L = np.broadcast_to(diagonal, working.shape[1])
        size = norm(L)
    else:
        L = replace(system.A, matrix=system.A.matrix.of_penalty(problem.penalty))
        system.A.runner.pass_bytes += L.matrix.nbytes
        with naming_the_penalty():
            size = measured(L, tall=True)[0].frobenius
    asked.require_penalty(size)
    strengths = None if asked.strengths is None else asked.strengths * working.A_scale
    noise = None if problem.noise is None else problem.noise[0] * working.b_scale
    return Pencil(system, L, size, Rule(asked.rule, strengths, noise, _rows_that_count(working)))


def _rows_that_count(working: Formulation) -> int:
    if working.survey is not None:
        return working.shape[0] - working.survey.weightless
    weights = working.problem.weights
    return working.shape[0] if weights is None else int(np.count_nonzero(weights))


class Regularizer(Solver):
    def __init__(self, state: State, planner: Planner, pencil: Pencil, z_passes: float) -> None:
        super().__init__(state)
        self._pencil, self._planner, self._z_passes = pencil, PathPlanner(planner, pencil), z_passes
        self.working, self.system = planner.working, planner.system
        self._piece: Piece | None = None
        self._residual = norm(self.working.unscaled(self.system.b_norms))
        if state.stage is None:
            state.decisions = planner.decisions
            state.stage = self._planner.first() if self.system.frobenius else planner.first()
        elif isinstance(state.stage, PathStage):
            state.stage.status = None  # the path is made from it again
        planner.decisions = state.decisions

    @property
    def plan(self) -> Plan:
        return self._planner.describe(self.stage)

    def advance(self, allowance: Allowance) -> None:
        stage, pencil = self.stage, self._pencil
        if stage.complete:
            self._conclude(stage)
            return
        stage.extend(pencil)
        if is_due(stage.iterations) and (curve := stage.curve(pencil)) is not None:
            at = pencil.rule.choose(curve), np.arange(curve.errors.shape[1])
            errors = curve.errors[at] if pencil.rule.strengths is None else curve.errors
            stage.estimate = float(errors.max())
            self._residual = norm(self.working.unscaled(curve.residuals[at]))
        self.state.stage = self._planner.next(stage)

    def _conclude(self, stage: PathStage) -> None:
        pencil, system = self._pencil, self.system
        if (curve := stage.curve(pencil)) is None:
            return
        piece = piece_of(pencil.rule, curve, lambda some: stage.solutions(pencil, some))
        x, errors = piece.at_choice(piece.solutions), needed_errors(pencil.rule, piece)
        check = system.check(x := np.ascontiguousarray(x))
        pull = piece.strengths[piece.chosen] ** 2 * pencil.penalised(x)[0]
        check = Check(check.residual, check.gradient - pull)
        stage.x, stage.check, stage.phase, stage.estimate = x, check, "residual", errors.max()
        self._piece = piece
        if stage.complete:
            # The backward error is measured against A and L together.
            weight = 1 + piece.strengths[piece.chosen] * pencil.size / system.frobenius
            fits = verdict.fits(system, x, Check(check.residual, check.gradient / weight**2))
            stage.status = status_of(errors, system.rtol) if fits else Status.STALLED

    def least_passes(self) -> float:
        return 0.0 if self.stage.complete else 1.0 if self._pencil.B.holds_strips else 2.0

    def closing_passes(self) -> float:
        lift = self._pencil.wide * (1 if self._pencil.B.holds_strips else 2)
        return (lift + self.system.check_passes) * (self._piece is None) + self._z_passes

    def default_passes(self) -> float:
        return self.stage.default_passes(self.system)

    def x(self) -> Array:
        return self.working.x(self.stage.x)

    def measures(self) -> Measures:
        if self._piece is None:
            return self._residual, None, None
        residuals, gradients = self.working.residual_norms(self.stage.x, self.stage.check)
        return norm(residuals), norm(gradients), None

    def answer(self, status: Status, passes: float | None) -> Answer:
        working, system, stage = self.working, self.system, self.stage
        if self._piece is None and passes is not None and isinstance(stage, PathStage):
            self._conclude(stage)
        check = stage.check or (None if passes is None else system.check(stage.x))
        lengths: tuple[Any, Any] = working.residual_norms(stage.x, check) if check else (nan, nan)
        if status.converged:
            require_representable(self.x(), stage.x, working.dtype, stage.estimate)
        z = None if check is None or system.streamed else working.z(check.residual)
        piece = self._piece and self._in_user_units(self._piece)
        return Answer(
            status,
            self.x(),
            z,
            stage.estimate if piece or status.converged else np.inf,
            *lengths,
            working.shape[0] - working.problem.dropped,
            tuple(piece.doubts) if piece else (),
            piece=piece,
        )

    def _in_user_units(self, piece: Piece) -> Piece:
        working = self.working
        factors = working.A_scale / working.b_scale
        return replace(
            piece,
            strengths=piece.strengths / working.A_scale,
            solutions=piece.solutions * factors if (factors != 1).any() else piece.solutions,
            residuals=working.unscaled(piece.residuals),
            penalties=piece.penalties * factors,
        )
