"""Problems drawn at random: a pattern or spectrum, a shape, a rank, column scales and damping.

A seed fixes all of those. ``size`` scales the number of entries, about in proportion.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from benchmarks import hard_problems
from benchmarks.hard_problems import Hard, incidence


def _rows_of(columns, n, rng):
    m, length = columns.shape
    arrays = rng.standard_normal(columns.size), columns.ravel(), np.arange(m + 1) * length
    return sparse.csr_array(arrays, shape=(m, n))


def _shape(rng, size, lengths, aspects):
    length = int(np.exp(rng.uniform(*np.log(lengths))))
    m = int(1e6 * size / length)
    return m, int(m / np.exp(rng.uniform(*np.log(aspects)))), length


def uniform(rng, size):
    m, n, length = _shape(rng, size, (4, 60), (1.5, 100))
    return _rows_of(rng.integers(n, size=(m, length)), n, rng)


def power_law(rng, size):
    m, n, length = _shape(rng, size / 2, (8, 60), (2, 30))
    frequency = np.arange(1, n + 1) ** -rng.uniform(0.5, 1.1)
    return _rows_of(rng.choice(n, (m, length), p=frequency / frequency.sum()), n, rng)


def banded(rng, size):
    m, n, length = _shape(rng, size, (3, 30), (1.2, 10))
    width = length * rng.choice([1, 3, 20])
    columns = np.arange(m)[:, None] * n // m + rng.integers(width, size=(m, length))
    return _rows_of(columns % n, n, rng)


def blocks(rng, size):
    """Independent blocks and a few linking columns, as in a linear programme."""
    m, n, length = _shape(rng, size / 2, (3, 8), (1.5, 4))
    width, links = rng.choice([30, 300]), rng.choice([10, 300])
    columns = (np.arange(m) * n // m // width * width)[:, None]
    columns = columns + rng.integers(width, size=(m, length))
    linked = rng.random(m) < 0.1
    columns[linked, 0] = rng.integers(links, size=linked.sum())
    return _rows_of(columns % n, n, rng)


def mesh(rng, size):
    dimensions = rng.choice([2, 3])
    side = (6e4 * size) ** (1 / dimensions)
    return hard_problems.grid(*(side * rng.uniform(0.7, 1.4, dimensions)).astype(int)).A


def stencil(rng, size):
    """Second differences, with values seen at some of the points."""
    gradient = hard_problems.grid(*[int(np.sqrt(2e4 * size))] * 2).A
    n = gradient.shape[1]
    seen = sparse.eye_array(n, format="csr")[rng.random(n) < rng.choice([0.01, 0.3])]
    return sparse.vstack([gradient.T @ gradient, seen], format="csr")


def random_graph(rng, size):
    edges = int(5e5 * size)
    n = int(edges / rng.choice([2, 4, 10, 30]))
    return incidence(*rng.integers(n, size=(2, edges)), n)


def nearest_neighbours(rng, size):
    n, count = int(4e4 * size), rng.choice([3, 8])
    points = rng.random((n, rng.choice([2, 3, 6])))
    near = KDTree(points).query(points, count + 1)[1][:, 1:]
    return incidence(np.repeat(np.arange(n), count), near.ravel(), n)


def panel(rng, size):
    people, third = int(3e4 * size), rng.choice([0, 0, 500])
    firms, periods = people // rng.choice([5, 30]), rng.choice([4, 10])
    local, seed = rng.random() < 0.5, rng.integers(2**30)
    return hard_problems.panel(local, False, people, firms, periods, seed, third).A


def tomography(rng, size):
    return hard_problems.tomography(int(100 * size**0.4), int(rng.choice([30, 120]) * size**0.2)).A


def _gaussian(rng, size, aspects=(3, 1000)):
    aspect = np.exp(rng.uniform(*np.log(aspects)))
    n = int(np.sqrt(1e7 * size / aspect))
    return rng.standard_normal((int(n * aspect), n))


def _with_spectrum(A, values, rng):
    return (A * values) @ np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]


def gaussian(rng, size):
    return _gaussian(rng, 3 * size)


def nearly_square(rng, size):
    return _gaussian(rng, size / 3, (1.02, 2))


def geometric_spectrum(rng, size):
    kappa, A = 10 ** rng.uniform(0.5, 6), _gaussian(rng, size)
    return _with_spectrum(A, np.geomspace(1, 1 / kappa, A.shape[1]), rng)


def few_large_values(rng, size):
    count, A = rng.choice([3, 30]), _gaussian(rng, 2 * size)
    return _with_spectrum(A, np.maximum(1, count / np.arange(1, A.shape[1] + 1)) ** 2, rng)


def low_rank(rng, size):
    share, A = rng.uniform(0.1, 0.9), _gaussian(rng, size)
    return _with_spectrum(A, np.arange(A.shape[1]) < share * A.shape[1], rng)


KINDS = [
    *(uniform, uniform, power_law, banded, blocks, mesh, stencil, random_graph),
    *(nearest_neighbours, panel, tomography),
    *(gaussian, nearly_square, geometric_spectrum, geometric_spectrum, few_large_values, low_rank),
]


def draw(seed, number, size):
    """Its name, and the problem without its solution. The kinds take turns."""
    rng, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
    wide, scaled, repeated, damped, weighted = rng.random(5) < (0.3, 0.25, 0.15, 0.25, 0.15)
    damped |= kind is tomography
    damp, spread, order = 10 ** rng.uniform(-2, -0.5), rng.uniform(0.3, 1), rng.choice([*"CCF"])
    A, words = kind(rng, size), [kind.__name__.replace("_", " ")]
    if repeated:
        copies = A[:, rng.choice(A.shape[1], 5)]
        A = sparse.hstack([A, copies], "csr") if sparse.issparse(A) else np.hstack([A, copies])
    if scaled:
        A = A * 10 ** rng.uniform(-spread, spread, A.shape[1])
    if weighted:
        A = A * 10 ** rng.uniform(-spread / 2, spread / 2, (A.shape[0], 1))
    A = A.T if wide else A
    if sparse.issparse(A):
        A = sparse.csr_array(A)
        A.sum_duplicates()
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    else:
        A = np.asarray(A, order=order)
    marks = {"scaled": scaled, "weighted": weighted, "repeated": repeated, "damped": damped}
    words += [word for word, holds in marks.items() if holds]
    words += [f"{order} order"] * (not sparse.issparse(A))
    typical = np.sqrt((A**2).sum() / min(A.shape))
    b = A @ rng.standard_normal(A.shape[1])
    b += rng.choice([0, 0.01, 0.3]) * b.std() * rng.standard_normal(len(b))
    return ", ".join(words), replace(Hard(A, b), damp=damp * typical * damped)
