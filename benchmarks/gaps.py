"""Pixels that each have gaps of their own, beside a loop over `numpy.linalg.lstsq`."""

import time

import numpy as np

import rebk_dask as rk
from benchmarks.harness import our_row, print_table, relative_error


def _measure():
    rng, days = np.random.default_rng(0), np.linspace(0, 4, 200)
    waves = [wave(2 * np.pi * k * days) for k in (1, 2) for wave in (np.sin, np.cos)]
    A, b = np.column_stack([days**0, days, *waves]), rng.standard_normal((200, 100_000))
    b[rng.random(b.shape) < 0.2] = np.nan

    def loop():
        kept = np.isfinite(b.T)
        fits = [np.linalg.lstsq(A[rows], y[rows])[0] for y, rows in zip(b.T, kept, strict=True)]
        return np.transpose(fits)

    seconds, answers = [], []
    for run in (lambda: rk.solve(A, b, missing="drop").x, loop):
        times = []
        for _ in range(3):
            started, x = time.perf_counter(), run()
            times.append(time.perf_counter() - started)
        seconds.append(min(times))
        answers.append(x)
    return *seconds, seconds[1] / seconds[0], relative_error(*answers)


def main(folder):
    figures = our_row("100,000 pixels with gaps", _measure, seconds=lambda figures: figures[0])
    heading = ["200×6 design", "ours, s", "loop, s", "ratio (target 10×)", "difference"]
    print_table(heading, [["100,000 pixels", *(f"{figure:.3g}" for figure in figures)]])
