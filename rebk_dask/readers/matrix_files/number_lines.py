"""Checking that text is plain lines of numbers, before a fast parser that would not.

SciPy's Matrix Market parser ignores whatever follows a number, so it reads ``1,5`` as 1.
"""

from functools import cache

import numpy as np

from rebk_dask.numeric import Array

_DIGITS = b"0123456789"
# For each state of a number: what may follow, and whether the number may end there.
_INTEGER = {"start": ({_DIGITS: "whole"}, False), "whole": ({_DIGITS: "whole"}, True)}
_REAL = {
    "start": ({b"-": "sign", _DIGITS: "whole", b".": "point"}, False),
    "sign": ({_DIGITS: "whole", b".": "point"}, False),
    "whole": ({_DIGITS: "whole", b".": "fraction", b"eE": "e"}, True),
    "point": ({_DIGITS: "fraction"}, False),
    "fraction": ({_DIGITS: "fraction", b"eE": "e"}, True),
    "e": ({b"+-": "e sign", _DIGITS: "exponent"}, False),
    "e sign": ({_DIGITS: "exponent"}, False),
    "exponent": ({_DIGITS: "exponent"}, True),
}


@cache
def _table(integers: int, reals: int) -> Array:
    numbers = [_INTEGER] * integers + [_REAL] * reals
    states = [(k, name) for k, number in enumerate(numbers) for name in number]
    table = np.full((len(states) + 1, 256), len(states))  # the last state rejects
    for state, (k, name) in enumerate(states):
        moves, may_end = numbers[k][name]
        for letters, following in moves.items():
            table[state, list(letters)] = states.index((k, following))
        if name == "start" and k:
            table[state, ord(" ")] = state
        if may_end:
            last = k == len(numbers) - 1
            table[state, ord("\n" if last else " ")] = 0 if last else states.index((k + 1, "start"))
    return (table.ravel() * 256).astype(np.uint16)


def is_plain(run: bytes, integers: int, reals: int) -> bool:
    """Whether every line is so many integers and then so many reals, between spaces."""
    from rebk_dask.compiled.automaton import accepts

    starts = np.array([run.index(b"\n", len(run) * k // 4) + 1 for k in (1, 2, 3)])
    return bool(accepts(_table(integers, reals), np.frombuffer(run, np.uint8), starts))
