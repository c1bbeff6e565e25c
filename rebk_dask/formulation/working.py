"""The user's problem as a plain least-squares system, and the way back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError
from rebk_dask.execution.costs import Costs
from rebk_dask.execution.grams import Sums, dense_gram, dense_gram_bytes
from rebk_dask.execution.inspection import inspected, relative_noise
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.survey import Survey
from rebk_dask.formulation.gaps import NO_ROWS
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import Problem
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.tiles.long_side import LongSide, StreamedB
from rebk_dask.matrix.vectors import Vectors
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.methods.system import Check, Stage, System
from rebk_dask.numeric import EPS, Array, norm, norms, rank_cutoff
from rebk_dask.readers.penalty import naming_the_penalty

_SMALL_SIDE = 2000  # whose factor is quick, however the columns are scaled
_CLEARLY = 2
_GRAM_PASSES = 30  # that its arithmetic may cost, since few matrices are solved in fewer
_PRODUCT_ROUNDINGS = 64, 16  # the least rank cut-off for an operator: times ε, and its own rounding


def _power_of_two(size: Any) -> Any:
    """A factor that brings an extreme size near 1 without rounding; 1 for an ordinary size."""
    exponent = np.frexp(size)[1]
    return np.ldexp(1.0, np.where(np.abs(exponent) > 60, np.clip(-exponent, -1000, 1000), 0))


def _needs_column_scaling(lengths: Norms, damp: Any) -> bool:
    """Whether a wide, damped A has a few columns that dwarf its rows, as frequent words do.

    Only added rows let the diagonal metric scale those away.
    """
    rows, columns = (side[side > 0] for side in (lengths.rows, lengths.columns))
    if not damp or len(rows) <= _SMALL_SIDE:
        return False
    # Rough condition numbers of the two forms.
    tall = np.hypot(np.median(columns), damp) / damp
    return bool(_CLEARLY * tall < columns.max() / np.hypot(np.median(rows), damp))


def measured(A: Operator, tall: bool) -> tuple[Norms, Array]:
    """The norms of one source, and the noise in its products."""
    if A.matrix.matrix_free:
        return inspected(A, tall)
    return (A.matrix.source.norms() if A.matrix.long is None else None) or A.norms(), np.zeros(2)


def _sums_gram_at_once(B: Operator, problem: Problem, options: Options, spare: float) -> bool:
    """Whether the pass for the norms of a lazy matrix should also sum BᴴB, for a factor."""
    (long, short), costs = B.shape, Costs(B.matrix, 0.0)
    others = options.rcond, options.reuse, options.block_size, options.partition
    if options.method != "auto" or any(choice is not None for choice in others):
        return False
    if not B.matrix.source.evaluation or B.matrix.sparse or not B.holds_strips:
        return False
    threads = B.runner.slots.count(B.runner.slots[0])
    fits = dense_gram_bytes(B, problem.dtype.itemsize, threads) <= spare
    return fits and costs.arithmetic(float(long) * short**2) <= _GRAM_PASSES * costs.one_pass


@dataclass(frozen=True, eq=False)
class Formulation:
    """Weights scale the rows. Damping adds rows, [A; damp·I], or to a wide matrix columns,
    [A, damp·I], whose minimum-norm solution is (x, residual/damp). A penalty whose entries
    differ always adds rows, and one that is a matrix goes between A and the damping."""

    problem: Problem
    system: System
    z0: Array
    dtype: np.dtype  # of the answer
    A_scale: float
    b_scale: Array
    survey: Survey | None = None  # where b is streamed

    @classmethod
    def of(
        cls,
        A: Operator,
        problem: Problem,
        options: Options,
        spare: float,
        widen: bool | None = None,
    ) -> "Formulation":
        """Takes one pass for the norms, unless the source has recorded them and b is at hand.

        ``widen`` says to which side damping is added, where a checkpoint has settled that.
        """
        source = A.matrix.source
        (m, n), b = source.shape, problem.b.astype(problem.dtype, copy=False)
        z0 = problem.z0
        survey, long = None, problem.streamed
        if problem.weights is not None:
            roots, long = (
                np.sqrt(problem.weights)[:, None],
                LongSide(Vectors.of(problem.weights), gaps_in_A=problem.gaps),
            )
            b, z0 = roots * b, None if z0 is None else roots * z0
        A = A if long is None else replace(A, matrix=replace(A.matrix, long=long))
        damp, damped = problem.damping, bool(np.any(problem.damping))
        L, noise = problem.penalty, np.zeros(2)
        height = m if L is None else m + L.shape[0]
        widen = False if isinstance(damp, np.ndarray) else widen
        tall = height >= n or (damped and widen is False)
        B, sums = A if tall else A.H, None
        with_gram = L is None and widen is None and _sums_gram_at_once(B, problem, options, spare)
        if problem.streamed is not None:
            survey = Survey.of(A, with_gram)
            sums = None if survey.G is None else Sums(survey.G.copy("F"), survey.rhs)
            if survey.dropped == m:
                raise InputError(NO_ROWS)
            lengths, problem = (
                Norms(np.empty(0), survey.columns),
                replace(problem, dropped=survey.dropped),
            )
        elif with_gram:
            sums = dense_gram(B, b if tall else None, b, with_norms=True)
            assert sums.norms is not None
            lengths = sums.norms.whole() if tall else sums.norms.whole().transposed
        else:
            lengths, noise = measured(A, tall)
        if L is not None:
            below = A.matrix.of_penalty(L)
            with naming_the_penalty():
                own, own_noise = measured(replace(A, matrix=below), tall)
            rows = lengths.rows if survey else np.append(lengths.rows, own.rows)
            lengths = Norms(rows, np.hypot(lengths.columns, own.columns))
            A, noise = replace(A, matrix=replace(A.matrix, below=below)), np.hypot(noise, own_noise)
        if noise.any():
            A = replace(A, matrix=replace(A.matrix, noise=relative_noise(noise, lengths)))

        if widen is None:
            # A method without a z-chain needs a consistent system, which added columns always give.
            widen = options.method in METHODS and not METHODS[options.method].extended
            widen |= height < n and not (
                options.method == "auto"
                and A.matrix.sparse
                and _needs_column_scaling(lengths, damp)
            )
        if damped and widen:
            lengths = Norms(
                np.hypot(lengths.rows, damp), np.append(lengths.columns, np.full(height, damp))
            )
        elif damped:
            lengths = Norms(
                lengths.rows if survey else np.append(lengths.rows, np.full(n, damp)),
                np.hypot(lengths.columns, damp),
            )
        live = lengths.columns[lengths.columns > 0]
        scale = (
            float(_power_of_two(np.sqrt(live.max()) * np.sqrt(live.min()))) if len(live) else 1.0
        )
        if scale != 1:
            lengths = Norms(lengths.rows * scale, lengths.columns * scale)
        if damped or scale != 1:
            least, penalty = float(np.min(damp)) * scale, None
            if isinstance(damp, np.ndarray):
                penalty = dict(enumerate(np.split(damp * scale, source.grid[1].bounds[1:-1])))
            matrix = replace(A.matrix, scale=scale, damp=least, damp_axis=int(widen))
            scaled = matrix.below and replace(matrix.below, scale=scale)
            A = replace(A, matrix=replace(matrix, penalty=penalty, below=scaled))
        b_norms = norms(b) if survey is None else survey.b_norms
        b_scale = _power_of_two(
            b_norms if problem.reference is None else np.full(len(b_norms), norm(b_norms))
        )
        if survey is not None and long is not None:
            A = replace(A, matrix=replace(A.matrix, long=replace(long, b_scale=b_scale)))

        def working(vector: Array | None, length: int, factor: Any) -> Array:
            whole = np.zeros((length, b.shape[1]), problem.dtype)
            if vector is not None:
                whole[: len(vector)] = vector * factor
            return whole

        x_scale = b_scale / scale
        cutoff = rank_cutoff((height - problem.dropped, n), source.dtype)
        if A.matrix.matrix_free:
            cutoff = max(cutoff, *np.multiply(_PRODUCT_ROUNDINGS, (EPS, A.matrix.noise.rounding)))
        system = System(
            A=A,
            b=StreamedB(problem.dtype, b_norms * b_scale)
            if survey
            else working(b, A.shape[0], b_scale),
            # The added columns leave a null space in which a start would leave its trace.
            x0=working(None if damped and widen else problem.x0, A.shape[1], x_scale),
            norms=lengths,
            unknowns=n,
            rtol=options.tolerance(problem.single),
            cutoff=cutoff if options.rcond is None else max(options.rcond, EPS),
            seed=options.seed,
            spare=spare,
            reference=None if problem.reference is None else working(problem.reference, n, x_scale),
            atol=None if options.atol is None else options.atol * float(x_scale[0]),
        )
        if sums is not None and L is None and scale == 1 and (b_scale == 1).all():
            G = np.require(sums.G, requirements=["F", "W"])
            G[np.diag_indices_from(G)] += damp**2
            system.notes[not tall]["dense G"] = Sums(G, sums.rhs.astype(problem.dtype))
        z0 = b if survey else system.b if z0 is None else working(z0, A.shape[0], b_scale)
        return cls(problem, system, z0, problem.answer_dtype, scale, b_scale, survey)

    @property
    def shape(self) -> tuple[int, int]:
        return self.problem.tiles.shape

    def x(self, x: Array) -> Array:
        """In the user's scale."""
        with np.errstate(over="ignore"):
            return x[: self.shape[1]] * (self.A_scale / self.b_scale)

    def z(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            z = z[: self.shape[0], : len(self.b_scale)]
            given = self.system.b, self.z0
            if (self.b_scale != 1).any() or any(np.may_share_memory(z, it) for it in given):
                z = z / self.b_scale
            return np.ascontiguousarray(z, self.dtype)

    def error(self, x: Array) -> float | None:
        error = self.system.error(x)
        return None if error is None else error * float(self.A_scale / self.b_scale[0])

    def residual(self, x: Array, check: Check) -> Array:
        """b − Ax, weighted, without what damping added."""
        added = x[self.shape[1] :][: self.shape[0]]
        residual = check.residual[: 1 if self.survey else self.shape[0]]
        return residual + self.system.A.matrix.damp * added if len(added) else residual

    def residual_norms(self, x: Array, check: Check) -> tuple[Array, Array]:
        """For each column, ‖b − Ax‖ and the norm of the damped, weighted objective's gradient."""
        gradients = self.unscaled(norms(check.gradient[: self.shape[1]]), self.A_scale)
        return self.unscaled(norms(self.residual(x, check))), gradients

    def running_norms(
        self, stage: Stage, stacked: Array | float
    ) -> tuple[Array | None, Array | None]:
        """The same between checks, where the iteration knows them. ``stacked`` is ‖Lx‖."""
        (residuals, gradients), system = stage.running_norms(), self.system
        if (residual := stage.running_residual(system)) is not None:
            residuals = norms(residual[: self.shape[0]])
        elif system.A.shape[1] > system.unknowns:
            residuals = None  # those of a widened system say nothing of the user's
        elif residuals is not None and (np.any(self.problem.damping) or np.any(stacked)):
            residuals = system.misfits(stage.current(), residuals, stacked)
        return (
            None if residuals is None else self.unscaled(residuals),
            None if gradients is None else self.unscaled(gradients, self.A_scale),
        )

    def unscaled(self, lengths: Array, A_scale: float = 1.0) -> Array:
        with np.errstate(over="ignore"):
            return lengths / self.b_scale / A_scale
