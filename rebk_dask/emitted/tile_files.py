"""Both products over many strips whose tiles are raw files, without a return to Python."""

import numpy as np

from rebk_dask.emitted.code import Code, Value
from rebk_dask.emitted.dense import TABLE_ENTRY, Products, addresses
from rebk_dask.emitted.machine import run
from rebk_dask.host import READ_FLAGS
from rebk_dask.numeric import Array


def _both(
    code: Code,
    tables: Value,
    strips: Value,
    across: Value,
    paths: Value,
    nbytes: Value,
    bounds: Value,
    *vectors: Value,
    dtype: np.dtype,
    transposed: bool,
) -> Value:
    p, w, g = ([*vectors[first : first + 2]] for first in (0, 2, 4))
    for s in code.loop(0, strips):
        for tile in code.loop(s * across, (s + 1) * across):
            path = code.load_integer(paths + tile * 8)
            with code.when(path.compared("!=", 0)):
                descriptor = code.call("open", "iwi", path, READ_FLAGS)
                with code.when(descriptor.compared("<", 0)):
                    code.finish(s)
                address = code.load_integer(tables + tile * TABLE_ENTRY)
                found = code.call("read", "wiww", descriptor, address, nbytes + 1)
                code.call("close", "ii", descriptor)
                with code.when(found.compared("!=", nbytes)):
                    code.finish(s)
        start, stop = (code.load_integer(bounds + place * 8) for place in (s, s + 1))
        part = [vector + start * 8 for vector in w]
        products = Products(code, tables + s * across * TABLE_ENTRY, across, dtype)
        if transposed:
            products.axpys(p, part)
            products.dots(part, g)
        else:
            products.by_rows(stop - start, p, part, g)
    return strips


def both(
    tables: Array,
    paths: Array,
    nbytes: int,
    bounds: Array,
    transposed: bool,
    dtype: np.dtype,
    *vectors: Array,
) -> int:
    """Strip s has the table ``tables[s]`` and the part ``bounds[s]:bounds[s + 1]`` of w.

    The vectors are p, w and g. A tile with a path, which is the address of a C string, is first
    read to its own address. Returns the number of strips done: it stops at a file that does not
    give exactly ``nbytes``.
    """
    paths, bounds = (np.ascontiguousarray(array, np.int64) for array in (paths, bounds))
    places = tables, *tables.shape[:2], paths, nbytes, bounds
    return run(_both, *places, *addresses(*vectors), dtype=dtype, transposed=transposed)
