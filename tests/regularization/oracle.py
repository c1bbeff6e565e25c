"""Noisy problems, and their paths by dense algebra."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rebk_dask.planning.regularization import PathPlanner
from tests.helpers import with_spectrum


def blur(m, n, width=0.014, level=0.01, seed=0):
    """A, b, the true x and the length of the noise."""
    rows, columns = np.linspace(0, 1, m), np.linspace(0, 1, n)
    A = np.exp(-(((rows[:, None] - columns) / width) ** 2)) / (width * n)
    x = (abs(columns - 0.6) < 0.2) + np.exp(-(((columns - 0.2) / 0.05) ** 2))
    noise = level * np.random.default_rng(seed).standard_normal(m)
    return A, A @ x + noise, x, np.linalg.norm(noise)


def graded(m, n, rng, dtype=float, decades=4, targets=(), rank=None):
    """The same for a random matrix, and an x that is smooth with respect to it."""
    A = with_spectrum(m, n, np.geomspace(1, 10.0**-decades, rank or min(m, n)), rng, dtype)
    x = A.conj().T @ rng.standard_normal((m, *targets))
    clean = A @ x
    noise = rng.standard_normal(clean.shape) * np.abs(clean).std(axis=0) * 0.02
    return A, clean + noise, x, np.linalg.norm(noise, axis=0)


class Exact(NamedTuple):
    solutions: np.ndarray
    residual_norms: np.ndarray
    penalty_norms: np.ndarray
    degrees_of_freedom: np.ndarray
    gcv: np.ndarray
    b_norm: np.ndarray


def exact_path(A, b, strengths, penalty=None, weights=None):
    """For one right-hand side, by the pseudoinverse of each stacked matrix."""
    A, L = (it.toarray() if sparse.issparse(it) else it for it in (A, penalty))
    L = np.eye(A.shape[1]) if L is None else np.diag(L) if L.ndim == 1 else L
    weights = np.ones(len(A)) if weights is None else weights
    kept = (weights > 0) & ~np.isnan(b)
    A, b = (np.sqrt(weights)[:, None] * A)[kept], (np.sqrt(weights) * b)[kept]
    rows = []
    for strength in strengths:
        inverse = np.linalg.pinv(np.vstack([A, strength * L]), rtol=1e-13)[:, : len(A)]
        x, freedom = inverse @ b, np.einsum("ij,ji", A, inverse).real
        residual = np.linalg.norm(b - A @ x)
        score = residual / max(len(A) - freedom, 1e-300)
        rows.append((x, residual, np.linalg.norm(L @ x), freedom, score, np.linalg.norm(b)))
    return Exact(*map(np.array, zip(*rows, strict=True)))


def assert_is_exact(path, exact, column=(), freedom=1e-6):
    """Each solution is as good as it says, and each figure as good as its solution."""
    own = {
        name: getattr(path, name)[(..., *column)]
        for name in (*Exact._fields[:4], "error_estimates")
    }
    errors = np.linalg.norm(own["solutions"] - exact.solutions, axis=1)
    errors /= np.linalg.norm(exact.solutions, axis=1)
    allowed = 3 * np.maximum(own["error_estimates"], 1e-9)
    assert (errors <= allowed).all(), (errors / allowed, path.result.plan)
    for name, floor in ("residual_norms", 1e-2 * exact.b_norm.max()), ("penalty_norms", 0):
        off = np.abs(own[name] - (value := getattr(exact, name))) / (value + floor)
        assert (off <= 1e-5 + 1e3 * allowed).all(), (name, off)
    off = np.abs(own["degrees_of_freedom"] - exact.degrees_of_freedom)
    assert (off <= freedom * (1 + np.sqrt(exact.degrees_of_freedom))).all(), off


def take(route, monkeypatch):
    """One of "QR", "Gram" and "iteration"."""
    if route == "iteration":
        monkeypatch.setattr(PathPlanner, "_decomposition", lambda _: (None, np.inf))
    elif route == "Gram":
        monkeypatch.setattr("rebk_dask.planning.regularization._QUICK_QR", 0)
