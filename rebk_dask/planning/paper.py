"""The one choice that the paper's methods leave: whether their steps run compiled."""

from collections.abc import Callable
from math import prod

import numpy as np

from rebk_dask.errors import require_memory
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.methods.paper.stage import PaperStage
from rebk_dask.metrics.blocks.averaging import beta_bytes, deciding_sides
from rebk_dask.numeric import double
from rebk_dask.planning.blocks import Blocks
from rebk_dask.planning.memory import Memory

_SMALL_STEP_BYTES = 2**26  # a shorter step takes less on one core than its tasks do to schedule


def paper_stage(
    working: Formulation, options: Options, memory: Memory, blocks: Blocks, say: Callable
) -> PaperStage:
    system, kind = working.system, METHODS[options.method]
    matrix, spare, limit = system.A.matrix, memory.spare, memory.limit
    sides = [blocks.rows, blocks.columns] if kind.extended else [blocks.rows]
    doubled = matrix.wide_bytes * max(1, 8 // np.finfo(matrix.dtype).dtype.itemsize)
    whole = doubled if matrix.sparse else prod(matrix.shape) * double(matrix.dtype).itemsize
    block = max(doubled * side.largest / side.length for side in sides)
    searched = deciding_sides(system.A, *sides) if kind.extended else [(system.A, blocks.rows)]
    needed = 0 if options.stepsize else max(beta_bytes(*side) for side in searched)
    if kind.by_tile:
        needed = block + 8 * len(blocks.rows) * len(blocks.columns)
    elif kind.projecting:
        squares = sum(np.sum(side.sizes**2) + 4 * side.largest**2 for side in sides)
        needed = squares * system.x0.itemsize
    used = limit - (spare if memory.hold > limit else spare + memory.hold)
    require_memory(used + needed, limit, f"setting up {options.method}", ", or lower block_size")
    # A cluster was asked for in order to be used, so it gets all but the smallest steps.
    small = _SMALL_STEP_BYTES / (16 if system.A.runner.distributed else 1)
    compiled = block < small and needed + (5 if matrix.sparse else 2) * whole <= spare
    say(
        "Steps are small and A fits in memory, so many run compiled in one task."
        if compiled
        else "Each step reads its block from the tiles."
    )
    return PaperStage.begin(
        system,
        working.z0 if kind.extended else np.zeros_like(system.b),
        method=options.method,
        rows=blocks.rows,
        columns=blocks.columns,
        stepsize=options.stepsize,
        relative_stepsize=options.relative_stepsize or 1.0,
        averaging_weights=working.problem.averaging_weights,
        compiled=bool(compiled),
    )
