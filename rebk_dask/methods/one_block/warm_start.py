"""A first x from a sample of the rows: the x-chain with z = 0, and steps that allow for noise.

On a very tall matrix it gets below the level of the noise in b within a share of a pass. Two chains
run side by side, from the two ends of A, and their mean has less of that noise.
"""

from typing import Any

import numpy as np

from rebk_dask.execution import order
from rebk_dask.execution.graph import Graph
from rebk_dask.execution.products import BothProducts
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.methods.system import System
from rebk_dask.numeric import Array, inner, norm, ratio

_MOST_PASSES = 0.25  # for each chain
_FEWEST_STEPS = 8
_LEAST_GAIN = 0.15  # the share of the squared error that a step must remove
#: The probe is shortened by about this much at most, so that enough of it is left to show the
#: spectrum. No step is longer than 1 over the block's mean eigenvalue, so a direction with a tiny
#: singular value keeps its share of the probe.
_PROBE_SHRINKS = 30


def can_help(system: System) -> bool:
    """A step needs about as many rows as there are columns."""
    (m, n), A = system.A.shape, system.A
    enough = _MOST_PASSES * m >= _FEWEST_STEPS * max(n, A.matrix.grid[0].largest)
    return (
        enough
        and not (system.wide or system.streamed)
        and A.holds_strips
        and not system.x0.any()
        and not (A.matrix.source.sparse or A.matrix.matrix_free)
    )


def from_sampled_rows(system: System, probe: Array) -> tuple[Array, Array]:
    """x, and ``probe`` (one column or none) moved towards a solution of A e = 0."""
    A, k = system.A, system.b.shape[1]
    rows, columns = A.matrix.grid
    stored = len(A.matrix.source.grid[0])
    count = int(_MOST_PASSES * stored)
    shuffled = order.generator(system.seed, order.ROWS).permutation(count)
    chains = [(shuffled + first).tolist() for first in (0, stored - count) if count]
    if not chains:
        return system.x0, probe

    def build(graph: Graph) -> list[Any]:
        outputs = []
        for strips in chains:
            home = next(home for home, own in A.shares(A.strip_bytes) if strips[0] in own)
            tiles, span = graph.tiles(A.matrix, strips, range(len(columns))), rows.span
            data = [(s, system.b[span(s)], system.norms.rows[span(s)]) for s in strips]
            outputs.append(graph.task("x-step", _steps, tiles, data, probe, home=home))
        return outputs

    ends, counts = zip(*A.runner.run(build), strict=True)
    A.runner.fetched += sum(A.strip_bytes[s[:n]].sum() for s, n in zip(chains, counts, strict=True))
    mean = np.mean(ends, axis=0)
    return np.ascontiguousarray(mean[:, :k]), mean[:, k:]


def _steps(A: TiledMatrix, data: list[tuple[int, Array, Array]], probe: Array) -> tuple[Array, int]:
    """x beside the probe, and how many strips were read. Each comes with its b and row norms."""
    n, k = A.shape[1], data[0][1].shape[1]
    x = np.hstack([np.zeros((n, k), probe.dtype), probe])
    least, helped, block, count = np.full(k, np.inf), np.zeros(k, bool), _Block(x), 0
    for strip, b, row_norms in data:
        count += 1
        block.add(Panel(A, A.grid[0].span(strip)), b, row_norms)
        if block.height < n:
            continue
        move, signal = block.move()
        # Each block is new to x, so its residual shows honestly whether the steps are helping.
        share = ratio(block.squares[:k], block.b_squares)
        falling = share < (1 - _LEAST_GAIN) * least
        explained = ratio(signal, block.squares)[:k]
        averaging = (explained > _LEAST_GAIN) & (explained < 1 - _LEAST_GAIN)
        going = falling | (averaging & (share < (1 + _LEAST_GAIN) * least))
        if not going.any():
            break
        helped |= share < 1 - _LEAST_GAIN
        least = np.minimum(least, share)
        probing = [_PROBE_SHRINKS * norm(x[:, k:]) > norm(probe)] * probe.shape[1]
        x = x + move * ratio(signal, inner(move, move)) * np.append(going, probing)
        block = _Block(x)
    x[:, :k] *= helped
    return x, count


class _Block:
    """Sums over the rows B of one step, with r = b − Bx."""

    def __init__(self, x: Array) -> None:
        self._products, self._shape, self._dtype = BothProducts(-x), x.shape, x.dtype
        self.height, self._frobenius_square = 0, 0.0
        self.squares = self._noise = np.zeros(x.shape[1])
        self.b_squares: Any = 0.0

    def add(self, panel: Panel, b: Array, row_norms: Array) -> None:
        r = np.zeros((len(b), self._shape[1]), self._dtype)
        r[:, : b.shape[1]] = b
        self._products.add(panel, r)
        weighted = row_norms[:, None] * r
        self.height += len(b)
        self.squares, self._noise = (
            self.squares + inner(r, r),
            self._noise + inner(weighted, weighted),
        )
        self.b_squares = self.b_squares + inner(b, b)
        self._frobenius_square += row_norms @ row_norms

    def move(self) -> tuple[Array, Array]:
        """Bᴴr, and the part of ‖r‖² that the error in x explains.

        Pure noise would give ‖Bᴴr‖² = Σ ‖row‖² r². The error adds about the mean eigenvalue of BᴴB
        times its part of ‖r‖².
        """
        move = self._products.total()
        excess = ratio(inner(move, move) - self._noise, self._frobenius_square / self._shape[0])
        return move, np.clip(excess, 0, self.squares)
