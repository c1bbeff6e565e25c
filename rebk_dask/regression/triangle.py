"""A triangle R with RᵀR = XᵀX, which shows the collinear columns and gives the covariance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rebk_dask.execution import lapack
from rebk_dask.execution.triangles import reduce_rows, triangle_of
from rebk_dask.numeric import Array, Tile, norms, ratio

# Of QR: too few to avoid; too many to confirm a plain loss of rank; too many to afford.
_FREE_FLOPS, _SLOW_FLOPS, _MOST_FLOPS = 1e8, 2e9, 1e11
_SAFE_EIGENVALUE = 1e-5  # of the scaled XᵀX, above which forming it costs no digit that matters
_QR_NOISE, _GRAM_NOISE = 1e-12, 1e-6


def _dense(blocks: Iterator[Tile], height: int) -> Iterator[Array]:
    """Copies of so many rows at a time, which QR may overwrite."""
    for block in blocks:
        for start in range(0, block.shape[0], height):
            part = block[start : start + height]
            yield np.array(part.toarray() if sparse.issparse(part) else part, order="F")


@dataclass(frozen=True, eq=False)
class Triangle:
    R: Array  # of the regressors, and then the target
    noise: float  # the share of a column that R may be wrong by

    @classmethod
    def of(cls, blocks: Callable[[], Iterator[Tile]], rows: int, width: int) -> "Triangle":
        flops = float(rows) * width**2
        if flops > _FREE_FLOPS:
            G = np.zeros((width, width))
            for block in blocks():
                product = block.T @ block
                G += product.toarray() if sparse.issparse(product) else product
            lengths = np.sqrt(G.diagonal())
            G *= np.outer(*[ratio(1.0, lengths)] * 2)
            U, order, rank = lapack.pivoted_cholesky(np.asfortranarray(G), _GRAM_NOISE**2)
            safe = rank and U[rank - 1, rank - 1] ** 2 > _SAFE_EIGENVALUE
            safe = safe and (rank == width or flops > _SLOW_FLOPS)
            if safe or flops > _MOST_FLOPS:
                root = np.zeros((width, width))
                root[:rank, order] = np.triu(U[:rank])
                return cls(triangle_of(root) * lengths, _GRAM_NOISE)
        R = np.zeros((width, width), order="F")
        return cls(reduce_rows(R, _dense(blocks(), max(width, 2**18 // width))), _QR_NOISE)

    def without_collinear(self, floors: Array) -> tuple[Array, Array]:
        """The regressors of which those before leave more than their ``floors``, and their R."""
        floors = np.maximum(floors, self.noise * norms(self.R[:, :-1]))
        R, kept, j = np.asfortranarray(self.R), list(range(len(floors))), 0
        while j < len(kept):
            if abs(R[j, j]) > floors[kept[j]]:
                j += 1
                continue
            del kept[j]
            R = np.delete(R, j, axis=1)
            for i in range(j, R.shape[1]):  # rotations make it a triangle again
                if length := np.hypot(R[i, i], R[i + 1, i]):
                    c, s = R[i : i + 2, i] / length
                    R[i : i + 2, i:] = np.array([[c, s], [-s, c]]) @ R[i : i + 2, i:]
            R = np.triu(R[:-1])
        return np.array(kept, np.int64), R
