"""One REBK iteration at τ = 10 on a 500×250 Gaussian matrix, against a NumPy loop."""

import time
import warnings

import numpy as np

import rebk_dask as rk
from benchmarks.harness import our_row, print_table

TAU, ITERATIONS = 10, 100_000


def numpy_loop(A, b, alpha):
    """Contiguous blocks, scaled and picked beforehand; updates in place."""

    def side(B, purpose):
        blocks = [np.ascontiguousarray(B[i : i + TAU]) for i in range(0, len(B), TAU)]
        squares = np.array([np.vdot(block, block) for block in blocks])
        picks = np.random.default_rng(purpose).choice(
            len(blocks), ITERATIONS, p=squares / squares.sum()
        )
        scaled = [alpha / square * block for block, square in zip(blocks, squares, strict=True)]
        return blocks, scaled, picks.tolist()

    (rows, scaled_rows, row_picks), (columns, scaled_columns, column_picks) = (
        side(A, 0),
        side(A.T, 1),
    )
    x, z = np.zeros(A.shape[1]), b.copy()
    b_parts, z_parts = ([v[i : i + TAU] for i in range(0, len(b), TAU)] for v in (b, z))
    for j, i in zip(column_picks, row_picks, strict=True):
        z -= columns[j].dot(z).dot(scaled_columns[j])
        x -= (rows[i].dot(x) - b_parts[i] + z_parts[i]).dot(scaled_rows[i])
    return x


def _measure():
    warnings.simplefilter("ignore", rk.ConvergenceWarning)
    A, b, x = rk.problems.type2(500, 250)
    alpha = 1 / rk.theory.beta_max(A, block_size=TAU).max

    def ours():
        # An atol that is never met; so we also measure the error at every iteration.
        result = rk.solve(
            A, b, method="rebk", block_size=TAU, reference=x, atol=0, max_iter=ITERATIONS
        )
        assert result.iterations == ITERATIONS
        return result.x

    best = {}
    for name, run in [("ours", ours), ("numpy", lambda: numpy_loop(A, b, alpha))] * 4:
        started = time.perf_counter()
        assert np.allclose(run(), x)
        best[name] = min(best.get(name, np.inf), (time.perf_counter() - started) / ITERATIONS * 1e6)
    return best


def main(folder):
    best = our_row("a million small steps", _measure, seconds=lambda best: best["ours"])
    row = (
        f"{best['ours']:.1f}",
        f"{best['numpy']:.1f}",
        f"{best['numpy'] / best['ours']:.1f}×",
        "3×",
    )
    print_table(["ours, µs an iteration", "NumPy loop", "ratio", "target"], [row])
