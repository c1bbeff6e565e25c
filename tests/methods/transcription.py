"""The paper's formulas in plain NumPy."""

import numpy as np

from rebk_dask.execution import order


def blocks(length, size):
    return [np.arange(start, min(start + size, length)) for start in range(0, length, size)]


def picks(pieces, purpose, count, seed):
    weights = np.array([np.linalg.norm(piece) ** 2 for piece in pieces])
    return order.sample(weights, order.uniforms(seed, purpose, 0, count))


def transcription(A, b, rows, columns, alpha, count, seed, z0=None):
    """With ``alpha=None``, the projections of RDBK."""
    z, x = b if z0 is None else z0, np.zeros(A.shape[1])
    js = picks([A[:, J] for J in columns], order.COLUMNS, count, seed)
    for j, i in zip(
        js, picks([A[rows_i] for rows_i in rows], order.ROWS, count, seed), strict=True
    ):
        A_J, A_I = A[:, columns[j]], A[rows[i]]
        if alpha is None:
            z = z - A_J @ np.linalg.pinv(A_J, 1e-10) @ z
            x = x - np.linalg.pinv(A_I, 1e-10) @ (A_I @ x - b[rows[i]] + z[rows[i]])
        else:
            z = z - alpha / np.linalg.norm(A_J) ** 2 * A_J @ (A_J.conj().T @ z)
            x = x - alpha / np.linalg.norm(A_I) ** 2 * A_I.conj().T @ (
                A_I @ x - b[rows[i]] + z[rows[i]]
            )
    return z, x


def beta_max(A, rows, columns):
    pieces = [A[index] for index in rows] + [A[:, index] for index in columns]
    return max((np.linalg.norm(piece, 2) / np.linalg.norm(piece)) ** 2 for piece in pieces)
