"""A stand-in for ``dask.array.linalg.lstsq``."""

import numbers
import os
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import linalg, sparse

from rebk_dask.api.solution import warn_unless_converged
from rebk_dask.errors import InputError, size_text
from rebk_dask.formulation.options import Options
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.matrix.tiles.linear_maps import BlockTiles
from rebk_dask.metrics.factor import factor_bytes
from rebk_dask.numeric import EPS, Array, double, inner, unscaled_cutoff
from rebk_dask.readers.operators import is_blocks, open_blocks
from rebk_dask.solving.run import run
from rebk_dask.storage.scratch import remove_abandoned_scratch
from rebk_dask.submission import computed

_FAN_IN = 4
_OTHER_PROBLEMS = {
    "damp",
    "noise",
    "penalty",
    "bounds",
    "weights",
    "missing",
    "intercept",
    "columns",
    "target",
}


def lstsq(
    a: Any, b: Any, *, rcond: float | None = None, **keywords: Any
) -> tuple[da.Array, da.Array, da.Array, da.Array]:
    """Least squares with the results of ``dask.array.linalg.lstsq``, for any chunking and rank.

    The solve runs at this call. The singular values are left lazy, and take one more pass over
    ``a`` when they are computed.

    Parameters
    ----------
    a
        An array, an operator or a prepared matrix, but not a path.
    b
        A vector, or a matrix with a right-hand side in each column.
    rcond
        Singular values up to this share of the largest count as zero, as in NumPy.
    **keywords
        Those of `solve`, except those that would make it another problem, such as ``damp``.

    Returns
    -------
    x : dask.array.Array
        The minimum-norm solution.
    residuals : dask.array.Array
        The sum of squared residuals for each column of b; of shape (1,) if b is a vector.
    rank : dask.array.Array
        The rank of ``a``.
    s : dask.array.Array
        The singular values, in descending order. If a square of the short side does not fit in
        ``memory_limit``, computing them raises InputError. So does computing ``rank`` then,
        unless the solve found that the rank is full.
    """
    for name in keywords.keys() & _OTHER_PROBLEMS:
        raise InputError(f"lstsq does not take {name}. Use solve.")
    if any(
        isinstance(part, str | os.PathLike) for part in (a if isinstance(a, list | tuple) else [a])
    ):
        raise InputError("lstsq takes an array. For a store use open_matrix; for a file, solve.")
    if isinstance(rcond, numbers.Real) and rcond < 0:  # NumPy's way to ask for the precision
        rcond = EPS
    remove_abandoned_scratch()
    result = run(a, b, Options.of(rcond=rcond, **keywords))
    lazy = _as_dask(a, result.plan.memory_limit)
    warn_unless_converged(result)
    shape, real = (len(result.z), len(result.x)), result.x.real.dtype
    needed, limit = factor_bytes(min(shape), double(lazy.dtype).itemsize), result.plan.memory_limit
    if needed <= limit or result.plan.metric == "QR":
        values = _singular_values(lazy if shape[0] >= shape[1] else lazy.T, real)
    else:
        values = dask.delayed(_refuse)(needed, limit)
    s = da.from_delayed(values, (min(shape),), real)
    if result.plan.rank is None:
        cutoff = unscaled_cutoff(shape, real) if rcond is None else rcond
        rank = (s > cutoff * s[0]).sum()
    else:
        rank = da.asarray(result.plan.rank)
    z = result.z.reshape(shape[0], -1)
    squares = (abs(z) ** 2).sum(axis=0) if isinstance(z, da.Array) else da.from_array(inner(z, z))
    return da.from_array(result.x), squares, rank, s


def _as_dask(a: Any, limit: int) -> da.Array:
    if is_blocks(a):
        tiles = open_blocks(a, "A", lambda block: computed(_as_dask(block, limit)))
        needed = 3 * prod(tiles.shape) * double(tiles.dtype).itemsize
        # An operator is left out of the graph's name, and a closure is not looked into.
        entries = dask.delayed(lambda: _entries(tiles, needed, limit), pure=False)()
        return da.from_delayed(entries, tiles.shape, double(tiles.dtype))
    if isinstance(a, PreparedMatrix):
        return a.to_dask()
    if sparse.issparse(a):
        return da.from_array(sparse.csr_array(a), chunks=(2**16, 2**16), asarray=False, name=False)
    if isinstance(a, da.Array):
        return a
    a = a if hasattr(a, "dtype") else np.asarray(a)
    return da.from_array(_Uncopied(a), name=False, meta=np.empty((0, 0), a.dtype))


def _entries(tiles: BlockTiles, needed: float, limit: int) -> Array:
    if needed > limit:
        _refuse(needed, limit)
    blocks = tiles.tiles.values()
    return np.vstack([part if isinstance(part, np.ndarray) else part.toarray() for part in blocks])


class _Uncopied:
    """Dask copies any array that has a ``copy`` method, even one that is mapped from a file."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, 2

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(self._array[index])


def _refuse(needed: float, limit: int) -> None:
    raise InputError(
        f"The singular values need {size_text(needed)}, and memory_limit is {size_text(limit)}. "
        "x and residuals do not need them. rebk_dask.theory.analyze estimates the extreme ones."
    )


def _singular_values(tall: da.Array, dtype: np.dtype) -> Any:
    """Those of the triangle from a tree of QR factorisations."""
    level = [dask.delayed(_strip_triangle)(*strip) for strip in tall.to_delayed()]
    while len(level) > 1:
        groups = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
        level = [dask.delayed(_triangle)(*group) for group in groups]
    return dask.delayed(linalg.svdvals)(level[0]).astype(dtype)


def _triangle(*rows: Array) -> Any:
    stacked = np.vstack(rows)
    return np.linalg.qr(stacked.astype(double(stacked.dtype)), mode="r")


def _strip_triangle(*chunks: Any) -> Array:
    if not any(map(sparse.issparse, chunks)):
        return _triangle(np.hstack(chunks))
    strip = sparse.hstack(chunks, format="csr")
    triangle, step = np.empty((0, strip.shape[1])), max(strip.shape[1], 256)
    for start in range(0, strip.shape[0], step):  # never dense whole
        triangle = _triangle(triangle, strip[start : start + step].toarray())
    return triangle
