"""The innermost loops of products of matrices: three quads times four, summed in registers."""

from collections.abc import Sequence
from typing import NamedTuple

from rebk_dask.emitted.code import Code, Value


class Rows(NamedTuple):
    """A matrix of doubles whose rows are contiguous."""

    address: Value
    stride: Value

    def at(self, row: Value | int, column: Value | int = 0) -> Value:
        return self.address + self.stride * row + column * 8

    def starting(self, row: Value | int, column: Value | int = 0) -> "Rows":
        return Rows(self.at(row, column), self.stride)


def _multiply_add(
    code: Code, sums: list[Value], three: Sequence[Value], four: Sequence[Value]
) -> list[Value]:
    """The ``four`` are addresses. They are loaded in turn, to fit in sixteen registers."""
    sums = sums.copy()
    for k, address in enumerate(four):
        quad = code.load(address, lanes=4)
        sums[k::4] = [each * quad + total for each, total in zip(three, sums[k::4], strict=True)]
    return sums


def _add_quad(code: Code, address: Value, quad: Value) -> None:
    code.store(address, code.load(address, lanes=4) + quad)


def add_dots(
    code: Code,
    found: Rows,
    three: Rows,
    four: Rows,
    length: Value | int,
    ahead: tuple[Value, Value] | None = None,
) -> None:
    """found[:3, :4] += three[:3, :length] four[:4, :length]ᵀ, in whole quads.

    ``ahead`` is where to start prefetching, and by how many bytes to advance for each quad.
    """
    carried = [code.quad()] * 12 + ([] if ahead is None else [ahead[0]])
    left, right = [three.at(k) for k in range(3)], [four.at(k) for k in range(4)]
    for at in code.loop(0, length * 8, 32, carried):
        if ahead is not None:
            code.prefetch(carried[-1])
            carried[-1] += ahead[1]
        factors = [code.load(row + at, lanes=4) for row in left]
        carried[:12] = _multiply_add(code, carried[:12], factors, [row + at for row in right])
    for k in range(3):
        _add_quad(code, found.at(k), code.totals(*carried[4 * k : 4 * k + 4]))


def add_combinations(
    code: Code,
    found: Rows,
    weights: Rows,
    step: Value | int,
    rows: Rows,
    count: Value,
    ahead: Value,
) -> None:
    """found[:3, :16] += weights[:3, :count] rows[:count, :16], while prefetching from ``ahead``.

    The entries of a row of ``weights`` are ``step`` bytes apart.
    """
    sums = [code.quad()] * 12  # apart from `found`, so that rounding grows more slowly
    starts = [weights.at(k) for k in range(3)]
    for i in code.loop(0, count, 1, sums):
        code.prefetch(ahead + i * 16)
        factors = [code.splat(code.load(start + i * step)) for start in starts]
        sums[:] = _multiply_add(code, sums, factors, [rows.at(i, 4 * k) for k in range(4)])
    for k, quad in enumerate(sums):
        _add_quad(code, found.at(k // 4, k % 4 * 4), quad)
