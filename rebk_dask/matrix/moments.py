"""The weighted mean and variance of each column, of a matrix in memory or a Dask array."""

from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from scipy import sparse

from rebk_dask.matrix.parallel import in_parallel
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.numeric import Array

_BLOCK_ENTRIES, _BLOCK_WIDTH = 2**17, 2**10


def moments(X: Any, shares: Array) -> Any:
    """Three rows: the sum of the shares, the means and the variances. Lazy if X is."""
    if not isinstance(X, da.Array):
        return _of_matrix(X, shares, CPU_COUNT)
    lazy, meta = da.from_array(shares, X.chunks[:1]), np.empty((0, 0, 0))
    settings: dict[str, Any] = {"adjust_chunks": {"i": 1}, "new_axes": {"k": 3}, "meta": meta}
    parts = da.blockwise(
        lambda a, w: _of_matrix(a, w, 1)[None], "ikj", X, "ij", lazy, "i", **settings
    )
    return da.reduction(parts, _pool, _pool, axis=0, dtype=float, meta=np.empty((0, 0)))


def _pool(parts: Array, axis: Any, keepdims: bool) -> Array:
    whole = reduce(_pooled, parts)
    return whole[None] if keepdims else whole


def _pooled(first: Array, second: Array) -> Array:
    total = first[0] + second[0]
    share, step = second[0] / np.where(total > 0, total, 1), second[1] - first[1]
    variance = (1 - share) * (first[2] + share * step**2) + share * second[2]
    return np.array([total, first[1] + share * step, variance])


def _of_matrix(X: Any, shares: Array, threads: int) -> Array:
    X = X.to_scipy_sparse() if hasattr(X, "to_scipy_sparse") else X
    found = np.zeros((3, X.shape[1]))
    if not X.shape[0]:
        return found
    if sparse.issparse(X):
        return _of_block(sparse.csr_array(X, dtype=float), shares)
    width = min(X.shape[1], _BLOCK_WIDTH)
    rows, columns = regular_grid(X.shape, (_BLOCK_ENTRIES // width, width))

    def pool_down(j: int) -> None:
        spans, some = map(rows.span, range(len(rows))), columns.span(j)
        found[:, some] = reduce(_pooled, (_of_block(X[span, some], shares[span]) for span in spans))

    in_parallel(pool_down, range(len(columns)), threads)
    return found


def _of_block(block: Any, shares: Array) -> Array:
    """About a first mean, whose own error then shows. So a constant column has no variance."""
    total = shares.sum()
    shares = shares / (total or 1)
    with np.errstate(all="ignore"):
        if sparse.issparse(block):
            block = block.copy()
            block.sum_duplicates()
            means, own = shares @ block, np.repeat(shares, np.diff(block.indptr))
            steps, n = block.data - means[block.indices], len(means)
            stored, error, squares = (
                np.bincount(block.indices, own * steps**k, n) for k in range(3)
            )
            is_full = np.bincount(block.indices, own > 0, n) == np.count_nonzero(shares)
            zeros = np.where(is_full, 0, 1 - stored)
            error, squares = error - zeros * means, squares + zeros * means**2
        else:
            steps = np.array(block, float)
            steps -= (means := shares @ steps)
            error = shares @ steps
            squares = shares @ np.square(steps, out=steps)
        return np.array(
            [np.full(len(means), total), means + error, np.maximum(squares - error**2, 0)]
        )
