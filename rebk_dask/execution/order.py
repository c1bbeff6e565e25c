"""The order of the blocks. It depends on the seed alone, never on iterates or schedulers."""

import numpy as np

from rebk_dask.numeric import Array

ROWS, COLUMNS, PROBE, SKETCH, GRAM, BETA = range(6)


def generator(seed: int, *purpose: int) -> np.random.Generator:
    """An independent stream for each purpose, so that methods share their row blocks."""
    return np.random.default_rng([seed, *purpose])


def uniforms(seed: int, purpose: int, start: int, count: int) -> Array:
    """Numbers ``start`` onward of a stream. Batches and restarts thus leave the order alone."""
    bits = np.random.PCG64([seed, purpose])
    return np.random.Generator(bits.advance(start)).random(count)


def sample(weights: Array, draws: Array) -> Array:
    """Blocks with probability in proportion to ``weights``; never one of weight zero."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], draws, side="right")


def shuffled(weights: Array, seed: int, purpose: int) -> Array:
    """One random order of the blocks that are not zero."""
    return generator(seed, purpose).permutation(np.flatnonzero(weights))
