"""Seeded problems of many kinds: our time over the best peer's, and over our own best rung's.

Each problem is resized until its best peer takes 0.1 to 10 s. ``REBK_SWEEP_SEED`` draws others,
and ``REBK_SWEEP_COUNT`` sets their number. A rung is *forced* by leaving the planner no other.
"""

import os
import sys
import warnings
from dataclasses import replace
from functools import partial
from math import inf
from unittest import mock

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr, lsqr, splu

import rebk_dask as rk
from benchmarks import hard_problems, peers, sweep_problems
from benchmarks.harness import ACCURACY, isolated, print_table, timed

SHORTEST, LONGEST = 0.1, 10.0
_CAPS = 0.6, 3.0  # a problem on which no peer meets them is made smaller
_DENSE_SIDE = 6000


class Shifted:
    """A factor of G + sI. Then s (G + sI)⁻¹ keeps a null vector, and shrinks every other."""

    def __init__(self, B, damp):
        G = sparse.csc_array(B.T @ B)
        self.shift = damp**2 or 1e-12 * G.diagonal().max()
        G = G + self.shift * sparse.eye_array(G.shape[0], format="csc")
        if G.shape[0] <= _DENSE_SIDE:
            self.solve = partial(linalg.lu_solve, linalg.lu_factor(G.toarray()))
        else:
            symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            self.solve = splu(G, "COLAMD", **symmetric).solve

    def in_range(self, v):
        for _ in range(4):
            null = v
            for _ in range(14):  # a short column's eigenvalue may be only ten times the shift
                null = self.shift * self.solve(null)
            v = v - null
        return v


def _by_factor(problem):
    A, b, damp = problem.A, problem.b, problem.damp
    wide = A.shape[0] < A.shape[1]
    factor, u = Shifted(A.T if wide else A, damp), np.zeros(min(A.shape))
    in_range = (lambda v: v) if damp else factor.in_range
    b = in_range(b) if wide else b
    for _ in range(10):
        u += factor.solve((b - A @ (A.T @ u) if wide else A.T @ (b - A @ u)) - damp**2 * u)
    return A.T @ in_range(u) if wide else in_range(u)


def _by_lsmr(problem):
    A, b, damp, scale = problem.A, problem.b, problem.damp, 1.0
    if damp and A.shape[0] > A.shape[1]:  # the solution is unique, so the columns may be scaled
        A = sparse.vstack([A, damp * sparse.eye_array(A.shape[1])], format="csr")
        scale, b, damp = 1 / np.sqrt((A**2).sum(axis=0)), np.pad(b, (0, A.shape[1])), 0.0
    return scale * lsmr(sparse.csr_array(A * scale), b, damp, 1e-15, 1e-15, 0, 10**7)[0]


def _solution(problem):
    if not sparse.issparse(problem.A):
        return hard_problems.by_lapack(problem, "gelsd")
    for cap in _CAPS:
        for way in (_by_lsmr, _by_factor):
            if (x := peers.capped(2 * cap, way, problem, default=None)) is not None:
                return x
    return None


class _AnySolution(hard_problems.Hard):
    """For a factor, which may leave any part in the null space."""

    def least_norm(self, x):
        misfit = np.linalg.norm(self.A @ (x - self.x)) / np.linalg.norm(self.A @ self.x)
        return self.x if misfit <= ACCURACY / 100 and not self.damp else x


def best_peer(problem):
    contenders = {
        "LSQR": lambda cap: peers.krylov(problem, lsqr, cap),
        "LSMR": lambda cap: peers.krylov(problem, lsmr, cap),
        "LAPACK": lambda cap: peers.lapack(problem, cap),
    }
    if sparse.issparse(problem.A):
        contenders["SuperLU"] = lambda cap: peers.superlu(_AnySolution(**vars(problem)), cap)
    for cap in _CAPS:
        times = {}
        for name, contender in contenders.items():
            times[name] = contender(min([cap, *times.values()]))
        name = min(times, key=times.get)
        if times[name] < inf:
            return name, min(times[name], contenders[name](times[name]))
    return "none", inf


def sized(seed, number):
    """Its name, the problem, and its best peer with that one's seconds."""
    size = 1.0
    for _ in range(6):
        name, problem = sweep_problems.draw(seed, number, size)
        problem = replace(problem, x=_solution(problem))
        peer, seconds = ("none", inf) if problem.x is None else best_peer(problem)
        if SHORTEST <= seconds <= LONGEST:
            break
        size *= min(8, 1.7 * SHORTEST / seconds) if seconds < SHORTEST else 0.25
    return name, problem, peer, seconds


def ours(problem, repeats=3, **options):
    def run():
        results.append(rk.solve(problem.A, problem.b, damp=problem.damp, **options))
        return results[-1].x, results[-1].passes

    results = []
    timing = timed(run, problem.x, repeats)
    solved = results[-1].converged and timing.error <= ACCURACY
    return replace(timing, seconds=timing.seconds if solved else inf, note=results[-1].plan.metric)


def best_rung(problem, own):
    """The seconds and the metric of the best forced rung, where one beats ``own``."""
    from rebk_dask.metrics import diagonal
    from rebk_dask.planning import planner

    best = own.seconds, own.note
    for rung in (rung for rung in planner.LADDER if not rung.sweeps):
        # A rung that cannot open a solve follows the diagonal, which has several forms.
        forms = [it for it in planner.LADDER if issubclass(it, diagonal.Diagonal)]
        if rung in forms[1:]:
            continue
        ladder = [rung] if rung.exact else [*forms, *{rung} - {*forms}]
        with mock.patch.object(planner, "LADDER", ladder), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            timing = peers.capped(best[0] + 0.5, _forced, problem, best[0], default=None)
        best = best if timing is None else min(best, (timing.seconds, timing.note))
    return best


def _forced(problem, limit):
    from rebk_dask.planning.planner import Planner

    situation = Planner._situation

    def patient(self, **seen):  # so that no factor is given up, or passed over, for its price
        return replace(situation(self, **seen), staying=LONGEST, seconds_left=inf)

    with mock.patch.object(Planner, "_situation", patient):
        try:
            return ours(problem, 1, time_limit=limit)
        except ValueError:  # the rung makes no offer
            return None


def _row(seed, number):
    name, problem, peer, seconds = sized(seed, number)
    own = ours(problem)
    forced, rung = best_rung(problem, own) if own.seconds < inf else (inf, "")
    figures = own.note, f"{own.passes:.0f}", f"{own.seconds:.3g}", peer, f"{seconds:.3g}"
    shape = "{:,}×{:,}".format(*problem.A.shape)
    return [number, name, shape, *figures, own.seconds / seconds, rung, own.seconds / forced]


def main(folder):
    seed = int(os.environ.get("REBK_SWEEP_SEED", 0))
    rows = []
    for number in range(int(os.environ.get("REBK_SWEEP_COUNT", 102))):
        rows.append(isolated(_row, seed, number))
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    over_peer, over_rung = (np.array([row[k] for row in rows]) for k in (-3, -1))
    heading = "number, problem, shape, metric, passes, ours s, best peer, its s, ours over it"
    shown = [[f"{it:.2f}" if isinstance(it, float) else it for it in row] for row in rows]
    print_table([*heading.split(", "), "best rung", "ours over it"], shown)
    print(
        f"\nSeed {seed}. Over the best peer: worst {over_peer.max():.2f} (target 2), geometric "
        f"mean {np.exp(np.log(over_peer).mean()):.2f} (target 0.7). Over our best rung: worst "
        f"{over_rung.max():.2f} (target 2.5)."
    )
