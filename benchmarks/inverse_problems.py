"""Inverse problems, each with a solution that is known or certified without our solver's word."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

import rebk_dask as rk
from benchmarks import hard_problems
from benchmarks.workloads import Workload


@dataclass
class Inverse:
    A: object
    b: np.ndarray
    x: np.ndarray
    damp: float = 0.0
    L: object = None


def mixtures(path, rows, columns):
    """A store of positive entries. b is built from the optimality conditions of an x that is half
    zeros."""
    rng = np.random.default_rng(0)
    A, x = rng.random((rows, columns)), np.maximum(rng.standard_normal(columns), 0)
    gradient = -np.sqrt(rows) * rng.random(columns) * (x == 0)
    G, residual = A.T @ A, rng.standard_normal(rows)
    for _ in range(2):
        residual += A @ np.linalg.solve(G, gradient - A.T @ residual)
    rk.prepare(A, path)
    return Workload(path, A @ x + residual, x)


def _blurred(size, image):
    return ndimage.gaussian_filter(image.reshape(size, size), 2.0, mode="constant").ravel()


def blur(size):
    both = partial(_blurred, size)  # it is symmetric
    return LinearOperator((size**2, size**2), both, both, dtype=float)


def deblurring(size=512, damp=0.05):
    """Discs and stars on a black sky, blurred and noisy."""
    rng, (v, u) = np.random.default_rng(0), np.mgrid[0 : 1 : size * 1j, 0 : 1 : size * 1j]
    discs = rng.random((30, 4)) * [1, 1, 0.09, 1]
    image = sum(light * (np.hypot(u - p, v - q) < radius) for p, q, radius, light in discs)
    image = image.ravel() + 20 * rng.random(size**2) * (rng.random(size**2) < 1e-3)
    A = blur(size)
    b = A @ image + 0.01 * rng.standard_normal(size**2)
    x = rk.solve(A, b, damp=damp, bounds=(0, np.inf), rtol=1e-10).x
    # The objective is damp²-strongly convex, so the projected gradient bounds the error.
    gradient = A.T @ (A @ x - b) + damp**2 * x
    projected = np.where(x > 0, gradient, np.minimum(gradient, 0))
    assert x.min() >= 0 and np.linalg.norm(projected) / damp**2 < 1e-8 * np.linalg.norm(x)
    return Inverse(A, b, x, damp)


def gradient_matrix(size):
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    same = sparse.eye_array(size)
    return sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)], format="csr")


def stacked(problem):
    zeros = np.zeros(problem.L.shape[0])
    return sparse.vstack([problem.A, problem.L], format="csr"), np.append(problem.b, zeros)


def tomography(size=256, angles=90):
    scan = hard_problems.tomography(size, angles)
    problem = Inverse(scan.A, scan.b, None, L=3 * gradient_matrix(size))
    problem.x = lsqr(*stacked(problem), atol=1e-15, btol=1e-15, conlim=0)[0]
    return problem


def two_views(n=100_000):
    """A signal seen through a mask and through a filter. Its condition number is about 3."""
    rng = np.random.default_rng(0)
    mask, response = rng.uniform(1, 4, (2, n))

    def forward(x):
        return np.append(mask * x.ravel(), response * fft.dct(x.ravel(), norm="ortho"))

    def adjoint(y):
        return mask * y.ravel()[:n] + fft.idct(response * y.ravel()[n:], norm="ortho")

    A, b = LinearOperator((2 * n, n), forward, adjoint, dtype=float), rng.standard_normal(2 * n)
    return Inverse(A, b, lsqr(A, b, atol=1e-15, btol=1e-15)[0])
