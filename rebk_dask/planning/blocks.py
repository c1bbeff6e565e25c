"""The row and column blocks: the user's, else the chunks, else chosen."""

from dataclasses import dataclass

from rebk_dask.errors import require_memory
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.working import Formulation
from rebk_dask.matrix.partition import Grid, Partition, regular_grid
from rebk_dask.matrix.tile_shape import dense_tile_shape
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.planning.memory import Memory

PAPER_BLOCK_SIZE = 10  # the paper's τ, for an array without chunks
_MOST_DIRECTIONS = 15  # more no longer save sweeps
_LEAST_SWEEP_VECTORS = 7  # the state, the move, two directions and their temporaries


def choose_blocks(
    shape: tuple[int, int], chunks: Grid | None, options: Options, memory_limit: int
) -> Grid:
    if options.partition is not None:
        row_sets, column_sets = options.partition
        return Partition.of_sets(row_sets, shape[0], "row"), Partition.of_sets(
            column_sets, shape[1], "column"
        )
    paper = METHODS.get(options.method)
    if paper and paper.single:
        return regular_grid(shape, (1, 1))
    if options.block_size is not None:
        return regular_grid(shape, options.block_size)
    if chunks is not None:
        return chunks
    return regular_grid(
        shape, (PAPER_BLOCK_SIZE,) * 2 if paper else dense_tile_shape(shape, 8, memory_limit)
    )


@dataclass(frozen=True)
class Blocks:
    """Those of one solve, with the blocks that damping adds, and whether they call for sweeps."""

    rows: Partition
    columns: Partition
    why_one_block: str | None
    free: bool  # several blocks were on offer, and the user has not asked for them
    direction_bytes: int  # of a vector that sweeps remember
    memory: Memory
    distributed: bool

    @classmethod
    def of(cls, working: Formulation, options: Options, memory: Memory) -> "Blocks":
        problem, system, A = working.problem, working.system, working.system.A
        rows, columns = choose_blocks(problem.tiles.shape, problem.chunks, options, memory.limit)
        if problem.penalty is not None:
            alike = options.method != "auto" or options.block_size or options.partition
            own = Partition.regular(problem.penalty.shape[0], rows.largest)
            rows = rows.followed_by(own if alike or not A.matrix.below else A.matrix.below.grid[0])
        if A.shape[0] > rows.length:
            rows = rows.followed_by(columns)
        elif A.shape[1] > columns.length:
            columns = columns.followed_by(rows)
        direction = sum(A.shape) * (system.x0.shape[1] + 1) * system.x0.itemsize
        auto, distributed, why, free = options.method == "auto", A.runner.distributed, None, False
        chosen = not auto or options.block_size or options.partition
        if A.matrix.matrix_free:
            why = "An operator has only products, so the short side is one block."
        elif system.streamed:
            why = "b is read with A's strips, so the short side is one block."
        elif len(rows if system.wide else columns) == 1:
            why = "The short side is one block, so the chain uses the short recurrence."
        elif free := not chosen and (A.H if system.wide else A).holds_strips:
            why = (
                "A strip across the short side fits in memory, so that side is one block with the "
                "diagonal metric: both products of a step then come from one read."
            )
        elif auto and not distributed and _LEAST_SWEEP_VECTORS * direction > memory.limit:
            why = "The long vectors of sweeps would not fit, so the short side is one block."
        return cls(rows, columns, why, free, direction, memory, distributed)

    @property
    def depth(self) -> int:
        return min(_MOST_DIRECTIONS, self.memory.directions // self.direction_bytes)

    def for_sweeps(self) -> tuple[Partition, Partition, int]:
        needed = 0 if self.distributed else _LEAST_SWEEP_VECTORS * self.direction_bytes
        require_memory(needed, self.memory.limit, "sweeping", ", or use method='auto'")
        return self.rows, self.columns, max(2, self.depth)
