"""Solve on a Dask cluster, with a checkpoint.

    python examples/cluster.py                   # starts two local workers
    python examples/cluster.py tcp://HOST:8786   # uses a running cluster

The workers must see the current directory. If the run is killed, run it again: it resumes.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from distributed import Client

import rebk_dask as rk


def main() -> None:
    problem = rk.problems.type2(100_000, 400, lazy=True)
    folder = Path("cluster-example")
    store = folder / "A.zarr"
    A = rk.open_matrix(store) if store.exists() else rk.prepare(problem.A, store)

    local = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(sys.argv[1]) if len(sys.argv) > 1 else Client(**local) as client:
        print("Watch it at", client.dashboard_link.replace("/status", "/rebk"))
        result = rk.solve(A, problem.b, client=client, checkpoint=folder / "run.ckpt")

    print(result.summary(), result.plan, sep="\n")
    np.testing.assert_allclose(result.x, problem.x, atol=1e-6)
    shutil.rmtree(folder)


if __name__ == "__main__":  # workers start by importing this file
    main()
