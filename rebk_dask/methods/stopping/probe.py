"""The probe, which shows what no residual does."""

from bisect import bisect
from dataclasses import dataclass, field
from operator import neg

import numpy as np

from rebk_dask.execution import order
from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.stopping.forecast import steps_to_reach
from rebk_dask.methods.system import System
from rebk_dask.numeric import EPS, Array, inner, norm, norms, ratio
from rebk_dask.result.archive import saved

#: A probe this short has been resolved in every direction. It started as standard normal, so a
#: direction that was missed leaves it this short with a probability of less than this.
_RESOLVED = 1e-4
_NEAR_LEAST = 8  # within this factor of what damping assures, a probe has little left to gain
_BEGUN, _SAME_LENGTH, _FAR = 0.8, 1.01, 100
_FEW_COLUMNS, _VISIBLE, _NEARLY_ALL = 32, 1e-3, 0.999
_REFINED = 16  # the gain that will do for a later cycle
_GRADIENT_FLOOR = 1e-13  # the share of its first gradient at which a probe shows a null space


@saved("probe")
@dataclass(eq=False)
class Probe:
    """A random vector e that the method is made to drive to a solution of B e = 0.

    Steps and residuals say nothing of a tiny singular value that the iteration has not met yet.
    The probe's solution is known, so it does. If e vanishes, B has full column rank and nothing
    is hidden. If B e falls to the rank cut-off first, what is left of e is null space.
    """

    e: Array
    scale: Array  # the norms of B's columns
    full_rank: bool | None = None
    smallest: float = float("inf")  # the least squared singular value of the scaled B seen so far
    lengths: list[float] = field(default_factory=list)  # at each step of a one-block chain
    gradients: list[float] = field(default_factory=list)
    least: float = 0.0  # damping allows no smaller one than this

    @classmethod
    def start(cls, system: System, scale: Array) -> "Probe":
        draws = order.generator(system.seed, order.PROBE).standard_normal(len(scale))
        return cls(ratio(draws, scale)[:, None].astype(system.b.dtype), scale)

    @property
    def open(self) -> bool:
        return self.full_rank is None

    def length(self, e: Array) -> float:
        return norm(self.scale * e[:, 0])

    def follow(self, system: System, cycle: ConjugateGradients) -> None:
        """Take note of a step of the cycle whose last column corrects e."""
        e, steps = self.e + cycle.t[:, -1:], len(cycle.alphas)
        self.lengths.append(self.length(e))
        if self.lengths[-1] <= _RESOLVED:
            self.full_rank = True
        elif system.A.matrix.matrix_free:
            self.judge(system, self._a_step_ahead(e, cycle))
        self.gradients.append(float(cycle.lengths[-1]))
        # A Ritz value costs in proportion to the steps, so it is found ever less often.
        if not self.open or not cycle.can_go_on[-1] or steps % (1 + steps // 20) == 0:
            self.smallest = min(self.smallest, cycle.smallest_ritz_value(-1))
        if self.open and self.smallest < _NEAR_LEAST * self.least:
            self.full_rank, self.smallest = True, self.least
        # ‖Be‖² ≤ ρ/λ. Going on beyond the cut-off would resolve what is to count as zero.
        residual = cycle.lengths[-1] / np.sqrt(max(self.smallest, EPS**2))
        start = max(cycle.start[-1], min(self.gradients[0], cycle.start[-1] / _RESOLVED / _REFINED))
        gained = cycle.lengths[-1] < _RESOLVED * start
        if gained and residual <= system.cutoff / 8 * self.lengths[-1]:
            cycle.floor[-1] = cycle.lengths[-1]

    def _a_step_ahead(self, e: Array, cycle: ConjugateGradients) -> Array:
        """e moved along the next direction as far as shortens it, which takes no product.

        p may already point along a hidden direction that no Ritz value shows yet. So the step may
        do no more to a tiny eigenvalue's share than one of length 1 / ``smallest`` along −BᴴB e.
        """
        p = self.scale * cycle.p[:, -1]
        best = -ratio(inner(p, self.scale * e[:, 0]), inner(p, p))
        longest = 1 / (max(self.smallest, EPS) * cycle.null_response[0, -1])
        return e + np.clip(best, 0, longest) * cycle.p[:, -1:]

    def share_of(self, x: Array) -> float:
        """About how much of x lies in the null space, once e is a random vector of that."""
        cosines = ratio(np.abs(self.e.conj().T @ x)[0], norm(self.e) * norms(x))
        return float(cosines.max() * max(1.0, self.length(self.e)))

    @property
    def stands_still(self) -> bool:
        """Whether e has kept its length while its gradient fell far, as a null vector would."""
        # It keeps it too while steps deal with a few large singular values, which comes first.
        if not (self.open and self.lengths and self.lengths[-1] ** 2 < _BEGUN * len(self.e)):
            return False
        last = bisect(self.lengths, -_SAME_LENGTH * self.lengths[-1], key=neg)
        return self.gradients[min(last, len(self.lengths) - 1)] > _FAR * self.gradients[-1]

    def support(self, e: Array) -> tuple[int, ...]:
        """The columns on which nearly all of e lies, if they are few."""
        shares = np.abs(self.scale * e[:, 0]) / self.length(e)
        (columns,) = np.nonzero(shares > _VISIBLE)
        few = len(columns) <= _FEW_COLUMNS and norm(shares[columns]) > _NEARLY_ALL
        return tuple(columns.tolist()) if few else ()

    def passes_to_floor(self) -> float:
        """Until its gradient is all rounding. No right-hand side takes longer."""
        if len(self.lengths) < 3:
            return float("inf")
        return steps_to_reach(self.gradients, _GRADIENT_FLOOR * self.gradients[0])

    def passes_to_settle(self) -> float:
        if len(self.lengths) < 3:
            return 0.0
        return min(steps_to_reach(self.lengths, _RESOLVED), self.passes_to_floor())

    def judge(
        self, system: System, e: Array, residual: float = float("inf"), at_floor: bool = False
    ) -> None:
        """``at_floor`` says that rounding keeps ‖Be‖, the ``residual``, from falling further."""
        if not self.open:
            return
        level = max(system.cutoff / 4, EPS * (4000 if at_floor else 16))
        if self.length(e) <= _RESOLVED:
            self.full_rank = True
        elif residual <= level * self.length(e):
            self.full_rank = False
