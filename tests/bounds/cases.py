"""Awkward bounded problems, and an oracle that works in 200 digits."""

from decimal import Decimal, localcontext

import numpy as np
from scipy import optimize

from rebk_dask.planning.bounded import BoundedPlanner
from tests.helpers import with_spectrum

KINDS = "plain", "ill", "deficient", "twins", "positive", "kernel"
#: The reductions that each route may use.
ROUTES = {"auto": None, "active set": ("QR", "dense rows"), "iteration": ()}
_LADDER = BoundedPlanner._ladder


def take_route(name, monkeypatch):
    kept = ROUTES.get(name, (name,))

    def ladder(planner):
        return [rung for rung in _LADDER(planner) if kept is None or rung.name in kept]

    monkeypatch.setattr(BoundedPlanner, "_ladder", ladder)


def bvls(A, b, bounds):
    """SciPy's, which takes no fixed variables."""
    lower, upper = (np.broadcast_to(side, A.shape[1]).astype(float) for side in bounds)
    free, x = lower < upper, np.where(lower < upper, 0, lower)
    box = lower[free], upper[free]
    x[free] = optimize.lsq_linear(A[:, free], b - A @ x, box, "bvls", 1e-15, max_iter=999).x
    return x


def random_box(rng, n):
    lower, upper = -rng.random(n).round(2), rng.random(n).round(2)
    style = rng.integers(5)
    if style < 2:
        return np.zeros(n), np.full(n, np.inf)
    if style > 2:
        shift = rng.standard_normal(n).round(1) * (style == 4)
        lower, upper = lower + shift, np.where(rng.random(n) < 0.1, lower, upper) + shift
        lower[rng.random(n) < 0.3], upper[rng.random(n) < 0.3] = -np.inf, np.inf
    return lower, upper


def awkward(seed):
    """A, b, and the keywords. Dependent columns are exactly so, and multipliers are often zero."""
    rng = np.random.default_rng(seed)
    kind, m, n = KINDS[seed % len(KINDS)], int(rng.integers(1, 25)), int(rng.integers(1, 14))
    A, short = rng.standard_normal((m, n)), min(m, n)
    if kind == "ill":
        A = with_spectrum(m, n, np.logspace(0, -rng.uniform(2, 12), short), rng)
    elif kind == "deficient":
        rank = rng.integers(1, short + 1)
        A = 1.0 * rng.integers(-3, 4, (m, rank)) @ rng.integers(-2, 3, (rank, n))
    elif kind == "twins":
        A = A[:, rng.integers(n, size=n)] * rng.choice([-1, 0, 1, 1, 2], n)
    elif kind == "positive":
        A = 1.0 * (rng.random((m, n)) < 0.4)
    elif kind == "kernel":
        gaps = np.subtract.outer(np.linspace(0, 1, m), np.linspace(0, 1, n))
        A = 1 / (1 + (gaps / rng.uniform(0.05, 0.8)) ** 2)
    lower, upper = random_box(rng, n)
    x = np.clip((4 * rng.standard_normal(n)).round() / 4, lower, upper)
    b = A @ x + rng.choice([0, 0, 1e-9, 1e-3, 1]) * rng.standard_normal(m)
    if rng.random() < 0.3:
        scale = np.exp2(rng.integers(-15, 16, n))
        A, lower, upper = A * scale, lower / scale, upper / scale
    keywords = {"bounds": (lower, upper)}
    if rng.random() < 0.2:
        keywords["damp"] = 10 ** rng.uniform(-6, 0)
    if rng.random() < 0.2:
        keywords["x0"] = rng.standard_normal(n)
    return A, b, keywords


def exactly(A, b, bounds, damp=0.0, x0=None):
    """The minimiser nearest to x0, as the limit of a vanishing pull towards that.

    By Murty's rule, which exchanges the last wrong variable until there is none.
    """
    n, exact = A.shape[1], np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
    with localcontext(prec=200):
        A, b, pull = exact(A), exact(b), Decimal("1e-80")
        lower, upper = (exact(np.broadcast_to(side, n)) for side in bounds)
        G = A.T @ A + np.diag(np.full(n, Decimal(damp) ** 2 + pull))
        c = A.T @ b + pull * exact(np.zeros(n) if x0 is None else x0)
        x, free, zero = exact(np.zeros(n)), np.ones(n, bool), Decimal("1e-110")
        while True:
            x[free] = Decimal(0)
            x[free] = _eliminate(G[np.ix_(free, free)], (c - G @ x)[free])
            g = c - G @ x
            pulled = ~free & ((g > zero) & (x < upper) | (g < -zero) & (x > lower))
            (wrong,) = np.nonzero(pulled | (x < lower) | (x > upper))
            if not len(wrong):
                return x.astype(float)
            k = wrong[-1]
            free[k], x[k] = not free[k], min(max(x[k], lower[k]), upper[k])


def _eliminate(G, c):
    rows = np.column_stack([G, c])
    for k in range(len(c)):
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, -1]
