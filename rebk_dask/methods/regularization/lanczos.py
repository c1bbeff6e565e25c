"""The path for L = I from one run of Lanczos's method on the short side.

A shift does not change a Krylov space. So one tridiagonal T serves every strength, each of which
keeps its own LDLᵀ of T + strength². Random probes run beside b, and Gauss quadrature on their T
gives the degrees of freedom.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from rebk_dask.execution import order
from rebk_dask.methods.regularization.pencil import PathStage, Pencil, lifted
from rebk_dask.methods.regularization.rules import Curve
from rebk_dask.methods.stopping.forecast import is_due, steps_to_reach
from rebk_dask.numeric import Array, inner, norms, ratio
from rebk_dask.result.archive import saved

_LEAST_STEPS = 10  # so that a few large singular values are not taken for all there is
_ROUNDINGS = 2
_TRACE_ERROR = 1e-3  # of the degrees of freedom, or of those that are left
_RESOLVED = 1e-4  # a probe's residual, from which it has met every eigenvalue
_NEGLIGIBLE = 1e-100


@saved("shifted")
@dataclass(eq=False)
class Shifted:
    """Conjugate gradients for each shift (rows) and each start (columns), in scalars alone."""

    shifts: Array

    pull: Array  # the residual, as a multiple of the next Lanczos vector
    ratios: Array  # of p in the next p, negated
    energy: Array  # ⟨start, x⟩
    xx: Array
    xp: Array
    pp: Array

    @classmethod
    def begin(cls, shifts: Array, lengths: Array) -> "Shifted":
        zeros = np.zeros((5, len(shifts), len(lengths)))
        return cls(shifts[:, None], lengths + zeros[0], *zeros)

    def step(self, some: slice, alpha: Array, before: Array, beta: Array) -> tuple[Array, Array]:
        """Returns the share of the old p in the new one, and the step along that."""
        kept, pull = -self.ratios[:, some], self.pull[:, some]
        pivots = np.maximum(alpha + self.shifts + kept * before, self.shifts)
        length = pull / pivots
        pp, xp = 1 + kept**2 * self.pp[:, some], kept * self.xp[:, some]
        self.xx[:, some] += length * (2 * xp + length * pp)
        self.energy[:, some] += length * pull
        self.pp[:, some], self.xp[:, some] = pp, xp + length * pp
        self.ratios[:, some], pull = beta / pivots, -beta * length
        self.pull[:, some] = np.where(np.abs(pull) > _NEGLIGIBLE, pull, 0)
        return kept, length


@saved("lanczos")
@dataclass(kw_only=True, eq=False)
class Lanczos(PathStage):
    strengths: Array
    probes: int
    depth: int  # the Lanczos vectors that are kept until they are folded into X and P
    v: Array | None = None  # b's columns, and then the probes
    older: Array | None = None
    shifted: Shifted | None = None
    alphas: list[Array] = field(default_factory=list)  # zero for a column that sat the step out
    betas: list[Array] = field(default_factory=list)
    beta: Array | None = None  # the latest of each column
    width: int = 0  # the columns that the next step moves
    X: Array | None = None  # by right-hand side and strength
    P: Array | None = None
    pending: list[tuple[Array, Array, Array]] = field(default_factory=list)
    progress: list[float] = field(default_factory=list)
    least: float = 0.0  # of the eigenvalues, once a probe has shown it
    largest: float = 0.0

    def extend(self, pencil: Pencil) -> None:
        if self.shifted is None:
            return self._begin(pencil)
        assert self.v is not None and self.older is not None and self.beta is not None
        some, k = slice(self.width), self.x.shape[1]
        v, before = self.v[:, some], self.beta[some].copy()
        product, lengths, _ = pencil.B.normal("lanczos", v)
        w = np.asfortranarray(product - before * self.older[:, some])
        w -= (alpha := inner(v, w)) * v
        beta = norms(w)
        self.largest = max(self.largest, float((lengths**2 + beta).max()))
        beta[beta <= pencil.system.noise * self.largest] = 0  # the space is exhausted
        kept, length = self.shifted.step(some, alpha, before, beta)
        self.pending.append((v[:, :k].T.copy(), kept[:, :k].T, length[:, :k].T))
        self.older[:, some], self.v[:, some], self.beta[some] = v, ratio(w, beta), beta
        for record, values in (self.alphas, alpha), (self.betas, beta):
            record.append(np.pad(values, (0, len(self.beta) - self.width)))
        if len(self.pending) >= self.depth:
            self._fold()
        self.phase, self.iterations = "path", self.iterations + 1
        if is_due(self.iterations):
            self._look(pencil)

    def _begin(self, pencil: Pencil) -> None:
        g, draws = pencil.right_sides(pencil.wide), order.generator(pencil.system.seed, order.PROBE)
        starts = np.hstack([g, draws.choice([-1.0, 1.0], (len(g), self.probes))])
        lengths, entry = norms(starts), pencil.entry or 1.0
        self.v, self.older = (
            np.asfortranarray(ratio(starts, lengths)),
            np.zeros_like(starts, order="F"),
        )
        self.X, self.P = np.zeros((2, g.shape[1], len(self.strengths), len(g)), g.dtype)
        self.beta, self.width, self.phase = np.zeros(len(lengths)), len(lengths), "path"
        self.shifted = Shifted.begin((entry * self.strengths) ** 2, lengths)

    def _fold(self) -> None:
        """All the pending steps at once, by matrix products."""
        if not self.pending:
            return
        assert self.X is not None and self.P is not None
        V, kept, lengths = (np.stack(each, axis=1) for each in zip(*self.pending, strict=True))
        into_x, into_p = np.zeros((2, *kept.shape[::2], 1 + kept.shape[1]))
        into_p[..., 0] = 1  # the old P, and then each Lanczos vector
        for j in range(kept.shape[1]):
            into_p *= kept[:, j, :, None]
            into_p[np.abs(into_p) < _NEGLIGIBLE], into_p[..., 1 + j] = 0, 1
            into_x += lengths[:, j, :, None] * into_p
        for row in range(self.X.shape[1]):  # one at a time, so that no temporary is as large as X
            self.X[:, row] += into_x[:, row, :1] * self.P[:, row]
            self.P[:, row] *= into_p[:, row, :1]
        for rows in (slice(first, first + 8) for first in range(0, self.X.shape[1], 8)):
            self.X[:, rows] += into_x[:, rows, 1:] @ V
            self.P[:, rows] += into_p[:, rows, 1:] @ V
        self.pending = []

    def _look(self, pencil: Pencil) -> None:
        assert self.shifted is not None
        k, rule, rtol, pull = self.x.shape[1], pencil.rule, pencil.system.rtol, self.shifted.pull
        if abs(pull[0, k]) < _RESOLVED:  # that probe takes every step
            alpha, beta = (np.array(record)[:, k] for record in (self.alphas, self.betas))
            count = int(np.argmax(np.append(beta[:-1], 0) == 0)) + 1
            lowest = eigvalsh_tridiagonal(alpha[:count], beta[: count - 1], "i", (0, 0))[0]
            self.least = max(0.0, float(lowest) / 2)
        curve, (errors, floors) = self.curve(pencil), self._errors(pencil)
        assert curve is not None
        chosen = rule.choose(curve)
        excess = rule.excess(curve._replace(errors=errors * (errors > floors / 4)), chosen, rtol)
        spare = np.minimum(curve.freedom, pencil.B.shape[1] - curve.freedom)[:, 0] + 1
        unsure = (pull[:, k:] ** 2).mean(axis=1) > _TRACE_ERROR * spare
        unsure = unsure[rule.excess(curve._replace(errors=1 + errors), chosen, 1.0).any(axis=1)]
        self.width = pull.shape[1] if unsure.any() else k + 1
        early = self.iterations < _LEAST_STEPS and rule.strengths is None and pull.any()
        self.complete = not (excess.max() > 1 or unsure.any() or early)
        self.progress += [float(excess.max())] * (self.iterations - len(self.progress))
        if len(self.progress) > _LEAST_STEPS:
            self.passes_remaining = steps_to_reach(self.progress, 1.0)

    def _norms(self, pencil: Pencil) -> tuple[Array, Array]:
        """‖b − Ax‖ and ‖x‖."""
        assert self.shifted is not None
        k, shifts = self.x.shape[1], self.shifted.shifts
        energy, xx, pull = (
            it[:, :k] for it in (self.shifted.energy, self.shifted.xx, self.shifted.pull)
        )
        if pencil.wide:
            sizes = np.maximum(energy - shifts * xx, pencil.system.noise * energy)
            return np.sqrt(shifts**2 * xx + pull**2), np.sqrt(sizes)
        squares = pencil.system.b_norms**2
        residuals = np.maximum(squares - energy - shifts * xx, pencil.system.noise * squares)
        return np.sqrt(residuals), np.sqrt(xx)

    def _errors(self, pencil: Pencil) -> tuple[Array, Array]:
        """A bound on what further steps would mend, and what rounding leaves in any case."""
        assert self.shifted is not None
        k, shifts, sizes = self.x.shape[1], self.shifted.shifts, self._norms(pencil)[1]
        gains = 1 / (shifts + self.least)
        if pencil.wide:
            gains = np.where(self.least > shifts, np.sqrt(gains), 0.5 / np.sqrt(shifts))
        rounding = _ROUNDINGS * pencil.system.noise * self.largest * np.sqrt(self.shifted.xx[:, :k])
        pull = np.abs(self.shifted.pull[:, :k])
        errors = np.where(sizes > 0, ratio(gains * pull, sizes), pull > 0)
        return errors, ratio(gains * rounding, sizes)

    def curve(self, pencil: Pencil) -> Curve | None:
        if self.shifted is None or not self.alphas:
            return None
        left = self.shifted.shifts * self.shifted.energy[:, self.x.shape[1] :]
        freedom = (pencil.B.shape[1] - left.mean(axis=1, keepdims=True)).clip(0)
        (residuals, sizes), errors = self._norms(pencil), np.maximum(*self._errors(pencil))
        return Curve(self.strengths, residuals, (pencil.entry or 1.0) * sizes, freedom, errors)

    def solutions(self, pencil: Pencil, strengths: Array) -> Array:
        self._fold()
        assert self.X is not None
        found = self.X[:, np.searchsorted(self.strengths, strengths)].transpose(1, 2, 0)
        return lifted(pencil, found)[0] if pencil.wide else found
