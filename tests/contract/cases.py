"""Every kind of source and problem that `solve` takes. A new kind is one entry in `CASES`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from scipy import sparse

import rebk_dask as rk
from tests.bounds.cases import bvls
from tests.helpers import lapack, make_system
from tests.operators import Duck

# The forms in which A and b are handed over. Each returns keywords of `solve`.


def array(A, b, place):
    return {"A": A, "b": b}


def sparse_array(A, b, place):
    return {"A": sparse.csr_array(A), "b": b}


def operator(A, b, place):
    return {"A": Duck(A), "b": b}


def store(A, b, place):
    tile = min(len(A) // 3, 5000), A.shape[1]
    rk.prepare(A, place.folder / "A.zarr", block_size=tile)
    return {"A": place.folder / "A.zarr", "b": b}


def remote_store(A, b, place):
    return store(A, b, place) | {"A": f"{place.url}/A.zarr"}


def lazy_array(A, b, place):
    """Evaluated again in each pass."""
    halves = da.from_array(A / 2, (len(A) // 3, -(-A.shape[1] // 2)))
    return {"A": halves + halves, "b": b, "cache": False}


def narrow_store(A, b, place):
    rk.prepare(A, place.folder / "A.zarr", dtype="int8", block_size=len(A) // 3)
    return {"A": place.folder / "A.zarr", "b": b}


def stack(A, b, place):
    """A store that has been appended to, a file and an array."""
    first, second, third, fourth = np.array_split(A, 4)
    rk.prepare(first, place.folder / "A.zarr", block_size=(len(first) - 1, 3))
    rk.prepare(second, place.folder / "A.zarr", append=True)
    np.save(place.folder / "A.npy", third)
    return {"A": [place.folder / "A.zarr", place.folder / "A.npy", fourth], "b": b}


def _frame(A, b):
    targets = pd.DataFrame(b).add_prefix("y")
    return pd.DataFrame(A).add_prefix("a").join(targets), list(targets) if b.ndim > 1 else "y0"


def lazy_frame(A, b, place):
    frame, target = _frame(A, b)
    return {"A": dd.from_pandas(frame, npartitions=3), "target": target}


def csv_file(A, b, place):
    frame, target = _frame(A, b)
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame), place.folder / "table.csv")
    return {"A": place.folder / "table.csv", "target": target}


def feather_file(A, b, place):
    frame, target = _frame(A, b)
    frame.to_feather(place.folder / "table.feather", chunksize=1000)
    return {"A": place.folder / "table.feather", "target": target}


def stata_file(A, b, place):
    frame, target = _frame(A, b)
    frame.to_stata(place.folder / "table.dta", write_index=False)
    return {"A": place.folder / "table.dta", "target": target}


def parquet_folder(A, b, place):
    """Of several files, so that a solve can stop part of the way through."""
    (frame, target), height = _frame(A, b), -(-len(A) // 3)
    for start in range(0, len(A), height):
        part = frame[start : start + height]
        part.to_parquet(place.folder / f"{start}.parquet", index=False, use_dictionary=False)
    return {"A": place.folder, "target": target}


@dataclass(frozen=True)
class Case:
    form: Callable = array
    shape: tuple = (60, 8)
    keywords: dict = field(default_factory=dict)
    rank: int | None = None
    dtype: type = float
    density: float = 1.0
    targets: tuple = ()  # the trailing shape of b
    consistent: bool = False
    integers: bool = False
    patterns: int = 0  # of gaps, among the right-hand sides
    plan_says: str = ""  # which shows that the case takes the route that it is here for
    most_passes: float = np.inf  # where the manual gives a figure
    overhead: float = 2e6  # bytes outside memory_limit, such as the sample that a text reader takes

    def system(self, variant=None):
        """A and b. The variants "A" and "b" differ from the usual ones in only that."""
        (m, n), rng = self.shape, np.random.default_rng(1)
        A = make_system(m, n, self.rank, dtype=self.dtype)[0] * np.sqrt(m)
        A *= rng.random(A.shape) < self.density
        A = np.round(9 * A) if self.integers else A
        gaps = rng.random((m, max(self.patterns, 1))) < 0.1
        rng = np.random.default_rng(3 if variant == "b" else 2)
        b = A @ rng.standard_normal((n, *self.targets))
        b += rng.standard_normal(b.shape) * (not self.consistent)
        if self.patterns:
            b[gaps[:, np.arange(b.shape[1]) % self.patterns]] = np.nan
        if variant == "A":
            A[m // 8] += 1  # in the first file of a table, which a stopped solve has read
        return A, b

    def solution(self, A, b):
        """x and z by LAPACK, or within bounds by SciPy."""
        (m, n), damp, bounds = A.shape, self.keywords.get("damp"), self.keywords.get("bounds")
        roots = np.sqrt(self.keywords.get("weights", np.ones(m)))[:, None]
        A, B = roots * A, roots * b.reshape(m, -1)
        below = damp * np.eye(n) if damp else np.empty((0, n))

        def fit(column):
            kept = ~np.isnan(column)
            stacked = np.vstack([A[kept], below]), np.append(column[kept], np.zeros(len(below)))
            return lapack(*stacked, 1e-12) if bounds is None else bvls(*stacked, bounds)

        x = np.column_stack([fit(column) for column in B.T])
        return x.reshape(n, *self.targets), np.nan_to_num(B - A @ x).reshape(b.shape)


BOX = {"bounds": (-0.5, 0.5)}
DROP = {"missing": "drop"}
TIGHT = {"memory_limit": "2MB"}
#: Shapes of which no copy fits in that limit. For the second, nor do b and z.
LONG, LONGER = (12_000, 14), (120_000, 5)

CASES = {
    "array": Case(),
    "wide": Case(shape=(8, 60)),
    "rank-deficient": Case(rank=5),
    "sparse": Case(sparse_array, (120, 20), density=0.2),
    "complex": Case(dtype=complex),
    "weights": Case(keywords={"weights": np.arange(60) % 4.0}),
    "damping": Case(keywords={"damp": 3.0}),
    "no room for a factor": Case(shape=(300, 100), keywords={"memory_limit": "100kB"}),
    "store": Case(store),
    "remote store": Case(remote_store),
    "narrow store": Case(narrow_store, LONG, TIGHT, integers=True),
    "stack": Case(stack),
    "lazy array": Case(lazy_array, plan_says="evaluated in the task"),
    "lazy array, wide": Case(lazy_array, (9, 60), plan_says="evaluated in the task"),
    "operator": Case(operator),
    "short table": Case(csv_file),
    "long Parquet": Case(parquet_folder, LONGER, TIGHT, plan_says="triangle", most_passes=2),
    "long CSV": Case(csv_file, LONG, TIGHT, plan_says="triangle", most_passes=2, overhead=16e6),
    "long Feather": Case(feather_file, LONG, TIGHT, plan_says="triangle", most_passes=2),
    "Stata": Case(stata_file),
    "lazy frame": Case(lazy_frame),
    "own gaps, small design": Case(keywords=DROP, targets=(12,), patterns=12, plan_says="gaps"),
    "own gaps, by pattern": Case(
        shape=(150, 66), keywords=DROP, targets=(4,), patterns=3, plan_says="gaps"
    ),
    "own gaps, rebk": Case(
        keywords=DROP | {"method": "rebk", "max_passes": 3000}, targets=(2,), patterns=2
    ),
    "own gaps, bounds": Case(keywords=DROP | BOX, targets=(3,), patterns=2),
    "own gaps, long table": Case(parquet_folder, LONG, DROP | TIGHT, targets=(2,), patterns=2),
    "bounds": Case(keywords=BOX),
    "bounds, long table": Case(parquet_folder, LONG, BOX | TIGHT, plan_says="triangle"),
    "streamed b": Case(store, LONGER, TIGHT, most_passes=2),
    "batches": Case(shape=(1500, 4), keywords=TIGHT, targets=(40,), plan_says="batches"),
    "accelerated": Case(keywords={"method": "accelerated", "block_size": (20, 4)}),
    "rebk": Case(keywords={"method": "rebk"}),
    "rdbk": Case(keywords={"method": "rdbk"}),
    "rabk": Case(keywords={"method": "rabk"}, consistent=True),
    "dsbgs": Case(keywords={"method": "dsbgs"}, consistent=True),
}
