"""Keeping pieces until the shape of their matrix is known."""

import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask import host
from rebk_dask.errors import writing
from rebk_dask.matrix.csr import nbytes_of
from rebk_dask.numeric import Tile
from rebk_dask.readers.common.context import Context
from rebk_dask.result.files import save_npy
from rebk_dask.storage.scratch import require_scratch_room


class Spool:
    """In memory up to a share of the limit, and then in scratch files."""

    def __init__(self, context: Context) -> None:
        self._room = context.share * context.memory_limit // 4
        self._scratch, self._folder = context.scratch, ""
        self._pieces: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def add(self, key: Any, piece: Tile) -> None:
        with self._lock:
            self._room -= nbytes_of(piece)
            if self._room >= 0:
                self._pieces[key] = piece
                return
            self._folder = self._folder or self._scratch()
            suffix = "npz" if sparse.issparse(piece) else "npy"
            self._pieces[key] = path = os.path.join(self._folder, f"{len(self._pieces)}.{suffix}")
        require_scratch_room(nbytes_of(piece))
        with writing(path):
            if sparse.issparse(piece):
                sparse.save_npz(path, piece, compressed=False)
            else:
                save_npy(path, piece)

    def drain(self) -> Iterator[tuple[Any, Tile]]:
        for key in sorted(self._pieces):
            piece = self._pieces.pop(key)
            if isinstance(path := piece, str):
                piece = sparse.load_npz(path) if path.endswith(".npz") else np.load(path)
                host.patiently(os.remove, path)
            yield key, piece
