"""Block Kaczmarz on B v = c. REBK is this one routine used twice.

The z-chain has B = Aᴴ and c = 0; the x-chain has B = A and c = b − z. Methods differ only in the
metric M_i, in the order of the blocks, and in the acceleration.
"""

from typing import Any, NamedTuple

import numpy as np

from rebk_dask.execution.lanes import Side, Vector
from rebk_dask.metrics.blocks.metric import Step, apply_metric
from rebk_dask.numeric import Array, inner, ratio


def step(B: Side, block: Step, v: Vector, c: Any = 0.0) -> tuple[Any, Any, Vector]:
    """r = c_i − B_i v,  u = M_i r,  and the move B_iᴴ u. All three are lazy."""
    B_i = B.block(block.rows)
    r = B.task(np.subtract, c, B_i.times(v))
    u = B.task(apply_metric, block.metric, r)
    return r, u, B_i.adjoint_times(u)


def algorithm_1(
    A_adjoint: Side, A: Side, z0: Array, x0: Array, picks: list[tuple[Step, Step, Array]], goal: Any
) -> list[list[Any]]:
    """The paper's Algorithm 1, for picks of a column block J, a row block I and b[I]."""
    z, x, errors = A_adjoint.vector(z0), A.vector(x0), []
    goal = None if goal is None else A.vector(goal)
    for J, I, b_I in picks:  # noqa: E741
        *_, move = step(A_adjoint, J, z)
        z = z.updated(_add, move)
        *_, move = step(A, I, x, c=A.task(np.subtract, b_I, z.take(I.rows)))
        x = x.updated(_add, move)
        errors += _square_error(x, goal)
    return [z.parts, x.parts, errors]


def x_chain_alone(
    A: Side, x0: Array, picks: list[tuple[Step, Array, Any]], goal: Any
) -> list[list[Any]]:
    """Algorithm 1 with z = 0, for consistent systems. DSBGS moves only one block of columns."""
    x, errors = A.vector(x0), []
    goal = None if goal is None else A.vector(goal)
    for I, b_I, tile in picks:  # noqa: E741
        *_, move = step(A, I, x, c=b_I)
        if tile is not None:
            J, scale = tile
            mask = np.zeros((len(x0), 1))
            mask[J] = scale
            move = move.updated(np.multiply, A.vector(mask))
        x = x.updated(_add, move)
        errors += _square_error(x, goal)
    return [x.parts, errors]


class ExactStep(NamedTuple):
    length: Array  # ⟨r,u⟩ / ‖B_iᴴu‖², which minimises the error along the move
    gain: Array  # by how much the squared error falls
    coefficients: Array | None  # the move is B_iᴴ times these


def exact_sweep(B: Side, v0: Array, blocks: list[Step], track: bool) -> list[list[Any]]:
    """Steps of exact length on B v = 0: the total move, and a record of each step."""
    # The move is summed on its own, because v − v0 would lose its digits near the solution.
    v, moved, records = B.vector(v0), B.vector(np.zeros_like(v0)), []
    for block in blocks:
        r, u, move = step(B, block, v)
        record = B.task(_exact_step, r, u, move.summed(inner, move), track)
        v, moved = v.updated(_add, move, record), moved.updated(_add, move, record)
        records.append(record)
    return [moved.parts, records]


def _add(v: Array, move: Array, exact: ExactStep | None = None) -> Array:
    return v + (move if exact is None else move * exact.length)


def _exact_step(r: Array, u: Array, square: Array, track: bool) -> ExactStep:
    descent = inner(r, u)
    length = ratio(descent, square)
    return ExactStep(length, length * descent, u * length if track else None)


def _square_error(x: Vector, goal: Vector | None) -> list[Any]:
    return [] if goal is None else [x.summed(_square_distance, goal)]


def _square_distance(part: Array, goal: Array) -> float:
    """``goal`` leaves out any unknowns that damping has added."""
    return float(np.linalg.norm(part[: len(goal)] - goal) ** 2)
