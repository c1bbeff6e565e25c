"""Close races: problems on which a peer, or our own first release, is hard to beat."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import lsmr, lsqr

from benchmarks import contestants, speed, workloads
from benchmarks.compare import Comparison
from benchmarks.harness import Settings, isolated, our_row, peer_row

FIRST_RELEASE = "1dbe501"
WIDE = (300, 200_000), (2048, 65_536)


def _wide(path, shape):
    rng = np.random.default_rng(0)
    np.save(path, A := rng.standard_normal(shape))
    x = A.T @ rng.standard_normal(shape[0])
    return workloads.Workload(path, A @ x, x)


def _ill_conditioned(table, folder):
    """Each side reads a store that it has prepared."""
    name, settings = "90000×2200 store, κ = 1e6", {"shape": (90_000, 2200), "kappa": 1e6}
    work = workloads.dense(folder, "ours", **settings)
    os.sync()
    ours = our_row(name, contestants.ours, work, repeats=3)
    if Settings.peers:
        with tempfile.TemporaryDirectory() as tree:
            release, path = Comparison(FIRST_RELEASE, tree), str(Path(folder, "theirs.zarr"))
            with release.earlier():
                theirs = isolated(contestants.first_release, work, path)
        table.add(name, f"{FIRST_RELEASE}, in {theirs.passes:.1f} passes", ours, theirs, 1)
        shutil.rmtree(path)
    shutil.rmtree(work.path)


def main(folder):
    table = speed.Table()
    _ill_conditioned(table, folder)
    for shape in WIDE:
        name, work = "{}×{} in C order".format(*shape), isolated(_wide, f"{folder}/A.npy", shape)
        table.add(name, "SciPy LSQR", *speed.in_memory(name, work, lsqr), 1)
    work, name = workloads.random_sparse(folder, 1_500_000, 150_000, 15), "sparse 1,500,000×150,000"
    table.add(name, "SciPy LSMR", *speed.in_memory(name, work, lsmr), 1 / 0.6)
    work, name = workloads.dense(folder, "thin", (5_000_000, 50)), "5,000,000×50 store"
    os.sync()
    sides = our_row(name, contestants.ours, work), peer_row(contestants.normal_equations, work, 4)
    table.add(name, "normal equations in Dask", *sides, 2)
    table.show("close")
