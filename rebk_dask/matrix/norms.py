"""Row and column norms. Computing them is also where NaN and infinity are caught."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError, data_error
from rebk_dask.matrix.narrow import ScaledTile, by_columns, in_blocks, is_compact, widened
from rebk_dask.numeric import Array, Tile, double, norm, norms


@dataclass(frozen=True, eq=False)
class Norms:
    rows: Array  # empty where the rows are streamed
    columns: Array

    @property
    def transposed(self) -> "Norms":
        return Norms(self.columns, self.rows)

    @property
    def frobenius(self) -> float:
        return norm(self.rows if 0 < len(self.rows) <= len(self.columns) else self.columns)


def not_finite(name: str, value: complex, where: str) -> InputError:
    kind, remedy = "infinity", "Remove or replace it."
    if gap := bool(np.isnan(value)):
        kind, remedy = "NaN", "Null, masked and fill values are read as NaN."
    return data_error(f"{{name}} holds {kind} at {where} (counting from 0). {remedy}", name, gap)


def gap_rows(tile: Tile) -> Array:
    """Whether each row holds a NaN. An operator has no gaps."""
    tile = tile.values if isinstance(tile, ScaledTile) else tile
    if isinstance(tile, np.ndarray) and tile.dtype.kind in "fc":
        return np.asarray(np.isnan(tile).any(axis=1))
    gaps = np.zeros(tile.shape[0], bool)
    if sparse.issparse(tile) and np.isnan(tile.data).any():
        entries = tile.tocoo()
        gaps[entries.row[np.isnan(entries.data)]] = True
    return gaps


def without_rows(tile: Tile, rows: Array) -> Tile:
    """With zeros in these rows, whatever they held."""
    if not rows.any():
        return tile
    if isinstance(tile, ScaledTile):
        return replace(tile, values=without_rows(tile.values, rows))
    if not sparse.issparse(tile):
        return np.where(rows[:, None], tile.dtype.type(0), tile)
    tile = sparse.csr_array(tile, copy=True)
    tile.data[np.repeat(rows, np.diff(tile.indptr))] = 0
    return tile


def tile_norms(tile: Tile, origin: tuple[int, int]) -> Norms:
    """The norms of a tile whose first entry is at ``origin`` in A."""
    with np.errstate(all="ignore"):
        found = _sparse_norms(tile) if sparse.issparse(tile) else _dense_norms(tile)
    if not (np.isfinite(found.rows).all() and np.isfinite(found.columns).all()):
        entries = sparse.coo_array(widened(tile))
        bad = np.flatnonzero(~np.isfinite(entries.data))
        if not bad.size:
            raise data_error(
                "The norm of {name} overflows double precision. Scale {name} down.", "A"
            )
        row, column = int(entries.row[bad[0]]) + origin[0], int(entries.col[bad[0]]) + origin[1]
        raise not_finite("A", entries.data[bad[0]], f"row {row}, column {column}")
    return found


def _dense_norms(tile: Tile) -> Norms:
    if is_compact(tile) and by_columns(tile):
        return _dense_norms(tile.T).transposed
    if is_compact(tile):
        rows, columns = np.empty(tile.shape[0]), np.zeros(tile.shape[1])
        for some, block in in_blocks(tile):
            rows[some], columns = norms(block.T), np.hypot(columns, norms(block))
        return Norms(rows, columns)
    tile = tile.astype(double(tile.dtype), copy=False)
    return Norms(norms(tile.T), norms(tile))


def _sparse_norms(tile: Tile) -> Norms:
    if tile.format == "csc":
        return _sparse_norms(tile.T).transposed
    tile, (height, width) = tile.tocsr(), tile.shape
    sizes = np.abs(tile.data).astype(np.float64, copy=False)
    least = sizes.min(initial=1.0) or sizes[sizes > 0].min(initial=1.0)
    if least > 1e-140 and sizes.max(initial=0) < 1e140:
        squares = sparse.csr_array((np.square(sizes, sizes), tile.indices, tile.indptr), tile.shape)
        return Norms(np.sqrt(squares @ np.ones(width)), np.sqrt(squares.T @ np.ones(height)))
    found = Norms(np.zeros(height), np.zeros(width))
    for lengths, index in zip((found.rows, found.columns), tile.tocoo().coords, strict=True):
        np.hypot.at(lengths, index, sizes)
    return found
