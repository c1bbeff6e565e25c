"""Very tall systems with known solutions, written a strip at a time."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np

import rebk_dask as rk
from benchmarks.harness import timed
from benchmarks.workloads import Workload

STRIP = 100_000
_FILES = 8


@dataclass
class Strips:
    """Strip s is H·diag(scales[s]), weighted by w·gains[s].

    Its residual at x is r, which is orthogonal to H, plus a part that gives the strip a gradient
    of its own. Those gradients cancel only in their sum, so x needs every strip and every weight.
    """

    H: np.ndarray
    w: np.ndarray
    r: np.ndarray
    x: np.ndarray
    scales: np.ndarray
    gains: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, rows, n, weighted):
        rng, count = np.random.default_rng(0), rows // STRIP
        H, r, x = (rng.standard_normal(shape) for shape in ((STRIP, n), STRIP, n))
        w, gains = (rng.uniform(0.5, 2, k) if weighted else np.ones(k) for k in (STRIP, count))
        G = H.T @ (w[:, None] * H)
        r -= H @ np.linalg.solve(G, H.T @ (w * r))
        scales, gradients = rng.uniform(0.5, 2, (count, n)), rng.standard_normal((count, n))
        gradients = (gradients - gradients.mean(axis=0)) * STRIP
        shifts = np.linalg.solve(G, (gradients / (gains[:, None] * scales)).T).T
        return cls(H, w, r, x, scales, gains, shifts)

    def __len__(self):
        return len(self.gains)

    def A(self, s):
        return self.H * self.scales[s]

    def b(self, s):
        return self.H @ (self.scales[s] * self.x + self.shifts[s]) + self.r

    def weights(self, s):
        return self.w * self.gains[s]


def require_disk(folder, nbytes):
    if (free := shutil.disk_usage(folder).free) < 1.1 * nbytes:
        raise SystemExit(
            f"This needs {1.1 * nbytes / 1e9:.0f} GB, and {folder} has {free / 1e9:.0f} GB free. "
            "Choose another --folder, or set REBK_BENCH_SCALE below 1."
        )


def _write_npy(path, part, count):
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (count * STRIP,)}
        np.lib.format.write_array_header_1_0(file, header)
        for s in range(count):
            file.write(part(s).astype("<f8", copy=False))
    return str(path)


def weighted_store(folder, rows, n, memory_limit):
    """The workload, whose b is a .npy file, and the .npy file of its weights."""
    require_disk(folder, 8 * rows * (n + 3))
    strips, path = Strips.of(rows, n, weighted=True), str(Path(folder, "A.zarr"))
    A = da.map_blocks(
        lambda block_id=None: strips.A(block_id[0]),
        name="strips",
        chunks=((STRIP,) * len(strips), (n,)),
        meta=np.empty((0, 0)),
    )

    def prepare():
        rk.prepare(A, path, memory_limit=memory_limit)
        return strips.x, 1

    prepared = timed(prepare, strips.x)
    b = _write_npy(Path(folder, "b.npy"), strips.b, len(strips))
    weights = _write_npy(Path(folder, "weights.npy"), strips.weights, len(strips))
    return Workload(path, b, strips.x, prepared), weights


def parquet_files(folder, rows, columns):
    """A folder of files with Arrow's default encoding. The last column, "y", is the target."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    require_disk(folder, 9 * rows * columns)
    strips, path = Strips.of(rows, columns - 1, weighted=False), Path(folder, "table")
    strips.H = np.asfortranarray(strips.H)
    schema = pa.schema(
        (name, pa.float64()) for name in [*(f"x{j}" for j in range(columns - 1)), "y"]
    )
    path.mkdir()
    for number, share in enumerate(np.array_split(range(len(strips)), min(_FILES, len(strips)))):
        with pq.ParquetWriter(path / f"part-{number}.parquet", schema) as writer:
            for s in share:
                writer.write_table(pa.table([*strips.A(s).T, strips.b(s)], schema))
    return Workload(str(path), None, strips.x)
