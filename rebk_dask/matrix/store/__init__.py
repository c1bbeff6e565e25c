"""The prepared store: its layout, and writing and reading one. See docs/store.md."""

from rebk_dask.matrix.store.prepared import PreparedMatrix
from rebk_dask.matrix.store.tiles import StoreTiles

__all__ = ["PreparedMatrix", "StoreTiles"]
