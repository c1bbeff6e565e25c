"""Running a finite automaton over bytes."""

import numpy as np

from rebk_dask.compiled.kernel import kernel
from rebk_dask.numeric import Array


@kernel()
def accepts(table: Array, text: Array, starts: Array) -> int:
    """Whether each of four consecutive parts of the text leads from state 0 back to it.

    A state is its offset in the table. The parts run side by side to hide the look-ups' latency.
    """
    a, b, c, d = (
        text[: starts[0]],
        text[starts[0] : starts[1]],
        text[starts[1] : starts[2]],
        text[starts[2] :],
    )
    common = min(len(a), len(b), len(c), len(d))
    s = t = u = v = np.uint64(0)
    for i in range(common):
        s, t = np.uint64(table[s + a[i]]), np.uint64(table[t + b[i]])
        u, v = np.uint64(table[u + c[i]]), np.uint64(table[v + d[i]])
    for state, part in ((s, a), (t, b), (u, c), (v, d)):
        for i in range(common, len(part)):
            state = np.uint64(table[state + part[i]])
        if state != 0:
            return 0
    return 1
