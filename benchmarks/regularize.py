"""What a path of strengths costs beside single solves, and how well its rules choose.

The error of an image is its distance from the true one. That of a model is the distance of its
predictions, on new rows, from what those rows would hold without noise.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import rebk_dask as rk
from benchmarks import hard_problems
from benchmarks.harness import isolated, print_table

LEVELS = 0.001, 0.01, 0.05
NAMED = 20  # strengths, from a third of the best to thirty times it


@dataclass
class Noisy:
    clean: np.ndarray
    given: Callable[[np.ndarray], dict[str, Any]]  # the keywords for a noisy b
    error: Callable[[np.ndarray], float]


def _phantom(size):
    v, u = np.mgrid[1 : -1 : size * 1j, -1 : 1 : size * 1j]
    image = (np.hypot(u / 0.7, v / 0.9) < 1) - 0.5 * (np.hypot(u - 0.2, v) < 0.3)
    return (image + 0.5 * np.exp(-30 * ((u + 0.3) ** 2 + (v - 0.4) ** 2))).ravel()


def _of_an_image(A, image):
    return Noisy(A @ image, lambda b: {"A": A, "b": b}, lambda x: np.linalg.norm(x - image))


def tomography(folder, size=96):
    return _of_an_image(hard_problems.tomography(size, 120).A, _phantom(size))


def deblurring(folder, size=128):
    gains = np.exp(-2 * (1.5 * np.pi * np.arange(size) / (2 * size)) ** 2)

    def blur(x):
        spectrum = fft.dctn(x.reshape(size, size), norm="ortho")
        return fft.idctn(np.outer(gains, gains) * spectrum, norm="ortho").ravel()

    return _of_an_image(LinearOperator((size**2,) * 2, blur, blur, dtype=float), _phantom(size))


def random_features(folder, rows=20_000, features=1_500, dimension=4):
    rng = np.random.default_rng(0)
    W, phases = rng.standard_normal((dimension, features)), rng.uniform(0, 2 * np.pi, features)
    points = rng.uniform(-1, 1, (rows + 5000, dimension))
    A, y = np.cos(points @ W + phases), np.sin(2 * points).prod(axis=1) + np.cos(points[:, 0])
    error = lambda x: np.linalg.norm(A[rows:] @ x - y[rows:])  # noqa: E731
    return Noisy(y[:rows], lambda b: {"A": A[:rows], "b": b}, error)


def table(folder, rows=50_000, columns=200):
    """Parquet, with columns as correlated as the channels of a spectrometer."""
    rng, channels = np.random.default_rng(0), np.linspace(0, 1, columns)
    mixing = np.exp(-(((channels[:, None] - channels) / 0.03) ** 2))
    A = rng.standard_normal((rows + 5000, columns)) @ mixing
    y, path = A @ rng.standard_normal(columns), Path(folder, "table.parquet")

    def given(b):
        pd.DataFrame(A[:rows]).add_prefix("channel ").assign(y=b).to_parquet(path)
        return {"A": path, "target": "y"}

    return Noisy(y[:rows], given, lambda x: np.linalg.norm(A[rows:] @ x - y[rows:]))


def _marked(value, most, layout=".0f"):
    return f"{value:{layout}} ({most:{layout}})" + ", **missed**" * bool(value > most)


def _row(problem, level):
    noise = np.random.default_rng(1).standard_normal(len(problem.clean))
    noise *= level * np.linalg.norm(problem.clean) / np.linalg.norm(noise)
    given = problem.given(problem.clean + noise)
    by_gcv = rk.regularize(**given)
    by_noise = rk.regularize(**given, rule="discrepancy", noise=np.linalg.norm(noise))
    around = by_gcv.strength * np.geomspace(0.1, 100, 37)
    errors = list(map(problem.error, rk.regularize(**given, strengths=around, rtol=1e-3).solutions))
    best = around[np.argmin(errors)]
    named = rk.regularize(**given, strengths=best * np.geomspace(1 / 3, 30, NAMED))
    weakest, chosen = (rk.solve(**given, damp=s) for s in (named.strengths[0], by_gcv.strength))
    assert all(it.converged for it in (by_gcv, by_noise, named, weakest, chosen))
    allowed = 3 * (chosen.error_estimate + by_gcv.result.error_estimate)
    assert np.linalg.norm(chosen.x - by_gcv.x) <= allowed * np.linalg.norm(chosen.x)
    return [
        f"{100 * level:g} %",
        _marked(named.passes, 1.3 * weakest.passes + 5),
        _marked(by_gcv.passes, 2 * chosen.passes + 10),
        f"{by_gcv.result.elapsed:.2f} / {chosen.elapsed:.2f}",
        *(_marked(problem.error(it.x) / min(errors), 1.3, ".2f") for it in (by_gcv, by_noise)),
    ]


def _rows(make, folder):
    warnings.filterwarnings("ignore", "The rule")  # as it is for strengths that are all too strong
    problem, rows = make(folder), []
    for level in LEVELS:
        rows.append([make.__name__.replace("_", " "), *_row(problem, level)])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return rows


def paths(folder, problems=(tomography, deblurring, random_features, table)):
    heading = "problem", "noise", f"passes for {NAMED} strengths", "passes with defaults"
    heading += "its s / one solve's", "GCV's error over the best", "discrepancy's"
    print_table(heading, [row for make in problems for row in isolated(_rows, make, folder)])
    print("\nThe most that is wanted is in brackets.")


def _ridge(name, rows=200_000, columns=1_000):
    from sklearn.linear_model import RidgeCV

    from rebk_dask.estimators import LeastSquares

    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e-3, columns)
    X, coef = rng.standard_normal((rows + 5000, columns)), rng.standard_normal(columns)
    X *= sizes
    y = X @ coef + 3
    noisy = y[:rows] + 3 * rng.standard_normal(rows)
    model = LeastSquares("gcv") if name == "ours" else RidgeCV(np.geomspace(1e-2, 1e4, NAMED))
    started = time.perf_counter()
    model.fit(X[:rows], noisy)
    seconds = time.perf_counter() - started
    return seconds, model.alpha_, np.sqrt(np.mean((model.predict(X[rows:]) - y[rows:]) ** 2))


def ridge(folder):
    found = {name: isolated(_ridge, name) for name in ("ours", "RidgeCV")}
    rows = [[name, *(f"{it:.4g}" for it in figures)] for name, figures in found.items()]
    print_table(["200,000×1,000", "seconds", "alpha", "error of predictions"], rows)
    print(f"\nOurs is {found['RidgeCV'][0] / found['ours'][0]:.1f}× as fast (target 5×).")


def main(folder):
    paths(folder)
    ridge(folder)


SECTIONS = {
    "regularize": main,
    "regularize-images": partial(paths, problems=(tomography, deblurring)),
    "regularize-models": partial(paths, problems=(random_features, table)),
    "regularize-ridge": ridge,
}
