"""`submit`."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from rebk_dask.api.named import submit_named
from rebk_dask.api.run import Run
from rebk_dask.formulation.options import VECTORS, Options
from rebk_dask.planning.memory import current_client
from rebk_dask.readers.operators import is_blocks
from rebk_dask.storage.scratch import remove_abandoned_scratch

_MOST_MAPPED_COPY = 2**22


def _snapshot(vector: Any) -> Any:
    if type(vector) in (tuple, list) and len(vector) == 2:  # as bounds are
        return type(vector)(map(_snapshot, vector))
    if isinstance(vector, np.memmap) and vector.nbytes > _MOST_MAPPED_COPY:
        return vector
    return vector.copy() if hasattr(vector, "copy") and not isinstance(vector, PathLike) else vector


def submit(A: Any, b: Any = None, *, name: str | None = None, **keywords: Any) -> Run:
    """Start `solve` in the background, and return at once.

    b and the other vectors are copied. A, a penalty matrix and large memmaps are not, so leave
    them unchanged.

    Parameters
    ----------
    A
        The matrix, as for `solve`.
    b
        The right-hand side, as for `solve`.
    name
        Lets the run outlive this client, so that any other can `attach` to it. It needs a cluster,
        and no ``callback``. The call returns once the workers have all that they need. If the same
        problem has the name already, it attaches to that run.
    **keywords
        Any of those of `solve`.

    Returns
    -------
    Run
        A handle with which to watch the solve, cancel it or wait for it.

    Examples
    --------
    >>> run = submit([[2, 0], [0, 4]], [2, 2])
    >>> run.result().x.round(6)
    array([1. , 0.5])
    """
    copied = {*VECTORS, "bounds"}
    if getattr(keywords.get("penalty"), "ndim", 1) == 1 and not is_blocks(keywords.get("penalty")):
        copied.add("penalty")
    if name is None:
        keywords |= {key: _snapshot(keywords[key]) for key in keywords.keys() & copied}
    options = Options.of(**keywords)
    options = replace(options, client=current_client(options.client, A, b, options.weights))
    remove_abandoned_scratch()
    return Run(A, _snapshot(b), options) if name is None else submit_named(A, b, options, name)
