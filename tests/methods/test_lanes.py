"""How large steps are laid out: few tasks, little moved, and each block read once and early."""

import threading
from collections import Counter

import numpy as np
import pytest
from dask.sizeof import sizeof
from scipy import sparse

import rebk_dask as rk
from rebk_dask.execution import lanes, products
from rebk_dask.execution.block_reader import BlockReader
from rebk_dask.execution.graph import Graph, Runner
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.tiles.cache import Cache
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.methods.paper.algorithm_1 import algorithm_1
from rebk_dask.metrics.blocks.averaging import averaging
from tests.helpers import make_system
from tests.methods.transcription import blocks, transcription

STEPS = 6


class Pretended(Runner):
    """A cluster whose tasks run here, in the order in which they were made."""

    distributed = True

    def __init__(self, workers):
        super().__init__("test", threading.Event())
        self.slots = [f"worker {number}" for number in range(workers)]
        self.tasks, self.moved = 0, Counter()

    def run(self, build):
        graph, values = Graph(self), {}
        outputs = build(graph)
        for key, task in graph.tasks.items():
            values[key] = task({other: values[other] for other in task.dependencies})
            for other in task.dependencies:
                if graph.homes[other] != graph.homes[key]:
                    for end in other, key:
                        self.moved[graph.homes[end]] += sum(map(sizeof, values[other].values()))
        self.tasks += len(graph.tasks)
        return [values[output.key] for output in outputs]

    each = close = __str__ = None


def stored(A, folder, tile):
    store = rk.prepare(A, folder / "A.zarr", block_size=tile)
    return TiledMatrix(StoreTiles(store), Cache("test", 0))


def iterate(matrix, b, workers, hold_bytes=2**30):
    """z and x after some steps over the tiles in turn, and the runner."""
    A = Operator(runner := Pretended(workers), matrix, hold_bytes)
    rows, columns = (averaging(side, np.ones(side.length), 0.1) for side in matrix.grid)
    pairs = [(columns.step(k % len(columns.blocks)), rows.step(k % 2)) for k in range(STEPS)]
    picks = [(J, block, b[block.rows, None]) for J, block in pairs]
    layouts = [lanes.Layout(*it, lanes.PARALLEL_BYTES) for it in (("z", A.H), ("x", A))]
    x0 = np.zeros((A.shape[1], 1))
    z, x, _ = lanes.run_program(algorithm_1, layouts, 0, b[:, None], x0, picks, None)
    return np.concatenate([*z, *x]), runner


@pytest.mark.parametrize("wide", [False, True])
def test_any_number_of_workers_gives_the_same_iterates(wide, tmp_path):
    A, b = make_system(*(130, 20)[:: 1 - 2 * wide])
    matrix = stored(A, tmp_path, 10)
    alone = iterate(matrix, b, 1)[0]
    for workers, hold_bytes in (2, 2**30), (4, 0), (13, 2**30):
        np.testing.assert_allclose(iterate(matrix, b, workers, hold_bytes)[0], alone, atol=1e-13)


def test_a_step_is_two_tasks_a_lane_and_z_stays_in_its_lanes(tmp_path):
    A, b = make_system(4000, 8)
    _, runner = iterate(stored(A, tmp_path, (200, 4)), b, 2)
    assert runner.tasks <= 2 * 2 * (STEPS + 2) + 2
    assert max(runner.moved.values()) < b.nbytes / 2


def test_no_worker_moves_a_vector_for_each_of_the_others(tmp_path):
    A = sparse.random_array((32 * 200, 400), density=0.01, rng=0, format="csr")
    matrix, b = stored(A, tmp_path, 200), np.ones(A.shape[0])
    vectors = max(iterate(matrix, b, 32)[1].moved.values()) / (STEPS * 8 * 200)
    assert vectors < 20  # of the 62 that one sum and its broadcast would take


def test_a_block_is_read_once_and_let_go_after_its_own(tmp_path, monkeypatch):
    A, b = make_system(130, 20)
    matrix, reads, tile = stored(A, tmp_path, 10), [], StoreTiles.tile
    opened, alive, start, times = [], [], BlockReader.__init__, BlockReader.times

    def first_product(reader, v):
        product = times(reader, v)
        alive.append(sum(it.nbytes > 0 for it in opened))
        return product

    monkeypatch.setattr(StoreTiles, "tile", lambda *args: reads.append(0) or tile(*args))
    monkeypatch.setattr(BlockReader, "__init__", lambda it, *a: start(it, *a) or opened.append(it))
    monkeypatch.setattr(BlockReader, "times", first_product)
    iterate(matrix, b, 2)
    assert len(reads) == STEPS * (13 + 2)
    assert max(alive) <= 3  # the two lanes of z's block, and x's
    assert not any(reader.nbytes for reader in opened)


def test_tiles_that_must_be_waited_for_are_read_ahead_as_far_as_there_is_room(
    tmp_path, monkeypatch
):
    A, _ = make_system(10, 80)
    matrix, reads, tile = stored(A, tmp_path, 10), threading.Semaphore(0), StoreTiles.tile
    monkeypatch.setattr(TiledMatrix, "waits", True)
    monkeypatch.setattr(StoreTiles, "tile", lambda *args: reads.release() or tile(*args))
    reader = BlockReader(matrix, slice(0, 10), range(8), hold=True, early=0.5)
    assert all(reads.acquire(timeout=30) for _ in range(4))
    assert not reads.acquire(blocking=False)
    np.testing.assert_allclose(reader.times(A.T), A @ A.T, atol=1e-13)
    np.testing.assert_allclose(reader.adjoint_times(A), A.T @ A, atol=1e-13)
    assert sum(reads.acquire(blocking=False) for _ in range(20)) == 4


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
@pytest.mark.parametrize("path", ["a graph of tasks"], indirect=True)
@pytest.mark.parametrize("kind", ["dense", "sparse", "cluster"])
def test_the_kernels_give_the_iterates_of_algorithm_1(kind, path, tmp_path, monkeypatch, request):
    monkeypatch.setattr(products, "COMPILED_BYTES", 0)
    A, b = make_system(50, 23)
    source = sparse.csr_array(A) if kind == "sparse" else A
    store = rk.prepare(source, tmp_path / "A.zarr", block_size=(9, 7))
    client = request.getfixturevalue("client") if kind == "cluster" else None
    result = rk.solve(store, b, method="rebk", max_iter=12, client=client)
    z, x = transcription(A, b, blocks(50, 9), blocks(23, 7), result.plan.stepsize, 12, 0)
    np.testing.assert_allclose(result.x, x, atol=1e-13)
    np.testing.assert_allclose(result.z, z, atol=1e-13)


@pytest.mark.filterwarnings("ignore::rebk_dask.ConvergenceWarning")
def test_a_block_that_is_read_twice_counts_twice_and_keeps_to_the_budget(tmp_path, monkeypatch):
    A, b = make_system(4000, 100)
    store = rk.prepare(A, tmp_path / "A.zarr", block_size=(100, 100))
    reads, tile = [], TiledMatrix.tile
    monkeypatch.setattr(TiledMatrix, "tile", lambda *args: reads.append(0) or tile(*args))
    result = rk.solve(store, b, method="rebk", memory_limit="2MB", max_passes=6.5)
    assert result.iterations == 1 and result.passes <= 6.5
    assert len(reads) <= round(40 * result.passes)
