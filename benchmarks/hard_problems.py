"""Large problems with no small side, and their minimum-norm solutions by other means than ours."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr, splu


@dataclass
class Hard:
    A: object
    b: np.ndarray
    damp: float = 0.0
    factors: np.ndarray | None = None  # the level of each row, for a panel
    null: object = None  # columns that span the null space, where that is known
    x: np.ndarray | None = None
    fills: bool = False  # its factor would be too large to serve as the reference
    memory_limit: str | None = None

    def least_norm(self, x):
        if self.null is None:
            return x
        overlaps = sparse.csc_array(self.null.T @ self.null)
        return x - self.null @ splu(overlaps).solve(self.null.T @ x)


def _noisy(A, rng):
    return A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(A.shape[0])


def programme(name, fills=False):
    folder = os.environ.get("REBK_DATA") or Path(__file__).parents[2] / "shared" / "data"
    stored = scipy.io.loadmat(Path(folder, "sparse", f"{name}.mat"), simplify_cells=True)["Problem"]
    return Hard(sparse.csr_array(stored["A"]).astype(float), stored["b"].astype(float), fills=fills)


def grid(*sides):
    def along(axis):
        parts = [sparse.eye_array(side) for side in sides]
        parts[axis] = sparse.eye_array(sides[axis] - 1, sides[axis], k=1)
        parts[axis] = parts[axis] - sparse.eye_array(sides[axis] - 1, sides[axis])
        product = parts[0]
        for part in parts[1:]:
            product = sparse.kron(product, part, format="csr")
        return product

    A = sparse.csr_array(sparse.vstack([along(axis) for axis in range(len(sides))], format="csr"))
    A.eliminate_zeros()
    ones = sparse.csc_array(np.ones((A.shape[1], 1)))
    return Hard(A, _noisy(A, np.random.default_rng(0)), null=ones, fills=len(sides) > 2)


def incidence(i, j, n):
    """A row for each edge, from node i to node j."""
    i, j = i[i != j], j[i != j]
    columns = np.column_stack([np.minimum(i, j), np.maximum(i, j)]).astype(np.int32)
    ends = np.arange(len(i) + 1, dtype=np.int32) * 2
    return sparse.csr_array((np.tile([1.0, -1.0], len(i)), columns.ravel(), ends), (len(i), n))


def random_graph(nodes, edges):
    rng = np.random.default_rng(0)
    A = incidence(*rng.integers(nodes, size=(2, edges)), nodes)
    part = connected_components(A.T @ A, directed=False)[1]
    null = sparse.csc_array((np.ones(nodes), (np.arange(nodes), part)))
    return Hard(A, _noisy(A, rng), null=null, fills=True)


def pose_graph(poses=60_000):
    """The Jacobian of a planar walk, with odometry, loop closures and a prior on the first pose."""
    rng = np.random.default_rng(0)
    heading = np.cumsum(rng.choice([-1, 0, 0, 0, 1], poses)) * np.pi / 2
    place = np.cumsum(np.column_stack([np.cos(heading), np.sin(heading)]), axis=0).round()
    order = np.lexsort((np.arange(poses), *place.T))
    again = (place[order[1:]] == place[order[:-1]]).all(axis=1)
    i = np.append(np.arange(poses - 1), order[:-1][again])
    j = np.append(np.arange(1, poses), order[1:][again])
    angle, (dx, dy) = heading[i] + 0.02 * rng.standard_normal(len(i)), (place[j] - place[i]).T
    c, s, edge = np.cos(angle), np.sin(angle), 3 * np.arange(len(i))
    entries = [
        *((0, 3 * i, -c), (0, 3 * i + 1, -s), (0, 3 * i + 2, c * dy - s * dx)),
        *((1, 3 * i, s), (1, 3 * i + 1, -c), (1, 3 * i + 2, -c * dx - s * dy)),
        *((0, 3 * j, c), (0, 3 * j + 1, s), (1, 3 * j, -s), (1, 3 * j + 1, c)),
        *((2, 3 * i + 2, -10 + 0 * c), (2, 3 * j + 2, 10 + 0 * c)),
    ]
    rows = np.concatenate([edge + row for row, _, _ in entries])
    columns, values = (np.concatenate([entry[k] for entry in entries]) for k in (1, 2))
    A = sparse.coo_array((values, (rows, columns)))
    A = sparse.csr_array(sparse.vstack([A, 100 * sparse.eye_array(3, 3 * poses)], format="csr"))
    return Hard(A, A @ rng.standard_normal(3 * poses) + 0.05 * rng.standard_normal(A.shape[0]))


def panel(local, years=False, people=100_000, firms=10_000, periods=8, seed=0, levels=0):
    """Each period a tenth of the people move: to a firm nearby, or to any.

    A third effect is the period, or one of so many ``levels`` at random.
    """
    rng = np.random.default_rng(seed)
    shape = people, periods
    jumps = rng.integers(-5, 6, shape) if local else rng.integers(firms, size=shape)
    jumps *= rng.random(shape) < 0.1
    firm = (rng.integers(firms, size=(people, 1)) + np.cumsum(jumps, axis=1)) % firms
    factors = [np.repeat(np.arange(people), periods), firm.ravel()]
    factors += [np.tile(np.arange(periods), people)] * years
    factors += [rng.integers(levels, size=people * periods)] if levels else []
    factors = np.column_stack([np.unique(f, return_inverse=True)[1] for f in factors])
    starts, (m, ways) = np.append(0, np.cumsum(factors.max(axis=0) + 1)), factors.shape
    columns = (factors + starts[:-1]).astype(np.int32)
    A = sparse.csr_array(
        (np.ones(m * ways), columns.ravel(), np.arange(m + 1, dtype=np.int32) * ways)
    )
    n, way = starts[2], np.repeat(np.arange(ways), np.diff(starts))
    links = sparse.coo_array((np.ones(m), (columns[:, 0], columns[:, 1])), shape=(n, n))
    part = connected_components(links, directed=False)[1]
    null = sparse.csc_array((1.0 - 2 * way[:n], (np.arange(n), part)), (len(way), part.max() + 1))
    if ways > 2:
        null = sparse.hstack([null, np.array([1.0, 0, -1])[way, None]], format="csc")
    return Hard(A, _noisy(A, rng), factors=factors, null=null, fills=levels > 0 or not local)


def bag_of_words(documents=40_000, words=30_000, length=60):
    rng = np.random.default_rng(0)
    frequency = 1 / np.arange(1, words + 1) ** 1.07
    drawn = rng.choice(words, documents * length, p=frequency / frequency.sum())
    places = np.repeat(np.arange(documents), length), drawn
    A = sparse.csr_array((np.ones(len(drawn)), places), shape=(documents, words))
    return Hard(A, _noisy(A, rng), damp=1.0)


def tomography(size=160, angles=60):
    v, u = np.mgrid[1 : -1 : size * 1j, -1 : 1 : size * 1j]
    cells = int(1.45 * size)

    def projection(angle):
        position = (u * np.cos(angle) + v * np.sin(angle)).ravel() * (size - 1) / 2 + cells // 2
        cell, share = position.astype(int), position % 1
        places = np.append(cell, cell + 1), np.tile(np.arange(size**2), 2)
        return sparse.coo_array((np.append(1 - share, share), places), shape=(cells, size**2))

    A = sparse.vstack([projection(a) for a in np.arange(angles) * np.pi / angles], format="csr")
    image = (np.hypot(u / 0.7, v / 0.9) < 1) - 0.5 * (np.hypot(u - 0.2, v) < 0.3)
    b = A @ image.ravel() + 0.3 * np.random.default_rng(0).standard_normal(A.shape[0])
    return Hard(sparse.csr_array(A), b, damp=2.0)


def random_features(rows=20_000, features=6_000, dimension=8):
    """Fourier features of a Gaussian kernel."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((rows, dimension))
    A = points @ (rng.standard_normal((dimension, features)) / np.sqrt(dimension))
    A += rng.uniform(0, 2 * np.pi, features)
    A = np.cos(A, out=A)
    A *= np.sqrt(2 / features)
    b = np.sin(points[:, 0] * points[:, 1]) + 0.1 * rng.standard_normal(rows)
    return Hard(A, b, damp=0.1, memory_limit="400MB")


PROBLEMS = {
    **{name: (programme, name) for name in ("lp_pds_06", "lp_cre_d", "lp_stocfor3", "lp_ken_11")},
    "lp_pds_20": (programme, "lp_pds_20", True),
    "random graph, degree 6": (random_graph, 400_000, 1_200_000),
    "random graph, degree 20": (random_graph, 300_000, 3_000_000),
    "2-D grid": (grid, 600, 450),
    "3-D grid": (grid, 64, 60, 56),
    "pose graph": (pose_graph,),
    "two-way panel, local moves": (panel, True),
    "two-way panel, random moves": (panel, False),
    "three-way panel": (panel, True, True),
    "three-way panel, 5,000 levels": (panel, True, False, 250_000, 20_000, 8, 0, 5000),
    "bag of words": (bag_of_words,),
    "tomography": (tomography,),
    "random features": (random_features,),
}


def normal_equations(problem, shift=0.0, ordering="MMD_AT_PLUS_A"):
    """SuperLU of the short side's Gram matrix, plus ``shift`` times its diagonal. Returns a
    function that takes the next step of iterative refinement, and returns x."""
    A, b, damp = problem.A, problem.b, problem.damp
    wide = A.shape[0] < A.shape[1]
    G = sparse.csc_array(A @ A.T if wide else A.T @ A)
    if damp or shift:
        G = G + sparse.diags_array(damp**2 + shift * np.maximum(G.diagonal(), 1e-8), format="csc")
    factor = splu(G, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    u = np.zeros(G.shape[0])

    def step():
        residual = b - A @ (A.T @ u) if wide else A.T @ (b - A @ u)
        u[:] += factor.solve(residual - damp**2 * u)
        return A.T @ u if wide else u.copy()

    return step


def by_lapack(problem, driver):
    A, b, damp = problem.A, problem.b, problem.damp
    (m, n), A = A.shape, A.toarray() if sparse.issparse(A) else A
    if damp and m < n:
        A = np.hstack([A, damp * np.eye(m)])
    elif damp:
        A, b = np.vstack([A, damp * np.eye(n)]), np.append(b, np.zeros(n))
    return linalg.lstsq(A, b, 1e-12, check_finite=False, lapack_driver=driver)[0][:n]


def solution(problem):
    A, b, damp = problem.A, problem.b, problem.damp
    if not sparse.issparse(A):
        return linalg.solve(A.T @ A + damp**2 * np.eye(A.shape[1]), A.T @ b, assume_a="pos")
    if damp or (problem.fills and problem.null is None):
        return lsmr(A, b, damp, atol=1e-15, btol=1e-15, conlim=0, maxiter=10**5)[0]
    if not problem.fills:
        singular = problem.null is not None or A.shape[0] < A.shape[1]
        step = normal_equations(problem, 1e-13 * singular, "COLAMD")
        return problem.least_norm([step() for _ in range(12)][-1])
    scale, x = 1 / np.sqrt((A**2).sum(axis=0).clip(1)), np.zeros(A.shape[1])
    scaled = sparse.csr_array(A * scale)
    for _ in range(2):
        x += scale * lsmr(scaled, b - A @ x, atol=1e-14, btol=1e-14, conlim=0, maxiter=10**5)[0]
    return problem.least_norm(x)
