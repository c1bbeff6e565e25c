"""Both products over many strips whose tiles are raw files, without a return to Python."""

import numpy as np
from numba import njit, types

from rebk_dask.compiled.products import axpys, by_rows, dots
from rebk_dask.host import READ_FLAGS
from rebk_dask.numeric import Array

_open = types.ExternalFunction("open", types.intc(types.intp, types.intc))
_read = types.ExternalFunction("read", types.intp(types.intc, types.intp, types.intp))
_close = types.ExternalFunction("close", types.intc(types.intc))


@njit(nogil=True, cache=True)
def both(
    tables: Array,
    paths: Array,
    nbytes: int,
    bounds: Array,
    transposed: bool,
    like: Array,
    p: Array,
    w: Array,
    g: Array,
) -> int:
    """Strip s has the table ``tables[s]`` and the part ``bounds[s]:bounds[s + 1]`` of w.

    A tile with a path, which is the address of a C string, is first read to its own address.
    Returns the number of strips done: it stops at a file that does not give exactly ``nbytes``.
    """
    for s in range(len(tables)):
        for t in range(tables.shape[1]):
            if paths[s, t]:
                descriptor = _open(paths[s, t], np.intc(READ_FLAGS))
                if descriptor < 0:
                    return s
                found = _read(descriptor, tables[s, t, 0], nbytes + 1)
                _close(descriptor)
                if found != nbytes:
                    return s
        part = w[:, bounds[s] : bounds[s + 1]]
        if transposed:
            axpys(tables[s], like, p, part)
            dots(tables[s], like, part, g)
        else:
            by_rows(tables[s], like, p, part, g)
    return len(tables)
