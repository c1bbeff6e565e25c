"""Small problems of every kind, on which commit 9a8d25d was recorded. Add cases, but change none.

Their numbers are dyadic and come from NumPy's frozen generator, so they are the same bits
everywhere. A checkpoint insists on that.
"""

from dataclasses import dataclass, field
from functools import cached_property

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

import rebk_dask as rk
from tests.operators import dense, differences, stacked_solution

FILES = 4  # of a table


@dataclass(frozen=True)
class Case:
    A: object
    b: np.ndarray
    keywords: dict = field(default_factory=dict)
    form: str = "array"

    def arguments(self, folder):
        """For `solve`. A table or store that is already in ``folder`` is used as it is."""
        keywords = {"memory_limit": "1GB"} | self.keywords
        if self.form in ("parquet", "csv"):
            if not (table := folder / "table").exists():
                write_table(table, self.frame(), self.form)
            return {"A": f"{table}/*.{self.form}", "target": "y"} | keywords
        if self.form == "frame":
            return {"A": self.frame(), "target": "y"} | keywords
        A = {
            "array": lambda A: A,
            "lazy": lambda A: da.from_array(A, (len(A) // 3, -1)) * 1,
            "operator": aslinearoperator,
            "store": lambda A: store_of(A, folder / "A.zarr"),
        }[self.form](self.A)
        return {"A": A, "b": self.b} | keywords

    def frame(self):
        return pd.DataFrame(self.A).add_prefix("a").assign(y=self.b)

    @cached_property
    def exact(self):
        given = self.keywords.get
        if bounds := given("bounds"):
            return optimize.lsq_linear(dense(self.A), self.b, bounds, "bvls", 1e-14).x
        if min(self.A.shape) > 1000:  # LAPACK would take seconds
            return lsqr(self.A, self.b, atol=1e-15, btol=1e-15)[0]
        terms = given("penalty"), given("damp", 0), given("weights", 1)
        if self.b.ndim == 1 or not np.isnan(self.b).any():
            return stacked_solution(self.A, self.b, *terms)
        return np.column_stack([stacked_solution(self.A, b, *terms) for b in self.b.T])


def store_of(A, path):
    return rk.open_matrix(path) if path.exists() else rk.prepare(A, path, block_size=(256, 64))


def write_table(folder, frame, kind):
    folder.mkdir()
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), FILES)):
        part, path = frame.iloc[rows], folder / f"{k}.{kind}"
        if kind == "csv":
            part.to_csv(path, index=False)
        else:
            table = pa.Table.from_pandas(part, preserve_index=False)
            pq.write_table(table, path, compression="none", use_dictionary=False)


def numbers(*shape, seed=0):
    return np.random.RandomState([seed, *shape]).randint(-32, 33, shape) / 8


def system(m, n, *trailing, rank=None):
    A = numbers(m, n) if rank is None else numbers(m, rank) @ numbers(rank, n)
    return A, numbers(m, *trailing, seed=1)


def consistent(m, n):
    return numbers(m, n), numbers(m, n) @ numbers(n)


def complex_system(m, n):
    return numbers(m, n) + 1j * numbers(m, n, seed=2), numbers(m) + 1j * numbers(m, seed=2)


def nearly_dependent(A, b):
    return np.column_stack([A[:, :-1], A[:, 0] + A[:, -1] / 2**14]), b


def sparse_system(m, n):
    rows = np.repeat(np.arange(m), 5)
    columns = np.random.RandomState(0).randint(n, size=len(rows))
    return sparse.csr_array((numbers(len(rows)), (rows, columns)), (m, n)), numbers(m, seed=1)


def grid(side):
    """The edges of a square grid, whose null space is the constants."""
    step, identity = differences(side), sparse.eye_array(side)
    A = sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step)], "csr")
    return A, numbers(A.shape[0])


def long_system():
    """Each file of a table repeats rows of its own, so that the fixture packs small."""
    rows = np.vstack([np.tile(numbers(50, 6, seed=k), (160, 1)) for k in range(FILES)])
    return rows[:, :5], rows[:, 5]


def with_gaps(A, b, every):
    b = b.copy()
    b.reshape(-1)[::every] = np.nan
    return A, b


def panel():
    """For `regress`."""
    rows = np.arange(240)
    frame = pd.DataFrame(numbers(240, 3), columns=["p", "q", "y"])
    return frame.assign(kind=np.array(list("abc"))[rows % 3], firm=rows % 7, w=1.0 + rows % 4)


TALL, SPARSE, LONG = system(600, 40), sparse_system(900, 200), long_system()
LARGE = sparse_system(8000, 2000)
DROP, BOX, SMALL = {"missing": "drop"}, {"bounds": (0, 0.02)}, {"memory_limit": "1MB"}
TIGHT = {"memory_limit": "4MB"}  # too little for a factor
PAPER = {"block_size": 10, "rtol": 1e-7}

CASES = {
    "tall": Case(*TALL),
    "wide": Case(*system(40, 600)),
    "square": Case(*system(120, 120)),
    "tall-deficient": Case(*system(300, 60, rank=20)),
    "wide-deficient": Case(*system(60, 300, rank=20)),
    "ill-conditioned": Case(*nearly_dependent(*TALL)),
    "large": Case(*system(2400, 500)),
    "single-precision": Case(*(part.astype("f4") for part in TALL)),
    "complex": Case(*complex_system(300, 30)),
    "sparse": Case(*SPARSE),
    "sparse-small": Case(*sparse_system(120, 30)),
    "sparse-wide": Case(SPARSE[0].T.tocsr(), numbers(200)),
    "sparse-deficient": Case(*grid(20)),
    "sparse-gram": Case(*LARGE),
    "sparse-approximate": Case(*grid(50)),
    "sparse-iterated": Case(*LARGE, TIGHT),
    "sparse-iterated-wide": Case(LARGE[0].T.tocsr(), numbers(2000), TIGHT),
    "weights": Case(*TALL, {"weights": np.arange(600) % 4.0}),
    "damp": Case(*TALL, {"damp": 8.0}),
    "damp-wide": Case(*system(40, 600), {"damp": 8.0}),
    "penalty": Case(*TALL, {"penalty": 16 * differences(40)}),
    "bounds": Case(*TALL, BOX),
    "bounds-sparse": Case(*SPARSE, {"bounds": (0, np.inf)}),
    "bounds-iterated": Case(*sparse_system(2800, 700), TIGHT | {"bounds": (-0.5, 0.5)}),
    "several-b": Case(*system(600, 40, 5)),
    "streamed-b": Case(*LONG, SMALL),
    "batches": Case(*system(6000, 4, 60), {"memory_limit": "24MB"}),
    "gaps": Case(*with_gaps(*TALL, 7), DROP),
    "own-gaps": Case(*with_gaps(*system(200, 6, 12), 17), DROP),
    "own-gaps-sparse": Case(*with_gaps(SPARSE[0], numbers(900, 3), 17), DROP),
    "lazy": Case(*TALL, form="lazy"),
    "store": Case(*TALL, form="store"),
    "store-sparse": Case(*SPARSE, form="store"),
    # The planner times an operator's passes. These two are factored before it does.
    "operator": Case(*system(600, 4), form="operator"),
    "operator-wide": Case(*system(4, 600), form="operator"),
    "frame": Case(*TALL, form="frame"),
    "short-table": Case(*system(200, 6), form="csv"),
    "long-table": Case(*LONG, SMALL, "parquet"),
    "long-table-text": Case(*with_gaps(*LONG, 50), SMALL | DROP | {"damp": 8.0}, "csv"),
    "long-table-two-reads": Case(*nearly_dependent(*LONG), SMALL | {"rtol": 1e-11}, "parquet"),
    "long-table-bounds": Case(*LONG, SMALL | BOX, "parquet"),
    "blocks": Case(*system(120, 20), {"block_size": 10}),
    "accelerated": Case(*system(120, 20), PAPER | {"method": "accelerated"}),
    "rebk": Case(*system(120, 20), PAPER | {"method": "rebk"}),
    "rek": Case(*system(120, 10), {"method": "rek", "rtol": 1e-7}),
    "rdbk": Case(*system(120, 20), PAPER | {"method": "rdbk"}),
    "rabk": Case(*consistent(120, 20), PAPER | {"method": "rabk"}),
}
